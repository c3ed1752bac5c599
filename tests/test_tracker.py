import dataclasses
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import circssm_jax as cs
from circssm_jax import tuned
from circssm_jax.circular import grids, summaries
from circssm_jax.habits import cycles, features
from circssm_jax.learning import optimiser
from circssm_jax.model.timeline import lay_out
from tests.conftest import valley

FORMAT_2_LIKELIHOOD = 45.743175  # as found when the file was written


def densities(tracker):
    return tracker.forecast(6).density()


def test_it_learns_the_valley_and_says_so(tracker, station):
    assert tracker.converged and tracker.cycles == (True, False, ())
    assert "converged" in repr(tracker) and "ahead of persistence" in repr(tracker)
    usual = tracker.usual(pd.to_datetime(["2025-06-01 02:00", "2025-06-01 13:00"]))
    assert summaries.distance(usual.idxmax("angle"), np.radians([60, 240])).max() < 0.2
    table = cs.backtest(station, tracker, origins=160).summary()
    assert (table["model_ahead_by"].drop("model") > 0.1).all()
    assert table.loc["model", "coverage_90"] == pytest.approx(0.9, abs=0.05)
    assert len(cs.plots.usual(tracker).axes) == 2
    plt.close("all")


def test_a_long_forecast_settles_on_the_usual_direction(tracker):
    forecast = tracker.forecast(60)
    for step in (50, 59):
        usual = float(tracker.usual(forecast.times[[step]])[0].idxmax())
        assert summaries.distance(grids.centres()[forecast.density()[step].argmax()], usual) < 0.3


@pytest.mark.slow
def test_a_series_simulated_from_it_teaches_the_same_habits(tracker):
    again, hours = cs.train(cs.simulate(tracker, 1200).series), tracker.series.times[:24]
    overlap = np.minimum(tracker.usual(hours), again.usual(hours)).mean() * 2 * np.pi
    assert overlap > 0.75


def test_one_row_at_a_time_is_all_at_once(tracker, station):
    rows = np.delete(np.arange(1200, 1290), np.r_[5:9, 30:45])
    later = station[rows]
    times, angles = later.times.copy(), later.angles.copy()
    times[20] += np.timedelta64(17, "m")
    angles[10:13] = np.nan
    later = dataclasses.replace(later, times=times, angles=angles)
    whole, stepwise, growing = tracker.update(later), tracker, tracker
    for row in range(len(later)):
        stepwise, growing = stepwise.update(later[row : row + 1]), growing.update(later[: row + 1])
    for other in (stepwise, growing, whole.update(station[:1203])):
        np.testing.assert_allclose(densities(other), densities(whole), rtol=1e-5)
        assert other.series.equals(whole.series)
        assert other.log_likelihood == pytest.approx(whole.log_likelihood)
    assert len(tracker.series) == 1200 and len(whole.states()) == 1290


def test_rows_that_contradict_or_do_not_match_are_refused(tracker, station):
    one_wrong = station.angles + (np.arange(len(station)) == 1198)
    with pytest.raises(cs.InputError, match="2024-02-19 22:00:00 contradicts"):
        tracker.update(dataclasses.replace(station, angles=one_wrong), strict=True)
    with pytest.raises(cs.InputError, match="another station's"):
        tracker.update(dataclasses.replace(station, angles=station.angles + 0.5))
    with pytest.raises(cs.InputError, match="has times"):
        tracker.update(cs.Series([1.0]))
    with pytest.warns(cs.DataWarning, match="fill earlier gaps"):
        tracker.update(station[[1200, 1202]]).update(station[1200:1204], strict=True)


def test_nothing_after_an_origin_reaches_its_forecast(tracker, station):
    series, later = station[:1230], np.arange(1230) >= 1210
    changed = dataclasses.replace(
        series, angles=series.angles + 1.2 * later, speed=series.speed + 5 * later
    )
    first, second = (cs.backtest(one, tracker).scores for one in (series, changed))
    before = first["origin"] <= 1210
    np.testing.assert_array_equal(first["width_90"][before], second["width_90"][before])
    assert not np.allclose(first["width_90"][~before], second["width_90"][~before])
    own = first[(first["origin"] == 1210) & (first["method"] == "model")]
    live = tracker.update(station[:1210]).forecast(6).log_density(station.angles[1210:1216])
    np.testing.assert_allclose(
        own["log_score"], live[np.isfinite(live)] + np.log(2 * np.pi), atol=1e-4
    )


def test_gaps_are_filled_with_more_doubt(tracker):
    states = tracker.states()
    missing = states["observed"].isna()
    assert states["sd"][missing].median() > 1.3 * states["sd"][~missing].median()
    np.testing.assert_allclose(tracker.density().mean("angle") * 2 * np.pi, 1, rtol=1e-5)


def test_it_comes_back_whole_and_carries_on(tracker, station, tmp_path):
    updated = tracker.update(station[:1210])
    updated.save(tmp_path / "station.nc")
    loaded = cs.load(tmp_path / "station.nc")
    assert repr(loaded) == repr(updated) and loaded.model == updated.model
    np.testing.assert_array_equal(loaded.forecast().y, updated.forecast().y)
    np.testing.assert_array_equal(
        densities(loaded.update(station[:1220])), densities(updated.update(station[:1220]))
    )


def test_the_stored_tracker_of_format_2_opens_and_carries_on(station):
    stored = cs.load(Path(__file__).parent / "fixtures" / "format_2_tracker.nc")
    assert stored.series.equals(station[:300])
    np.testing.assert_allclose(
        stored.update(station[:310]).log_likelihood, FORMAT_2_LIKELIHOOD, rtol=1e-5
    )


def test_a_feature_from_a_later_release_asks_for_an_upgrade(tracker, tmp_path, monkeypatch):
    tracker.save(tmp_path / "tracker.nc")
    table = features.table
    monkeypatch.setattr(features, "table", lambda cycles: table(cycles)[1:])
    with pytest.raises(cs.InputError, match="newer than this version: upgrade"):
        cs.load(tmp_path / "tracker.nc")


def test_a_year_long_gap_is_crossed(tracker, station):
    later = dataclasses.replace(
        station[:30], times=station.times[1200:1230] + np.timedelta64(366, "D")
    )
    forecast = tracker.update(later).forecast(1).summary()
    assert summaries.distance(np.radians(forecast["median"]), np.radians(60)).max() < 1


def test_noise_a_stuck_vane_and_a_few_rows_get_honest_answers(station):
    noise = dataclasses.replace(
        station[:600], angles=np.radians(np.random.default_rng(0).integers(360, size=600))
    )
    tracker = cs.train(noise)
    assert "learned nothing" in repr(tracker) and tracker.forecast(1).regions(0.9)[0].share > 0.8
    stuck = dataclasses.replace(
        station[:600], angles=np.where(np.arange(600) < 570, station.angles[:600], 1)
    )
    with pytest.warns(cs.DataWarning, match="same value 30 times"):
        tracker = cs.train(stuck)
    assert np.isfinite(densities(tracker)).all() and list(tracker.faults()["start"]) == [
        stuck.times[570]
    ]
    for series, message in ((station[:5], "at least 10"), (stuck[570:], "constant")):
        with pytest.raises(cs.InputError, match=message):
            cs.train(series)


def test_an_optimiser_that_is_still_moving_says_so(station, monkeypatch):
    monkeypatch.setattr(tuned, "STILL_MOVING", 0)
    monkeypatch.setattr(optimiser, "_MOST_CYCLES", 1)
    with pytest.warns(cs.ConvergenceWarning, match="still moving"):
        assert not cs.train(station[:100]).converged


def test_each_engine_names_what_it_cannot_take(station):
    with pytest.raises(cs.InputError, match="cannot sample a station's habits"):
        cs.fit(station[:50], cs.Model.station())
    with pytest.raises(cs.InputError, match="Gaussian process"):
        cs.train(station, cs.Model.paper())


@pytest.mark.parametrize("period", [12.42, None])
def test_a_tide_is_found_and_none_is_invented(period):
    rng, t = np.random.default_rng(0), np.arange(700)
    flow = np.cumsum(rng.normal(0, 0.1, (700, 2)) @ [1, 1j]) + rng.normal(0, 0.4, (700, 2)) @ [
        1,
        1j,
    ]
    series = cs.Series(np.angle(flow + (2 * np.cos(2 * np.pi * t / period) if period else 0)))
    found = cycles.choose(lay_out(series, cs.Model.station()), series.angles, None).periods
    assert found[:1] == pytest.approx((period,) if period else (), abs=0.02)


def test_the_commands_train_update_and_forecast_a_group(run, tmp_path):
    frames = {name: valley(12, seed).assign(site=name) for seed, name in enumerate(["CON", "<b>"])}
    path, out = tmp_path / "wind.csv", tmp_path / "out"
    pd.concat([frame[:280] for frame in frames.values()]).to_csv(path, index=False)
    assert run("train", path, "--group", "site", "--speed", "speed", "--out", out)[0] == 0
    assert (out / "CON_" / "usual.png").exists()
    pd.concat(frames.values()).to_csv(path, index=False)
    assert "CON: 8 new rows" in run("update", out, path)[1]
    assert "<b>: 0 new rows" in run("update", out, path)[1]
    assert run("forecast", out)[1].count("2024-01-13 05:00") == 2

    # One row alone cannot show its units, and this one is calm.
    before = (out / "CON_" / "tracker.nc").read_bytes()
    path.write_text("time,dir,speed,site\n2024-01-12 21:00,7,1,CON\n")
    status, _, warned = run("update", out / "CON_", path, "--strict")
    assert (
        status == 2
        and "contradicts" in warned
        and (out / "CON_" / "tracker.nc").read_bytes() == before
    )
    path.write_text("time,dir,speed,site\n2024-01-13 00:00,,0,CON\n")
    assert "1 new rows" in run("update", out / "CON_", path)[1]


def test_an_update_waits_for_another_and_keeps_its_rows(tracker, station, tmp_path):
    import filelock

    tracker.save(tmp_path / "tracker.nc")
    valley(70)[1205:1210].to_csv(tmp_path / "later.csv", index=False)
    command = [
        sys.executable,
        "-m",
        "circssm_jax",
        "update",
        tmp_path,
        tmp_path / "later.csv",
        "--speed",
        "speed",
    ]
    with filelock.FileLock(tmp_path / ".tracker.lock"):
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(6)
        tracker.update(station[:1205]).save(tmp_path / "tracker.nc", overwrite=True)
    assert process.wait(300) == 0 and cs.load(tmp_path / "tracker.nc").series.equals(station[:1210])


def test_the_backtest_command_scores_every_origin(run, tmp_path):
    valley(12).to_csv(tmp_path / "wind.csv", index=False)
    status, said, _ = run(
        "backtest", tmp_path / "wind.csv", "--speed", "speed", "--engine", "train"
    )
    assert status == 0 and f"over {288 // 3 - 5} origins" in said
