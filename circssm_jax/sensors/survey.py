"""`Survey`: what a record shows of its sensors, in the form that tables and engines take."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.data.series import Series
from circssm_jax.model.events import Fault, Step
from circssm_jax.model.priors import Normal
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors import calibration, frame, hindsight, robust
from circssm_jax.sensors.consensus import Consensus
from circssm_jax.sensors.levels import Levels

_SDS = 2.2  # for 95%: Student's, as a lasting error's variance is measured on about ten stretches
_STEP_SD = 0.2  # the prior that `fit` gets for the size of a step that was found
_SPLIT = np.radians(2.5)  # a drifting offset starts a new row of its table after so much change
_MOST_VALUES = 20_000_000


class Offsets(NamedTuple):
    """One sensor's stretches: the first step of each, its offset, and the 95% interval's ends."""

    starts: np.ndarray
    offsets: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class FoundStep(NamedTuple):
    """A step, its size's 95% interval were it this sensor's, and the chance that it was."""

    channel: str
    at: int
    size: float
    lower: float
    upper: float
    probability: float


def _stretches(curves: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """`firsts`, and within each stretch every step by which a curve has moved too far."""
    starts = []
    for start, end in itertools.pairwise([*firsts, curves.shape[1]]):
        while start < end:
            starts.append(start)
            far = (np.abs(curves[:, start:end] - curves[:, [start]]) > _SPLIT).any(axis=0)
            start = start + far.argmax() if far.any() else end
    return np.array(starts)


def sensor_names(series: Series, model: Model) -> tuple[list[str], float | None]:
    """The channels that read the angle itself, led by any known state; and that state's noise."""
    bent = {one.name for one in model.readers(series.name) if one.equation.degree != 1}
    own = {name: one for name, one in series.signals.items() if one.circular and name not in bent}
    states = [name for name, one in own.items() if one.kind == "state"][:1]
    angles = [name for name, one in own.items() if one.kind == "angle"]
    return states * bool(angles) + angles, own[states[0]].noise if states and angles else None


@dataclass(frozen=True, eq=False)
class Survey:
    """A smoothed account of the sensors, with its errors. `given` events were not searched for."""

    account: hindsight.Account
    errors: Levels
    given: tuple[Step | Fault, ...] | None

    @classmethod
    def of(
        cls, series: Series, timeline: Timeline, model: Model, events: Sequence[Step | Fault] | None
    ) -> "Survey | None":
        """None if no channel reads the angle itself."""
        names, reference_noise = sensor_names(series, model)
        if not names:
            return None
        known = calibration.first_guess(names, reference_noise, timeline)
        return cls(
            *hindsight.work_out(known, timeline, events), None if events is None else tuple(events)
        )

    @property
    def known(self) -> calibration.Calibration:
        """The calibration."""
        return self.account.known

    @cached_property
    def levels(self) -> dict[str, np.ndarray]:
        """Each sensor's offset at each step."""
        return dict(zip(self.known.names, self.account.levels, strict=True))

    @cached_property
    def angle(self) -> np.ndarray:
        """(step, cell): the probabilities of the angle, on a grid as fine as the sensors are."""
        noise, steps = (
            np.median(self.known.noise[~self.known.is_reference]),
            len(self.account.speed),
        )
        affordable = [
            cells for cells in (180, 360, 720) if cells == 180 or cells * steps <= _MOST_VALUES
        ]
        return self.account.angle(
            next((c for c in affordable if TAU / c < noise / 2), affordable[-1])
        )

    @cached_property
    def consensus(self) -> Consensus:
        """About the angle."""
        return self.account.consensus(self.angle)

    @cached_property
    def unsound(self) -> dict[str, np.ndarray]:
        """Which of each sensor's readings are at fault, or are wild among the others'."""
        times, known, found = self.account.timeline.times, self.known, {}
        wild = self.given is None and not known.lone
        for sensor, name in enumerate(known.names):
            bad = np.zeros(len(times), bool)
            if wild and not known.apart[sensor] and (known.reference_noise != 0 or sensor):
                bad = self.consensus.sound[sensor] < 0.5
            for fault in (one for one in self.faults if one.channel == name):
                bad[slice(*np.searchsorted(times, [fault.start - 1e-6, fault.end + 1e-6]))] = True
            found[name] = bad & np.isfinite(self.account.readings[sensor])
        return found

    def _spells(self, sensor: int) -> Iterator[Fault]:
        account, name = self.account, self.known.names[sensor]
        rows = np.flatnonzero(np.isfinite(account.readings[sensor]))
        values, failing = account.readings[sensor, rows], 1 - account.working[sensor, rows]
        for (spell,) in ndimage.find_objects(ndimage.label(failing > 0.5)[0]):
            first, last, inside = spell.start, spell.stop - 1, rows[spell]
            kind = (
                "idle"
                if 2 * account.frozen[sensor, inside].mean() > failing[spell].mean()
                else "astray"
            )
            middle = values[(first + last) // 2]
            if kind == "idle" and np.mean(values[spell] == middle) > 0.9:
                kind, (others,) = "stuck", np.nonzero(np.r_[True, values != middle, True])
                place = np.searchsorted(others, (first + last) // 2 + 1)
                if others[place] - others[place - 1] > 0.9 * len(inside):  # one run, to the row
                    first, last = others[place - 1], others[place] - 2
            if last - first >= 2:
                times = account.timeline.times[rows[[first, last]]]
                yield Fault(name, times[0], times[1], kind, float(failing[spell].mean()))

    @cached_property
    def faults(self) -> tuple[Fault, ...]:
        """Spells in which a sensor did not work. A lone wild reading is none."""
        if self.given is not None:
            return tuple(event for event in self.given if isinstance(event, Fault))
        return tuple(
            one
            for sensor in np.flatnonzero(~self.known.apart).tolist()
            for one in self._spells(sensor)
        )

    @cached_property
    def steps(self) -> list[FoundStep]:
        """In time order."""
        least, found = np.radians(tuned.SMALLEST_STEP_DEGREES) * (self.given is None), []
        for sensor in np.flatnonzero(~self.known.apart).tolist():
            for jump, sd in zip(
                self.account.jumps[sensor], self.errors.step_sds[sensor], strict=True
            ):
                if abs(jump.size) >= least:
                    ends = jump.size - _SDS * sd, jump.size + _SDS * sd
                    found.append(
                        FoundStep(
                            self.known.names[sensor], jump.at, jump.size, *ends, jump.probability
                        )
                    )
        return sorted(found, key=lambda step: step.at)

    @property
    def events(self) -> tuple[Step | Fault, ...]:
        """The steps and faults, as a model holds them."""
        if self.given is not None:
            return self.given
        times = self.account.timeline.times
        steps = (
            Step(one.channel, times[one.at], Normal(one.size, _STEP_SD), one.probability)
            for one in self.steps
        )
        apart = np.array(self.known.names)[self.known.apart].tolist()
        return (
            *self.faults,
            *(Fault(name, times[0], times[-1], "apart") for name in apart),
            *steps,
        )

    @cached_property
    def offsets(self) -> dict[str, Offsets]:
        """Each sensor's. An interval holds its whole stretch, under every likely account."""
        account, known, found = self.account, self.known, {}
        voters = ~known.apart & (known.is_reference if known.reference_noise == 0 else True)
        below, above = frame.doubt(
            account.drifts[voters],
            signed(account.levels - account.first[:, None])[voters],
            account.doubts,
        )
        for sensor, (name, level) in enumerate(self.levels.items()):
            firsts = np.array([0, *(jump.at for jump in account.jumps[sensor])])
            stretch = np.searchsorted(firsts, np.arange(len(level)), "right") - 1
            # Within a drift, the offset at any one time is known to about a cell.
            sd = np.hypot(self.errors.sds[sensor][stretch], account.drift_sds[sensor])
            passing = account.excursions[sensor]
            if voters.sum() == 2 and voters[sensor]:  # it may have been either's
                passing = 2 * passing - account.excursions[voters].sum(axis=0)
            low = level + below + np.minimum(passing, 0) - _SDS * sd
            high = level + above + np.maximum(passing, 0) + _SDS * sd
            starts = _stretches(np.array([level, low, high]), firsts)
            middle = np.add.reduceat(level, starts) / np.diff(starts, append=len(level))
            lower = np.minimum.reduceat(low, starts) - middle
            upper = np.maximum.reduceat(high, starts) - middle
            whole = upper - lower > TAU
            lower, upper, middle = (
                np.where(whole, -np.pi, lower),
                np.where(whole, np.pi, upper),
                signed(middle),
            )
            found[name] = Offsets(starts, middle, middle + lower, middle + upper)
        return found

    def noise(self, name: str) -> tuple[float, float]:
        """A sensor's noise at the usual speed, and the power of the speed by which it falls."""
        speed = self.account.speed
        log_sizes = np.log(robust.at_speed(self.known.noise[self.known.names.index(name)], speed))
        slope, usual = np.polyfit(speed, log_sizes, 1) if np.ptp(speed) else (0, log_sizes[0])
        return float(np.exp(usual)), float(np.clip(-slope, 0.05, 3))
