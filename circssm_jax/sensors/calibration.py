"""What is learned about a set of sensors: all that their model needs besides the readings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.data.signals import resolution_of
from circssm_jax.model.regression import log_speed
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors import hidden_state, robust, stillness

_HARMONICS, _BEND_SD = 4, 0.05  # of an offset's bend with direction; the sd is the first's
_FIRST_TEMPERING = 0.15
_LASTING_HOURS = {False: 24.0, True: 120.0}  # over which errors are compared; a reference's last
_FINEST = np.radians(0.05)


class Comparison(NamedTuple):
    """(sensor, step): each reading less what the other sensors make the angle; NaN if unsound."""

    residuals: np.ndarray
    variances: np.ndarray  # of that angle
    angle: np.ndarray  # (step,): what all of them make it


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays have the sensors on their first axis. A known state, if there is one, is the first.

    Attributes:
        reference_noise: that of the known state, or None if there is none.
        hours: the length of a step.
        noise: the scale of each sensor's error, at each of `robust.LOG_SPEEDS`.
        wander: the same for the angle's own steps.
        bends: the constant and the harmonics of each offset's change with direction.
        tempering: the share of an independent reading that each counts as, since errors last.
        changes: how each moves when it works; see `stillness`.
        apart: which do not read the first one's angle, and so have no say in it.
    """

    names: tuple[str, ...]
    reference_noise: float | None
    hours: float
    noise: np.ndarray
    wander: np.ndarray
    bends: np.ndarray
    tempering: np.ndarray
    changes: np.ndarray
    apart: np.ndarray

    @property
    def lone(self) -> bool:
        """Whether there is no second sensor, so that only freezing can show."""
        return len(self.names) == 1

    @property
    def cells(self) -> int:
        """Of the grid of an offset."""
        return 1 if self.lone else tuned.OFFSET_CELLS

    @property
    def is_reference(self) -> np.ndarray:
        """Which sensor is the known state."""
        return np.arange(len(self.names)) < (self.reference_noise is not None)

    def rates_of(self, sensor: int, steps: int = 1) -> hidden_state.Rates:
        """Over so many steps. A reference that seems to jump shows that all the others did."""
        own = not self.is_reference[sensor]
        return hidden_state.rates(self.hours * steps, own, own or bool(self.reference_noise))

    @cached_property
    def rates(self) -> hidden_state.Rates:
        """Every sensor's, over one step."""
        return jax.tree.map(lambda *own: np.stack(own), *map(self.rates_of, range(len(self.names))))

    def readings(self, timeline: Timeline) -> np.ndarray:
        """(sensor, step): as they were read."""
        return np.array([timeline.readings[name] for name in self.names])

    def bend(self, sensor: int, angles: np.ndarray) -> np.ndarray:
        """What a sensor's offset gains at these angles. Over the usual ones it averages 0."""
        return waves(angles) @ self.bends[sensor, 1:] + self.bends[sensor, 0]

    def straightened(self, angles: np.ndarray) -> np.ndarray:
        """Readings that have had their levels taken off, without their bends too."""
        return np.array([own - self.bend(sensor, own) for sensor, own in enumerate(angles)])

    def wander_at(self, timeline: Timeline) -> np.ndarray:
        """The scale of the angle's step into each step."""
        spans = np.diff(timeline.times, prepend=timeline.times[0] - 1)
        return robust.at_speed(self.wander, log_speed(timeline)) * np.sqrt(spans)


def waves(angles: np.ndarray, harmonics: int = _HARMONICS) -> np.ndarray:
    """(step, 2·harmonics): cos z, sin z, cos 2z and so on; 0 where there is no angle."""
    first = np.nan_to_num(np.exp(1j * angles.astype(np.float32)))
    return np.cumprod(np.repeat(first[:, None], harmonics, axis=1), axis=1).view(np.float32)


def _changes(values: np.ndarray) -> np.ndarray:
    """At each known step, the change since the one before."""
    known, changes = np.flatnonzero(np.isfinite(values)), np.full(len(values), np.nan)
    changes[known[1:]] = signed(np.diff(values[known]))
    return changes


def _least_noise(readings: np.ndarray) -> float:
    return max(resolution_of(readings) / 3, _FINEST)


def first_guess(names: list[str], reference_noise: float | None, timeline: Timeline) -> Calibration:
    """From the changes of the readings alone, which no offset or step disturbs."""
    readings, speed = np.array([timeline.readings[name] for name in names]), log_speed(timeline)
    lively = np.array([stillness.lively(own) for own in readings])
    usual = np.array([*map(stillness.usual_changes, readings, lively * 1.0)])
    readings = np.where(lively, readings, np.nan)
    dated = timeline.stamps.dtype.kind == "M"
    hours = float(timeline.step / np.timedelta64(1, "h")) if dated else tuned.UNDATED_HOURS
    turns, least = signed(np.diff(readings, prepend=np.nan)), _least_noise(readings[-1])
    moving = np.where(turns == 0, np.nan, turns) if least < 0.01 else turns
    wander = robust.typical_size(robust.centre(moving, 0), speed, least)
    noise = []
    for place, own in enumerate(readings):
        partners = [signed(own - readings[place - k]) for k in (1, 2)[: len(names) - 1]]
        sizes = [robust.typical_size(_changes(one), speed, _least_noise(own)) for one in partners]
        noise.append(np.min(sizes, axis=0) if sizes else 0.4 * wander)
    if reference_noise is not None:
        noise[0] = np.maximum(0 * wander + reference_noise, _FINEST)
    count = len(names)
    learned = np.array(noise), wander, np.zeros((count, 1 + 2 * _HARMONICS), np.float32)
    tempering = np.full(count, _FIRST_TEMPERING * (count > 1))
    return Calibration(
        tuple(names), reference_noise, hours, *learned, tempering, usual, np.zeros(count, bool)
    )


def _own_share(readings: np.ndarray, residuals: np.ndarray, sensors: int) -> float:
    """The share of a residual's variance that is the sensor's own, and not the others'.

    Its own error is in its changes too, whereas theirs is not.
    """
    own, both = _changes(readings + 0 * residuals), _changes(residuals)
    if np.isfinite(both).sum() < 20 or not np.nanmax(np.abs(both)):
        return 1 - 1 / sensors
    weights = robust.weights(np.hypot(both, own / 2), np.nanmean(np.abs(both)))
    share = np.nansum(weights * own * both) / np.nansum(weights * both**2)
    return float(np.clip(share, max(0.15, 1 - 2.5 / sensors), 0.95))


def _bend(
    residuals: np.ndarray, weights: np.ndarray, design: np.ndarray, old: np.ndarray
) -> np.ndarray:
    centred = design - weights @ design / (weights.sum() + 1e-12)
    prior = np.diag(np.repeat(np.arange(1, _HARMONICS + 1), 2) ** 2 / _BEND_SD**2)
    pull = weights * np.nan_to_num(residuals) @ centred - prior @ old
    return old + np.linalg.solve(centred.T * weights @ centred + prior, pull)


def lasting_difference(first: np.ndarray, other: np.ndarray) -> float:
    """The scale of the part of two sensors' difference that is still there at the next reading."""
    both = signed(other - first)
    if len(both := both[np.isfinite(both)]) < 30:
        return 0.0
    whole, fresh = (
        np.median(np.abs(signed(one))) for one in (both - robust.centre(both), np.diff(both))
    )
    return float(np.sqrt(max(whole**2 - fresh**2 / 2, 0))) / 0.6745


def refit(
    old: Calibration, readings: np.ndarray, seen: Comparison, speed: np.ndarray
) -> Calibration:
    """The noises, bends and temperings that these residuals show."""
    noise, bends, tempering = old.noise.copy(), old.bends[:, 1:].copy(), old.tempering.copy()
    design, voters = waves(seen.angle), int((~old.apart).sum())
    usual = np.zeros_like(bends)
    for sensor, residuals in enumerate(seen.residuals):
        if np.isfinite(residuals).sum() < 10:
            continue
        least, reference = _least_noise(readings[sensor]), bool(old.is_reference[sensor])
        whole = robust.typical_size(residuals, speed, least)
        size = robust.at_speed(whole, speed)
        rows = np.isfinite(residuals).mean() * _LASTING_HOURS[reference] / old.hours
        lasting = robust.persistence(robust.pull(residuals, size), int(np.clip(rows, 12, 2000)))
        tempering[sensor] = max(1 / lasting, tuned.LEAST_TEMPERING)
        weights = robust.weights(residuals, size) * tempering[sensor] * (1 - 1 / len(noise))
        usual[sensor] = weights @ design / (weights.sum() + 1e-12)
        fitted = _bend(residuals, weights, design, bends[sensor])
        bends[sensor] += (fitted - bends[sensor]) * (1 - 1 / len(noise))  # the others move too
        if reference:
            noise[sensor] = np.maximum(whole, noise[sensor] / 2) if old.reference_noise else _FINEST
        elif old.reference_noise == 0 or old.apart[sensor]:
            noise[sensor] = whole
        else:
            share = _own_share(readings[sensor], residuals, max(voters, 2))
            steps = robust.typical_size(_changes(readings[sensor]), speed, least)
            noise[sensor] = np.maximum(whole * np.sqrt(share), least)
            if (
                voters == 2 and old.reference_noise
            ):  # its difference from a reference is mostly that's
                noise[sensor] = np.minimum(noise[sensor], steps / 2**0.5)
    bends -= bends[int(bool(old.reference_noise))].copy()
    bends = np.column_stack([-(usual * bends).sum(axis=1), bends])
    return replace(old, noise=noise, bends=bends, tempering=tempering)


def on_grid(size: np.ndarray, cells: int) -> np.ndarray:
    """A scale that a grid can show, whichever side of a cell the reading falls."""
    return np.hypot(size, 0.6 * TAU / cells).astype(np.float32)
