"""The forward pass over all sensors together: what is known of each, from the readings so far.

The belief is kept factored, with the angle on its grid and each sensor on its own. At each step a
sensor tells the angle what it read, and hears back what the past and the others make of that. So
the cost is linear in the sensors, and one program serves any number of them. A sensor is judged
against the others, so where two disagree it is the angle's own continuity that lays the blame.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import signed
from circssm_jax.filtering.hmm import chunks
from circssm_jax.model.regression import log_speed
from circssm_jax.model.timeline import Timeline
from circssm_jax.running.batch import call
from circssm_jax.sensors import hidden_state, robust, stillness
from circssm_jax.sensors.angle_walk import reading_fit, step_shape
from circssm_jax.sensors.calibration import Calibration, on_grid
from circssm_jax.sensors.hidden_state import ASTRAY, FROZEN, WORKING, Rates
from circssm_jax.sensors.stillness import Recent
from circssm_jax.tuned import WILD_READINGS

_FLOOR = 1e-25  # keeps every hidden state reachable in single precision


class Beliefs(NamedTuple):
    """Where the forward pass stands."""

    angle: np.ndarray  # (cell,)
    sensors: np.ndarray  # (sensor, health, drifting, cell)
    recent: Recent


class Verdicts(NamedTuple):
    """(sensor, step): what was believed just after each reading."""

    offsets: np.ndarray  # the likeliest, beyond the levels that were known
    sound: np.ndarray  # the probability that the reading was neither wild nor at fault
    astray: np.ndarray
    frozen: np.ndarray


def begin(known: Calibration, placed: np.ndarray, cells: int) -> Beliefs:
    """Before any reading. The offsets of the sensors that are `placed` start at their levels."""
    offsets = np.where(placed[:, None], np.arange(cells) == 0, 1 / cells)
    angle = np.full(cells, 1 / cells, np.float32)
    return Beliefs(
        angle, hidden_state.first_belief(known.rates, offsets), Recent.blank(len(placed))
    )


def _correlated(spectrum: Array, weights: Array) -> Array:
    """Σ_j weights[j] · values[k + j] at each k, given the values' spectrum."""
    return jnp.fft.irfft(spectrum * jnp.conj(jnp.fft.rfft(weights)), weights.shape[-1])


def steps(
    start: tuple[Array, Array], rows: tuple, rates: Rates, tempering: Array, voting: Array
) -> Any:
    """The beliefs after some rows, and the `Verdicts` at each."""
    cells = len(start[0])

    def step(before: tuple[Array, Array], row: tuple) -> tuple:
        readings, sizes, frozen_odds, still, wander, real = row
        seen = jnp.isfinite(readings)[:, None]
        shape = jnp.fft.rfft(step_shape(wander, cells))
        angle = jnp.maximum(jnp.fft.irfft(jnp.fft.rfft(before[0]) * shape, cells), 1e-9)
        belief = hidden_state.spread(rates, hidden_state.switch(rates, before[1]))
        offsets = belief.sum(axis=-2)
        working, health = offsets[:, WORKING], offsets.sum(axis=-1)
        fit = jnp.fft.rfft(reading_fit(jnp.nan_to_num(readings), sizes, cells))
        idle = (health[:, ASTRAY] + health[:, FROZEN] * frozen_odds)[:, None]

        said = jnp.maximum(_correlated(fit, working), 0) + idle + 1e-6
        said = jnp.where(seen & voting[:, None], jnp.log(said), 0)
        total = jnp.log(angle) + said.sum(axis=0)
        angle = jax.nn.softmax(total)
        heard = jnp.maximum(_correlated(fit, jax.nn.softmax(total - said)), WILD_READINGS)
        heard = jnp.where(seen, heard, 1)
        sound = (working * (heard - WILD_READINGS)).sum(axis=1)
        sound /= (working * heard).sum(axis=1) + idle[:, 0]

        belief *= jnp.exp(hidden_state.log_likelihoods(heard, tempering, frozen_odds, still))
        belief = belief / belief.sum(axis=(1, 2, 3), keepdims=True) + _FLOOR
        offset, health = hidden_state.likeliest_offset(belief)[0], belief.sum(axis=(2, 3))
        after = jax.tree.map(lambda new, old: jnp.where(real, new, old), (angle, belief), before)
        return after, jnp.stack([offset, sound, health[:, ASTRAY], health[:, FROZEN]])

    return jax.lax.scan(step, start, rows)


def advance(
    known: Calibration, before: Beliefs, timeline: Timeline, levels: np.ndarray, skip: int = 0
) -> tuple[Beliefs, Verdicts]:
    """Through a timeline's steps after the first `skip`, with these (sensor, step) known levels."""
    readings = known.readings(timeline)[:, skip:]
    odds, still, recent = stillness.evidence(readings, known.changes, before.recent)
    angles = signed(known.straightened(readings - levels)).astype(np.float32)
    sizes = on_grid(robust.at_speed(known.noise, log_speed(timeline)[skip:]), len(before.angle))
    every = (
        angles.T,
        sizes.T,
        odds.T,
        still.T,
        on_grid(known.wander_at(timeline)[skip:], len(before.angle)),
    )
    given = known.rates, known.tempering.astype(np.float32), ~known.apart
    carry, parts = (before.angle, before.sensors), []
    for rows, count in chunks(readings.shape[1]):
        some = (*(values[rows] for values in every), np.arange(len(rows)) < count)
        carry, verdicts = call(steps, carry, some, *given, precision="float32")
        parts.append(verdicts[:count])
    return Beliefs(*carry, recent), Verdicts(
        *np.concatenate(parts).transpose(1, 2, 0).astype(float)
    )
