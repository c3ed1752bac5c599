"""Proposals for the parameters, from small steps that keep the prior to jumps between modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.circular.angles import signed
from circssm_jax.kernels.paper_form import slope_proposals
from circssm_jax.kernels.tuning import Tuning, scale_steps
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Parameters


class Proposal(NamedTuple):
    """One move, with a row for each equation. A turn is an angle toward a draw from the prior."""

    beta_turn: Array
    knot_turn: Array
    scale_step: Array  # (equations, 4)
    new_slope: Array  # whether the slope jumps
    line_step: Array  # (equations, 2): what is added to the intercept and the slope
    swing: Array  # the intercept also moves by this many times the size of the cos and sin terms
    number: Array  # which fresh draws it takes


def draw(key: Array, problem: Problem, tuning: Tuning) -> dict[str, Proposal]:
    """Steps of the knots and scales, and of β; and jumps, if a slope is free."""
    uniform_key, scale_key = jax.random.split(key)
    size, which, jumper, nudge, third, *coins = jax.random.uniform(uniform_key, (7,))
    zeros = jnp.zeros(problem.learned.shape)
    evolves = np.array([regression.form.slot == EVOLUTION for regression in problem.regressions])
    none = zeros[:, 0]
    still = Proposal(none, none, zeros, none > 0, zeros[:, :2], none, jnp.int32(0))
    knot_turn = jnp.minimum(0.3 * jnp.exp(tuning.log_steps["marginal"]), np.pi / 2)
    scale_step = 0.5 * scale_steps(scale_key, tuning, "marginal", problem.learned, 1)[0]
    beta_turn = jnp.minimum(0.05 * 150**size, np.pi / 2) * jnp.where(
        evolves, which > 0.35, which < 0.65
    )
    moves = {
        "marginal": still._replace(knot_turn=knot_turn * evolves, scale_step=scale_step),
        "beta": still._replace(beta_turn=beta_turn),
    }
    free = np.array([regression.form.trend for regression in problem.regressions])
    if free.any():
        jumps = jnp.where(evolves, jumper > 0.15, jumper < 0.3) & free
        # A new slope needs a new intercept, or it only shifts the phase of a bad fit.
        turn = jnp.where(jumps, np.pi / 2, 0.3) * nudge**2
        moves["slope"] = still._replace(beta_turn=turn, new_slope=jumps)
        moves["fresh"] = still._replace(beta_turn=none + np.pi / 2)
    if free[EVOLUTION]:
        signs = jnp.where(jnp.stack(coins) < 0.5, -1.0, 1.0)
        # Half a turn more a step sets a resting state cycling between opposite points.
        halves = np.pi * jnp.stack([jnp.floor(3 * third) - 1, signs[0]])
        moves["cycle"] = still._replace(line_step=evolves[:, None] * halves)
        # A state at rest on the crest of both curves could as well rest in their troughs.
        moves["trough"] = still._replace(
            knot_turn=none + np.pi * evolves,
            line_step=zeros[:, :2].at[EVOLUTION, 0].set(np.pi),
            swing=2 * jnp.where(evolves, signs[1], signs[0]),
        )
    return {
        name: move._replace(number=jnp.int32(i)) for i, (name, move) in enumerate(moves.items())
    }


def _turned(value: Array, fresh: Array, angle: Array) -> Array:
    """A step that leaves a centred normal prior unchanged; π/2 is a fresh draw."""
    return value * jnp.cos(angle) + fresh * jnp.sin(angle)


def apply(
    key: Array, position: Position, proposal: Proposal, problem: Problem
) -> tuple[Position, Array]:
    """The proposed position, and the part of its log ratio that jumps of β contribute."""
    correction = jnp.zeros(())
    key = jax.random.fold_in(key, proposal.number)
    for regression in problem.regressions:
        slot = regression.form.slot
        key, normal_key, slope_key = jax.random.split(key, 3)
        old, knots, log_scales = position.parameters[slot]
        mean, sd = regression.beta_mean, regression.beta_sd
        fresh = randomness.normal(normal_key, (len(old) + (slot == EVOLUTION) * knots.size,))
        beta = mean + _turned(old - mean, sd * fresh[: len(old)], proposal.beta_turn[slot])
        if slot == EVOLUTION:
            knots = _turned(knots, fresh[len(old) :].reshape(knots.shape), proposal.knot_turn[slot])
        if regression.form.trend:
            prior = (mean[1], sd[1], problem.length)
            slope = slope_proposals.propose(slope_key, *prior)
            change = slope_proposals.log_weight(slope, *prior) - slope_proposals.log_weight(
                old[1], *prior
            )
            correction += jnp.where(proposal.new_slope[slot], change, 0)
            # While one slope jumps, the other stays on its peak.
            slope = jnp.where(proposal.new_slope[slot], slope, old[1])
            beta = beta.at[1].set(jnp.where(proposal.new_slope.any(), slope, beta[1]))
        if problem.evolution.form.trend:
            step = (
                proposal.line_step[slot].at[0].add(proposal.swing[slot] * jnp.hypot(old[2], old[3]))
            )
            step = jnp.where(proposal.swing[slot] == 0, step, signed(step)) * (sd[:2] > 0)
            squares = step * (step + 2 * (old - mean)[:2]) / jnp.where(step == 0, 1, sd[:2] ** 2)
            beta, correction = beta.at[:2].add(step), correction - 0.5 * squares.sum()
        position = position.replace(
            slot, Parameters(beta, knots, log_scales + proposal.scale_step[slot])
        )
    return position, correction
