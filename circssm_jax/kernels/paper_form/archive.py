"""Where a chain has found the posterior's mass: what its jumps between modes aim at.

Warm-up has two halves. In the search the chain starts afresh several times, climbs to a mode, and
notes where it got to. Then it settles, and keeps a sample of its own draws. A chain stops
changing its archive when warm-up ends. It only shapes proposals: any archive gives an exact step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from circssm_jax import randomness
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.kernels.paper_form.coordinates import Coordinates, vector_of
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem

SETTLED, CLIMBING, RESTARTING = range(3)

VISITED, _SUMMITS, ARCS = 128, 64, 32
_CLIMB = 15  # sweeps; on 100 readings of wind, a fresh start stops rising after about ten
_SUMMIT_SHARE = 0.15
_SUMMIT_TEMPERATURE = 4.0  # a summit's height is one noisy draw, good to about this many nats
_BANDWIDTHS, _NARROW_SHARE = np.array([0.8, 1.3]), 0.8  # in sds within a mode
_REACH = 1.4  # of a point's neighbours, in sds; with the bandwidths it keeps a Gaussian's variance
# The shares of proposals near an archived point and near the present one. The rest are wide.
_SHARES = np.array([(0.76, 0.1), (0, 0.5), (0, 0)])


class Archive(NamedTuple):
    """Parameter vectors, the spread within a mode, and where the states have been."""

    visited: Array  # (VISITED, d): a sample of the chain's draws
    summits: Array  # (_SUMMITS, d): where the search's climbs ended
    heights: Array  # the log posterior at each summit; the lowest float if there is none
    root: Array  # the Cholesky factor of the covariance within a mode
    occupancy: Array  # (T + 1, ARCS): how often each state lay in each arc
    search: Array  # the sweeps that the search takes
    phase: Array


def search_sweeps(warmup: Any) -> Any:
    """How much of a warm-up is search: about half, in whole climbs."""
    return warmup // (2 * _CLIMB) * _CLIMB


def initial(vector: Array, problem: Problem, search: Array | int) -> Archive:
    """An archive that knows only this one point."""
    space = Coordinates.of(problem)
    sd = jnp.where(space.free, 0.25 * jnp.minimum(space.spread, 1), 1)
    sd = sd.at[space.slopes].divide(jnp.maximum(problem.length / 4, 1))
    visited = jnp.tile(vector, (VISITED, 1))
    return Archive(
        visited,
        visited[:_SUMMITS],
        jnp.full(_SUMMITS, np.finfo(np.float32).min, vector.dtype),
        jnp.diag(sd),
        jnp.full((problem.steps + 1, ARCS), 1 / ARCS, jnp.float32),
        jnp.int32(search),
        jnp.int32(search > 0) * CLIMBING,
    )


def arc_of(angles: Array) -> Array:
    """The column of `occupancy` in which each angle lies."""
    return jnp.floor(angles * (ARCS / TAU)).astype(jnp.int32) % ARCS


def usual_states(archive: Archive) -> tuple[Array, Array]:
    """Each state's mean direction, and its mean resultant length."""
    middles = (np.arange(ARCS) + 0.5) * (TAU / ARCS)
    cos, sin = ((archive.occupancy * wave(middles)).sum(axis=1) for wave in (np.cos, np.sin))
    return jnp.arctan2(sin, cos).astype(float), jnp.hypot(cos, sin) / archive.occupancy.sum(axis=1)


def _squared_lengths(archive: Archive, differences: Array) -> Array:
    """In sds within a mode, along the last axis."""
    unit = solve_triangular(archive.root, np.eye(len(archive.root)), lower=True)
    return (jnp.matmul(differences, unit.T, precision="highest") ** 2).sum(axis=-1)


class Targets(NamedTuple):
    """The centres about which jumps land, and their weights."""

    points: Array
    weights: Array


def targets(archive: Archive, problem: Problem) -> Targets:
    """Each visited point is drawn toward its neighbours, so that jumps spread as a mode does."""
    visited = archive.visited
    differences = Coordinates.of(problem).difference(visited[::2], visited[:, None])
    near = jax.nn.softmax(-0.5 * _squared_lengths(archive, differences) / _REACH**2)
    shift = (near[..., None] * differences).sum(axis=1)
    summits = _SUMMIT_SHARE * jax.nn.softmax(archive.heights / _SUMMIT_TEMPERATURE)
    weights = jnp.append(jnp.full(VISITED, (1 - _SUMMIT_SHARE) / VISITED), summits)
    return Targets(jnp.concatenate([visited + shift, archive.summits]), weights)


def propose(
    key: Array, vector: Array, archive: Archive, aim: Targets, problem: Problem, first: Array
) -> tuple[Array, Array]:
    """A new vector, and the log of the ratio of its proposal densities, back over forth.

    The `first` proposal of a fresh climb must be accepted, so its ratio is infinite.
    """
    space, (points, weights) = Coordinates.of(problem), aim
    uniform_key, subset_key, normal_key, wide_key = jax.random.split(key, 4)
    kind, which, width, share = jax.random.uniform(uniform_key, (4,))
    restart = first & (archive.phase == RESTARTING)
    phase = jnp.where(restart, RESTARTING, jnp.minimum(archive.phase, CLIMBING))
    near_archived, near_present = jnp.asarray(_SHARES.cumsum(axis=1))[phase] > kind
    step = (archive.root * randomness.normal(normal_key, vector.shape)).sum(axis=1) * space.free
    count = space.free.sum()

    offset = jnp.where(width < _NARROW_SHARE, _BANDWIDTHS[0], _BANDWIDTHS[1]) * step
    archived = points[pick(which, weights)] + offset
    both = space.difference(jnp.stack([vector, archived])[:, None], points)
    squares = _squared_lengths(archive, both)[..., None]
    each = -0.5 * squares / _BANDWIDTHS**2 - count * np.log(_BANDWIDTHS)
    back, forth = logsumexp(
        each, axis=(1, 2), b=jnp.outer(weights, jnp.array([_NARROW_SHARE, 1 - _NARROW_SHARE]))
    )
    # The density counts an angle's nearest image alone, so no other may be proposed.
    archived_ratio = jnp.where(
        (jnp.abs(offset) * space.aliased).max() < np.pi, back - forth, -np.inf
    )

    walked = vector + step * 2 * jnp.sqrt(1 / jnp.maximum(count, 1))

    redrawn = restart | (jax.random.uniform(subset_key, vector.shape) < 0.15 + 0.85 * share)
    aimed = (problem.length, archive.phase != SETTLED)
    wide = jnp.where(redrawn, space.draw_wide(wide_key, *aimed), vector)
    back, forth = (space.log_wide(one, *aimed).sum() for one in (vector, wide))
    wide_ratio = jnp.where(restart, np.inf, back - forth)

    proposal = jnp.where(near_archived, archived, jnp.where(near_present, walked, wide))
    ratio = jnp.where(near_archived, archived_ratio, jnp.where(near_present, 0, wide_ratio))
    return jnp.where(space.free, proposal, vector), ratio


def learn(
    key: Array, archive: Archive, position: Position, height: Array, sweeps: Array, problem: Problem
) -> Archive:
    """The archive after one more sweep of warm-up, which had `sweeps` before it."""
    vector, searching = vector_of(position, problem), sweeps < archive.search
    climb, at_summit = sweeps // _CLIMB, searching & (sweeps % _CLIMB == _CLIMB - 1)
    noted = at_summit & (np.arange(_SUMMITS) * (archive.search // _CLIMB) // _SUMMITS == climb)
    phase = jnp.where(at_summit, RESTARTING, CLIMBING) * (sweeps + 1 < archive.search)
    # At this rate a draw's chance of being kept grows in proportion to how late it came.
    gain = jnp.where(searching, 0, 2 / jnp.maximum(sweeps - archive.search + 2, 2))
    replaced = jax.random.uniform(key, (VISITED, 1)) < gain
    here = arc_of(position.x)[:, None] == np.arange(ARCS)
    return archive._replace(
        visited=jnp.where(replaced, vector, archive.visited),
        summits=jnp.where(noted[:, None], vector, archive.summits),
        heights=jnp.where(noted & jnp.isfinite(height), height, archive.heights),
        occupancy=archive.occupancy
        + (jnp.minimum(gain, 0.1) * (here - archive.occupancy)).astype(jnp.float32),
        phase=phase.astype(jnp.int32),
    )
