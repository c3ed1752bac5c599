"""Several signals of one hidden angle, through both engines."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import circssm_jax as cs
from circssm_jax.circular import grids, summaries
from tests import reference
from tests.conftest import farm, quick_fit

TAU = 2 * np.pi


@pytest.mark.slow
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


@pytest.mark.slow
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
