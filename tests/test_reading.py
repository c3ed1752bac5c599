import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import circssm_jax as cs
from circssm_jax import limits
from circssm_jax.circular.summaries import distance
from circssm_jax.data.units import COMPASS_POINTS, parse_units

DEGREES = [337.5, 0.0, 22.5, np.nan, 180.0, 292.5]
TIMES = pd.date_range("2024-03-13 21:00", periods=6, freq="h")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cs.read_series(path, **options)

    return read


def layout(
    header="time,dir", row="{t:%Y-%m-%d %H:%M},{d}", missing="", write=str, end="\n", order=1
):
    cells = [missing if np.isnan(value) else write(value) for value in DEGREES]
    rows = [
        row.format(
            t=t,
            d=d,
            late=t - pd.Timedelta("1h"),
            hour=(t.hour - 1) % 24 + 1,
            local=t + pd.Timedelta("5.5h"),
        )
        for t, d in zip(TIMES, cells, strict=True)
    ]
    return end.join([header] * bool(header) + rows[::order]) + end


def degrees(series):
    return series.units.from_radians(series.angles)


FORMS = {
    "plain": layout(),
    "windows": layout(end="\r\n").encode("utf-8-sig"),
    "old mac": layout(end="\r"),
    "utf-16": layout().encode("utf-16"),
    "utf-16 without a mark": layout().encode("utf-16-be"),
    "latin-1 with degree signs": layout("time,Richtung (°)", write="{}°".format).encode("latin-1"),
    "gzip": gzip.compress(layout().encode()),
    "tabs": layout().replace(",", "\t"),
    "pipes": layout().replace(",", " | "),
    "semicolons and decimal commas": layout().replace(",", ";").replace(".", ","),
    "quoted decimal commas": layout(row='"{t}","{d}"', write=lambda d: str(d).replace(".", ",")),
    "excel's marker": "sep=;\n" + layout().replace(",", ";"),
    "whitespace": layout("time dir", "{t:%Y-%m-%d %H:%M} {d}", "NA"),
    "aligned with a blank": layout(
        "time               dir  speed", "{t:%Y-%m-%dT%H:%M} {d:>5}    3.0"
    ),
    "title and comments": "Station 12, mast A\n\n# made 2024\n" + layout() + "# end\n",
    "padded title": "Wind report,\n,\n" + layout() + ",\nSource: a mast,\n",
    "numeric preamble": "7231,MAST,-5.0,36.1\n" + layout(),
    "unit row": layout("time,dir\nUTC,deg"),
    "logger": layout('"TIMESTAMP","WindDir"\n"TS","Deg"\n"","Smp"', '"{t}",{d}', '"NAN"'),
    "no header": layout(""),
    "empty rows": layout(end="\n\n"),
    "ragged": layout("time,dir,remark").replace("180.0", "180.0,gusty"),
    "trailing delimiter": layout("time,dir,", "{t},{d},"),
    "repeated header": layout().replace("180.0\n", "180.0\ntime,dir\n"),
    "case and padding": layout("  TIME ,  Dir  "),
    "newest first": layout(order=-1),
    "a repeated row": layout() + layout().splitlines()[-1],
    "signed": layout(write=lambda d: str(d - 360 * (d > 180))),
    "north as 360": layout(write=lambda d: str(d or 360)),
    "radians": layout(
        "time,dir (rad)", write=lambda d: repr(float(np.radians(d))), missing="-9999"
    ),
    "compass": layout(write=lambda d: COMPASS_POINTS[int(d / 22.5)], missing="VRB"),
    "day first": layout(row="{t:%d/%m/%Y %H:%M},{d}"),
    "month first": layout(row="{t:%m/%d/%y %I:%M %p},{d}"),
    "month names": layout(row="{t:%d-%b-%Y %H:%M},{d}"),
    "dots": layout(row="{t:%d.%m.%Y %H:%M:%S},{d}", missing="M"),
    "offsets": layout(row="{local:%Y-%m-%dT%H:%M:%S}+05:30,{d}"),
    "date and clock apart": layout("date,time,dir", "{t:%Y-%m-%d,%H:%M},{d}"),
    "compact and padded": layout("ID;STAMP;  dir;eor", "   26;{t:%Y%m%d%H};{d:>6};eor", "-999"),
    "five columns": layout(
        "#YY  MM DD hh mm WDIR WSPD\n#yr  mo dy hr mn degT m/s", "{t:%Y %m %d %H %M} {d} 1.5", "999"
    ),
    "hour 24 after prose": "Source: an office, 2024\nDD = direction (in degrees, 990=variable)\n\n"
    + layout("# STN,YYYYMMDD,  HH,  DD,  FF\n", "  290,{late:%Y%m%d},{hour:4},{d},  10", "990"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(read, form):
    series = read(FORMS[form])
    np.testing.assert_allclose(series.angles, np.radians(DEGREES), atol=1e-12)
    np.testing.assert_array_equal(series.times, TIMES.to_numpy())
    assert sum(series.missing.values()) == 1


def test_so_does_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Wind"],
        [],
        ["time", "dir"],
        *zip(TIMES.to_pydatetime(), [None if np.isnan(d) else d for d in DEGREES], strict=True),
    ]:
        book.active.append(row)
    book.save(tmp_path / "wind.xlsx")
    series = cs.read_series(tmp_path / "wind.xlsx")
    np.testing.assert_allclose(degrees(series), DEGREES)
    np.testing.assert_array_equal(series.times, TIMES.to_numpy())


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("dir\n10,5\n200,25\n", {}, [10.5, 200.25]),
        ("100\n200\n\n300\n", {}, [100, 200, np.nan, 300]),
        ("a,b\n10,100\n20,200\n", {"column": " B "}, [100, 200]),
        ("10,100\n20,200\n", {"column": 2}, [100, 200]),
        ('"dir"  "v"\n"1" 100 2\n"2" 200 3\n', {}, [100, 200]),
        ("spawning\n06:00\n6:30 pm\n24:00\n", {}, [6, 18.5, 0]),
        ("arrival\n1\n100\n366\n999\n", {"units": "day_of_year"}, [1, 100, 366, np.nan]),
        ("phase\n3\n14\n", {"units": 14}, [3, 0]),
        ("dir\n10\n-99\n120\n", {}, [10, np.nan, 120]),
        ("dir\nnorth-east\nMM\nsw\ncalm\n", {}, [45, np.nan, 225, np.nan]),
        (
            "u,v\n0,-5\n0,0\n-2,0\n-9999,1\n",
            {"u": "u", "v": "v", "convention": "from"},
            [0, np.nan, 90, np.nan],
        ),
        ("u,v\n0,-5\n3,0\n", {"u": "u", "v": "v", "convention": "to"}, [180, 90]),
        ("dir,s\n0,0\n360,4\n90,0\n80,2\n", {"speed": "s"}, [np.nan, 0, np.nan, 80]),
        (
            "a,b\n0,179\n0,-179\n0,-179\n-1,181\n",
            {"latitude": "a", "longitude": "b"},
            [90, np.nan, 180],
        ),
    ],
)
def test_kinds_of_angle(read, content, options, expected):
    np.testing.assert_allclose(degrees(read(content, **options)), expected, atol=1e-9)


def test_a_track_with_no_header_and_a_repeated_time(read):
    rows = "12/24/2003 9:05,0,0\n12/24/2003 9:05,1,0\n12/25/2003 17:00,1,90\n"
    series = read(rows, latitude=2, longitude=3)
    np.testing.assert_allclose(
        degrees(series), [0, np.degrees(np.arctan2(1, np.sin(np.radians(1))))]
    )
    assert str(series.times[-1]).startswith("2003-12-25T17:00")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("only,words\nhere,too\n", {}, "no rows"),
        (b"\x00\x01\x02 binary \x00" + b"x" * 99, {}, "not a text table"),
        (gzip.compress(b"dir\n100\n", mtime=0)[:-6], {}, "gzip"),
        (b"PK\x03\x04junk", {}, "xlsx"),
        ("a,b\n10,100\n20,200\n", {}, "column option"),
        ("a,b\n10,100\n", {"column": "c"}, "no column 'c'.*'a', 'b'"),
        ("a,a\n10,100\n", {"column": "a"}, "1 or 2"),
        ("dir\n1.5\n3.0\n999\n", {}, "degrees or radians.*units option"),
        ("dir\n100\n200\n300\n", {"units": "radians"}, "line 2.*out of range"),
        ("dir\n100\n", {"units": "furlongs"}, "unknown units"),
        ("dir\n100\n1o0\n200\n", {}, "line 3: '1o0'"),
        ("dir\noops\n100\n200\n", {}, "line 2: 'oops'"),
        ("dir\n100\n200\ninf\n", {}, "line 4: 'inf'"),
        ("t,dir\n1,100\n2,20,5\n3,100\n", {}, "line 3 has 3 cells"),
        ("t,dir\n1,NA\n2,NA\n", {"column": "dir"}, "missing"),
        ("date,dir\n01/02/2024,100\n01/03/2024,200\n", {}, "day_first"),
        ("date,dir\n2024-02-28,100\n2024-02-30,200\n", {}, "line 3"),
        ("date,dir\n2024-02-27,100\n,200\n2024-02-29,200\n", {}, "line 3"),
        ("date,dir\n2024-02-28 01:00Z,100\n2024-02-28 02:00,200\n", {}, "line 3.*zone"),
        ("u,v\n1,2\n", {"u": "u", "v": "v"}, "convention"),
        ("u,v\n1,2\n", {"u": "u"}, "go together"),
        ("a,b\n95,0\n0,0\n", {"latitude": 1, "longitude": 2}, "line 2.*90"),
        ("dir\n100\n", {"colum": "dir"}, "unknown option"),
        (layout(), {"start": "2030-01-01"}, "no rows lie"),
        (layout(), {"resample": "often"}, "duration"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(cs.InputError, match=message):
        read(content, **options)


def test_a_missing_file_and_the_size_limit(read, tmp_path, monkeypatch):
    with pytest.raises(cs.InputError, match="cannot be read"):
        cs.read_series(tmp_path / "absent.csv")
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(cs.InputError, match="limit"):
        read(gzip.compress(b"100\n" * 1000))


def test_the_order_of_day_and_month_can_be_given(read):
    content = "date,dir\n01/02/2024,100\n01/03/2024,200\n"
    assert str(read(content, day_first=True).times[0]).startswith("2024-02-01")
    assert str(read(content, day_first=False).times[0]).startswith("2024-01-02")


def test_zeros_beside_360_warn_unless_speed_settles_them(read):
    content = "dir,speed\n" + "0,0\n360,5\n90,3\n" * 4
    with pytest.warns(cs.DataWarning, match="speed option"):
        read(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read(content, speed="speed").missing == {"calm": 4}


def test_a_range_and_resampling(read):
    part = read(layout(), start="2024-03-14", end="2024-03-14 01:00")
    np.testing.assert_allclose(degrees(part), DEGREES[3:5])
    means = read(layout(), resample="3h")
    assert distance(means.angles, np.radians([0, 236.25])).max() < 1e-9
    assert "resampled to 3 h" in means.describe()


def test_what_was_assumed_is_said(read):
    report = read(FORMS["five columns"]).describe()
    for fact in ("WDIR", "degrees", "1 h", "1 out of range: 999", "'YY', 'MM', 'DD', 'hh', 'mm'"):
        assert fact in report


def test_groups_and_covariates(tmp_path):
    path = tmp_path / "birds.csv"
    path.write_text("bird,t,heading,wind (deg),temp\na,2,100,90,5\nb,1,300,180,6\na,1,50,270,7\n")
    groups = cs.read_groups(path, "bird", covariates="temp", circular_covariates=["wind"])
    np.testing.assert_allclose(degrees(groups["a"]), [50, 100])
    np.testing.assert_allclose(groups["a"].covariates["wind"], np.radians([270, 90]))
    assert groups["b"].covariates["temp"] == [6]


def test_the_bundled_samples():
    assert len(cs.load_sample("milwaukee")) == 21
    assert cs.load_sample().missing == {"calm": 20}


@given(st.sampled_from(["degrees", "radians", "hours", "day_of_year", 12.42]), st.floats(-1e4, 1e4))
def test_units_round_trip_and_stay_in_one_turn(name, value):
    units = parse_units(name)
    angle = units.to_radians(value)
    assert 0 <= angle < 2 * np.pi
    assert units.origin <= units.from_radians(angle) <= units.origin + units.period
    assert distance(units.to_radians(units.from_radians(angle)), angle) < 1e-9


def test_one_note_on_units_names_every_column():
    series = cs.read_series(pd.DataFrame({"a": [10, 350], "b": [20, 340]}), column=["a", "b"])
    (note,) = [note for note in series.notes if "units" in note]
    assert "350 in 'a'" in note and "340 in 'b'" in note
