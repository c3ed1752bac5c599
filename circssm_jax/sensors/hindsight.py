"""Smoothing the sensors' model over a whole record, and learning its calibration meanwhile.

The forward pass gives a first account. Then each round smooths the angle, smooths each sensor in
turn against the others, settles who moved, and fits the calibration again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from circssm_jax import tuned
from circssm_jax.circular.angles import signed
from circssm_jax.model.channels import faulty, steps_of
from circssm_jax.model.events import Fault, Step
from circssm_jax.model.priors import Normal
from circssm_jax.model.regression import log_speed
from circssm_jax.model.timeline import Timeline
from circssm_jax.running.hardware import cores, on_cores
from circssm_jax.sensors import (
    angle_walk,
    calibration,
    frame,
    one_sensor,
    robust,
    stillness,
    watching,
)
from circssm_jax.sensors.calibration import Calibration, on_grid
from circssm_jax.sensors.consensus import Consensus
from circssm_jax.sensors.excursions import without_excursions
from circssm_jax.sensors.hidden_state import FROZEN, WORKING
from circssm_jax.sensors.levels import Levels, adjust_levels
from circssm_jax.sensors.one_sensor import Jump, Testimony

_ROUNDS = 3
_ROUGH_CELLS = 72
_BLOCK_HOURS, _LONGEST_BLOCK = 1.0, 12
_REHEARSED = 4  # times the rows of a rehearsal; a shorter forward pass ends before it does
_MANY = 6  # among more sensors than this, one barely sways the others, so several go at once
_STUDENT_LOSS = (tuned.NOISE_FREEDOM + 3) / (tuned.NOISE_FREEDOM + 1)  # over a normal's variance


class Account:
    """Each sensor's offsets and health over a timeline, as they stand.

    Attributes:
        known: the calibration.
        block: how many rows make one step of an offset's smoother.
        first, jumps, drifts: the parts of each sensor's offset.
        working, frozen: (sensor, step): the probability of each.
        drift_sds: likewise, the error that drift leaves in an offset.
        excursions: likewise, what `drop_excursions` took out of it.
        doubts: those that `frame.settle_jumps` left.
    """

    def __init__(self, known: Calibration, timeline: Timeline) -> None:
        self.known, self.timeline, self.speed = known, timeline, log_speed(timeline)
        self.readings = known.readings(timeline)
        count, steps = self.readings.shape
        self.stillness = stillness.evidence(
            self.readings, known.changes, stillness.Recent.blank(count)
        )[:2]
        self.block = int(np.clip(round(_BLOCK_HOURS / known.hours), 1, _LONGEST_BLOCK))
        self.first, self.drifts = np.zeros(count), np.zeros((count, steps))
        self.jumps: list[list[Jump]] = [[] for _ in known.names]
        self.priors: dict[tuple[int, int], Normal] = {}
        self.drift_sds, self.excursions, self.frozen = np.zeros((3, count, steps), np.float32)
        self.working = np.ones((count, steps))
        self.doubts: list[tuple[int, float, float]] = []

    def level(self, sensor: int) -> np.ndarray:
        """A sensor's offset at each step."""
        level = self.first[sensor] + self.drifts[sensor]
        for jump in self.jumps[sensor]:
            level[jump.at :] += jump.size
        return level

    @property
    def levels(self) -> np.ndarray:
        """(sensor, step): all of them."""
        return np.array([self.level(sensor) for sensor in range(len(self.first))])

    def angle(self, cells: int) -> np.ndarray:
        """(step, cell): the probabilities of the angle."""
        known = self.known
        sizes = on_grid(robust.at_speed(known.noise, self.speed), cells)
        corrected, voting = known.straightened(self.readings - self.levels), ~known.apart[:, None]
        wander = on_grid(known.wander_at(self.timeline), cells)
        return angle_walk.smoothed(corrected, sizes, self.working * voting, wander, cells)

    def consensus(self, angle: np.ndarray | None = None) -> Consensus:
        """About the peaks of `angle`, or else of the angle smoothed afresh."""
        return self.about(*angle_walk.peaks(self.angle(_ROUGH_CELLS) if angle is None else angle))

    def about(self, angle: np.ndarray, variance: np.ndarray) -> Consensus:
        """The consensus about a rough angle."""
        known = self.known
        together = Consensus(
            angle, variance, robust.at_speed(known.noise, self.speed), ~known.apart
        )
        for sensor, corrected in enumerate(known.straightened(self.readings - self.levels)):
            together.put(sensor, corrected, self.working[sensor])
        return together

    def take_given(self, events: Sequence[Step | Fault]) -> None:
        """Start from these steps and faults, and from offsets that make the sensors agree."""
        times = self.timeline.times
        for sensor, name in enumerate(self.known.names):
            self.working[sensor] = ~faulty(name, times, events)
            for step in steps_of(name, events):
                if 0 < (at := int(np.searchsorted(times, step.time - 1e-6))) < len(times):
                    self.jumps[sensor].append(
                        Jump(at, step.size.mean, np.array([at]), np.ones(1), step.probability)
                    )
                    if 1 - step.probability >= tuned.LEAST_DOUBT:
                        self.doubts.append((at, min(-step.size.mean, 0), max(-step.size.mean, 0)))
                    self.priors[sensor, at] = step.size
        corrected = np.where(self.working > 0, self.readings - self.levels, np.nan)
        for sensor in range(1, len(corrected)):
            earlier = robust.centre(
                corrected[:sensor][-_MANY:] - self.first[:sensor, None][-_MANY:], 0
            )
            self.first[sensor] = np.nan_to_num(robust.centre(corrected[sensor] - earlier))

    def watch(self) -> None:
        """Start from the forward pass. Its offsets count as drift until the first round."""
        self.take_given(())
        start = watching.begin(self.known, np.arange(len(self.first)) == 0, _ROUGH_CELLS)
        verdicts = watching.advance(self.known, start, self.timeline, self.levels)[1]
        self.drifts, self.working = verdicts.offsets, 1 - verdicts.astray - verdicts.frozen
        # That pass sees ice some rows late, and those rows would bear false witness.
        for sensor in np.flatnonzero(verdicts.frozen.max(axis=1) > 0.5).tolist():
            nothing = np.zeros(len(self.speed))
            alone = Testimony(
                nothing, nothing + 1, nothing, *(own[sensor] for own in self.stillness)
            )
            frozen = one_sensor.health(alone, self.known.rates_of(sensor), 0.0)[:, FROZEN]
            spells = ndimage.label(frozen > 0.02)[0]
            confirmed = np.isin(spells, spells[verdicts.frozen[sensor] > 0.5])
            self.working[sensor] *= 1 - frozen * confirmed

    def rehearse(self) -> None:
        """Smooth a long record's first rows, so that a spare core compiles what the rounds need."""
        rows = one_sensor.BLOCKS * self.block + 1
        if cores() > 1 and len(self.timeline) > _REHEARSED * rows:
            early = Account(self.known, self.timeline.part(0, rows))
            early.smooth_sensors(early.consensus())

    def smooth_sensors(self, together: Consensus | None) -> None:
        """Each in turn, against the others; a lone one against nothing."""
        known, count, block = self.known, len(self.first), self.block
        odds, still = self.stillness

        def straightened(sensor: int) -> np.ndarray:
            corrected = self.readings[sensor] - self.level(sensor)
            return corrected - known.bend(sensor, corrected)

        def smooth(sensor: int) -> None:
            nothing = np.zeros(len(self.speed))
            others, variance, witnessed = together.without(sensor) if together else (nothing,) * 3
            level = self.level(sensor)
            usual = robust.centre(level[:: len(level) // 500 + 1])  # so that it lies mid-cell
            residuals = signed(straightened(sensor) + level - usual - others)
            size = np.sqrt(robust.at_speed(known.noise[sensor], self.speed) ** 2 + variance)
            seen = Testimony(
                np.nan_to_num(residuals),
                on_grid(size, known.cells),
                witnessed * np.isfinite(residuals),
                odds[sensor],
                still[sensor],
            )
            tempering = known.tempering[sensor]
            self.jumps[sensor], self.drifts[sensor] = [], 0
            if seen.witnessed.max() > 0.5:
                rates = known.rates_of(sensor, block)
                history = one_sensor.smooth(seen, rates, tempering, known.cells, block)
                first, self.drifts[sensor], self.jumps[sensor] = one_sensor.stretches(seen, history)
                self.first[sensor], self.drift_sds[sensor] = usual + first, history.sd
            seen = seen._replace(residuals=signed(seen.residuals + usual - self.level(sensor)))
            health = one_sensor.health(seen, known.rates_of(sensor), tempering)
            self.working[sensor], self.frozen[sensor] = health[:, WORKING], health[:, FROZEN]

        at_once = cores() if count > _MANY else 1
        for last in range(count, 0, -at_once):  # the frame goes last, and so moves least
            group = list(range(max(last - at_once, 0), last))
            on_cores(smooth, group) if len(group) > 1 else smooth(group[0])
            for sensor in group if together else ():
                together.put(sensor, straightened(sensor), self.working[sensor])  # type: ignore[union-attr]

    def drop_excursions(self) -> None:
        """Leave them in the readings, and keep them for the intervals."""
        for sensor, jumps in enumerate(self.jumps):
            level = self.level(sensor)
            self.drifts[sensor], self.jumps[sensor] = without_excursions(
                self.drifts[sensor], jumps, self.known.hours
            )
            self.excursions[sensor] = level - self.level(sensor)

    def settle(self, together: Consensus) -> Consensus:
        """Decide who moved, and put the frame at the first sensor's start."""
        known, sound, before = self.known, together.sound > 0.5, self.levels
        spans = np.column_stack(
            [sound.argmax(axis=1), sound.shape[1] - 1 - sound[:, ::-1].argmax(axis=1)]
        )
        read, wander = (
            np.flatnonzero(sound[~known.apart].any(axis=0)),
            known.wander_at(self.timeline),
        )

        def continuity(jump: Jump, shifts: np.ndarray) -> np.ndarray:
            place = np.searchsorted(read, jump.rows)
            before, after = read[np.maximum(place - 1, 0)], read[np.minimum(place, len(read) - 1)]
            turn = signed(together.angle[after] - together.angle[before])
            size = wander[jump.rows] * np.sqrt(np.maximum(after - before, 1))
            shifted = angle_walk.step_density(signed(turn - shifts[:, None]), size)
            return np.asarray(shifted / angle_walk.step_density(turn, size)) @ jump.chances

        voters, referred = ~known.apart & sound.any(axis=1), known.reference_noise is not None
        voters[0] = True
        self.jumps, self.doubts = frame.settle_jumps(
            self.jumps, voters, spans, referred, known.hours, continuity
        )
        self.drifts = frame.settle_drifts(self.drifts, voters, referred)
        self.first = self.first - self.first[0]
        shift = robust.centre((self.levels - before)[voters], 0)
        return self.about(together.angle - shift, together.variance)

    def recalibrate(self, together: Consensus) -> None:
        """Fit the calibration again, and see which columns read another angle."""
        known = calibration.refit(self.known, self.readings, together.comparison(), self.speed)
        first = int(known.reference_noise is not None)
        corrected = np.where(self.working > 0.5, self.readings - self.levels, np.nan)
        bound = max(np.radians(tuned.APART_DEGREES), np.median(known.wander_at(self.timeline)))
        lasting = [calibration.lasting_difference(corrected[first], own) for own in corrected]
        self.known = replace(
            known,
            apart=known.apart | ((np.array(lasting) > bound) & ~known.is_reference),
        )

    def adjust(self, together: Consensus) -> Levels:
        """Fit the offsets of all stretches together, each worth what its lasting errors allow."""
        seen, count = together.comparison(), len(self.speed)
        starts = [np.array([0, *(jump.at for jump in own)]) for own in self.jumps]
        precisions = (
            together.sound * robust.weights(together.misses, together.sizes) / _STUDENT_LOSS
        )
        for sensor, residuals in enumerate(seen.residuals):
            size = np.sqrt(together.sizes[sensor] ** 2 + seen.variances[sensor])
            pulls = robust.pull(residuals, size)
            for begin, end in zip(starts[sensor], [*starts[sensor][1:], count], strict=True):
                length = int(np.isfinite(residuals[begin:end]).sum())
                precisions[sensor, begin:end] /= robust.persistence(pulls, length)
        priors = [
            [(p := self.priors.get((s, one.at))) and Normal(p.mean - one.size, p.sd) for one in own]
            for s, own in enumerate(self.jumps)
        ]
        found = adjust_levels(np.nan_to_num(together.misses), precisions, starts, priors)
        for sensor, changes in enumerate(found.changes):
            self.first[sensor] += changes[0]
            pairs = zip(self.jumps[sensor], np.diff(changes), strict=True)
            self.jumps[sensor] = [
                one._replace(size=float(signed(one.size + more))) for one, more in pairs
            ]
        return found


def work_out(
    known: Calibration, timeline: Timeline, events: Sequence[Step | Fault] | None
) -> tuple[Account, Levels]:
    """The account of a record, and its offsets' errors. Given `events`, no others are sought."""
    account = Account(known, timeline)
    if events is not None:
        account.take_given(events)
    if known.lone:
        if events is None:
            account.smooth_sensors(None)
        flat = np.ones((len(timeline), 3))
        return account, account.adjust(account.consensus(flat))
    if events is None:
        on_cores(lambda job: job(), (account.watch, account.rehearse))
    together = account.consensus()
    for left in range(_ROUNDS, 0, -1):
        account.recalibrate(together)
        if events is None:
            account.smooth_sensors(account.about(together.angle, together.variance))
            if left == 1:
                account.drop_excursions()
            together = account.settle(account.consensus())
        else:
            together = account.consensus()
        errors = account.adjust(together)
    return account, errors
