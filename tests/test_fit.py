import dataclasses
import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import circssm_jax as cs
from circssm_jax.analysis.rhat import mixing
from circssm_jax.circular import grids, summaries
from circssm_jax.running import batch, runner
from tests.conftest import quick_fit, wandering

TAU = 2 * np.pi


def test_the_default_fit_converges_and_follows_the_readings(tracked, hourly):
    assert tracked.converged and tracked.finished
    x = tracked.posterior["x"]
    assert x.dims == ("chain", "draw", "time") and x.shape[::2] == (4, 38)
    assert x.min() >= 0 and x.max() < TAU
    assert np.nanmean(summaries.distance(summaries.mean(x, (0, 1)), hourly.angles)) < 0.1
    assert not jax.config.jax_enable_x64


def test_gaps_are_filled_with_more_uncertainty(tracked):
    states = tracked.states()
    assert len(states) == 40 and list(np.flatnonzero(states["filled"])) == [20, 21]
    assert states["sd"].iloc[[7, 20, 21]].min() > 1.3 * states["sd"].median()
    assert tracked.posterior["x_filled"].shape[-1] == 2


def test_the_summary_is_in_degrees_and_treats_angles_as_angles(tracked):
    summary = tracked.summary()
    assert summary.loc["sigma_eta", "mean"] == pytest.approx(
        np.degrees(tracked.posterior["sigma_eta"].mean())
    )
    assert summary.loc["x0", "mean"] == pytest.approx(
        np.degrees(summaries.mean(tracked.posterior["x0"]))
    )
    assert "Converged" in repr(tracked)


def test_the_forecast_has_times_and_a_density_that_matches_its_draws(tracked):
    forecast = tracked.forecast(6)
    assert forecast.y.dims == forecast.x.dims == ("chain", "draw", "step")
    assert str(forecast.times[0]).startswith("2024-03-02T16:00")
    spread = summaries.spread(forecast.y, (0, 1))
    assert spread[-1] > 1.3 * spread[0]
    density = forecast.density()
    np.testing.assert_allclose(density.mean(axis=1) * TAU, 1, rtol=1e-6)
    for shift in (0, 0.3, 1.5):
        angles = (summaries.mean(forecast.y, (0, 1)) + shift) % TAU
        np.testing.assert_allclose(
            forecast.log_density(angles), np.log(grids.at(density, angles)), atol=0.05
        )
    inside = np.mean([forecast.regions(0.8)[3].contains(y) for y in forecast.y[0, :300, 3].values])
    assert inside == pytest.approx(0.8, abs=0.08)
    with pytest.raises(cs.InputError, match="6 steps"):
        forecast.log_density([1.0])
    with pytest.raises(cs.InputError, match="limit"):
        tracked.forecast(10**7)


def test_the_seed_alone_decides_the_draws(hourly, monkeypatch):
    first = quick_fit(hourly)
    monkeypatch.setattr(runner, "_CHUNK_SITES", 1)
    xr.testing.assert_identical(quick_fit(hourly).posterior, first.posterior)
    assert not np.allclose(quick_fit(hourly, seed=5).posterior["x"], first.posterior["x"])
    thinned = quick_fit(hourly, draws=20, thin=3).posterior["x"]
    np.testing.assert_array_equal(thinned, first.posterior["x"][:, 2::3])


def test_a_short_run_says_so_and_extends_to_the_same_draws(hourly):
    with pytest.warns(cs.ConvergenceWarning, match="Nothing is reliable.*\n.*extend"):
        short = cs.fit(hourly, chains=2, warmup=50, draws=25)
    assert not short.converged
    with pytest.warns(cs.ConvergenceWarning):
        longer = short.extend(35)
    xr.testing.assert_identical(longer.posterior, quick_fit(hourly).posterior)


def test_an_open_ended_run_stops_at_its_budget(hourly):
    with pytest.warns(cs.ConvergenceWarning):
        fit = cs.fit(hourly, warmup=50, max_sweeps=320)
    assert fit.finished and fit.run.sweeps == 320


def test_the_verdict_tells_a_good_forecast_from_bad_parameters(tracked):
    table = tracked.diagnostics.table.copy()
    table.loc["sigma_eps", "r_hat"] = 1.05
    verdict = dataclasses.replace(tracked.diagnostics, table=table)
    assert verdict.forecast_reliable and not verdict.converged
    assert "The forecast is reliable, but these are not: sigma_eps" in repr(verdict)
    assert not dataclasses.replace(tracked.diagnostics, chains=1).converged


def test_new_data_and_priors_do_not_recompile(tracked, hourly):
    programs = set(batch._programs)
    other = dataclasses.replace(hourly, angles=np.random.default_rng(0).uniform(0, 1, 38))
    quick_fit(
        other, cs.Model.tracking(sigma_eta=cs.InverseGamma(3, 0.1)), chains=3, draws=7, thin=2
    )
    assert set(batch._programs) == programs


def test_the_posterior_rotates_with_the_data(tracked, hourly):
    turned = cs.fit(dataclasses.replace(hourly, angles=hourly.angles + np.radians(130)), seed=2)
    means = [summaries.mean(fit.posterior["x"], (0, 1)) for fit in (tracked, turned)]
    assert summaries.distance(means[0] + np.radians(130), means[1]).max() < 0.03


def test_a_stuck_vane_keeps_its_noise_above_zero(hourly):
    angles = np.radians(np.r_[10, 20, 30, 40, np.full(34, 50)])
    fit = quick_fit(dataclasses.replace(hourly, angles=angles), warmup=200)
    assert fit.rounding == pytest.approx(np.radians(10))
    assert fit.posterior["sigma_eta"].min() > 1e-3
    assert fit.forecast(6).log_density(np.full(6, angles[-1])).max() < -np.log(fit.rounding) + 0.4


def test_one_jump_after_a_steady_spell_is_just_an_outlier(hourly):
    degrees = np.r_[np.full(30, 50.1), np.full(8, 200.3)]
    fit = quick_fit(dataclasses.replace(hourly, angles=np.radians(degrees)), warmup=300)
    assert fit.posterior["sigma_eta"].median() < 0.01
    assert summaries.distance(summaries.mean(fit.posterior["x"][..., -1]), np.radians(200.3)) < 0.02


@pytest.mark.parametrize("data", [[1.0], [6.2, 0.1]])
def test_one_or_two_points_fit(data):
    model = cs.Model(cs.Equation(0.1, degree=1), cs.Equation(0.2, degree=1), x0_concentration=0)
    fit = cs.fit(data, model)
    assert summaries.distance(summaries.mean(fit.forecast(6).y[..., 0]), data[-1]) < 0.1


def test_noise_that_cannot_explain_the_data_is_an_error():
    model = cs.Model(cs.Equation(1e-3, degree=1), cs.Equation(1e-3, degree=1), x0_concentration=0)
    with pytest.raises(cs.NumericalError, match="noise"):
        quick_fit([0.0, 3.0], model)


def test_a_covariate_is_learned_and_its_future_is_asked_for():
    rng = np.random.default_rng(0)
    push = rng.normal(5, 2, 40)
    y = np.cumsum(0.1 * (push - 5) + rng.normal(0, 0.02, 40)) % TAU
    evolution = cs.Equation(0.03, degree=1, intercept=cs.Normal(0, 0.1), covariates="<b>$push$")
    model = cs.Model(cs.Equation(0.02, degree=1), evolution)
    fit = quick_fit(y, model, covariates={"<b>$push$": push})
    with pytest.raises(cs.InputError, match="next 6 values"):
        fit.forecast(6)
    forecast = fit.forecast(6, covariates={"<b>$push$": [9] * 6})
    assert summaries.distance(summaries.mean(forecast.y[..., 1]), y[-1] + 0.8) < 0.1
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;$push$" in fit._repr_html_()


@pytest.mark.slow
def test_many_series_of_unequal_length(tracked, hourly):
    long, short = wandering(40, 3), wandering(25, 4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ConvergenceWarning)
        fits = cs.fit_many({"long": long, "short": short}, units="degrees", draws=2500)
    assert [fit.posterior.sizes["time"] for fit in fits.values()] == [40, 25]
    # Padding is the same as missing readings after the end, as far as the first 25 states go.
    alone = quick_fit(
        np.r_[short, np.full(15, np.nan)], units="degrees", chains=4, warmup=300, draws=2500
    )
    states = [fit.posterior["x"].to_numpy()[..., :25] for fit in (fits["short"], alone)]
    error = np.sqrt(sum(summaries.spread(x, (0, 1)) ** 2 / mixing(x, True)[1] for x in states))
    gaps = summaries.distance(*(summaries.mean(x, (0, 1)) for x in states))
    assert error.max() < 0.02 and gaps.max() < 0.02
    assert (gaps < 4 * error).all()
    next_reading = fits["short"].forecast(6).y[..., 0]
    assert (
        summaries.distance(
            summaries.mean(next_reading), summaries.mean(alone.posterior["x"][..., 25])
        )
        < 0.04
    )
    with pytest.raises(cs.InputError, match="series 0"):
        cs.fit_many([[], []])


def test_the_papers_algorithm_admits_that_it_has_not_converged(tmp_path):
    with pytest.warns(cs.ConvergenceWarning, match="winding"):
        fit = cs.fit(cs.load_sample("milwaukee"), cs.Model.preset("wind"), "paper", draws=300)
    assert fit.posterior["beta_g"].shape == (4, 300, 4)
    assert (fit.posterior["beta_g"][..., 2:] == 1).all() and (
        fit.posterior["sigma_g"] == 0.7126
    ).all()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(cs.load(tmp_path / "fit.nc").posterior, fit.posterior)
    assert np.isfinite(fit.loo(max_refits=100).log_density).all()


def test_the_default_priors_of_the_papers_model_are_wide_but_not_noise():
    turns = [
        summaries.distance(y[1:], y[:-1]).mean()
        for y in (cs.simulate(cs.Model.paper(), 100, seed).y for seed in range(300))
    ]
    low, middle, high = np.degrees(np.quantile(turns, [0.025, 0.5, 0.975]))
    assert low < 25 and 25 < middle < 55 and high > 70


def test_the_studys_generator_follows_its_equations():
    y, x = (simulation := cs.simulate("study", 2000)).y, simulation.x
    t = np.arange(2, 2001)
    drift = x[:-1] + 0.5 * x[:-1] / (1 + x[:-1] ** 2) + 0.2 * np.cos(1.2 * (t - 2))
    assert summaries.spread(x[1:] - drift) == pytest.approx(0.1, abs=0.006)
    assert summaries.spread(y + np.tan(x) - np.tan(x) ** 2 / 20) == pytest.approx(0.1, abs=0.006)
