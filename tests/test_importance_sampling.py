"""Posterior means, forecasts and evidence against importance sampling from the prior."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import circssm_jax as cs
from circssm_jax.analysis.rhat import mixing
from circssm_jax.kernels import sweep
from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.model.problem import pose
from circssm_jax.model.timeline import lay_out
from circssm_jax.running import batch, smc
from tests import reference
from tests.conftest import quick_fit
from tests.test_joint_distribution import drop_the_determinant

LIMIT = 4.5
SEAM_AND_GAP = np.array([6.1, 0.2, np.nan, 0.5, 6.0])
BETAS = {
    "beta_f_mean": (0, 0, 0, 0),
    "beta_f_sd": (1, 1, 1, 1),
    "beta_g_mean": (1, 1, 1, 1),
    "beta_g_sd": (1, 1, 0, 0),
}
LEARNED = cs.Model.paper(sigma_eps=cs.InverseGamma(6, 1.5), sigma_f=cs.LogNormal(0.5, 0.6))


def statistics(draws):
    """Functions of the unknowns, on the last axis. `x` and `y` end with step T + 1."""
    angles = np.concatenate([draws["x0"][..., None], draws["x"], draws["y"][..., -1:]], axis=-1)
    betas = np.concatenate([draws["beta_f"], draws["beta_g"]], axis=-1)
    sigmas = np.stack([draws[f"sigma_{name}"] for name in ("f", "eps", "g", "eta")], axis=-1)
    parts = [np.cos(angles), np.sin(angles), betas, betas**2, np.cos(betas), np.log(sigmas)]
    return np.concatenate(parts, axis=-1)


def z_scores(fit, count=300_000, grid=None):
    draws = {name: values.to_numpy() for name, values in fit.posterior.items()}
    forecast = fit.forecast(1)
    x_next, y_next = forecast.x.to_numpy(), forecast.y.to_numpy()
    if grid is not None:
        x_next, y_next = draws["x_next"][..., None], draws["y_next"][..., None]
    ours = statistics(draws | {"x": np.concatenate([draws["x"], x_next], axis=-1), "y": y_next})
    prior, weights = reference.importance_sample(fit.model, fit.series.angles, count, grid)
    weights = weights / weights.sum()
    assert 1 / (weights**2).sum() > 500
    theirs = statistics(prior)
    expected = weights @ theirs
    free = ours.std(axis=(0, 1)) > 1e-9
    ours, ess = ours[..., free], mixing(ours[..., free])[1]
    assert ess.min() > 100
    variance = ours.var(axis=(0, 1)) / ess + (weights**2 @ (theirs - expected) ** 2)[free]
    return np.abs(ours.mean(axis=(0, 1)) - expected[free]) / np.sqrt(variance)


def long_fit(y, model, **options):
    return quick_fit(y, model, **{"chains": 4, "warmup": 199, "draws": 2000, "thin": 3} | options)


@pytest.mark.parametrize(
    ("sigma_f", "sigma_g"),
    [(1.2, 0.3), (0.3, 1.2), (0.7, 0.7)],
    ids=["rough f", "rough g", "between"],
)
@pytest.mark.slow
def test_fixed_scales(sigma_f, sigma_g):
    model = cs.Model.paper(sigma_f=sigma_f, sigma_g=sigma_g, sigma_eps=0.4, sigma_eta=0.4, **BETAS)
    assert z_scores(long_fit(SEAM_AND_GAP, model)).max() < LIMIT


@pytest.mark.slow
def test_learned_scales_and_the_evidence():
    fit = long_fit(SEAM_AND_GAP, LEARNED)
    assert z_scores(fit).max() < LIMIT
    _, likelihoods = reference.importance_sample(LEARNED, SEAM_AND_GAP)
    evidence = fit.log_evidence(particles=200, populations=8)
    assert evidence.error < 0.1
    assert evidence.log_evidence == pytest.approx(
        np.log(likelihoods.mean()), abs=4 * evidence.error
    )
    assert evidence.log_bayes_factor == pytest.approx(evidence.log_evidence + 4 * np.log(2 * np.pi))


@pytest.mark.slow
def test_readings_taken_in_by_degrees_give_the_same_evidence(monkeypatch):
    monkeypatch.setattr(smc, "_COLLAPSED", 1.1)  # every stage counts as a surprise
    model = LEARNED.with_scales(sigma_eps=cs.InverseGamma(6, 0.3))
    _, likelihoods = reference.importance_sample(model, SEAM_AND_GAP)
    evidence = quick_fit(SEAM_AND_GAP, model).log_evidence(particles=100, populations=8)
    error = np.hypot(evidence.error, stats.sem(likelihoods) / likelihoods.mean())
    assert error < 0.15
    assert evidence.log_evidence == pytest.approx(np.log(likelihoods.mean()), abs=4 * error)


def test_the_wind_preset_converges_to_the_reference_and_has_learned_nothing():
    fit = cs.fit(cs.load_sample("milwaukee")[:20], cs.Model.preset("wind"))
    assert fit.converged and fit.diagnostics.learned_nothing
    assert "learned nothing" in repr(fit)
    assert z_scores(fit, 50_000).max() < LIMIT


@pytest.mark.slow
def test_the_simulation_preset_converges_to_the_reference():
    fit = cs.fit(cs.simulate("study", 100).series, cs.Model.preset("simulation"))
    assert fit.converged
    assert z_scores(fit, 10_000).max() < LIMIT


@pytest.mark.slow
def test_the_papers_algorithm_on_one_mode_far_from_the_seam():
    model = cs.Model.paper(
        sigma_f=0.7,
        sigma_g=0.6,
        sigma_eps=cs.InverseGamma(12, 2),
        sigma_eta=0.3,
        beta_f_mean=(3, 0, 0, 0.5),
        beta_f_sd=(0.3, 0.05, 0.3, 0.3),
        beta_g_mean=(3, 0, 0, 0.2),
        beta_g_sd=(0.2, 0.03, 0, 0),
    )
    fit = long_fit([3.3, 2.7, np.nan, 3.6], model, method="paper", warmup=1000, thin=15)
    grid = fit.run.target.grid_times, fit.run.target.grid_angles
    assert z_scores(fit, grid=grid).max() < LIMIT


@pytest.mark.slow
def test_a_broken_block_is_caught(monkeypatch):
    drop_the_determinant(monkeypatch, 0.5)  # without all of it, a long chain overflows
    monkeypatch.setattr(batch, "_programs", {})
    monkeypatch.setenv("CIRCSSM_CACHE", "off")
    jax.clear_caches()
    fit = long_fit(SEAM_AND_GAP, LEARNED)
    jax.clear_caches()
    assert z_scores(fit).max() > LIMIT


def test_one_pass_gives_what_blurring_each_reading_in_turn_would(x64):
    model, blurs = cs.Model.paper(sigma_eps=0.05, sigma_f=0.4), np.array([1.0, 4, 1024])
    problem = pose(model, lay_out(cs.Series(np.array([0.1, 3, np.nan, 2.9])), model))
    position = jax.jit(sweep.init)(jax.random.key(0), problem).position
    at_once = jax.jit(lattice.blurred_increments)(position, problem, blurs)
    for (level, blur), step in itertools.product(enumerate(blurs), range(4)):
        blurred = problem.blurred(np.where(np.arange(4) == step, blur, 1))
        alone = jax.jit(lattice.log_increments)(position, blurred)
        assert at_once[level, 1 + step] == pytest.approx(float(alone[1 + step]), abs=1e-9)
    assert np.ptp(at_once[:, 2]) > 0.1
