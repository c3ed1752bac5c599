"""A particle filter over the states and wrapping numbers, with all paths a and b integrated out.

Each particle is one winding of the series so far, and carries the Gaussian law of the paths that
goes with it. It looks at every point of the lattice before it steps, so a sudden turn is met by
all the ways of making it. The product of the mean weights is an unbiased estimate of the
likelihood of the parameters, and that stays so when one particle is held to the chain's own path
(Andrieu, Doucet and Holenstein, 2010).

It runs in single precision, on the stand-in of `short_memory`. It returns the density that it
gave the path that it drew, so the caller can put the true one in its place.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from circssm_jax import recursions
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.kernels.paper_form import short_memory
from circssm_jax.xla import held

_IMAGES = TAU * np.arange(-2, 3, dtype=np.float32)[:, None, None]
_LOWEST = -60.0  # a log density below this would underflow once it is weighted
_LEAST_SHARE = 1e-12
_FOLLOWING = 0.3  # the share of particles that follow the chain; each costs a little variance


class Outputs(NamedTuple):
    """The equations at each step, over (T, equation, ...). The evolution is the last."""

    terms: short_memory.Recursion
    inputs: Array  # (3, M): at each point its cos and sin, and the output's mean without paths
    noise: Array  # its variance
    counts: Array
    retained: Array  # on the chain's own path, by how much the output exceeds that mean


class Steps(NamedTuple):
    """All that the filter reads at each step. A channel's mean has its reading taken off."""

    points: Array  # (T, M): the lattice, whose first point is the chain's own state
    log_weights: Array  # (T, M): the points' arcs, and the readings of channels with no paths
    occupancy: Array  # (T, M): how often the chain has been near each point
    active: Array  # (T,)
    outputs: Outputs


class Path(NamedTuple):
    """A draw from the filter."""

    cells: Array  # (T + 1,): the point of the lattice at each step
    excess: Array  # (equation, T): as `Outputs.retained`
    log_density: Array  # that the filter gives it
    log_likelihood: Array  # the estimate


def _take(values: Array, index: Array) -> Array:
    return values.at[..., index].get(mode="promise_in_bounds")


def _sum(weights: ArrayLike, values: ArrayLike) -> Array:
    """Along the first axis of `values`. As a product it is one kernel, and not two."""
    return jnp.matmul(weights, values, precision="highest")


def _comb(uniform: Array, stride: int, count: int, share: Array, retain: Array) -> Array:
    """Evenly spaced uniforms; to `retain` is to draw them given that the first is below `share`."""
    start = uniform * jnp.where(retain, share, 1)
    marks = start + (np.arange(count) * stride % count / count).astype(np.float32)
    return marks - jnp.floor(marks)


def _wind(
    uniforms: Array, miss: Array, precision: Array, retained: Array, own: Array, wrapped: np.ndarray
) -> tuple[Array, Array]:
    """Draw the whole turns to add to each miss; and the density of all over that of none."""
    images = held(jnp.exp(-_IMAGES * (miss + 0.5 * _IMAGES) * precision))
    sums = list(itertools.accumulate(jnp.where(wrapped | (_IMAGES == 0), images, 0)))
    turn = _IMAGES[0] + TAU * sum((s <= uniforms * sums[-1]).astype(np.float32) for s in sums[:-1])
    return held(jnp.where(own, TAU * jnp.round((retained - miss) / TAU), turn)), sums[-1]


def _boost(shares: Array, occupancy: Array) -> Array:
    """What to multiply each point's weight by when resampling.

    A winding that is unlikely now may be the best by the end. So particles are spread more evenly
    over the circle than their weights are, and some follow where the chain has been.
    """
    shares = shares / shares.sum() + _LEAST_SHARE
    flatter = jnp.sqrt(shares)
    return ((1 - _FOLLOWING) * flatter / flatter.sum() + _FOLLOWING * occupancy) / shares


def _table(
    now: Steps, means: Array, covariance: Array, before: Array, wrapped: np.ndarray
) -> Array:
    """(point, particle): the density of stepping there and of what is read, at nearest images."""
    exponent, factor = now.log_weights[:, None], jnp.float32(1)
    for i, angular in enumerate(wrapped[:, 0]):
        cos, sin, mean = now.outputs.inputs[i][..., None] if i + 1 < len(wrapped) else before
        added, variance = short_memory.output(means[i], covariance[i], cos, sin)
        miss = (0 if i + 1 < len(wrapped) else now.points[:, None]) - (mean + added)
        precision = 1 / (variance + now.outputs.noise[i])
        exponent -= (
            0.5 * now.outputs.counts[i] * (signed(miss) if angular else miss) ** 2 * precision
        )
        factor *= jnp.where(now.outputs.counts[i] > 0, precision, 1)
    return held(jnp.sqrt(factor) * jnp.exp(jnp.maximum(exponent, _LOWEST)))


def run(
    key: Array,
    log_first: Array,
    steps: Steps,
    circular: list[bool],
    particles: int,
    retain: Array,
    parallel: bool,
) -> Path:
    """Filter, and draw one path. To `retain` is to keep the chain's own among the particles.

    `log_first` weighs the points of x_0, and `circular` says which equations give angles.
    """
    steps, log_first = jax.tree.map(lambda leaf: held(leaf.astype(jnp.float32)), (steps, log_first))
    count, size = steps.points.shape
    itself, wrapped = np.arange(particles, dtype=np.int32), np.array(circular)[:, None]
    evolves = np.arange(len(wrapped))[:, None] == len(wrapped) - 1
    spread = int(0.382 * particles) | 1  # the golden section, which lays two combs out evenly

    def step(carry: tuple, row: tuple[Steps, Array, Array]) -> tuple[tuple, tuple]:
        (weights, earlier, memory), (now, combs, uniforms) = carry, row
        terms, inputs, noise, counts, retained = now.outputs
        recalled, covariance = short_memory.recall(memory, terms)
        table = _table(now, recalled[:, -1], covariance, held(_take(inputs[-1], earlier)), wrapped)

        boost = held(_boost(_sum(weights, table.T), now.occupancy))
        reach, own = _sum(boost, table), retain & (itself == 0)
        sums = _sum(reach * weights, np.tri(particles, dtype=np.float32).T)
        marks = held(_comb(combs[0], 1, particles, sums[0] / sums[-1], retain) * sums[-1])
        parents = _sum(np.ones(particles - 1, np.float32), (sums[:-1, None] <= marks).astype("f"))
        parents = held(jnp.where(own | (now.active == 0), itself, parents.astype(np.int32)))
        share, choices = (
            boost[0] * table[0, 0] / reach[0],
            held(boost[:, None] * _take(table, parents)),
        )
        marks = _comb(combs[1], spread, particles, share, retain) * _take(reach, parents)
        cells = sum((s <= marks).astype(np.int32) for s in itertools.accumulate(choices[:-1]))
        cells = held(jnp.where(own, 0, cells))

        index = jnp.where(evolves, _take(earlier, parents), cells)[:, None]
        chosen = held(jnp.take_along_axis(inputs, index, axis=2, mode="promise_in_bounds"))
        recalled = held(_take(recalled, parents))
        added, variance = short_memory.output(
            recalled[:, -1], _take(covariance, parents), chosen[:, 0], chosen[:, 1]
        )
        miss = evolves * _take(now.points, cells) - (chosen[:, 2] + added)
        miss, precision = (
            held(jnp.where(wrapped, signed(miss), miss)),
            held(1 / (variance + noise[:, None])),
        )
        counts = counts[:, None]
        turn, images = _wind(uniforms, miss, precision, retained[:, None] - added, own, wrapped)
        memory = short_memory.absorb(
            _take(memory, parents), recalled, terms, chosen[:, :2], miss + turn, counts * precision
        )
        weight = held(math.prod(jnp.where(counts > 0, images, 1)) / _take(boost, cells))
        total = weight.sum()
        weights = jnp.where(now.active > 0, weight / total, weights)
        figures = jnp.stack([miss, turn, precision, added, weights + 0 * miss])
        return (weights, cells, memory), (parents, cells, figures, sums[-1] * total / particles)

    keys = jax.random.split(key, 3)
    highest, cells = log_first.max(), itself % size
    first = jnp.exp(log_first - highest)[cells]
    start = (first / first.sum(), jnp.asarray(cells), short_memory.blank(len(wrapped), particles))
    combs = jax.random.uniform(keys[0], (count, 2), jnp.float32)
    uniforms = jax.random.uniform(keys[1], (count, len(wrapped), particles), jnp.float32)
    parents, cells, figures, increments = recursions.iterate(
        step, start, (steps, combs, uniforms), small=False
    )

    last = jnp.where(retain, 0, pick(jax.random.uniform(keys[2]), figures[-1, -1, 0]))
    earlier = recursions.follow(
        lambda index, own: own[index], last, parents, particles, parallel=parallel, reverse=True
    )
    line, place = jnp.append(earlier[1:], last), np.arange(count)
    cells, counted = cells[place, line], steps.outputs.counts.T > 0
    miss, turn, precision, added, _ = figures[place, :, :, line].transpose(1, 2, 0)
    nearest = steps.log_weights[place, cells] - 0.5 * (counted * miss**2 * precision).sum(axis=0)
    # A turn that the filter cannot draw has no density, and holds the chain where it is.
    further = jnp.where(jnp.abs(turn) < _IMAGES.max() + 1, turn * (miss + 0.5 * turn), np.inf)
    rest = jnp.where(counted, 0.5 * jnp.log(precision) - further * precision, 0).sum(axis=0)

    def total(log_values: Array) -> Array:
        return jnp.where(steps.active > 0, log_values, 0).astype(float).sum()

    return Path(
        jnp.append(earlier[0] % size, cells),
        added + miss + turn,
        log_first[earlier[0] % size] + total(jnp.maximum(nearest, _LOWEST) + rest),
        highest + jnp.log(first.sum() * size / particles) + total(jnp.log(increments)),
    )
