"""Each reading's likelihood with its own state integrated out.

Given its neighbours, the parameters and the other channels, x_t has a one-dimensional "cavity"
distribution that does not involve y_t. Averaging over it on a grid gives importance weights that
are far tamer than those from a sampled x_t, and drawing from it gives leave-one-out draws of x_t
and y_t. x_0 has no reading and follows x_1 closely, so it is summed out with it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from circssm_jax.analysis.draws import Draw, each_in_block, log_scales_of, over_draws
from circssm_jax.circular import von_mises
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.model.noise import output_density
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Curve
from circssm_jax.results.posterior import Result
from circssm_jax.running.run import Draws
from circssm_jax.running.seeds import Stream

_ORIGINS = 16  # any number is exact, as the points pass through the drawn x_0


class Pointwise(NamedTuple):
    """Arrays over (draw, step), the draws of all chains in a row, for the first channel."""

    log_likelihood: np.ndarray
    x: np.ndarray
    y: np.ndarray


def _first_arrival(problem: Problem, motion: Curve, x0: Array, nodes: Array) -> Array:
    """The density of x_1 at the nodes, up to a constant, with x_0 summed over even points."""
    origins = x0 + np.arange(_ORIGINS)[:, None, None] * (TAU / _ORIGINS)
    prior = von_mises.log_density(origins, problem.x0_mean, problem.x0_concentration)
    first = jax.tree.map(lambda values: values[..., :1], motion)
    each = output_density(problem.evolution, first, origins, nodes[:, None])
    return (jax.nn.softmax(prior, axis=0) * each).sum(axis=0)[:, 0]


def _one_draw(key: Array, draw: Draw, problem: Problem, offsets: Array) -> tuple[Array, ...]:
    every, evolution, lone = draw.curves(problem), problem.evolution, problem.lone_angle
    x, width, motion = draw.states, TAU / len(offsets), every[EVOLUTION]
    # Another channel may be far narrower than the grid, but a grid through x_t cannot miss it.
    centre = lone.regression.form.degree * lone.y if lone else x[1:]
    nodes = centre + offsets[:, None]
    arriving = output_density(evolution, motion, x[:-1], nodes)
    arriving = arriving.at[:, 0].set(_first_arrival(problem, motion, x[0], nodes[:, 0]))
    following = jax.tree.map(lambda values: jnp.roll(values, -1, axis=-1), motion)
    leaving = output_density(evolution, following, nodes, jnp.roll(x[1:], -1))
    each = jnp.stack(
        [c.log_density(own, nodes) for c, own in zip(problem.channels, every, strict=False)]
    )
    if lone and problem.anchored:
        # It integrates to 1 over x, which keeps it right when it is thinner than the grid.
        each -= logsumexp(each, axis=1, keepdims=True) + jnp.log(width)
    dynamics = jnp.log(arriving) + jnp.log(leaving).at[:, -1].set(0)
    cavities = jax.nn.log_softmax(dynamics + each.sum(axis=0) - each, axis=1)
    state_key, reading_key = jax.random.split(key)
    choice, place = jax.random.uniform(state_key, (2, problem.steps))
    state = wrap(centre + width * (pick(choice, jnp.exp(cavities[0])) + bool(lone) * (place - 0.5)))
    reading = problem.channels[0].sample(reading_key, every[0], state)
    return logsumexp(cavities + each, axis=1), state, reading


def _block(key: Array, block: Draw, problem: Problem, offsets: Array) -> tuple[Array, ...]:
    return each_in_block(lambda key, draw: _one_draw(key, draw, problem, offsets), key, block)


def grid_size(draws: Draws, problem: Problem) -> int:
    """Enough points to resolve the narrowest factor of the integrand."""
    noise, _, _, tails = np.moveaxis(np.exp(log_scales_of(draws, problem)), -1, 0)
    heavy = [regression.form.heavy for regression in problem.regressions]
    reading, *_, motion = np.moveaxis(noise / (1 + tails * heavy), -1, 0)
    narrowest = motion * np.sqrt(problem.evolution.span.min())
    if problem.volatile:
        calmest = np.exp(np.quantile(draws["volatility"], 0.1))
        reading, narrowest = reading * calmest, narrowest * calmest
    if not (problem.anchored and problem.lone_angle):
        slope = np.linalg.norm(draws["beta_f"][..., 2:], axis=-1) + 1
        narrowest = np.minimum(narrowest, reading / slope)
    needed = 0.8 * TAU / np.quantile(narrowest, 0.1)
    return int(np.clip(2 ** np.ceil(np.log2(needed)), 64, 1024))


def _integrated(draws: Draws, problem: Problem, seed: int, size: int | None) -> tuple:
    size = size or grid_size(draws, problem)
    return over_draws(
        _block, draws, problem, (seed, Stream.POINTWISE), np.arange(size) * TAU / size
    )


def pointwise(draws: Draws, problem: Problem, seed: int, size: int | None = None) -> Pointwise:
    """Integrate each state out of each draw, on a grid of `size` points."""
    log_likelihood, x, y = _integrated(draws, problem, seed, size)
    return Pointwise(log_likelihood[:, 0], x, y)


def log_likelihoods(draws: Draws, problem: Problem) -> np.ndarray:
    """(draw, channel, step): `pointwise`'s log likelihood for every channel."""
    return _integrated(draws, problem, 0, None)[0]


def by_channel(result: Result) -> dict[str, np.ndarray]:
    """Each channel's (chain, draw, row) `log_likelihoods`, with NaN where it has no reading."""
    problem, terms = result.problem(), {}
    each, channels = (
        log_likelihoods(result.draws, problem),
        result.model.readers(result.series.name),
    )
    for slot, (channel, laid) in enumerate(zip(channels, problem.channels, strict=True)):
        own = np.where(laid.observed, each[:, slot], np.nan)[:, result.timeline.rows]
        terms[channel.name] = own.reshape(result.run.plan.chains, result.run.kept, -1)
    return terms
