"""Moving the noise scales and carrying the states along, for anchored models.

Given the states, a small σ_ε or σ_η is pinned by the very residuals that it produced. With the
noise straightened and the pull linearised, the states are nearly Gaussian with a tridiagonal
precision. This move holds their standardised values fixed while the scales change. The
Gaussian only shapes the proposal: the acceptance ratio uses the exact density.
"""

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax import recursions
from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import wrap
from circssm_jax.kernels.common.noise_scales import NOISE_SCALES
from circssm_jax.kernels.density import Rates, curves, log_scale_prior
from circssm_jax.kernels.overrelaxation import overrelax
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model import volatility
from circssm_jax.model.noise import chosen_variance, straighten
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Regression, mean_at, noise_variances
from circssm_jax.xla import held

_WIDEST_SD = 0.3


def _next_step(values: Array) -> Array:
    return jnp.append(values[1:], 0)


def update(key: Array, position: Position, problem: Problem, _: Tuning) -> tuple[Position, Rates]:
    """Metropolis on the noises and x_1, ..., x_T together."""
    problem = volatility.given(problem, position.volatility)
    moving, keys = NOISE_SCALES & problem.learned, jax.random.split(key, 4 + len(problem.channels))
    x, guide, active = position.x, problem.guide[1:], problem.active
    every, sensors = curves(position, problem), problem.regressions[:EVOLUTION]

    def straightened(key: Array, regression: Regression) -> tuple[Array, Array]:
        form = regression.form
        curve, (inputs, outputs, _) = every[form.slot], problem.data(form.slot, x)
        return straighten(key, regression, curve.variances, outputs - mean_at(form, curve, inputs))

    # The first channel and the evolution take the first two keys, whatever else there is.
    misfits, parts = zip(*map(straightened, [keys[0], *keys[5:]], sensors), strict=True)
    surprise, motion_part = straightened(keys[1], problem.evolution)
    # The states are carried as offsets from the guide, on the line, by auxiliary wraps.
    unit = jnp.ones(())
    offset = wrapped_normal.unwrap(keys[2], x[1:] - guide, unit)
    motion, form = every[EVOLUTION], problem.evolution.form

    def expected(offset: Array) -> Array:
        return mean_at(form, motion, jnp.append(x[0], (guide + offset)[:-1]))

    def shown(sensor: Regression, offset: Array) -> Array:
        """How much more a channel reads at this offset than at the guide."""
        if sensor.form.bare:
            return sensor.form.degree * offset
        curve = every[sensor.form.slot]
        return mean_at(sensor.form, curve, guide + offset) - mean_at(sensor.form, curve, guide)

    bases = [misfit + shown(one, offset) for misfit, one in zip(misfits, sensors, strict=True)]
    motion_base = surprise - offset + expected(offset)
    at_guide = motion_base - expected(jnp.zeros_like(offset))
    before = problem.guide[:-1]
    slope = form.degree + motion.sin * elementary.cos(before) - motion.cos * elementary.sin(before)
    slope = jnp.append(0.0, slope[1:])

    def approximate(log_scales: Array) -> tuple[list[Array], Array, Array, Array, Array]:
        *readings, moved = (
            problem.data(one.form.slot, x)[2] / chosen_variance(noise_variances(one, own), part)
            for one, own, part in zip(
                problem.regressions, log_scales, (*parts, motion_part), strict=True
            )
        )
        diagonal = sum(readings) + moved + _next_step(slope**2 * moved) + ~active
        pulls = zip(sensors, readings, bases, strict=True)
        right = sum(one.form.degree * precision * base for one, precision, base in pulls)
        right = right - moved * at_guide + _next_step(slope * moved * at_guide)
        lower = -slope * moved
        pivot, partial = recursions.eliminate(diagonal, lower, right, parallel=problem.parallel)
        return readings, moved, pivot, partial / pivot, _next_step(lower) / pivot

    current = position.log_scales
    pivot, centre, coupling = approximate(current)[2:]
    standard = (offset + coupling * _next_step(offset) - centre) * jnp.sqrt(pivot)

    def evaluate(log_scales: Array) -> tuple[Array, Array]:
        readings, moved, pivot, centre, coupling = approximate(log_scales)
        shift = centre + standard * elementary.inverse_root(pivot)
        offset = recursions.linear(-coupling, shift, parallel=problem.parallel, reverse=True)
        squares, volume = offset**2, moved
        for channel, precision, base in zip(problem.channels, readings, bases, strict=True):
            squares += precision * (base - shown(channel.regression, offset)) ** 2
            volume *= jnp.where(problem.seen(channel), precision, 1)
        squares += moved * (motion_base + offset - expected(offset)) ** 2
        volume /= pivot * wrapped_normal.wide_density(offset, unit) ** 2
        total = 0.5 * held(jnp.where(active, elementary.log(held(volume)) - squares, 0)).sum()
        return total + log_scale_prior(log_scales, problem), offset

    def placed(values: Array) -> Array:
        return current.at[moving.nonzero()].set(values)

    spacing = jax.lax.rsqrt(problem.length + 4.0)
    values, offset, rate = overrelax(
        keys[3], lambda values: evaluate(placed(values)), current[moving], spacing, _WIDEST_SD
    )
    x = jnp.append(x[0], wrap(guide + offset))
    return position.with_log_scales(placed(values))._replace(x=x), {"overrelaxation": rate}
