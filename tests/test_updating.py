"""A tracker that is left alone with a real logger."""

import os
import stat
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import circssm_jax as cs
from circssm_jax.running import hardware
from circssm_jax.tracker import online
from tests.conftest import valley

TRAINED, STOP = 1200, 1290
HEADER = "date,time,dir (0.1 deg),speed\n"
WALK = cs.Model(cs.Equation(0.2, degree=1), cs.Equation(0.3, degree=1))


def line(time, degrees, speed):
    """As a Tokyo logger writes it: the day first, HHMM, tenths, 0 for calm and 3600 for north."""
    direction = "" if np.isnan(degrees) else 0 if speed == 0 else round(10 * degrees) or 3600
    return f"{time:%d/%m/%Y},{time:%H%M},{direction},{'' if np.isnan(speed) else speed}\n"


@pytest.fixture(scope="module")
def rows():
    frame = valley(70)[:STOP]
    frame.loc[frame.index % 17 == 3, "speed"] = 0
    frame.loc[frame.index % 5 == 0, "dir"] /= 10  # tenths that would pass for degrees
    return [*frame.round({"dir": 1}).itertuples(index=False, name=None)]


@pytest.fixture(scope="module")
def logged(rows, tmp_path_factory):
    path = tmp_path_factory.mktemp("logger") / "history.csv"
    path.write_text(HEADER + "".join(line(*row) for row in rows[:TRAINED]))
    cs.train(cs.read_series(path, "dir", speed="speed", timezone="Asia/Tokyo")).save(
        path.with_name("tracker.nc")
    )
    return cs.load(path.with_name("tracker.nc"))


def files_of_a_logger(rows, kind, rng):
    """The successive files of a logger with mishaps, all of which it mends in the end."""
    written, owed, now = {row[0]: row for row in rows[:TRAINED]}, [], TRAINED
    while now < len(rows) or owed:
        count, fresh = rng.integers(4), [row for due, row in owed if due <= now or now == len(rows)]
        owed = [(due, row) for due, row in owed if row not in fresh]
        for row in rows[now : now + count]:
            mishap = rng.choice(["none", "late", "blank", "wrong"], p=[0.7, 0.1, 0.1, 0.1])
            owed += [(now + rng.integers(1, 15), row)] * int(mishap != "none")
            fresh += {
                "none": [row],
                "late": [],
                "blank": [(row[0], np.nan, np.nan)],
                "wrong": [(row[0], 77.7, 1.0)],
            }[mishap]
        now = min(now + count, len(rows))
        written |= {row[0]: row for row in fresh}
        shown = {
            "growing": [*written.values()],
            "rolling": sorted(written.values())[-30:],
            "new": fresh,
        }[kind]
        text, ending = (
            HEADER + "".join(line(*row) for row in shown),
            rng.choice(4, p=[0.55, 0.15, 0.15, 0.15]),
        )
        if ending == 1 and now < len(rows):
            text += (whole := line(*rows[now]))[: rng.integers(1, len(whole) - 1)]
        elif ending == 2:
            text += "".join(
                line(rows[now - 1][0] + pd.Timedelta(hours=k), np.nan, np.nan) for k in range(1, 6)
            )
        elif ending == 3:
            text += line(rows[now - 1][0] + pd.Timedelta(days=4000), 123.0, 3.0)
        yield text


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
@pytest.mark.parametrize("kind", ["growing", "rolling", "new"])
def test_every_mishap_ends_in_the_forecast_of_the_clean_file(logged, rows, tmp_path, kind, seed):
    path, tracker = tmp_path / "logger.csv", logged
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.DataWarning)
        for number, text in enumerate(files_of_a_logger(rows, kind, np.random.default_rng(seed))):
            path.write_text(text)
            tracker = tracker.update(path)
            if number % 25 == 20:
                tracker.save(tmp_path / "tracker.nc", overwrite=True)
                tracker = cs.load(tmp_path / "tracker.nc")
    path.write_text(HEADER + "".join(line(*row) for row in rows))
    clean = logged.update(cs.read_series(path, "dir", speed="speed", timezone="Asia/Tokyo"))
    forecast, expected = tracker.forecast(12), clean.forecast(12)
    np.testing.assert_array_equal(forecast.times, expected.times)
    np.testing.assert_allclose(forecast.density(), expected.density(), atol=1e-4)
    assert tracker.log_likelihood == pytest.approx(clean.log_likelihood, abs=1e-4)


def test_a_rewind_costs_what_its_distance_does_and_says_so(tracker, station, monkeypatch):
    updated, run, lengths = tracker, online.filtered, []
    for row in range(1200, 1400, 10):
        updated = updated.update(station[row : row + 10])
    assert len(updated._state.checkpoints) < 10
    monkeypatch.setattr(
        online, "filtered", lambda *own: lengths.append(own[-1] - own[-2].rows) or run(*own)
    )
    for back, most in ((3, 60), (100, 1000)):
        corrected, lengths[:] = station[:1400], []
        corrected.angles[-back] = 3.0
        with pytest.warns(cs.DataWarning, match="1 earlier row changed"):
            revised = updated.update(corrected)
        assert back <= sum(lengths) <= most
        assert revised.log_likelihood == pytest.approx(
            tracker.update(corrected).log_likelihood, abs=1e-4
        )
        with pytest.raises(cs.InputError, match="contradicts"):
            updated.update(corrected, strict=True)


def test_naive_times_are_on_the_trackers_own_clock(logged):
    noon = logged.usual(["2024-03-01 12:00"])
    np.testing.assert_array_equal(noon, logged.usual(["2024-03-01 03:00Z"]))
    later = cs.read_series(
        pd.DataFrame({"time": ["2024-02-20 00:00"], "dir": [60], "speed": [2]}),
        "dir",
        speed="speed",
    )
    assert logged.update(later).forecast(1).summary()["time"].item() == pd.Timestamp(
        "2024-02-20 01:00", tz="Asia/Tokyo"
    )


def test_it_says_when_it_has_fallen_behind_persistence(tracker, station):
    steady = station[1200:1600]
    steady.angles[:] = np.radians(
        (150 + np.cumsum(np.random.default_rng(0).normal(0, 1, 400))).round()
    )
    with pytest.warns(cs.DataWarning, match="BEHIND persistence: train it afresh"):
        assert "train it afresh" in repr(tracker.update(steady))
    assert tracker.update(station[:1600])._state.recent["ahead"] > 0.3


@pytest.mark.parametrize(("length", "stride"), [(6, 6), (4, 4), (15, 4)])
def test_resampled_updates_wait_for_an_interval_to_end(tmp_path, length, stride):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=144, freq="10min")})
    frame["dir"] = (200 + np.cumsum(rng.normal(0, 9, 144))).round() % 360
    tracker = cs.train(cs.read_series(frame[:96], resample="1h"), WALK)
    for stop in range(96 + stride, 145, stride):
        tracker = tracker.update(frame[max(stop - length, 96 * (length == stride)) : stop])
        assert len(tracker.series) == stop // 6
    np.testing.assert_allclose(tracker.series.angles, cs.read_series(frame, resample="1h").angles)


def test_a_file_with_nothing_new_and_a_closed_pipe_are_no_errors(logged, run, rows, tmp_path):
    logged.save(tmp_path / "tracker.nc")
    for text in ("", HEADER, HEADER + line(*rows[TRAINED - 1])):
        (tmp_path / "new.csv").write_text(text)
        status, out, _ = run("update", tmp_path / "tracker.nc", tmp_path / "new.csv")
        assert status == 0 and out.startswith("0 new rows")
    (tmp_path / "new.csv").write_text(HEADER + line(*rows[TRAINED]))
    reader, writer = os.pipe()
    os.close(reader)
    command = [
        sys.executable,
        "-m",
        "circssm_jax",
        "update",
        tmp_path / "tracker.nc",
        tmp_path / "new.csv",
    ]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "") and len(
        cs.load(tmp_path / "tracker.nc").series
    ) == TRAINED + 1


def test_one_bad_station_stops_no_other(run, tmp_path):
    good = cs.Series([0.1, 0.2, 0.3])
    with pytest.warns(cs.DataWarning, match="series 'b' is left out.*missing"):
        trackers = cs.train_many({"a": good, "b": [np.nan] * 3}, WALK)
    assert list(trackers) == ["a"] and list(trackers.failed) == ["b"]
    with pytest.warns(cs.DataWarning, match="series 0 is left out"), warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ConvergenceWarning)
        bad, fit = cs.fit_many([[], good], WALK, warmup=5, draws=5, chains=2)
    assert bad is None and len(fit.series) == 3

    frame = pd.concat([valley(3).assign(station=name) for name in "abc"])
    frame.assign(dir=frame["dir"].where(frame["station"] != "b"))[frame.index < 60].to_csv(
        tmp_path / "old.csv", index=False
    )
    status, _, err = run(
        "train",
        tmp_path / "old.csv",
        "--column",
        "dir",
        "--group",
        "station",
        "--out",
        tmp_path / "out",
    )
    assert status == 3 and "group 'b' is left out" in err
    frame.to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "out" / "a" / "tracker.nc").write_bytes(b"damaged")
    status, out, err = run("update", tmp_path / "out", tmp_path / "new.csv")
    assert status == 3 and "c: 12 new rows" in out and "group 'a' is left out" in err


def test_a_dask_cluster_trains_what_this_process_would():
    stations = {name: cs.simulate(WALK, 30, seed).series for seed, name in enumerate("ab")}
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        far = cs.train_many(stations, WALK, executor=client.get_executor())
    for name, near in cs.train_many(stations, WALK).items():
        np.testing.assert_array_equal(far[name].forecast().y, near.forecast().y)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, files, quota):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert hardware._quota(tmp_path) == quota
    monkeypatch.setattr(hardware, "_quota", lambda: 0.5)
    assert hardware.cores() == 1


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
def test_saving_keeps_a_files_mode_owner_and_link(logged, tmp_path):
    real, link = tmp_path / "real.nc", tmp_path / "link.nc"
    real.touch(0o600)
    link.symlink_to(real)
    if os.getuid() == 0:
        os.chown(real, 1234, 1234)
    before = real.stat()
    logged.save(link, overwrite=True)
    after = real.stat()
    assert link.is_symlink() and after.st_size and stat.S_IMODE(after.st_mode) == 0o600
    assert (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)
