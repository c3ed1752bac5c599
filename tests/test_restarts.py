"""When a fit pays for SMC, and that it then converges on real data."""

import itertools

import jax
import numpy as np
import pytest

import circssm_jax as cs
from circssm_jax.api.planning import make_plan
from circssm_jax.kernels import sweep
from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.model.problem import pose
from circssm_jax.model.timeline import lay_out
from circssm_jax.running import restarts
from circssm_jax.running.run import new_run

NOISE = np.random.default_rng(0).standard_normal(100)
ROAMING = np.linspace(0, 5, 100) + 0.1 * NOISE


@pytest.mark.parametrize(
    ("angles", "model", "expected"),
    [
        (ROAMING, cs.Model.paper(), True),
        (ROAMING, cs.Model.tracking(), False),
        (0.3 * NOISE, cs.Model.paper(), False),
        (5 * NOISE, cs.Model.paper(), False),
        (0.3 * NOISE, cs.Model.preset("whale"), True),
    ],
    ids=["roaming", "anchored", "one direction", "noise", "free slope"],
)
def test_smc_comes_first_only_where_chains_could_share_a_minor_mode(angles, model, expected):
    problem = pose(model, lay_out(cs.Series(angles), model))
    assert restarts.may_mislead(new_run(make_plan(problem), problem)) is expected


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


@pytest.mark.slow
def test_learned_scales_converge_on_real_wind_and_two_seeds_agree():
    fits = [cs.fit(cs.load_sample()[:100], cs.Model.paper(), seed=seed) for seed in (0, 1)]
    assert all(fit.converged for fit in fits)
    for name in fits[0].model.learned_scales:
        logs = [np.log(fit.draws[name]) for fit in fits]
        sizes = [fit.diagnostics.table.loc[name, "ess"] for fit in fits]
        error = np.sqrt(sum(values.var() / ess for values, ess in zip(logs, sizes, strict=True)))
        assert abs(logs[0].mean() - logs[1].mean()) < 4 * error
