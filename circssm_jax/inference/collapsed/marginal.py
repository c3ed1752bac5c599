"""Moving parameters with the states summed over their lattice, then redrawing the states.

Where the readings say little about the states, states and parameters hold each other in place.
The forward pass gives the likelihood without the states, so parameters can travel freely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.inference.collapsed import lattice, resonance
from circssm_jax.inference.collapsed.density import curves, log_scale_prior
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import decide
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Parameters
from circssm_jax.model.simulation import Position


class Proposal(NamedTuple):
    """One move. A turn is an angle, for each equation, toward a fresh draw from the prior."""

    beta_turn: Array  # (2,)
    knot_turn: Array  # (2,)
    scale_step: Array  # (2, 4)
    new_slope: Array  # (2,): whether the slope jumps


def _turned(value: Array, fresh: Array, angle: Array) -> Array:
    """A step that leaves a centred normal prior unchanged; π/2 is a fresh draw."""
    return value * jnp.cos(angle) + fresh * jnp.sin(angle)


def _proposals(key: Array, problem: Problem, tuning: Tuning) -> Proposal:
    """No move, to evaluate the start; the knots and scales; β; and a jump of a free slope."""
    size_key, scale_key = jax.random.split(key)
    size, which, jumper, nudge = jax.random.uniform(size_key, (4,))
    still = Proposal(jnp.zeros(2), jnp.zeros(2), jnp.zeros((2, 4)), jnp.zeros(2, bool))
    knot_turn = jnp.minimum(0.3 * jnp.exp(tuning.log_steps["marginal"]), np.pi / 2)
    learned = np.array([regression.form.learned for regression in problem.regressions])
    scale_step = 0.5 * scale_steps(scale_key, tuning, "marginal", learned, 1)[0]
    beta_turn = jnp.minimum(0.05 * 150**size, np.pi / 2) * jnp.stack([which < 0.65, which > 0.35])
    moves = [
        still,
        still._replace(knot_turn=knot_turn * np.array([0, 1]), scale_step=scale_step),
        still._replace(beta_turn=beta_turn),
    ]
    free = np.array([regression.form.trend for regression in problem.regressions])
    if free.any():
        jumps = jnp.stack([jumper < 0.3, jumper > 0.15]) & free
        # A new slope needs a new intercept, or it only shifts the phase of a bad fit.
        turn = jnp.where(jumps, np.pi / 2, 0.3) * nudge**2
        moves.append(still._replace(beta_turn=turn, new_slope=jumps))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *moves)


def _propose(
    key: Array, position: Position, proposal: Proposal, problem: Problem
) -> tuple[Position, Array]:
    """The proposed position, and the part of its log ratio that slopes contribute."""
    correction = jnp.zeros(())
    for i, regression in enumerate(problem.regressions):
        key, normal_key, slope_key = jax.random.split(key, 3)
        old, knots, log_scales = position.parameters[i]
        mean, sd = regression.beta_mean, regression.beta_sd
        fresh = jax.random.normal(normal_key, (len(old) + (i == 1) * knots.size,))
        beta = mean + _turned(old - mean, sd * fresh[: len(old)], proposal.beta_turn[i])
        if i == 1:
            knots = _turned(knots, fresh[len(old) :].reshape(knots.shape), proposal.knot_turn[i])
        if regression.form.trend:
            prior = (mean[1], sd[1], problem.length)
            slope = resonance.propose(slope_key, *prior)
            change = resonance.log_weight(slope, *prior) - resonance.log_weight(old[1], *prior)
            correction += jnp.where(proposal.new_slope[i], change, 0)
            # While one slope jumps, the other stays on its peak.
            slope = jnp.where(proposal.new_slope[i], slope, old[1])
            beta = beta.at[1].set(jnp.where(proposal.new_slope.any(), slope, beta[1]))
        position = position.replace(i, Parameters(beta, knots, log_scales + proposal.scale_step[i]))
    return position, correction


def update_parameters(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on the parameters with the states summed out; then Gibbs on the states."""
    keys = jax.random.split(key, 4)
    grid = lattice.lattice_through(position.x, problem)
    proposals = _proposals(keys[0], problem, tuning)
    count = len(proposals.beta_turn)

    def step(current: tuple, row: tuple[Array, Proposal, Array]) -> tuple[tuple, Array]:
        proposal, correction = _propose(row[0], current[0], row[1], problem)
        filtered = lattice.forward(grid, curves(proposal, problem), problem)
        total = filtered.log_increments.sum() + log_scale_prior(proposal.log_scales, problem)
        log_ratio = total - current[1] + correction
        return decide(row[2], log_ratio, (proposal, total, filtered), current)

    blank = lattice.Filtered(jnp.zeros(grid.points.T.shape), jnp.zeros(position.x.shape))
    uniforms = jnp.append(-1.0, jax.random.uniform(keys[1], (count - 1,)))
    rows = (jax.random.split(keys[2], count), proposals, uniforms)
    (position, _, filtered), rates = jax.lax.scan(step, (position, jnp.zeros(()), blank), rows)
    x = lattice.backward(keys[3], grid, curves(position, problem)[1], filtered, problem)
    return position._replace(x=x), dict(zip(("marginal", "beta", "slope"), rates[1:], strict=False))
