"""Layouts of real stations and loggers, with invented values; other formats; objects in memory."""

import bz2
import datetime as dt
import gzip
import io
import json
import zipfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pint
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import circssm_jax as cs
from circssm_jax import limits
from circssm_jax.data.units import COMPASS_POINTS

INPUTS = Path(__file__).parent / "inputs"
CASES = json.loads((INPUTS / "expected.json").read_text())
# What is said of a doubtful file, and the options that then settle it.
DOUBTFUL = {
    "radians_under_hour.txt": ("units option", {"units": "radians"}),
    "minus_one_code.csv": ("-1 .* code", {"missing": [-1]}),
    "local_clock_falls_back.csv": ("daylight saving", {"timezone": "Europe/Berlin"}),
    "bedtime_after_date.csv": ("'bedtime', 'waketime'", {"column": "bedtime"}),
    "excel_serial_dates.csv": (None, {"start": "2021-03-14"}),
    "two_animals_no_group.csv": ("group option", None),
    "isd_fixed_width.txt": ("fixed-width", None),
    "corrected_report.csv": ("line 4 and line 5 have the same time but disagree", None),
    "aemet_daily.csv": ("line 10.* units option to 36", {"units": 36, "missing": [88]}),
    "isd_lite.txt": ("line 1 .*time option", {"time": "1,2,3,4"}),
    "all_minus_9999.csv": ("every value .* is missing", {"units": "degrees"}),
    "recording.nwb": ("NWB", None),
}
# Damage that is read through, with a warning.
DAMAGED = {
    "last_line_cut_in_time.csv": "line 7 is not finished",
    "nul_after_power_cut.csv": "NUL bytes on line 5",
    "clock_reset_1970.csv": "line 5 is dated 1970",
}
D = [350.0, 355, 5, 10, 20, 130]
T = pd.to_datetime([f"2021-03-14 {hour:02}:00" for hour in (0, 1, 2, 4, 5, 12)])
F = cs.Series.from_values

pytestmark = pytest.mark.filterwarnings("error::circssm_jax.errors.DataWarning")


def read(text, **options):
    return cs.read_series(
        io.StringIO(text) if isinstance(text, str) else io.BytesIO(text), **options
    )


def check(series, degrees, times=None):
    np.testing.assert_allclose(np.degrees(series.angles), np.array(degrees, float), atol=1e-3)
    if times is not None:
        np.testing.assert_array_equal(series.times, pd.DatetimeIndex(times).to_numpy())


@pytest.mark.parametrize("name", CASES)
def test_each_file_gives_its_values_or_says_what_is_doubtful(name):
    case, (message, more) = CASES[name], DOUBTFUL.get(name, (None, {}))
    if message:
        with pytest.raises((cs.InputError, cs.DataWarning), match=message):
            cs.read_series(INPUTS / name, **case["options"])
    if more is None:
        return
    with pytest.warns(cs.DataWarning, match=DAMAGED[name]) if name in DAMAGED else nullcontext():
        series = cs.read_series(INPUTS / name, **case["options"] | more)
    check(series, case["expected_degrees"])
    if case["first_time"] is None:
        assert series.times is None
    elif series.times.dtype.kind == "f":
        assert [*map(str, series.times[[0, -1]])] == [case["first_time"], case["last_time"]]
    else:
        zone = None if name.startswith("synoptic") else series.timezone
        ends = pd.DatetimeIndex(series.times[[0, -1]], tz="UTC").tz_convert(zone)
        assert [str(end)[:19] for end in ends] == [case["first_time"], case["last_time"]]


def test_long_tables_a_station_with_no_vane_and_spike_times():
    series = cs.read_series(INPUTS / "scada_long.csv", by="turbine")
    assert list(series.signals) == ["T1", "T2", "T3"]
    np.testing.assert_allclose(np.degrees(series.others["T3"].values), [50, 53, 51, 49])
    with pytest.warns(cs.DataWarning, match="group 'B' is left out"):
        assert list(cs.read_groups(INPUTS / "one_station_without_vane.csv", "station")) == [
            "A",
            "C",
        ]
    with pytest.raises(cs.InputError, match="binned"):
        cs.read_series(INPUTS / "spike_times.csv", counts="spike_time")


@pytest.mark.parametrize("name", ["nacelle_unwound.csv", "nacelle_past_360_briefly.csv"])
def test_angles_past_a_turn_name_the_wrap_option(name):
    with pytest.raises((cs.InputError, cs.DataWarning), match="wrap option"):
        cs.read_series(INPUTS / name)


def test_decoration_and_a_zip_are_read_through():
    rows = [f"{time:%Y-%m-%d %H:%M},{degrees}" for time, degrees in zip(T, D, strict=True)]
    text = "\n".join(
        [
            "time,dir",
            "----------,---",
            *rows[:3],
            "<br>",
            f"{rows[3]}<br>",
            *rows[4:],
            "Total,870",
            "",
        ]
    )
    check(read(text), D, T)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("README.txt", "About")
        archive.writestr("wind.csv", text)
    check(read(packed.getvalue()), D, T)


def test_what_netcdf_marks_as_bad_is_missing_with_a_count(tmp_path):
    attributes = {"units": "degrees", "valid_range": [0.0, 352.0]}
    variables = {
        "dir": ("time", D, attributes),
        "speed": ("time", [1, 2, 9.969209968386869e36, 4, 5, 6]),
    }
    xr.Dataset(variables, {"time": T}).to_netcdf(tmp_path / "wind.nc", engine="h5netcdf")
    series = cs.read_series(tmp_path / "wind.nc", "dir", speed="speed")
    check(series, [350, None, 5, 10, 20, 130])
    assert np.isnan(series.speed[2]) and "1 values of 'speed' are netCDF's fill" in repr(series)


def test_a_receivers_zero_position_is_no_fix():
    series = read("lat,lon\n50,8\n50.1,8\n0,0\n50.3,8\n50.4,8\n", latitude="lat", longitude="lon")
    check(series, [0, None, None, 0])


def test_a_later_file_keeps_the_language_and_what_means_calm():
    first = read("Richtung,v\nNO,1\nO,2\nW,2\n", column=1, speed="v")
    check(read("Richtung,v\nO,1\n", like=first), [90])
    first = read("dir,v\n360,1\n0,0\n200,2\n", column="dir", speed="v")
    check(read("dir,v\n0,0.4\n", like=first), [None])
    check(read("20,1\n", like=first), [20])


def test_each_animal_has_its_own_bearings():
    path = INPUTS / "two_animals_no_group.csv"
    groups = cs.read_groups(path, "ID", latitude="latitude", longitude="longitude")
    assert list(groups) == ["a", "b"]
    check(groups["b"], [0, 0, 0])


def test_numbers_stay_numbers_until_a_calendar_is_needed():
    series = cs.read_series(INPUTS / "unix_seconds.csv")
    assert series.times[0] == 1615680000 and "Unix seconds" in series.describe()
    assert str(series.resample("2h").times[1]).startswith("2021-03-14T02:00")
    assert len(series.between(1615680000, 1615683600)) == 2
    local = cs.read_series(INPUTS / "unix_seconds.csv", timezone="Asia/Tokyo")
    assert "2021-03-14 09:00:00+09:00" in local.describe()


LETTERS = ("NESW", "NOSW", "NOZW", "NESO", "NLSO", "NØSV", "NÖSV", "北東南西")
STAMPS = {
    "time": "{t:%Y-%m-%d %H:%M}",
    "Date/Time": "{t:%d %m %Y %H:%M}",
    "stamp": "{t:%Y%m%d%H%M}",
    "when": "{t:%d%b%Y:%H:%M:%S}",
    "datetime": "{t:%Y_%m_%d_%H%M}",
    "日時": "{t.year}年{t.month}月{t.day}日 {t:%H:%M}",
    "Data|Hora UTC": "{t:%Y/%m/%d|%H%M} UTC",
    "date|time": "{t:%d%m%Y|%H%M}",
    "Year|DOY|hhmm": "{t:%Y|%j}|{hhmm}",
    "year|month|day|hour|minute": "{t:%Y|%m|%d|%H|%M}",
    "timestamp": "{unix}",
    "epoch": "{unix}000",
    "Zeit": "{serial:.8f}",
}


@settings(max_examples=300)
@given(
    st.integers(0, 999),
    st.sampled_from(list(STAMPS)),
    st.sampled_from(["degrees", "signed", "radians", "tenths", *LETTERS]),
    st.sampled_from(["", "NA", "////", "-----", "#DIV/0!", "#VALUE!", "own"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["", "Station|12\nHeight|10.5\n\n", "Note|a, b; c\nScale|1.5\n" * 200]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_any_mix_of_spellings_reads_back(seed, stamp, angle, blank, mark, preamble, code, flags):
    backward, angle_first, unit_rows, zipped = flags
    rng = np.random.default_rng(seed)
    points = rng.permutation(np.r_[np.arange(16), np.full(4, -1)])
    times = pd.Timestamp("2021-03-14 20:00") + pd.to_timedelta(
        np.cumsum(rng.integers(1, 5, 20)) * 10, "min"
    )
    heading = {"radians": "dir (rad)", "tenths": "dir (0.1 deg)"}.get(angle, "dir")

    def cell(point):
        if point < 0:
            return blank
        degrees = 22.5 * point
        if angle in LETTERS:
            return COMPASS_POINTS[point].translate(str.maketrans("NESW", angle))
        written = {"signed": degrees - 360 * (degrees > 180), "radians": np.radians(degrees)}
        return str((written | {"tenths": int(10 * degrees)}).get(angle, degrees))

    def line(when, what):
        return f"{what}|{when}|" if angle_first else f"{when}|{what}|"

    def written(t):
        unix = int(t.timestamp())
        return STAMPS[stamp].format(
            t=t, hhmm=100 * t.hour + t.minute, unix=unix, serial=25569 + unix / 86400
        )

    rows = [line(written(t), cell(point)) + "3.5" for t, point in zip(times, points, strict=True)]
    head = [line(stamp, heading) + "temp"]
    head += [line("|".join(["TS"] * len(stamp.split("|"))), "Smp") + "Avg"] * 2 * unit_rows
    content = (
        (preamble + "\n".join(head + rows[:: -1 if backward else 1]))
        .replace("|", mark)
        .encode(code)
    )
    series = read(
        gzip.compress(content) if zipped else content, missing=["own"], start="2021-03-14"
    )
    check(series, np.where(points < 0, np.nan, 22.5 * points), times)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dir\n" + "0\n3\n15\n7\n", "units option: 16 for sector"),
        ("when,dir\n14 mars 2021 à 10h,100\n14 mars 2021 à 11h,200\n", "time option"),
        ("date,dir\n" + "2021-03-14,100\n2021-03-14,200\n2021-03-14,300\n" * 2, "were kept"),
        ("t,dir\n" + "".join(f"{t},100\n{t},100\n" for t in range(9)), "9 rows repeating"),
        ("t,dir\n1,100\n" + "#2,100\n" * 4 + "3,200\n", "4 lines that look like data"),
        ("dir\nN\nNO\nO\nSO\n", "language option"),
        ("t,風向風向\n1,北北西\n2,南南東\n".encode("cp932"), "encoding option"),
        (b"GRIB\x00\x00\x00\x02", "GRIB"),
        (b'[{"dir": 100}]', "JSON"),
        (b"SQLite format 3\x00", "SQLite"),
    ],
)
def test_doubt_is_named(text, message):
    with pytest.raises((cs.InputError, cs.DataWarning), match=message):
        read(text)


def test_words_and_languages():
    check(read("dir\nN\nNO\nO\nSO\n", language="es"), [0, 315, 270, 225])
    check(read("Windrichtung\nO\nNO\nSO\nO\n"), [90, 45, 135, 90])
    check(read("dir\nSüdwest\nnoroeste\nsud-est\nkoillinen\nnordøst\n"), [225, 315, 135, 45, 45])
    check(read("sector (16 points)\n0\n4\n15\n"), [0, 90, 337.5])


def test_bounds_follow_the_order_of_day_and_month():
    rows = "".join(f"{day:%d.%m.%Y},100\n" for day in pd.date_range("2024-01-01", periods=300))
    for options in ({"day_first": True}, {}):
        series = read("date,dir\n" + rows, start="01.02.2024", end="10/02/2024", **options)
        check(series, [100] * 10, pd.date_range("2024-02-01", periods=10))


def test_hour_24_in_a_workbook(tmp_path):
    book, day = openpyxl.Workbook(), dt.datetime(2021, 3, 14)
    for row in [("date", "time", "dir"), (day, dt.time(23), 100), (day, 1.0, "#DIV/0!")]:
        book.active.append(row)
    book.active["B3"].number_format = "h:mm"
    book.save(tmp_path / "wind.xlsx")
    check(
        cs.read_series(tmp_path / "wind.xlsx"),
        [100, None],
        ["2021-03-14 23:00", "2021-03-15 00:00"],
    )


def test_a_zone_decides_days_and_is_kept():
    index = pd.date_range("2021-03-14", periods=8, freq="6h", tz="Australia/Brisbane")
    values = pd.Series([90.0] * 4 + [180.0] * 4, index, name="dir")
    for series in (
        F(values, units="degrees"),
        read(values.to_csv()),
        cs.read_series(values.to_frame()),
    ):
        check(series, values, index.tz_convert(None))
        check(series.between("2021-03-14", "2021-03-14"), [90] * 4)
        check(series.between(index[0], index[3].tz_convert("UTC")), [90] * 4)
        check(series.resample("1D"), [90, 180], index[::4].tz_convert(None))
    with pytest.raises(cs.InputError, match="never came"):
        read("time,dir\n2021-03-28 02:30,100\n", timezone="Europe/Berlin")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_with_a_direction_or_components_on_a_grid(tmp_path, engine):
    path, toward = tmp_path / "wind.nc", np.radians(D) + np.pi
    own = {"units": "radian", "standard_name": "wind_from_direction"}
    station = xr.Dataset({"a": ("time", np.radians(D), own), "b": ("time", D)}, {"time": T})
    station.to_netcdf(path, engine=engine)
    check(cs.read_series(path), D, T)
    grid, axes = np.zeros((2, 6, 2, 3)), ("time", "latitude", "longitude")
    grid[:, :, 1, 2] = 3 * np.sin(toward), 3 * np.cos(toward)
    coords = {"time": T, "latitude": [53, 52], "longitude": [0, 1, 359]}
    xr.Dataset({"u10": (axes, grid[0]), "v10": (axes, grid[1])}, coords).to_netcdf(
        path, engine=engine
    )
    with pytest.raises(cs.InputError, match="point="):
        cs.read_series(path)
    series = cs.read_series(path, point={"latitude": 52.2, "longitude": -0.9})
    check(series, D, T)
    np.testing.assert_allclose(series.speed, 3)


def test_parquet_and_the_size_limit_once_unpacked(tmp_path, monkeypatch):
    pd.DataFrame({"wd": D}, T).to_parquet(tmp_path / "small")
    check(cs.read_series(tmp_path / "small"), D, T)
    many = pd.DataFrame({"wd": np.full(100_000, 100.0)})
    many.to_parquet(tmp_path / "parquet")
    (tmp_path / "bz2").write_bytes(bz2.compress(many.to_csv(index=False).encode()))
    packed = {"wd": {"zlib": True}}
    xr.Dataset({"wd": ("time", many["wd"])}).to_netcdf(
        tmp_path / "nc", engine="h5netcdf", encoding=packed
    )
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    for name in ("parquet", "bz2", "nc"):
        assert (tmp_path / name).stat().st_size < limits.FILE_BYTES
        with pytest.raises(cs.InputError, match="limit"):
            cs.read_series(tmp_path / name)


def test_objects_keep_their_times_units_and_masks():
    array = xr.DataArray(D, {"time": T}, attrs={"units": "degree"})
    check(F(array), D, T)
    check(F(array.copy(data=np.arange(6.0))), np.arange(6))
    check(F(pd.Series(D, T.astype(str)), units="degrees"), D, T)
    check(F(pd.DataFrame({"wd": D}, T), units="degrees"), D, T)
    check(cs.read_series(pd.DataFrame({"wd": D, "t2m": D}, T)), D, T)
    days = [dt.date(2021, 3, day) for day in (1, 2, 3, 9, 10, 11)]
    check(F(pd.Series(D, days), units="degrees"), D, days)
    assert list(F(pd.Series(D, T - T[0]), units="degrees").times) == [0, 1, 2, 4, 5, 12]
    assert F(pd.Series(D, list("abcdef")), units="degrees").times is None
    masked = pint.UnitRegistry().Quantity(np.ma.array([1.0, 2, 3], mask=[0, 1, 0]), "degree")
    check(F(masked), [1, None, 3])
    with pytest.raises(cs.InputError, match="conflicts"):
        F(masked, units="radians")


def test_values_mean_what_they_mean_in_a_file_and_covariates_align():
    check(F([200, -99, 220, 999, 7], units="degrees", missing=[7]), [200, None, 220, None, None])
    check(F(pd.Series(["N", "NNE", "E", None]), units="compass"), [0, 22.5, 90, None])
    check(F([dt.time(23, 30), dt.time(0, 30)], units="hours"), [352.5, 7.5])
    backward = pd.Series(range(6), T)[::-1]
    series = F(pd.Series(D, T), units="degrees", covariates={"ws": backward}, speed=backward)
    assert list(series.covariates["ws"]) == list(series.speed) == [0, 1, 2, 3, 4, 5]
    with pytest.raises(cs.InputError, match="index"):
        F(pd.Series(D, T), units="degrees", covariates={"ws": backward.shift(1, "D")})


def test_several_signals():
    text = "t,a,b,nox,n,x,s\n1,100,110,5.5,0,,2\n2,200,,-9999,3,205,0\n3,300,310,7,1,,4\n"
    series = read(
        text, column=["a", "b"], linear="nox", counts=["n"], state="x", speed="s", missing=[0]
    )
    check(series, [100, None, 300])
    assert [one.kind for one in series.signals.values()] == [
        "angle",
        "angle",
        "state",
        "linear",
        "count",
    ]
    np.testing.assert_array_equal(series.others["nox"].values, [5.5, np.nan, 7])
    assert list(series[1:].others["n"].values) == [3, 1] and list(series.speed) == [2, 0, 4]
    assert list(read(text, counts="n", state="x").signals) == ["x", "n"]
    for options, message in [
        ({"column": ["a", "A"]}, "named twice"),
        ({"counts": "nox"}, "fractional"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            read(text, **options)
    with pytest.raises(cs.InputError, match="negative"):
        read("n,a\n-2,100\n", counts="n")
