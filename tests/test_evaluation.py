import warnings

import numpy as np
import pytest
from scipy.special import logsumexp

import circssm_jax as cs
from circssm_jax.circular import grids, summaries
from circssm_jax.evaluation import baselines, scores
from tests import reference

TAU = 2 * np.pi
WALK = cs.Model(cs.Equation(0.2, degree=1), cs.Equation(0.3, degree=1), x0_concentration=0)


def walk(length, seed=0):
    rng = np.random.default_rng(seed)
    return (np.cumsum(rng.normal(0, 0.3, length)) + rng.normal(0, 0.2, length)) % TAU


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_leave_one_out_matches_brute_force(precision):
    y = walk(12)
    y[4] = np.nan
    loo = cs.fit(y, WALK, draws=2000, precision=precision).loo()
    whole = reference.random_walk_log_likelihood(y, 0.2, 0.3)
    expected = [
        whole
        - reference.random_walk_log_likelihood(np.where(np.arange(12) == t, np.nan, y), 0.2, 0.3)
        for t in range(12)
    ]
    np.testing.assert_allclose(loo.log_density, np.where(np.isnan(y), np.nan, expected), atol=0.08)
    assert loo.y_density.shape == loo.x_density.shape == (12, 720)


@pytest.mark.slow
def test_importance_sampling_matches_exact_refits(tracked):
    quick, exact = tracked.loo(), tracked.loo(exact=True)
    assert exact.refitted.sum() == 37 > 3 * quick.refitted.sum()
    assert np.isnan(quick.log_density[7]) and len(quick.log_density) == 38
    difference = quick.log_density - exact.log_density
    assert np.nanmax(np.abs(difference)) < 0.3 and abs(np.nanmean(difference)) < 0.03
    for name in ("y_density", "x_density"):
        overlap = np.minimum(getattr(quick, name), getattr(exact, name)).mean(axis=1) * TAU
        assert overlap.min() > 0.8


def test_arviz_can_compare_exported_fits():
    y = walk(12)
    fits = {"right": cs.fit(y, WALK), "wide": cs.fit(y, WALK.with_scales(sigma_eps=1.5))}
    exported = {name: fit.to_arviz() for name, fit in fits.items()}
    import arviz as az

    result = az.loo(exported["right"])
    total = result.elpd_loo if hasattr(result, "elpd_loo") else result.elpd
    assert total == pytest.approx(fits["right"].loo().log_density.sum(), abs=0.3)
    assert list(az.compare(exported).index) == ["right", "wide"]


def test_smoothed_weights_keep_their_direction():
    from circssm_jax.results.arviz_bridge import pareto_smooth

    log_likelihood = np.random.default_rng(0).normal(0, 0.7, (2, 2000))
    log_weights, shapes = pareto_smooth(log_likelihood)
    np.testing.assert_allclose(logsumexp(log_weights, axis=1), 0, atol=1e-9)
    assert np.corrcoef(log_weights[0], log_likelihood[0])[0, 1] < -0.99 and (shapes < 0.5).all()


@pytest.fixture(scope="module")
def backtest():
    return cs.backtest(
        walk(1500), WALK, train=60, origins=150, horizon=3, chains=1, warmup=10, draws=50
    )


def test_the_true_model_is_calibrated_and_ahead(backtest):
    table, summary = backtest.table.loc["model"], backtest.summary()
    # The exact predictive variance, from the steady state of the Kalman filter.
    filtered = (np.sqrt(0.09**2 + 4 * 0.09 * 0.04) - 0.09) / 2
    entropy = 0.5 * np.log(2 * np.pi * np.e * (filtered + 0.04 + 0.09 * np.arange(1, 4)))
    assert (np.abs(table["log_score"] - np.log(TAU) + entropy) < 3 * table["log_score_se"]).all()
    for level in (50, 90):
        found, error = summary.loc["model", [f"coverage_{level}", f"coverage_{level}_se"]]
        assert found == pytest.approx(level / 100, abs=3 * error)
    assert (summary["model_ahead_by"].drop("model") > 0).all()
    uniform = summary.loc["uniform", ["log_score", "crps", "coverage_90", "width_50"]]
    np.testing.assert_allclose(uniform, [0, np.pi / 4, 0.9, np.pi], atol=0.005)


def test_nothing_after_an_origin_reaches_its_forecast():
    y = walk(63)
    changed = np.r_[y[:61], y[61:] + 1.2] % TAU
    options = {"train": 60, "origins": 1, "horizon": 3, "chains": 1, "warmup": 10, "draws": 50}
    first, second = (cs.backtest(values, WALK, **options).scores for values in (y, changed))
    same = first["horizon"] == 1
    assert first[same].equals(second[same])
    np.testing.assert_array_equal(first["width_90"], second["width_90"])
    assert not np.allclose(first["log_score"][~same], second["log_score"][~same])


def test_too_short_a_series_is_refused():
    with pytest.raises(cs.InputError, match="no room"):
        cs.backtest(walk(20), WALK, train=18)


def forecast(name, history):
    return baselines.BASELINES[name](history)(history)


def history(angles, periods=()):
    return baselines.History(
        angles % TAU, np.arange(1.0, len(angles) + 7), periods, np.radians(0.01)
    )


@pytest.mark.parametrize("name", baselines.BASELINES)
@pytest.mark.parametrize("angles", [walk(200), np.r_[walk(30), [np.nan] * 40], np.ones(50)])
def test_baselines_are_densities(name, angles):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        density = forecast(name, history(angles))
    assert density.shape == (6, grids.CELLS) and density.min() > 0
    np.testing.assert_allclose(density.mean(axis=1) * TAU, 1, rtol=1e-6)


@pytest.mark.parametrize("name", ["climatology", "var"])
def test_baselines_use_a_known_period(name):
    t = np.arange(1, 207)
    angles = TAU * t / 12.42 + np.random.default_rng(0).normal(0, 0.2, 206)
    density = forecast(name, history(angles[:200], (12.42,)))
    assert (
        summaries.distance(grids.centres()[density.argmax(axis=1)], TAU * t[200:] / 12.42).max()
        < 0.25
    )


def test_persistence_learns_the_spread_at_each_lag():
    density = forecast(
        "persistence", history(np.cumsum(np.random.default_rng(0).normal(0, 0.1, 3000)))
    )
    widths = grids.highest_cells(density, 0.68).mean(axis=1) * TAU / 2
    np.testing.assert_allclose(widths, 0.1 * np.sqrt(np.arange(1, 7)), rtol=0.15)


def test_a_spike_on_a_mark_earns_only_the_cells_probability():
    spike = grids.normal_kernel([1e-4])
    found = scores.score(spike, np.zeros(1), np.radians(10))["log_score"]
    assert found == pytest.approx(np.log(36), abs=1e-6)
