"""Moving the noise scales and carrying the states along, for anchored models.

Given the states, a small σ_ε or σ_η is pinned by the very residuals that it produced. With the
noise straightened and the pull linearised, the states are nearly Gaussian with a tridiagonal
precision. This move holds their standardised values fixed while the scales change. The
Gaussian only shapes the proposal: the acceptance ratio uses the exact density.
"""

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import wrap
from circssm_jax.inference.collapsed.density import curves, equation_data, log_scale_prior
from circssm_jax.inference.collapsed.noise import NOISE_SCALES
from circssm_jax.inference.overrelaxation import overrelax
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import chosen_variance, mean_at, noise_variances, straighten
from circssm_jax.model.simulation import Position
from circssm_jax.xla import small_scan

_WIDEST_SD = 0.3


def _eliminate(diagonal: Array, lower: Array, right: Array) -> tuple[Array, Array]:
    """The pivots of a tridiagonal LDL' factorisation, and the forward substitution."""

    def step(previous: Array, row: Array) -> tuple[Array, Array]:
        current = row[:2] - row[2] / previous[0] * jnp.stack([row[2], previous[1]])
        return current, current

    return tuple(small_scan(step, jnp.ones(2), jnp.stack([diagonal, right, lower], 1)).T)


def _substitute_back(coupling: Array, shift: Array) -> Array:
    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] - row[0] * later
        return value, value

    return small_scan(step, jnp.zeros(()), (coupling, shift), reverse=True)


def update_scales(
    key: Array, position: Position, problem: Problem
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on both noises and x_1, ..., x_T together."""
    moving = NOISE_SCALES & problem.learned
    if not (problem.anchored and moving.any()):
        return position, {}
    keys = jax.random.split(key, 5)
    x, guide, active = position.x, problem.guide[1:], problem.active
    both, data = curves(position, problem), equation_data(position.x, problem)
    (misfit, reading_part), (surprise, motion_part) = (
        straighten(key, regression, curve.variances, out - mean_at(regression.form, curve, z))
        for key, regression, curve, (z, out, _) in zip(
            keys, problem.regressions, both, data, strict=False
        )
    )
    # The states are carried as offsets from the guide, on the line, by auxiliary wraps.
    unit = jnp.ones(())
    offset = wrapped_normal.unwrap(keys[2], x[1:] - guide, unit)
    motion, form, sign = both[1], problem.evolution.form, problem.observation.form.degree

    def expected(offset: Array) -> Array:
        return mean_at(form, motion, jnp.append(x[0], (guide + offset)[:-1]))

    reading_base = misfit + sign * offset
    motion_base = surprise - offset + expected(offset)
    at_guide = motion_base - expected(jnp.zeros_like(offset))
    before = problem.guide[:-1]
    slope = form.degree + motion.sin * elementary.cos(before) - motion.cos * elementary.sin(before)
    slope = jnp.append(0.0, slope[1:])

    def next_step(values: Array) -> Array:
        return jnp.append(values[1:], 0)

    def approximate(log_scales: Array) -> tuple[Array, ...]:
        reading, moved = (
            counts / chosen_variance(noise_variances(regression, own), part)
            for regression, own, part, (_, _, counts) in zip(
                problem.regressions, log_scales, (reading_part, motion_part), data, strict=True
            )
        )
        diagonal = reading + moved + next_step(slope**2 * moved) + ~active
        right = sign * reading * reading_base - moved * at_guide
        right += next_step(slope * moved * at_guide)
        pivot, partial = _eliminate(diagonal, -slope * moved, right)
        return reading, moved, pivot, partial / pivot, next_step(-slope * moved) / pivot

    current = position.log_scales
    _, _, pivot, centre, coupling = approximate(current)
    standard = (offset + coupling * next_step(offset) - centre) * jnp.sqrt(pivot)

    def evaluate(log_scales: Array) -> tuple[Array, Array]:
        reading, moved, pivot, centre, coupling = approximate(log_scales)
        offset = _substitute_back(coupling, centre + standard * jax.lax.rsqrt(pivot))
        squares = reading * (reading_base - sign * offset) ** 2 + offset**2
        squares += moved * (motion_base + offset - expected(offset)) ** 2
        volume = jnp.where(problem.seen, reading, 1) * moved / pivot
        auxiliary = wrapped_normal.log_density(offset, unit)
        total = jnp.where(active, 0.5 * (elementary.log(volume) - squares) - auxiliary, 0).sum()
        return total + log_scale_prior(log_scales, problem), offset

    def placed(values: Array) -> Array:
        return current.at[moving.nonzero()].set(values)

    spacing = jax.lax.rsqrt(problem.length + 4.0)
    values, offset, rate = overrelax(
        keys[3], lambda values: evaluate(placed(values)), current[moving], spacing, _WIDEST_SD
    )
    x = jnp.append(x[0], wrap(guide + offset))
    return position.with_log_scales(placed(values))._replace(x=x), {"overrelaxation": rate}
