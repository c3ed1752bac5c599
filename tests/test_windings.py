"""Jumping between windings, reporting the modes, and giving up in time."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import circssm_jax as cs
from circssm_jax.analysis import modes
from circssm_jax.running import runner
from tests import reference
from tests.conftest import quick_fit

SUDDEN_TURN = np.array([0.1, 0.0, 0.2, 3.0, 3.1, 2.9])
# With the default noise, too few draws from the prior would come near the readings.
MODEL = cs.Model.paper(sigma_eps=cs.InverseGamma(30, 9))


@pytest.fixture(scope="module")
def turned():
    return quick_fit(SUDDEN_TURN, MODEL, chains=4, warmup=None, draws=1500)


def test_two_windings_get_the_weights_that_importance_sampling_gives(turned):
    prior, weights = reference.importance_sample(MODEL, SUDDEN_TURN, 800_000)
    weights = weights / weights.sum()
    short_way = prior["f"][:, 4] > prior["f"][:, 1]
    expected = weights @ short_way
    error = np.sqrt(weights**2 @ (short_way - expected) ** 2)
    assert 0.55 < expected < 0.85 and error < 0.03
    table = turned.modes()
    assert turned.converged and len(table) == 2 and table["error"].max() < 0.02
    assert table["weight"][1] == pytest.approx(
        expected, abs=3.5 * np.hypot(error, table["error"][1])
    )
    assert "wound a turn" in table["differs"][2] and "has 2 modes" in turned.verdict()


def test_a_fit_keeps_its_modes_and_its_jumps_through_a_file(turned, tmp_path):
    turned.save(tmp_path / "fit.nc")
    loaded = cs.load(tmp_path / "fit.nc")
    assert loaded.verdict() == turned.verdict()
    xr.testing.assert_identical(loaded.extend(20).posterior, turned.extend(20).posterior)


def test_a_run_broken_during_its_search_resumes_to_the_same_draws(tmp_path, monkeypatch):
    def fit(**options):
        return quick_fit(SUDDEN_TURN, MODEL, warmup=90, **options)

    whole, absorb = fit(), runner._absorb

    def interrupted(run, *rest):
        if run.sweeps >= 20:
            raise KeyboardInterrupt
        return absorb(run, *rest)

    monkeypatch.setattr(runner, "_CHUNK_SITES", 1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "_absorb", interrupted)
        fit(checkpoint=tmp_path / "run.nc")
    xr.testing.assert_identical(fit(checkpoint=tmp_path / "run.nc").posterior, whole.posterior)


def test_modes_are_valleys_and_not_tails_or_a_sliding_winding():
    rng, none = np.random.default_rng(0), np.zeros((4000, 5))
    skewed = [(rng.lognormal(0, 0.8, 4000), False), (rng.uniform(0, 2 * np.pi, 4000), True)]
    sliding = np.round(np.outer(rng.normal(size=4000), np.arange(60)) / (2 * np.pi))
    assert not modes.find(skewed, sliding).any()
    truth = rng.choice(3, 4000, p=[0.6, 0.3, 0.1])
    across_north = rng.normal(np.where(truth == 1, 3, 0), 0.2) % (2 * np.pi)
    apart = [(across_north, True), (rng.normal(9.0 * (truth == 2)), False)]
    assert (modes.find(apart, none) == truth).mean() > 0.995


def test_a_hopeless_run_stops_early_and_says_what_would_help(monkeypatch):
    """With nothing but small steps, each chain keeps the winding that it starts in."""
    model = cs.Model.preset("wind")
    plain = quick_fit(cs.load_sample("milwaukee"), model, "paper", chains=4, draws=300)
    plan = plain.run.plan._replace(draws=None, max_sweeps=20_000)
    unfinished = dataclasses.replace(
        plain, run=dataclasses.replace(plain.run, plan=plan, finished=False)
    )
    with pytest.warns(cs.ConvergenceWarning, match="stopped early.*needs about [0-9,]+ sweeps"):
        stopped = unfinished.extend()
    assert stopped.finished and stopped.run.sweeps < 4000
    monkeypatch.setattr("circssm_jax.api.fitted.MAX_SWEEPS", 5000)
    with pytest.warns(cs.ConvergenceWarning) as caught:
        assert stopped.extend().run.sweeps > stopped.run.sweeps + 4900
    assert "stopped early" not in str(caught[0].message)


@pytest.mark.slow
def test_learned_scales_converge_on_real_wind_and_two_seeds_agree():
    fits = [cs.fit(cs.load_sample()[:100], cs.Model.paper(), seed=seed) for seed in (0, 1)]
    assert all(fit.converged for fit in fits)
    for name in fits[0].model.learned_scales:
        logs = [np.log(fit.draws[name]) for fit in fits]
        sizes = [fit.diagnostics.table.loc[name, "ess"] for fit in fits]
        error = np.sqrt(sum(values.var() / ess for values, ess in zip(logs, sizes, strict=True)))
        assert abs(logs[0].mean() - logs[1].mean()) < 4 * error
