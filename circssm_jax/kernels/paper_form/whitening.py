"""Letting a rough observation GP pass for white noise while the states jump.

A rough GP has a knot at every step, and those knots fit the current states so closely that no
distant path can be accepted. A reversible move under the model in which the GP is white noise has
no such trouble. It serves as a proposal: the true model, with the knots integrated out, then
accepts or refuses it, and the knots are drawn afresh.
"""

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.kernels.metropolis import decide, select
from circssm_jax.model import knots, solver
from circssm_jax.model.noise import chosen_variance
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import (
    Curve,
    Parameters,
    Regression,
    curve_from_paths,
    gp_paths,
    mean_at,
    time_scale,
)
from circssm_jax.model.scales import AMPLITUDE


def _white_share(regression: Regression, log_scales: Array) -> Array:
    return knots.white_share(time_scale(regression, log_scales), regression.form.regular)


def chance(regression: Regression) -> Array:
    """How often to whiten: never a smooth GP, which it would misjudge, nor one that is white."""
    share = _white_share(regression, regression.scale_prior.centre)
    return 2 * share * (1 - share)


def reading_curve(regression: Regression, parameters: Parameters, whitened: Array) -> Curve:
    """The observation's curve; if `whitened`, with all of the GP's variance in the noise."""
    beta, _, log_scales = parameters
    paths = jnp.where(whitened, 0, gp_paths(regression, parameters))
    curve = curve_from_paths(regression, beta, paths, log_scales)
    rest = jnp.exp(2 * log_scales[AMPLITUDE]) * (1 - _white_share(regression, log_scales))
    return curve._replace(variances=curve.variances + jnp.where(whitened, rest, 0))


def settle(key: Array, current: Position, proposal: Position, problem: Problem) -> Position:
    """Accept or refuse what a move under the whitened model proposed."""
    line_key, uniform_key, draw_key = jax.random.split(key, 3)
    (channel,) = problem.channels
    y, seen = channel.y, problem.seen(channel)

    def excess(row: tuple[Array, Position, Array]) -> tuple[Array, tuple]:
        """The log of the true density over the whitened one."""
        key, position, is_proposal = row
        own, x = position.observation, position.x[1:]
        regression = channel.regression.given_beta(own.beta)
        # Each side's wraps come from the model that it was drawn under.
        curve = reading_curve(regression, own, is_proposal)
        line = solver.straightened(key, regression, curve, x, y)
        system, factor = solver.solve(regression, own.log_scales, x, line, seen)
        white = reading_curve(regression, own, jnp.array(True))
        variance = chosen_variance(white.variances, line.component)
        residual = line.outputs - mean_at(regression.form, white, x)
        misfit = jnp.where(seen, residual**2 / variance + jnp.log(variance), 0).sum()
        return solver.log_marginal(factor) + 0.5 * misfit, (system, factor)

    pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), current, proposal)
    excesses, solved = jax.lax.map(excess, (jax.random.split(line_key), pair, jnp.arange(2) == 1))
    index, _ = decide(jax.random.uniform(uniform_key), excesses[1] - excesses[0], 1, 0)
    position = select(index == 1, proposal, current)
    system, factor = jax.tree.map(lambda leaf: leaf[index], solved)
    regression = channel.regression.given_beta(position.observation.beta)
    drawn = solver.draw(draw_key, regression, position.observation, system, factor)
    return position.replace(regression.form.slot, drawn)
