"""Forecasts from other inputs and to long leads: what they gain, and what must never reach them."""

import dataclasses
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.signal import lfilter

import circssm_jax as cs
from circssm_jax import tuned
from circssm_jax.circular import grids, summaries
from circssm_jax.evaluation.informed import baselines
from circssm_jax.habits import cycles
from circssm_jax.learning.leads import _log_i0e
from circssm_jax.model.timeline import lay_out
from circssm_jax.outlook.linear import projected_normal
from circssm_jax.tracker import sharpness
from tests.conftest import OPTIONS, farm, region, vanes

TAU, CUT = 2 * np.pi, 1500


@pytest.fixture(scope="module")
def frame():
    return region(2000)


@pytest.fixture(scope="module")
def series(frame):
    return cs.read_series(frame, **OPTIONS)


@pytest.fixture(scope="module")
def informed(series):
    return cs.train(series[:CUT], horizon=24)


def densities(tracker, future, horizon=12):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.DataWarning)
        return tracker.forecast(horizon, future=future).density()


def test_the_projected_normal_and_the_bessel_formula_are_right():
    mean, covariance = np.array(0.7 - 1.2j), np.array([[1.5, -0.4], [-0.4, 0.6]])
    normal = stats.multivariate_normal([0.7, -1.2], covariance)
    angles = np.array([0.3, 2.0, 5.2])
    expected = [
        integrate.quad(lambda r, a=a: r * normal.pdf([r * np.cos(a), r * np.sin(a)]), 0, 20)[0]
        for a in angles
    ]
    np.testing.assert_allclose(projected_normal(mean, covariance, angles), expected, rtol=1e-4)
    kappa = np.geomspace(0.01, 3000, 50)
    np.testing.assert_allclose(_log_i0e(kappa), np.log(special.i0e(kappa)), atol=6e-3)


def test_it_says_what_each_input_was_worth_and_leaves_noise_out(informed):
    worth, text = informed.training.worth, repr(informed)
    assert worth["neighbours"][0] > 0.05 and worth["guide"][1] > 0.3
    assert informed.training.unused == ["noise"] and "not used: noise" in text
    assert "The raw guide" in text and "The guide added" in text
    skill = informed.training.skill()
    assert (skill.loc["model", "absolute_error"] < skill.loc["raw guide", "absolute_error"]).all()
    assert len(cs.plots.skill(informed).axes) == 4
    plt.close("all")


def test_it_keeps_level_with_baselines_that_have_the_same_inputs(informed, series):
    table = cs.backtest(series, informed, horizon=24, origins=80).summary()
    assert {"var", "harmonic", "corrected guide", "raw guide"} < set(table.index)
    assert table.loc["var", "log_score"] > table.loc["persistence", "log_score"] + 0.5
    assert table["model_ahead_by"].min() > -0.05
    assert table.loc["model", "coverage_90"] == pytest.approx(0.9, abs=0.05)


def test_without_a_future_it_warns_and_widens(informed, series):
    given = informed.forecast(24, future=series[CUT:])
    with pytest.warns(cs.DataWarning, match="future of 'nwp_dir' is not known for 24 of 24"):
        bare = informed.forecast(24)
    assert bare.regions(0.9)[-1].share > 1.5 * given.regions(0.9)[-1].share
    assert not np.isnan(informed.forecast(100, future=series[CUT:]).density()).any()


def test_nothing_after_an_origin_but_what_is_known_ahead_reaches_its_forecast(
    informed, frame, series
):
    other, now = frame.copy(), CUT + 40
    other.loc[now:, ["dir", "up_dir"]] = (other.loc[now:, ["dir", "up_dir"]] + 150) % 360
    other.loc[now:, ["speed", "up_speed", "noise"]] *= 3
    changed, tracker = cs.read_series(other, **OPTIONS), informed.update(series[CUT:now])
    expected = densities(tracker, series[now : now + 12])
    np.testing.assert_array_equal(densities(tracker, changed[now : now + 12]), expected)
    scores = cs.backtest(series[: now + 40], informed, horizon=12).scores
    own = scores.query("method == 'model' and origin == @now")["log_score"]
    read = np.log(TAU * grids.at(expected, series.angles[now : now + 12]))
    np.testing.assert_allclose(own, read, atol=1e-3)


def test_rows_one_at_a_time_and_all_at_once_and_from_a_file_agree(informed, series, tmp_path):
    stepwise, now = informed, CUT + 30
    for row in range(CUT, now):
        stepwise = stepwise.update(series[row : row + 1])
    stepwise.save(tmp_path / "station.nc")
    expected = densities(informed.update(series[:now]), series[now:])
    for tracker in (stepwise, cs.load(tmp_path / "station.nc")):
        np.testing.assert_allclose(densities(tracker, series[now:]), expected, atol=1e-4)


@pytest.mark.filterwarnings("error::circssm_jax.DataWarning")
@pytest.mark.parametrize("column", ["up_dir", "up_speed", "nwp_dir", "nwp_speed"])
def test_a_pair_with_one_half_blank_is_no_correction_when_it_comes_again(informed, frame, column):
    rows = frame[: CUT + 20].copy()
    rows.loc[CUT + 5, column] = np.nan
    series = cs.read_series(rows, **OPTIONS)
    tracker = informed.update(series)
    assert tracker._revised(series, strict=False)[1].changed == 0
    tracker.update(series, strict=True)


@pytest.mark.parametrize("ratio", [0.7, 1, 1.4])
def test_the_power_finds_the_concentration_of_rounded_readings(informed, ratio):
    # A von Mises density to a power is the one with that many times its concentration.
    width, readings = np.radians(10), np.random.default_rng(0).vonmises(0, 60 * ratio, 4000)
    density = np.tile(stats.vonmises.pdf(grids.centres(), 60), (len(readings), 1))
    scores = sharpness.log_scores(density, (readings / width).round() * width % TAU, width)
    outcomes, leads = {0: np.tile(scores.sum(axis=0), (3, 1))}, np.array([1, 24, 200])
    powers = sharpness.powers(informed._trained.outlook, outcomes, 24, leads)
    np.testing.assert_allclose(powers, [ratio, ratio, 1], rtol=0.07)


def test_regions_widen_when_the_forecasts_have_been_missing(informed, frame, monkeypatch):
    rough = frame.copy()
    noise = np.random.default_rng(0).normal(0, 12, len(frame) - CUT)
    rough.loc[CUT:, "dir"] = (rough.loc[CUT:, "dir"] + noise).round() % 360

    def latest():
        scores = cs.backtest(cs.read_series(rough, **OPTIONS), informed, horizon=1).scores
        return scores.query("method == 'model' and origin > 1700")[["coverage_90", "log_score"]]

    adapted = latest().mean()
    monkeypatch.setattr(tuned, "LOG_POWER_SD", 1e-9)
    fixed = latest().mean()
    assert fixed["coverage_90"] < 0.85 and adapted["coverage_90"] == pytest.approx(0.9, abs=0.04)
    assert adapted["log_score"] > fixed["log_score"]


@pytest.mark.filterwarnings("ignore::circssm_jax.DataWarning")
def test_a_frozen_vane_does_not_sharpen_them_and_a_correction_is_taken_back(
    informed, frame, series
):
    iced, now, leads = frame[: CUT + 240].copy(), CUT + 240, np.array([1, 6])
    iced.loc[CUT + 100 :, "dir"] = iced.loc[CUT + 100, "dir"]
    frozen = informed.update(cs.read_series(iced, **OPTIONS))
    assert not np.any([frozen._state.outcomes[block] for block in range(6, 10)])

    wrong = frame[:now].copy()
    wrong.loc[CUT + 50 : CUT + 90 : 4, "dir"] = (wrong["dir"] + 90) % 360
    misled, right = informed.update(cs.read_series(wrong, **OPTIONS)), informed.update(series[:now])
    first, then, expected = (
        sharpness.powers(one._trained.outlook, one._state.outcomes, now - CUT, leads)
        for one in (misled, misled.update(series[:now]), right)
    )
    assert first[0] < expected[0] - 0.05
    np.testing.assert_allclose(then, expected, atol=1e-4)


def test_rows_after_the_last_reading_carry_the_future(informed, frame, series):
    ending = frame[: CUT + 30].copy()
    ending.loc[CUT + 10 :, ["dir", "speed", "up_dir", "up_speed", "noise"]] = np.nan
    forecast = informed.update(cs.read_series(ending, **OPTIONS)).forecast(12)
    expected = informed.update(series[: CUT + 10]).forecast(12, future=series[CUT + 10 :])
    assert forecast.times[0] == series.times[CUT + 10]
    np.testing.assert_allclose(forecast.density(), expected.density(), atol=1e-5)


def test_a_run_issued_after_the_origin_is_not_used(informed, frame):
    origin, rows = frame["time"][CUT - 1], frame[CUT : CUT + 12]
    runs = [
        rows.assign(run=origin + pd.Timedelta(hours=age), nwp_dir=(rows["nwp_dir"] + turn) % 360)
        for age, turn in ((-12, 90), (0, 0), (1, 180))
    ]
    future = cs.read_series(pd.concat(runs), **OPTIONS)
    assert len(future) == 12
    np.testing.assert_allclose(
        densities(informed, future), densities(informed, cs.read_series(rows, **OPTIONS)), atol=1e-5
    )


def test_inputs_fill_a_gap(informed, frame):
    gapped, rows = frame.copy(), np.arange(CUT + 100, CUT + 160)
    gapped.loc[rows, ["dir", "speed"]] = np.nan
    tracker = informed.update(cs.read_series(gapped, **OPTIONS))
    truth, density = (
        np.radians(frame["dir"][rows].to_numpy()),
        tracker.density("dir").to_numpy()[rows],
    )
    assert (
        summaries.distance(
            np.radians(tracker.states()["mean"][rows[0] : rows[-1] + 1]), truth
        ).mean()
        < 0.3
    )
    assert grids.at(grids.highest_cells(density, 0.9), truth).mean() > 0.8


def test_the_first_rows_of_a_gap_are_filled_as_well_as_the_rest(informed, frame, series):
    gapped, rows = frame.copy(), np.flatnonzero((frame.index > CUT) & (frame.index % 12 < 8))
    gapped.loc[rows, ["dir", "speed"]] = np.nan
    filled = np.radians(informed.update(cs.read_series(gapped, **OPTIONS)).states()["mean"])
    errors = summaries.distance(filled.to_numpy()[rows], series.angles[rows])
    assert errors[rows % 12 < 3].mean() < 1.1 * errors[rows % 12 >= 3].mean()


@pytest.mark.slow
def test_a_few_spells_of_weather_are_not_taken_for_the_climate(monkeypatch):
    series = vanes(farm(2400)[1], "a")

    def at_long_leads():
        with warnings.catch_warnings(action="ignore", category=cs.ConvergenceWarning):
            table = cs.backtest(series, cs.train(series[:1500]), horizon=48, origins=60).table
        return (table - table.loc["persistence"]).loc["model", "log_score"][12:].mean(), table

    behind, table = at_long_leads()
    assert table.loc["model", "coverage_90"][12:].mean() > 0.84
    # On a random walk persistence is the true model. The hedge goes part of the way to it.
    monkeypatch.setattr(tuned, "MOST_HEDGE", 0)
    unhedged = at_long_leads()[0]
    assert unhedged < behind - 0.05  # it gains about 0.09


def test_draws_and_sectors_follow_the_density(informed, series):
    forecast = informed.forecast(24, future=series[CUT:])
    drawn = np.degrees(forecast.y.to_numpy()[0])
    for start, end in ((200, 250), (330, 45.5)):
        inside = ((drawn - start) % 360 < (end - start) % 360).mean(axis=0)
        np.testing.assert_allclose(forecast.probability(start, end), inside, atol=0.01)
    np.testing.assert_allclose(forecast.probability(0, 360), 1)
    np.testing.assert_allclose(forecast.probability(10, 200) + forecast.probability(200, 10), 1)


def test_inputs_are_joined_from_other_tables_by_time_as_vectors(frame):
    own, hourly = frame[["time", "dir", "speed"]][:30], frame[:42].set_index("time")
    flow = hourly["nwp_speed"] * np.exp(1j * np.radians(hourly["nwp_dir"]))
    model = pd.DataFrame({"u10": -np.imag(flow), "v10": -np.real(flow)}, hourly.index)[::3]
    late = hourly[["up_dir"]].shift(freq="10min")
    series = cs.read_series(
        own, "dir", speed="speed", guide=("u10", "v10"), neighbours="up_dir", join=[model, late]
    )
    assert (len(series), series.rows_read) == (40, 30)
    guide = series.inputs["u10"].vectors()[:, 0]
    np.testing.assert_allclose(guide[[3, 4]], [flow.iloc[3], (2 * flow.iloc[3] + flow.iloc[6]) / 3])
    np.testing.assert_allclose(
        np.degrees(series.inputs["up_dir"].table[1:5, 0, 0]), hourly["up_dir"][:4]
    )


@pytest.mark.slow
def test_a_tide_is_forecast_as_harmonic_analysis_would():
    rng, hours = np.random.default_rng(0), np.arange(1100)
    lines = {12.4206: 1 + 0.2j, 12.0: 0.35, 23.9345: 0.2j}
    flow = sum(size * np.cos(TAU * hours / period + period) for period, size in lines.items())
    flow = flow + 0.25j * np.sin(TAU * hours / 12.4206) + rng.normal(0, 0.1, (1100, 2)) @ [1, 1j]
    table = pd.DataFrame(
        {"u": flow.imag, "v": flow.real}, pd.date_range("2024-01-01", periods=1100, freq="h")
    )
    series = cs.read_series(table, u="u", v="v", convention="to")
    tracker = cs.train(series[:750])
    assert "resolves M2, S2, K1" in repr(tracker)
    scores = cs.backtest(series, tracker, horizon=48, origins=60).table["log_score"]
    assert scores["harmonic"].mean() > 1.7 and (scores["model"] - scores["harmonic"]).mean() > -0.05


@pytest.mark.parametrize("seed", range(4))
def test_slow_means_do_not_mislead_a_short_record(seed):
    rng, hours = np.random.default_rng(seed), np.arange(1400)
    lines = {12.4206: 1, 12.0: 0.3, 23.9345: 0.3j, 25.8193: 0.2, 12.6583: 0.2j, 11.9672: 0.1}
    flow = sum(size * np.cos(TAU * hours / period + period) for period, size in lines.items())
    weather, noise = rng.normal(size=(2, 1400, 2)) @ [1, 1j]
    flow = flow + lfilter([0.04], [1, -0.97], weather) + 0.08 * noise
    table = pd.DataFrame(
        {"u": flow.imag, "v": flow.real}, pd.date_range("2024-01-01", periods=1400, freq="h")
    )
    timeline = lay_out(cs.read_series(table, u="u", v="v", convention="to"), cs.Model.station())
    followed = cycles.choose(timeline.part(0, 600), timeline.angles[:600], None)
    rivals = baselines(timeline, followed, None, 600, 48, 0.0, ("var", "harmonic"))
    origins, leads = np.arange(600, 1350, 5), np.array([12, 24, 36, 48])
    truth = timeline.angles[origins[:, None] - 1 + leads]
    linear, harmonic = (
        np.log(grids.at(own(origins, leads), truth)).mean() for own in rivals.values()
    )
    assert linear > harmonic - 0.05


def test_the_commands_take_inputs_neighbouring_groups_and_a_future(run, frame, tmp_path):
    stations = pd.concat(
        [
            frame.assign(station="down"),
            frame.assign(station="up", dir=frame["up_dir"], speed=frame["up_speed"]),
        ]
    )
    for name, rows in (
        ("past", stations.index < 400),
        ("later", stations.index < 410),
        ("future", stations.index < 420),
    ):
        stations[rows].drop(columns=["dir", "speed"] * (name == "future")).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    options = (
        "--column",
        "dir",
        "--speed",
        "speed",
        "--guide",
        "nwp_dir,nwp_speed",
        "--group",
        "station",
        "--group-neighbours",
    )
    assert run("train", tmp_path / "past.csv", *options, "--out", tmp_path / "out")[0] == 0
    status, out, err = run(
        "update",
        tmp_path / "out",
        tmp_path / "later.csv",
        "--future",
        tmp_path / "future.csv",
        "--sector",
        200,
        250,
    )
    assert status == 0 and "down: 10 new rows" in out and "is not known" not in err
    assert "p_200_to_250" in pd.read_csv(tmp_path / "out" / "down" / "forecast.csv")
    assert np.isfinite(
        cs.load(tmp_path / "out" / "down" / "tracker.nc").series.inputs["up"].table[-1, 0, 0]
    )
    assert (tmp_path / "out" / "down" / "skill.png").exists()


def test_inputs_that_cannot_be_used_are_never_passed_over_in_silence(series):
    with pytest.warns(cs.DataWarning, match="'up_dir'.* cannot be used"):
        cs.train(series[:60], dataclasses.replace(cs.Model.station(), habits=None))
