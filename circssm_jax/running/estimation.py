"""Point estimates of the scales, by maximising the likelihood with all else integrated out.

Both estimators change the scales that have priors, and use those priors only for a
start. Scales that the model fixes stay fixed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import logsumexp

from circssm_jax.errors import NumericalError
from circssm_jax.kernels import sweep
from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.model import solver, volatility
from circssm_jax.model.noise import log_density_about
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import curve_of, mean_at, noise_variances
from circssm_jax.randomness import light_key
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.seeds import Stream, seed_key, typed
from circssm_jax.xla import marking_loops

_BLOCK = 100
_LOG_BOUNDS = (np.log(1e-3), np.log(1e3))


def _start(problem: Problem) -> np.ndarray:
    return np.array([regression.scale_prior.centre for regression in problem.regressions])


def _with_fixed_scales(problem: Problem) -> Problem:
    return problem.reformed(learned=(False,) * 4)


def _prior_likelihoods(key: Array, problem: Problem, log_scales: Array) -> Array:
    """Unbiased likelihoods for a block of prior draws of β and the paths."""

    def one(key: Array) -> Array:
        position = sweep.init(key, problem).position.with_log_scales(log_scales)
        # Unlike a sampler's, this lattice was not placed by the states, so it must be finer.
        return lattice.log_increments(position, problem, 4 if problem.anchored else 2).sum()

    return jax.lax.map(one, jax.random.split(typed(key), _BLOCK))


def integrated_log_likelihood(
    problem: Problem, log_scales: np.ndarray, samples: int, seed: int
) -> tuple[float, float]:
    """The paper's Monte Carlo average over the prior, and its effective number of draws.

    The states are summed over a lattice rather than simulated. One seed gives the same draws
    at all scales, so the estimate is a smooth function of them.
    """
    fixed = _with_fixed_scales(problem)
    keys = [seed_key(seed, Stream.ANNEALING, block) for block in range(-(-samples // _BLOCK))]
    terms = np.concatenate(run_jobs(_prior_likelihoods, [(key, fixed, log_scales) for key in keys]))
    total = logsumexp(terms)
    if not np.isfinite(total):
        raise NumericalError("the integrated likelihood is not finite: check the model's scales")
    return float(total - np.log(len(terms))), float(np.exp(2 * total - logsumexp(2 * terms)))


def anneal(problem: Problem, iterations: int, samples: int, seed: int) -> tuple[np.ndarray, float]:
    """The paper's simulated annealing. Returns the best log scales and the effective draws there.

    The temperature falls geometrically from 1 to 0.001, and the step with its square root.
    """
    rng = np.random.default_rng(seed_key(seed, Stream.ANNEALING))
    current = _start(problem)
    value, effective = integrated_log_likelihood(problem, current, samples, seed)
    best = (value, current, effective)
    for temperature in np.geomspace(1, 1e-3, iterations):
        step = 0.5 * np.sqrt(temperature) * rng.standard_normal(problem.learned.shape)
        proposal = np.where(problem.learned, np.clip(current + step, *_LOG_BOUNDS), current)
        proposed, effective = integrated_log_likelihood(problem, proposal, samples, seed)
        if proposed - value > temperature * np.log(rng.uniform()):
            current, value = proposal, proposed
        if proposed > best[0]:
            best = (proposed, proposal, effective)
    return best[1], best[2]


def _complete_log_likelihood(
    log_scales: Array, key: Array, position: Position, problem: Problem
) -> Array:
    """The log density of the readings and states, with what can be integrated out."""
    total, problem = jnp.zeros(()), volatility.given(problem, position.volatility)
    for i, regression in enumerate(problem.regressions):
        inputs, outputs, counts = problem.data(regression.form.slot, position.x)
        curve = curve_of(regression, position.parameters[i])
        if regression.form.bare or regression.form.kind == "count":
            mean = mean_at(regression.form, curve, inputs)
            variances = noise_variances(regression, log_scales[i])
            each = log_density_about(regression, variances, mean, outputs)
            total += jnp.where(counts, each, 0).sum()
        else:
            line = solver.straightened(
                jax.random.fold_in(key, i), regression, curve, inputs, outputs
            )
            _, factor = solver.solve(regression, log_scales[i], inputs, line, counts)
            total += solver.log_marginal(factor)
    return total


def _first_state(key: Array, problem: Problem) -> sweep.State:
    return sweep.init(typed(key), problem, np.iinfo(np.int32).max)


def _sweep_and_score(
    key: Array, state: sweep.State, problem: Problem, log_scales: Array
) -> tuple[sweep.State, Array]:
    sweep_key, score_key = jax.random.split(typed(key))
    state = state._replace(position=state.position.with_log_scales(log_scales))
    state, _ = sweep.step(sweep_key, state, problem)
    with marking_loops(False):
        score = jax.grad(_complete_log_likelihood)
        return state, score(log_scales, light_key(score_key), state.position, problem)


def ascend(problem: Problem, iterations: int, chains: int, seed: int) -> np.ndarray:
    """Stochastic gradient ascent with Adam. Returns the mean log scales of the second half.

    By Fisher's identity the gradient of the likelihood is the posterior mean of the complete
    data's gradient, which the default sampler's chains supply as the scales move.
    """
    fixed, learned = _with_fixed_scales(problem), problem.learned
    rng = np.random.default_rng(seed_key(seed, Stream.GRADIENT))
    keys = rng.integers(2**32, size=(iterations + 1, chains, 2), dtype=np.uint32)
    states = run_jobs(_first_state, [(key, fixed) for key in keys[-1]])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, iterations, alpha=0.1), b2=0.99)
    update = jax.jit(optimiser.update)
    path = [_start(problem)]
    memory: Any = optimiser.init(jnp.zeros(problem.learned.shape))
    for round_keys in keys[:-1]:
        jobs = [
            (key, state, fixed, path[-1]) for key, state in zip(round_keys, states, strict=True)
        ]
        states, scores = map(list, zip(*run_jobs(_sweep_and_score, jobs), strict=True))
        gradient = np.where(learned, np.mean(scores, axis=0), 0)
        if not np.isfinite(gradient).all():
            raise NumericalError("the likelihood's gradient is not finite: check the scales")
        change, memory = update(-gradient, memory)
        moved = np.clip(path[-1] + np.asarray(change), *_LOG_BOUNDS)
        path.append(np.where(learned, moved, path[-1]))
    return np.mean(path[len(path) // 2 :], axis=0)
