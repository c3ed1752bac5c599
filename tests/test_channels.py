"""Several signals of one hidden angle, through both engines."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import circssm_jax as cs
from circssm_jax.circular import grids, summaries
from circssm_jax.model.timeline import lay_out
from circssm_jax.sensors.audit import audit
from tests import reference
from tests.conftest import quick_fit

TAU = 2 * np.pi


def farm(rows=1500, seed=0, noise=2):
    """The true direction, and three vanes at 0°, 20° and -5°, noisier in light wind."""
    rng = np.random.default_rng(seed)
    truth, speed = np.cumsum(rng.normal(0, 7, rows)), np.exp(rng.normal(1.5, 0.5, rows))
    errors = rng.standard_t(5, (rows, 3)) * noise * 4.5 / speed[:, None]
    frame = pd.DataFrame(truth[:, None] + [0, 20, -5] + errors, columns=list("abc"))
    return np.radians(truth), frame.assign(
        speed=speed, time=pd.date_range("2024-01-01", periods=rows, freq="10min")
    )


def vanes(frame, names="abc"):
    frame = frame.assign(**{name: frame[name].round(1) % 360 for name in "abc"})
    return cs.read_series(frame, column=list(names), speed="speed")


def audited(series):
    return audit(series, lay_out(series, cs.Model.station()), None, cs.Model.station())


@pytest.mark.parametrize(
    ("names", "moved", "size"),
    [("abc", "a", 12), ("abc", "c", -170), ("ab", "a", 90), ("ab", "b", 90)],
)
def test_a_step_is_charged_to_the_sensor_that_made_it(names, moved, size):
    _, frame = farm()
    frame.loc[900:, moved] += size
    (step,) = audited(vanes(frame, names)).events
    assert step.channel == moved and abs(step.time - 901) <= 2
    assert np.degrees(step.size.mean) == pytest.approx(size, abs=0.7)


def test_offsets_hold_the_truth_at_their_stated_rate_and_no_step_is_invented():
    held = []
    for seed in range(60):
        found = audited(vanes(farm(400, seed)[1]))
        assert not any(isinstance(event, cs.Step) for event in found.events)
        for name, truth in (("b", 20), ("c", -5)):
            held.append(
                abs(found.sensors[name].offsets[0] - np.radians(truth))
                < found.sensors[name].errors[0]
            )
    assert 0.88 < np.mean(held) < 1


@pytest.fixture(scope="module")
def troubled():
    truth, frame = farm()
    whole = frame.copy()
    frame.loc[1000:, "c"] += 60
    frame.loc[300:399, "a"] = frame.loc[300, "a"]
    frame.loc[600:679, "c"] = frame.loc[600, "c"] + 90 + np.random.default_rng(1).normal(0, 0.5, 80)
    frame.loc[np.arange(1500) // 20 % 4 == 3, "b"] = np.nan
    return truth, whole, frame, cs.train(vanes(frame))


def test_steps_and_faults_are_reported_and_kept_from_the_state(troubled):
    truth, _, frame, tracker = troubled
    offsets, faults = tracker.offsets(), tracker.faults()
    assert (
        list(offsets["channel"]) == list("abcc")
        and offsets["start"].iloc[-1] == frame["time"][1000]
    )
    np.testing.assert_allclose(offsets["offset"], [0, 20, -5, 55], atol=0.6)
    assert faults[["channel", "kind"]].to_numpy().tolist() == [["a", "stuck"], ["c", "idle"]]
    assert (
        abs(faults["start"] - frame["time"][[300, 600]].to_numpy()) <= pd.Timedelta("20min")
    ).all()
    cleaned = tracker.cleaned()
    assert cleaned["a_filled"].sum() == 100
    assert np.degrees(summaries.distance(np.radians(cleaned["state"]), truth).mean()) < 1.7
    assert np.degrees(summaries.distance(np.radians(cleaned["c"]), truth).mean()) < 2.5


def test_a_hidden_vane_is_filled_with_honest_regions(troubled):
    _, whole, frame, tracker = troubled
    hidden = frame["b"].isna().to_numpy()
    regions = grids.highest_cells(tracker.density("b").to_numpy()[hidden], 0.9)
    assert grids.at(regions, np.radians(whole["b"][hidden].to_numpy())).mean() == pytest.approx(
        0.9, abs=0.05
    )
    first, other = (tracker.forecast(1, channel=name).summary()["median"].item() for name in "ac")
    assert (other - first) % 360 == pytest.approx(55, abs=1.5)


def test_an_update_ignores_a_vane_that_sticks_and_is_saved(troubled, tmp_path):
    *_, frame, tracker = troubled
    later = frame[-40:].assign(time=frame["time"][-40:] + pd.Timedelta("400min"), a=123.0)
    with pytest.warns(cs.DataWarning, match="'a' has read the same"):
        updated = tracker.update(vanes(later))
    updated.save(tmp_path / "farm.nc")
    loaded = cs.load(tmp_path / "farm.nc")
    assert (
        summaries.distance(
            np.radians(loaded.forecast(1).summary()["median"]), np.radians(later["c"].iloc[-1] - 55)
        ).max()
        < 0.15
    )
    assert list(loaded.faults()["kind"]).count("stuck") == 2


def test_counts_and_linear_readings_decode_a_state_that_is_half_known():
    rng, rows = np.random.default_rng(0), 1600
    x = np.cumsum(rng.normal(0.04, 0.2, rows)) % TAU  # round the circle ten times
    rates = np.exp(1.5 * np.cos(x[:, None] - np.arange(3) * TAU / 3)) * rng.gamma(
        4, 1 / 4, (rows, 3)
    )
    shared = rng.normal(0, 2, rows)
    frame = pd.DataFrame(rng.poisson(rates), columns=list("pqr"))
    frame["u"], frame["v"] = (
        10 + shared + sign * np.sin(x) + rng.normal(0, 0.3, rows) for sign in (1, -1)
    )
    frame["x"] = np.where(np.arange(rows) < 800, x, np.nan)
    series = cs.read_series(
        frame, counts=list("pqr"), linear=["u", "v"], state="x", units="radians"
    )
    tracker = cs.train(series)
    states, density = tracker.states(), tracker.density().to_numpy()[800:]
    np.testing.assert_allclose(states["mean"][:800], x[:800])
    assert summaries.distance(states["mean"][800:], x[800:]).mean() < 0.18
    assert grids.at(grids.highest_cells(density, 0.9), x[800:]).mean() == pytest.approx(
        0.9, abs=0.05
    )
    curves = tracker.curves()
    np.testing.assert_allclose(np.log(curves["p"]), 1.5 * np.cos(curves.index), atol=0.4)
    assert tracker.parameters["sigma_eps4"] == pytest.approx(0.5, abs=0.15)
    assert tracker.forecast(2, channel="u").summary()["mean"].between(8, 12).all()
    assert tracker.states("q")["mean"].mean() == pytest.approx(frame["q"].mean(), rel=0.1)
    assert len(cs.plots.tuning(tracker).axes) == 5
    plt.close("all")


MIXED = cs.Model(
    cs.Equation(0.4, degree=1),
    cs.Equation(0.4, degree=1),
    x0_concentration=0,
    events=(),
    channels=[
        cs.Channel("b", cs.Equation(0.3, degree=1, intercept=1)),
        cs.Channel("known", cs.Equation(0.15, degree=1), "state"),
        cs.Channel("line", cs.Equation(0.5, cos=1), "linear", centre=10, scale=2),
        cs.Channel("n", cs.Equation(0.3, intercept=1, sin=1.5), "count"),
    ],
)


@pytest.mark.slow
def test_both_engines_match_brute_force_with_every_kind_of_channel():
    whole, rng = cs.simulate(MIXED, 8, seed=3).series, np.random.default_rng(0)
    others = {
        n: s._replace(values=np.where(rng.random(8) < 0.4, np.nan, s.values))
        for n, s in whole.others.items()
    }
    series, grid = dataclasses.replace(whole, others=others), np.arange(120) * TAU / 120
    y = {name: signal.values[:, None] for name, signal in series.signals.items()}
    size, mean = 1 / 0.09, np.exp(1 + 1.5 * np.sin(grid))
    each = [
        reference.wrapped_normal(y["y"] - grid, 0.4),
        reference.wrapped_normal(y["b"] - grid - 1, 0.3),
        reference.wrapped_normal(y["known"] - grid, 0.15),
        stats.norm.pdf(y["line"], 10 + 2 * np.cos(grid), 1),
        stats.nbinom.pmf(y["n"], size, size / (size + mean)),
    ]
    exact = reference.smoothed_walk(np.nanprod(each, axis=0), 0.4) @ np.exp(1j * grid)
    density = cs.train(series, MIXED).density().to_numpy()
    phasors = np.exp(1j * grids.centres(density.shape[1]))
    np.testing.assert_allclose(
        density @ phasors / density.sum(axis=1), exact, atol=2e-3
    )  # a cell is 0.015
    fit = cs.fit(series, MIXED, draws=2000)
    x = fit.posterior["x"].to_numpy()
    for values, expected in ((np.cos(x), exact.real), (np.sin(x), exact.imag)):
        error = values.std(axis=(0, 1)) / np.sqrt(cs.mixing(values)[1])
        assert (np.abs(values.mean(axis=(0, 1)) - expected) < 4 * error).all()
    assert set(fit.to_arviz().log_likelihood.data_vars) == {"y", "y_b", "y_known", "y_line", "y_n"}
    assert (fit.forecast(2, channel="n").y % 1 == 0).all()


@pytest.mark.slow
def test_fit_at_the_command_line_dates_a_step_and_writes_the_sensors_files(run, tmp_path):
    truth, frame = farm(120)
    frame.loc[70:, "b"] += 50
    frame.assign(**{name: frame[name].round(1) % 360 for name in "abc"}).to_csv(
        tmp_path / "farm.csv", index=False
    )
    columns = [word for name in "abc" for word in ("--column", name)]
    options = ("--speed", "speed", "--warmup", 150, "--draws", 150, "--out", tmp_path)
    assert run("fit", tmp_path / "farm.csv", *columns, *options)[0] == 0
    offsets = pd.read_csv(tmp_path / "offsets.csv")
    assert offsets["start"][2] == "2024-01-01 11:40:00"
    assert (
        (offsets["lower"] - 0.5 <= [0, 20, 70, -5]) & (offsets["upper"] + 0.5 >= [0, 20, 70, -5])
    ).all()
    assert pd.read_csv(tmp_path / "faults.csv").empty and (tmp_path / "sensors.png").exists()
    assert (
        summaries.distance(np.radians(pd.read_csv(tmp_path / "cleaned.csv")["b"]), truth).mean()
        < 0.05
    )
    fit = cs.load(tmp_path / "fit.nc")
    assert (
        summaries.distance(
            np.radians(fit.states("b")["mean"][70:]), truth[70:] + np.radians(70)
        ).mean()
        < 0.04
    )


def test_known_states_fix_the_frame_of_the_papers_model():
    simulation = cs.simulate(cs.Model.paper(sigma_f=0.2, sigma_eps=0.1, sigma_g=0.5), 40, seed=2)
    known = np.where(np.arange(40) % 2, np.nan, simulation.x)
    frame = pd.DataFrame({"y": simulation.y, "x": known})
    fit = quick_fit(
        cs.read_series(frame, "y", units="radians", state="x"),
        cs.Model.paper(),
        warmup=200,
        draws=200,
    )
    error = summaries.distance(summaries.mean(fit.posterior["x"], (0, 1)), simulation.x)
    assert error[::2].max() < 1e-3 and error[1::2].mean() < 0.25


@pytest.mark.parametrize("engine", [cs.fit, cs.train])
def test_useless_channels_are_named(engine):
    frame = farm(30)[1].assign(empty=np.nan, flat=3.0, a=lambda own: own["a"] % 360)
    with pytest.raises(cs.InputError, match="'empty' is empty"):
        engine(cs.read_series(frame, "a", units="degrees", linear="empty"))
    with (
        pytest.warns(cs.DataWarning, match="'flat' is constant"),
        pytest.raises(cs.InputError, match="nothing identifies"),
    ):
        engine(cs.read_series(frame, linear=["flat", "speed"]))
