"""A_f where σ_f is large enough that only sites a few steps apart are correlated.

Gaussian elimination then needs only a window that slides along the series. What the sites that
have left it explain of those inside is a small matrix, bordered by the same for the residuals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax import recursions
from circssm_jax.circular.elementary import inverse_root
from circssm_jax.xla import held

WIDEST = 8
"""The furthest reach at which this is quicker than dense algebra, at T = 100."""


class Sites(NamedTuple):
    """Their covariance is in_time · (cos cos' + sin sin'), with `variance` on its diagonal."""

    cos: Array
    sin: Array
    variance: Array
    residual: Array


def _windows(sites: Sites, reach: int) -> Array:
    """(site, field, 2·reach + 1): each site amid its neighbours. Past the ends they are inert."""
    count = len(sites.cos)
    padded = [jnp.pad(own, reach, constant_values=int(i == 2)) for i, own in enumerate(sites)]
    places = jnp.arange(count)[:, None] + jnp.arange(2 * reach + 1)
    return (
        held(jnp.stack([held(own) for own in padded]))
        .at[:, places]
        .get(mode="promise_in_bounds")
        .swapaxes(0, 1)
    )


def _bordered(window: Array, in_time: Array) -> Array:
    """The covariance of a window's sites, with their residuals as a last row and column."""
    cos, sin, variance, residual = jnp.pad(window, ((0, 0), (0, 1)))
    place = jnp.arange(len(cos))
    last = place == len(cos) - 1
    matrix = jnp.pad(in_time, (0, 1)) * (cos[:, None] * cos + sin[:, None] * sin)
    matrix = jnp.where(place[:, None] == place, variance, matrix)
    return matrix + last[:, None] * residual + residual[:, None] * last


def _without_first(matrix: Array) -> Array:
    # The barrier keeps XLA from working out every earlier elimination again for each entry.
    matrix = jax.lax.optimization_barrier(matrix)
    return matrix[1:, 1:] - matrix[1:, :1] * (matrix[0, 1:] * (1 / matrix[0, 0]))


def _widened(explained: Array, before: int, after: int) -> Array:
    """With zeros for more sites before and after its own. The border stays last."""
    for axis in (0, 1):
        own, border = jnp.split(explained, [explained.shape[axis] - 1], axis)
        widths = [(before, after) if axis == other else (0, 0) for other in (0, 1)]
        explained = jnp.concatenate([jnp.pad(own, widths), border], axis)
    return explained


def _slide(explained: Array, window: Array, in_time: Array) -> tuple[Array, Array]:
    """Eliminate a window's first site. Also gives that site's column of the Cholesky factor."""
    explained = _widened(explained, 0, 1)
    column = (_bordered(window, in_time) - explained)[0]
    column *= inverse_root(column[0])
    return explained[1:, 1:] + column[1:, None] * column[1:], column[:-1]


def _eliminate(sites: Sites, in_time: Array, reach: int) -> tuple[Array, Array]:
    """For each site: what the earlier ones explain of it and the next; and its column."""

    def step(explained: Array, window: Array) -> tuple[Array, tuple[Array, Array]]:
        later, column = _slide(explained, window, in_time[: reach + 1, : reach + 1])
        return later, (explained, column)

    windows = _windows(sites, reach)[..., reach:]
    return recursions.iterate(step, jnp.zeros((reach + 1, reach + 1)), windows)


def cholesky(sites: Sites, in_time: Array, reach: int) -> Array:
    """The lower factor of the sites' covariance, as a dense matrix."""
    columns, count = _eliminate(sites, in_time, reach)[1], len(sites.cos)
    lag = jnp.arange(count, dtype=jnp.int32) - jnp.arange(count, dtype=jnp.int32)[:, None]
    upper = jnp.zeros((count, count))
    for k in range(reach + 1):
        upper = jnp.where(lag == k, columns[:, k, None], upper)
    return held(upper).T  # LAPACK reads by columns, so the transpose needs no copy


def try_sites(
    old: Sites, new: Sites, in_time: Array, reach: int, other_ratios: Array, thresholds: Array
) -> tuple[Array, Array]:
    """Whether each site in turn takes its `new` values, and the log ratios.

    `other_ratios` are the rest of each ratio, if the site before stayed and if it moved.
    """
    # Seen from the far end, the sites after t are explained by those after t + reach.
    backward = _eliminate(jax.tree.map(jnp.flip, old), in_time, reach)[0][::-1]
    from_right = jnp.pad(backward, ((0, reach), (0, 0), (0, 0)))[reach:]
    lag = jnp.concatenate([jnp.arange(reach), 2 * reach - jnp.arange(reach), jnp.full(2, reach)])
    joint_in_time, near_in_time = in_time[lag][:, lag], in_time[: reach + 1, : reach + 1]

    def visit(carry: tuple, row: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (from_left, left, moved), (right, both, from_right, ratios, threshold) = carry, row
        matrix = _bordered(jnp.hstack([left, right, both]), joint_in_time)
        matrix -= _widened(from_left, 0, reach + 2) + _widened(from_right, reach, 2)
        for _ in range(2 * reach):
            matrix = _without_first(matrix)
        (was, _, miss), (_, variance, new_miss), _ = matrix
        log_ratio = 0.5 * (miss**2 / was - new_miss**2 / variance - jnp.log(variance / was))
        log_ratio += jnp.where(moved, ratios[1], ratios[0])
        accept = threshold < log_ratio
        window = jnp.hstack([left, jnp.where(accept, both[:, 1:], both[:, :1])])
        later = _slide(from_left, window, near_in_time)[0]
        return (later, window[:, 1:], accept), (accept, log_ratio)

    windows = _windows(old, reach)
    both = jnp.stack([jnp.stack(old, 1), jnp.stack(new, 1)], axis=2)
    start = (jnp.zeros((reach + 1, reach + 1)), windows[0, :, :reach], jnp.array(False))
    rows = (windows[..., :reach:-1], both, from_right, other_ratios, thresholds)
    return recursions.iterate(visit, start, rows)
