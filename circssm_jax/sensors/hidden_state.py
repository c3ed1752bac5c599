"""One sensor's hidden state: its health, whether it drifts, and its offset on a grid.

A working sensor reads the angle plus its offset and noise. One that is astray reads anything. A
frozen one repeats itself, which shows in its own changes whatever the others say. The offset
rarely jumps, and in a spell of drift it moves from cell to cell, up or down.

A belief is over (..., health, drifting, cell).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.grids import centres

WORKING, ASTRAY, FROZEN = range(3)
DRIFTS = (0, 1, -1)

_PEAK = np.radians(9)  # how far a peak reaches
_LIKELIEST = 0.2  # however long a step is, nothing happens in it more often than this


class Rates(NamedTuple):
    """The chances of each change in one step. Any leading axis is the sensors'."""

    health: Array  # (3, 3): to, from
    drifting: Array  # (3, 3): to, from, of not at all, upward and downward
    move: Array  # of a drifting offset, to the next cell
    jump: Array


def rates(hours: float, drifts: bool = True, fails: bool = True) -> Rates:
    """For steps of so many hours, and a sensor that can or cannot do these things."""

    def chance(mean_hours: float) -> float:
        return min(-np.expm1(-hours / mean_hours), _LIKELIEST)

    def stochastic(leaving: list[list[float]]) -> np.ndarray:
        return np.array(leaving) + np.diag(1 - np.sum(leaving, axis=0))

    begins = {name: chance(own) for name, own in tuned.HOURS_BETWEEN.items()}
    ends = {name: chance(own) for name, own in tuned.HOURS_LASTING.items()}
    astray, frozen = fails * begins["astray"], fails * begins["frozen"]
    health = [[0, ends["astray"], ends["frozen"]], [astray, 0, astray], [frozen, frozen, 0]]
    setting_out = [drifts * begins["drifts"] / 2, 0, 0]
    drifting = [[0, ends["drifts"], ends["drifts"]], setting_out, setting_out]
    own = (
        stochastic(health),
        stochastic(drifting),
        chance(tuned.HOURS_A_CELL),
        begins["jumps"],
    )
    return Rates(*(np.asarray(values, np.float32) for values in own))  # type: ignore[arg-type]


def first_belief(own: Rates, offsets: np.ndarray) -> np.ndarray:
    """Health and drift as they usually are, with these (..., cell) probabilities of the offset."""
    health, drifting = (np.linalg.matrix_power(np.asarray(m, float), 64)[..., 0] for m in own[:2])
    belief = health[..., None, None] * drifting[..., None, :, None] * offsets[..., None, None, :]
    return belief.astype(np.float32)


def _mixed(matrix: Array, belief: Array, axis: int) -> Array:
    """`matrix` applied along the axis of health (-3) or of drift (-2)."""
    count = belief.shape[axis]
    columns = jnp.expand_dims(matrix, (-2, -3) if axis == -3 else (-2, -4))
    return sum(columns[..., k] * jnp.take(belief, np.array([k]), axis) for k in range(count))  # type: ignore[return-value]


def _drifted(belief: Array, backward: bool) -> Array:
    """The belief if every drifting offset moved by a cell."""
    way = -1 if backward else 1
    moved = (jnp.roll(belief[..., k, :], way * cells, -1) for k, cells in enumerate(DRIFTS))
    return jnp.stack([*moved], axis=-2)


def spread(own: Rates, belief: Array, backward: bool = False) -> Array:
    """The offset's part of a step."""
    move, jump = own.move[..., None, None, None], own.jump[..., None, None, None]
    moved = belief + move * (_drifted(belief, backward) - belief)
    return (1 - jump) * moved + jump * belief.mean(axis=-1, keepdims=True)


def switch(own: Rates, belief: Array, backward: bool = False) -> Array:
    """The health's and the drift's part of a step."""
    health, drifting = (m.swapaxes(-1, -2) if backward else m for m in (own.health, own.drifting))
    return _mixed(health, _mixed(drifting, belief, -2), -3)


def log_likelihoods(fit: Array, tempering: Array, stillness: Array, still: Array) -> Array:
    """(..., health, 1, cell): the log evidence of one reading.

    Args:
        fit: (..., cell): its density at each offset if the sensor works, over the uniform one.
        tempering: the power on that, as errors last.
        stillness: how much likelier its change is if the sensor is frozen.
        still: whether it barely changed.
    """
    power = tempering[..., None]
    resting = jnp.maximum(tuned.FROZEN_FIT * fit.max(axis=-1, keepdims=True), 1)
    frozen = still[..., None] * power * jnp.log(resting) + jnp.log(stillness[..., None])
    zeros = jnp.zeros_like(fit)
    return jnp.stack([power * jnp.log(fit), zeros, frozen + zeros], axis=-2)[..., None, :]


def likeliest_offset(belief: Array) -> tuple[Array, Array]:
    """The mean and the variance of the offset's highest peak."""
    offsets, cells = belief.sum(axis=(-3, -2)), belief.shape[-1]
    mode = offsets.argmax(axis=-1) * np.float32(TAU / cells)
    away = signed(centres(cells).astype(np.float32) - mode[..., None])
    near = offsets * (jnp.abs(away) < _PEAK)
    mean, square = ((near * away**power).sum(axis=-1) / near.sum(axis=-1) for power in (1, 2))
    return signed(mode + mean), square - mean**2
