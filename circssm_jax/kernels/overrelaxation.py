"""A Metropolis step that throws a few values to the far side of their conditional mode.

Where latent variables hold a parameter far more tightly than the data do, a draw from its
conditional is a small random step. Adler's (1981) overrelaxed step is twice as long. The Gaussian
that it needs is a parabola through nearby values of the log density, so it takes no gradient.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.kernels.metropolis import decide

_REBOUND = 0.85


def _stencil(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points about 0, the last being 0; and the map from values there to slopes and curvatures."""
    pairs = list(combinations_with_replacement(range(count), 2))
    unit = np.eye(count)
    points = np.array([*-unit, *((unit[i] + unit[j]) / 2 for i, j in pairs), np.zeros(count)])
    products = np.stack([points[:, i] * points[:, j] for i, j in pairs], axis=1)
    design = np.column_stack([points, products, np.ones(len(points))])
    terms = np.linalg.solve(design, np.eye(len(points)))
    curvature = np.zeros((count, count, len(points)))
    for (i, j), row in zip(pairs, terms[count:], strict=False):
        curvature[i, j] -= row
        curvature[j, i] -= row
    return points, np.concatenate([terms[None, :count], curvature])


def overrelax(
    key: Array,
    evaluate: Callable[[Array], tuple[Array, Any]],
    start: Array,
    spacing: Array,
    widest: float,
) -> tuple[Array, Any, Array]:
    """One step from the vector `start`.

    `spacing` is about the conditional's sd, which is never taken to be above `widest`.
    `evaluate` and the results are those of `metropolis.walk`.
    """
    normal_key, uniform_key = jax.random.split(key)
    points, weights = _stencil(len(start))
    noise = randomness.normal(normal_key, start.shape)

    def visit(value: Array, _: None) -> tuple[Array, tuple]:
        """Fit the parabola at `value`, and propose from it."""
        heights, extras = jax.vmap(evaluate)(value + spacing * points)
        extra = jax.tree.map(lambda leaf: leaf[-1], extras)
        fitted = (weights * (heights - heights[-1])).sum(axis=-1)
        curvatures, axes = jnp.linalg.eigh(fitted[1:] / spacing**2)
        # Along a flat or convex axis this becomes a Langevin step of bounded size.
        reach = (1 + _REBOUND) / jnp.maximum(curvatures, widest**-2)
        sd = jnp.sqrt(reach * (2 - reach * jnp.maximum(curvatures, 0)))
        pull = reach * (axes * fitted[0, :, None]).sum(axis=0) / spacing
        step = (axes * (pull + sd * noise)).sum(axis=1)
        return value + step, (value, extra, heights[-1], axes, pull, sd)

    _, (values, extras, heights, axes, pulls, sds) = jax.lax.scan(visit, start, length=2)
    crossing = (axes * (values[::-1] - values)[..., None]).sum(axis=1) - pulls
    totals = heights - (jnp.log(sds) + 0.5 * (crossing / sds) ** 2).sum(axis=1)
    index, rate = decide(jax.random.uniform(uniform_key), totals[1] - totals[0], 1, 0)
    return values[index], jax.tree.map(lambda leaf: leaf[index], extras), rate
