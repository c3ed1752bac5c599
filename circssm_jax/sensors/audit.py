"""`audit`: every sensor's offset, steps, wander, noise and faults, from their differences."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from circssm_jax.circular.angles import signed
from circssm_jax.data.series import Series
from circssm_jax.data.signals import resolution_of
from circssm_jax.model.channels import faulty
from circssm_jax.model.events import Fault, Step
from circssm_jax.model.priors import Normal
from circssm_jax.model.regression import log_speed
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors import differences, faults
from circssm_jax.sensors.differences import against_others, centre, typical_size
from circssm_jax.sensors.jumps import SMALLEST, Jump, find_jumps

_STEP_SD = 0.2
_BEND_SD = 0.1
_WANDER_HALF_LIFE = 100


class Sensor(NamedTuple):
    """What the differences show of one sensor. Its stretches lie between its steps."""

    starts: np.ndarray  # the first step of each stretch
    offsets: np.ndarray  # over each, against the frame
    errors: np.ndarray  # half the width of their 95% intervals
    level: np.ndarray  # (T,): its steps and its wander, which start from the first offset
    noise: float  # at the usual speed
    speed_power: float


class Audit(NamedTuple):
    """The angle channels by name, the first being the frame; and their steps and faults."""

    sensors: Mapping[str, Sensor]
    events: tuple[Step | Fault, ...]

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """What steps and wander add to each sensor at each step."""
        return {name: sensor.level for name, sensor in self.sensors.items()}


class _Calibration(NamedTuple):
    """reading = angle + offset + bend + noise of a size. Arrays are (sensor, step)."""

    offset: np.ndarray
    bend: np.ndarray
    size: np.ndarray


def _starts(sensor: int, jumps: Sequence[Jump]) -> np.ndarray:
    return np.unique([0, *(jump.at for jump in jumps if jump.sensor == sensor)])


def _regress(
    residuals: np.ndarray, angle: np.ndarray, starts: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A level for each stretch, and a bend with direction that averages to nothing."""
    weight = differences.weights(residuals, size)
    stretch = np.searchsorted(starts, np.arange(len(angle)), "right") - 1
    waves = np.stack([wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin)], 1)
    waves -= weight @ waves / (weight.sum() + 1e-12)
    design = np.column_stack([np.eye(len(starts))[stretch], waves])
    # Errors last, so the prior of the bend weighs as much as many readings would.
    ridge = np.diag([1e-9] * len(starts) + [30 / _BEND_SD**2] * waves.shape[1])
    fitted = np.linalg.solve(
        design.T * weight @ design + ridge, weight * np.nan_to_num(residuals) @ design
    )
    return fitted[stretch], waves @ fitted[len(starts) :]


def _calibrate(
    angles: np.ndarray, jumps: Sequence[Jump], speed: np.ndarray, least: float
) -> _Calibration:
    """Fit each sensor to the others in turn. Sensor 0's first stretch is the frame."""
    offset, bend, size = np.zeros_like(angles), np.zeros_like(angles), np.ones_like(angles)
    for jump in jumps:
        offset[jump.sensor, jump.at :] += jump.size
    for sensor in range(1, len(angles)):
        settled = centre(angles[:sensor][-6:] - offset[:sensor][-6:], 0)
        offset[sensor] += np.nan_to_num(centre(angles[sensor] - offset[sensor] - settled))
    for _ in range(6):
        corrected = angles - offset - bend
        angle, residuals = np.nan_to_num(centre(corrected, 0)), against_others(corrected)
        for sensor, own in enumerate(residuals):
            size[sensor] = typical_size(own, speed, least)
            level, curve = _regress(own, angle, _starts(sensor, jumps), size[sensor])
            share = 1 - 1 / len(angles)  # the others move too
            offset[sensor] += share * level
            bend[sensor] += share * curve
        offset, bend = offset - offset[0, 0], bend - bend[0]
    return _Calibration(offset, bend, size)


def _without(angles: np.ndarray, stretches: Sequence[faults.Spell]) -> np.ndarray:
    kept = angles.copy()
    for stretch in stretches:
        kept[stretch.sensor, stretch.first : stretch.last + 1] = np.nan
    return kept


def _search(
    angles: np.ndarray, speed: np.ndarray, least: float, fixed: set[int]
) -> tuple[list[Jump], list[faults.Spell]]:
    free = sorted(set(range(len(angles))) - fixed)
    found = [stretch for sensor in free for stretch in faults.stuck(sensor, angles[sensor])]
    if len(angles) == 1:
        return [], found
    angles = _without(angles, found)
    jumps = find_jumps(angles, speed, least, fixed)
    if jumps:  # idling, or a spell of wind from one side, can pass for a step at first
        for sensor in free:
            found += faults.idle_between(sensor, angles, _starts(sensor, jumps)[1:].tolist())
        angles = _without(angles, found)
        bend = _calibrate(angles, jumps, speed, least).bend
        jumps = find_jumps(angles - bend, speed, least, fixed)
    fitted = _calibrate(angles, jumps, speed, least)
    sizes = np.abs(signed(np.diff(fitted.offset)))
    if len(real := [one for one in jumps if sizes[one.sensor, one.at - 1] > SMALLEST]) < len(jumps):
        jumps, fitted = real, _calibrate(angles, real, speed, least)
    return jumps, [*found, *faults.astray(angles - fitted.offset - fitted.bend, fitted.size, fixed)]


def _describe(
    sensor: int, residuals: np.ndarray, fitted: _Calibration, starts: np.ndarray, speed: np.ndarray
) -> Sensor:
    size, offset, count = fitted.size[sensor], fitted.offset[sensor], len(fitted.size)
    lengths = np.add.reduceat(np.isfinite(residuals) * 1, starts)
    errors = np.array([differences.mean_error(residuals, size, length) for length in lengths])
    errors = np.append(errors[0] * (sensor > 0), np.hypot(errors[0], errors[1:]))
    level = (
        offset
        - offset[0]
        + (1 - 1 / count) * differences.wander(residuals, size, _WANDER_HALF_LIFE)
    )
    slope, usual = np.polyfit(speed, np.log(size), 1) if np.ptp(speed) else (0, np.log(size[0]))
    noise = float(np.exp(usual) * np.sqrt(1 - 1 / count))
    return Sensor(
        starts, signed(offset[starts]), errors, level, noise, float(np.clip(-slope, 0.05, 3))
    )


def audit(
    series: Series, timeline: Timeline, events: Sequence[Step | Fault] | None, model: Model
) -> Audit:
    """Compare a series' angle channels, a known state first. Given `events`, search for none."""
    # Readings can be compared as they stand only if each is the state, give or take an offset.
    apart = {one.name for one in model.readers(series.name) if one.equation.degree != 1}
    kinds = {n: one.kind for n, one in series.signals.items() if one.circular and n not in apart}
    names = sorted(kinds, key=lambda name: kinds[name] != "state")
    if not names:
        return Audit({}, tuple(events or ()))
    fixed = {place for place, name in enumerate(names) if kinds[name] == "state"}
    times, speed = timeline.times, log_speed(timeline)
    angles = np.array([timeline.readings[name] for name in names])
    least = max(max(map(resolution_of, angles)) / 2, 1e-3)
    if events is None:
        jumps, stretches = _search(angles, speed, least, fixed)
        events = [
            Fault(names[s.sensor], times[s.first], times[s.last], s.kind, s.probability)
            for s in stretches
        ]
    else:
        steps = (event for event in events if isinstance(event, Step) and event.channel in names)
        jumps = [
            Jump(names.index(s.channel), int(np.searchsorted(times, s.time)), s.size.mean)
            for s in steps
        ]
        jumps = [jump for jump in jumps if 0 < jump.at < len(times)]
    found: list[Step | Fault] = [event for event in events if isinstance(event, Fault)]
    if len(names) == 1:
        zero = np.zeros(1)
        alone = Sensor(np.zeros(1, int), zero, zero, np.zeros(len(times)), np.nan, 0.5)
        return Audit({names[0]: alone}, tuple(found))

    angles = np.where([faulty(name, times, found) for name in names], np.nan, angles)
    fitted = _calibrate(angles, jumps, speed, least)
    residuals, sensors = against_others(angles - fitted.offset - fitted.bend), {}
    for place, name in enumerate(names):
        own = sensors[name] = _describe(
            place, residuals[place], fitted, _starts(place, jumps), speed
        )
        sizes = signed(np.diff(own.offsets))
        found += [
            Step(name, times[at], Normal(size, _STEP_SD))
            for at, size in zip(own.starts[1:], sizes, strict=True)
        ]
    # Only differences wander, so where a known state is at hand it carries none of that.
    for place in fixed:
        shared = sensors[names[place]].level
        sensors = {name: own._replace(level=own.level - shared) for name, own in sensors.items()}
    return Audit(sensors, tuple(found))
