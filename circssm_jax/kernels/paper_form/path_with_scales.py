"""Reshaping the state path, with both regressions integrated out.

When the readings depend on the state through an unknown function, a path and a bent, stretched or
flipped copy explain them almost equally well, each with its own β and paths. No move that holds
either side fixed gets far from one toward the other. Here the path and the scales change while β
and the paths of both equations are integrated out; those are then drawn afresh. It serves
models with one channel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import wrap
from circssm_jax.kernels.common.coefficients_and_paths import movable
from circssm_jax.kernels.density import Rates, curves, log_scale_prior
from circssm_jax.kernels.metropolis import walk
from circssm_jax.kernels.paper_form import path_spectrum as spectrum
from circssm_jax.kernels.tuning import Tuning, scale_steps
from circssm_jax.model import solver, volatility
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION
from circssm_jax.xla import held

# The moves that use the sketch come first: its gain is auxiliary, and is forgotten after them.
_SKETCHED = ("transport", "band")
_MOVES = _SKETCHED * 4 + ("shift",) * 4 + ("flip", "stretch", "paths_f", "paths_g")
_OF_SCALES = ("transport", "paths_f", "paths_g")
_BAND = 10
_GAIN_SD = 0.15
_PIVOT_VARIANCE = 0.04
_OFFSET_VARIANCE = 2.0


class Shape(NamedTuple):
    """What the moves change."""

    offset: Array  # (T + 1,): the states less a pivot, on the line
    log_scales: Array  # (2, 4)


class Move(NamedTuple):
    """One proposal."""

    log_stretch: Array
    flipped: Array  # (T + 1,)
    shift: Array  # (T + 1,)
    scale_step: Array  # (2, 4)
    sketched: Array  # whether the path keeps its standardised coefficients as the scales change
    turn: Array  # an angle for each coefficient, toward its value in `fresh`
    fresh: Array


def _moves(key: Array, names: np.ndarray, problem: Problem, tuning: Tuning) -> Move:
    keys = jax.random.split(key, 6)
    count, sites = len(names), np.arange(problem.steps + 1)
    kind = {name: (names == name)[:, None] for name in _MOVES}
    place, other, breadth, reach = jax.random.uniform(keys[0], (4, count, 1))
    normal, share = randomness.normal(keys[1], (2, count, 1))
    learned, slots = problem.learned, np.array([one.form.slot for one in problem.regressions])

    log_stretch = 0.2 * jnp.exp(tuning.log_steps["stretch"]) * normal * kind["stretch"]
    # The evolution's noise stretches with the path, and its amplitude by a varying share.
    follows = np.array([1, 0, 0, 0]) + jnp.abs(0.5 * share) * np.array([0, 1, 0, 0])
    scale_step = (log_stretch * follows)[:, None] * (learned & (slots == EVOLUTION)[:, None])
    masks = (learned, *(movable(problem, slot) for slot in slots))
    for key, name, moving in zip(keys[2:], _OF_SCALES, masks, strict=False):
        scale_step += scale_steps(key, tuning, name, moving, count) * kind[name][..., None]

    # A bump is 2 to 32 steps wide; a flipped stretch often reaches one end or both.
    bump = jnp.exp(-0.5 * ((sites - place * problem.length) / (2 * 16**breadth)) ** 2)
    height = 0.1 * 4**reach * jnp.exp(tuning.log_steps["shift"]) * jnp.sign(normal)
    beyond = [sites > (2 * end - 0.5) * problem.length for end in (place, other)]
    index = np.arange(spectrum.size(problem))
    in_band = jnp.abs(index - place**2 * jnp.minimum(problem.length, len(index))) < _BAND / 2
    return Move(
        log_stretch[:, 0],
        (beyond[0] ^ beyond[1]) & kind["flip"],
        height * bump * kind["shift"],
        scale_step,
        jnp.asarray(np.isin(names, _SKETCHED)),
        (0.3 + 1.2 * reach) * (in_band & kind["band"]),
        randomness.normal(keys[5], in_band.shape),
    )


def _held_over_gaps(values: Array, seen: Array) -> Array:
    latest = jax.lax.cummax(jnp.where(seen, jnp.arange(len(seen)), 0))
    return values[jnp.maximum(latest, seen.argmax())]


def update(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, Rates]:
    """Metropolis on the path and the scales; then Gibbs on both regressions."""
    keys = jax.random.split(key, 10)
    problem = volatility.given(problem, position.volatility)
    in_series, (channel,) = jnp.append(True, problem.active), problem.channels

    def equation_data(x: Array) -> list[tuple[Array, Array, Array]]:
        return [problem.data(regression.form.slot, x) for regression in problem.regressions]

    def centre_of(x: Array) -> Array:
        sin, cos = ((in_series * wave(x)).sum() for wave in (elementary.sin, elementary.cos))
        return jnp.arctan2(sin, cos)

    # The pivot, the offsets' wraps and the gain are auxiliary, so their densities enter the ratio.
    pivot = centre_of(position.x) + _PIVOT_VARIANCE**0.5 * randomness.normal(keys[0])
    start = wrapped_normal.unwrap(keys[1], position.x - pivot, jnp.array(_OFFSET_VARIANCE))
    data = equation_data(pivot + start)
    lines = [
        solver.straightened(keys[2 + i], problem.regressions[i], curve, *data[i][:2])
        for i, curve in enumerate(curves(position, problem))
    ]
    window = spectrum.choose_window(keys[4], problem)
    outputs = lines[channel.regression.form.slot].outputs
    readings = window.analyse(_held_over_gaps(outputs, problem.seen(channel)))

    def slope(coefficients: Array) -> Array:
        return (readings * coefficients).sum() / ((coefficients**2).sum() + 0.01)

    gain = slope(window.analyse(start[1:])) + _GAIN_SD * randomness.normal(keys[5])

    def by_sketch(shape: Shape, move: Move) -> tuple[Array, Array]:
        """What the sketch adds to the path, and to the log ratio."""
        (mean, sd), (new_mean, new_sd) = (
            spectrum.moments(window, readings, gain, scales, problem)
            for scales in (shape.log_scales, shape.log_scales + move.scale_step)
        )
        old = window.analyse(shape.offset[1:])
        standard = (old - mean) / sd
        turned = standard * elementary.cos(move.turn) + move.fresh * elementary.sin(move.turn)
        new = jnp.where(window.used, new_mean + new_sd * turned, old)
        volume = elementary.log(new_sd / sd) + 0.5 * (turned**2 - standard**2)
        correction = jnp.where(window.used, volume, 0).sum()
        correction += 0.5 * ((gain - slope(old)) ** 2 - (gain - slope(new)) ** 2) / _GAIN_SD**2
        return jnp.append(0, window.synthesise(new - old, problem.steps)), correction

    def by_hand(shape: Shape, move: Move) -> tuple[Array, Array]:
        factor = jnp.where(move.flipped, -1, 1) * jnp.exp(move.log_stretch)
        return (factor - 1) * shape.offset + move.shift, in_series.sum() * move.log_stretch

    def propose(shape: Shape, move: Move) -> tuple[Shape, Array]:
        change, correction = jax.lax.cond(move.sketched, by_sketch, by_hand, shape, move)
        return Shape(shape.offset + change, shape.log_scales + move.scale_step), correction

    def evaluate(shape: Shape) -> tuple[Array, list]:
        x = pivot + shape.offset
        lifted = elementary.log(held(wrapped_normal.wide_density(shape.offset, _OFFSET_VARIANCE)))
        total = -jnp.where(in_series, lifted + 0.5 * shape.offset**2 / _OFFSET_VARIANCE, 0).sum()
        total += wrapped_normal.log_density(pivot - centre_of(x), _PIVOT_VARIANCE)
        total += problem.x0_concentration * elementary.cos(x[0] - problem.x0_mean)
        solved = []
        for i, (inputs, outputs, counts) in enumerate(equation_data(x)):
            line = lines[i]._replace(outputs=lines[i].outputs + outputs - data[i][1])
            regression, log_scales = problem.regressions[i], shape.log_scales[i]
            solved.append(solver.solve(regression, log_scales, inputs, line, counts))
            total += solver.log_marginal(solved[i][1])
        return total + log_scale_prior(shape.log_scales, problem), solved

    learns = problem.learned.any()
    names = np.array([name for name in _MOVES if learns or name not in _OF_SCALES])
    moves = _moves(keys[6], names, problem, tuning)
    shape, solved, rates = walk(
        keys[7], evaluate, Shape(start, position.log_scales), moves, propose
    )
    position = position.with_log_scales(shape.log_scales)._replace(x=wrap(pivot + shape.offset))
    for i, regression in enumerate(problem.regressions):
        drawn = solver.draw(keys[8 + i], regression, position.parameters[i], *solved[i])
        position = position.replace(regression.form.slot, drawn)
    return position, {name: rates[names == name].mean() for name in dict.fromkeys(names.tolist())}
