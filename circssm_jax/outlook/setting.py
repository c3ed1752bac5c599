"""What an outlook knows: a `Situation` at each origin, and a `Prospect` at each target.

Flows are complex: the speed over the usual one, times the direction's unit vector.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax import tuned
from circssm_jax.habits import features
from circssm_jax.habits.cycles import Cycles
from circssm_jax.habits.features import Feature, mean_of
from circssm_jax.habits.memory import Memory, held, steps_since
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook import harmonics
from circssm_jax.outlook.harmonics import Harmonics
from circssm_jax.outlook.sources import Source, newest

OWN = -1
"""The owner of a column that needs no input."""

_NEVER = 10**6


class Situation(NamedTuple):
    """What is known once each of some steps has been read."""

    values: np.ndarray  # (step, column), complex
    present: np.ndarray  # (step, source)
    gap: np.ndarray  # steps since the angle was read

    def take(self, rows: Any) -> "Situation":
        """These steps alone."""
        return Situation(*(values[rows] for values in self))


class Prospect(NamedTuple):
    """What is known ahead, at each of some steps."""

    times: np.ndarray
    harmonic: np.ndarray
    waves: np.ndarray  # (step, term): the cycles
    runs: tuple[tuple[np.ndarray, np.ndarray], ...]  # for each source that is known ahead

    def with_first_repeated(self) -> "Prospect":
        """With a row before the first, whose values are never read."""
        return jax.tree.map(lambda values: np.concatenate([values[:1], values]), self)


class Target(NamedTuple):
    """What was known of some steps at their origins. A missing value is 0."""

    harmonic: np.ndarray
    expected: np.ndarray  # the flow, from all that was known ahead
    guided: np.ndarray  # whether any of that was there
    values: np.ndarray  # (..., source), complex
    present: np.ndarray
    around: np.ndarray  # (..., 2): the guide a step before and after
    age: np.ndarray  # of the guide's run, in steps
    waves: np.ndarray


class Columns(NamedTuple):
    """Each column of a `Situation`: its source, and whether it is a vector or reads the angle."""

    owner: np.ndarray
    circular: np.ndarray
    reads_angle: np.ndarray


def flow_of(angles: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """NaN where there is no reading. Calm is 0."""
    pace = np.where(np.isnan(speed), 1, np.minimum(speed, tuned.FASTEST_FLOW))
    return np.where(speed == 0, 0, pace * np.exp(1j * angles))


def parts(vectors: np.ndarray) -> np.ndarray:
    """Each complex value along the last axis as two real ones, in single precision."""
    return np.ascontiguousarray(vectors, np.complex64).view(np.float32)


@dataclass(frozen=True, eq=False)
class Setting:
    """The inputs, and the regressions of the flow on what is known ahead.

    Attributes:
        terms: how many of the cycles' waves are read.
        longest_memory: a running mean with a longer half-life than this reads as 0.
        correction: the coefficients that take the harmonic flow to the expected one.
    """

    sources: tuple[Source, ...]
    harmonics: Harmonics
    terms: int
    longest_memory: float
    correction: np.ndarray | None = None

    @cached_property
    def ahead(self) -> list[int]:
        """The places of the sources that are known ahead, any guide first."""
        places = [place for place, one in enumerate(self.sources) if one.ahead]
        return sorted(places, key=lambda place: self.sources[place].role != "guide")

    @property
    def has_guide(self) -> bool:
        """Whether a weather model is among them."""
        return any(one.role == "guide" for one in self.sources)

    @cached_property
    def _declared(self) -> list[tuple[Feature, int, bool, bool]]:
        """Each feature with its entries in `Columns`."""
        own = [
            Feature("surprise", "surprise"),
            *(Feature(f"surprise lag {k}", "surprise", lag=k) for k in (1, 2)),
        ]
        own += [mean_of("surprise", h) for h in (2, 8, 30, 150)]
        own += [
            mean_of("surprise", h, f"cycle {way}")
            for way in ("onward", "backward")
            for h in (20, 100)
        ]
        declared = [(one, OWN, True, True) for one in own]
        declared.append((Feature("harmonic flow", "harmonic flow"), OWN, True, False))
        for place, source in enumerate(self.sources):
            declared += [(one, place, source.circular, False) for one in source.features()]
        for place in self.ahead[:1]:
            misses = [Feature("miss", "miss"), *(mean_of("miss", h) for h in (2, 8, 50))]
            declared += [(one, place, True, True) for one in misses]
            veers = (mean_of(part, h) for part in ("agreement", "veer") for h in (0.5, 4, 24))
            declared += [(one, place, False, True) for one in veers]
        return declared

    @cached_property
    def columns(self) -> Columns:
        """Those of its `Situation`."""
        return Columns(*map(np.array, zip(*(own[1:] for own in self._declared), strict=True)))

    def prospect(self, timeline: Timeline, waves: np.ndarray) -> Prospect:
        """Over a timeline, with the `waves` of its cycles."""
        runs = tuple(self.sources[place].runs(timeline) for place in self.ahead)
        return Prospect(
            timeline.times,
            self.harmonics.at(timeline),
            waves[:, : self.terms].astype(np.float32),
            runs,
        )

    def _terms(self, target: Target) -> np.ndarray:
        first = target.values[..., :1]
        vectors = [target.harmonic[..., None], target.values, first / (np.abs(first) + 0.1)]
        vectors.append(target.around.mean(axis=-1, keepdims=True))
        return np.concatenate([parts(np.concatenate(vectors, -1)), target.waves[..., :5]], -1)

    def target(
        self,
        prospect: Prospect,
        origins: np.ndarray,
        rows: np.ndarray,
        kept: np.ndarray,
        last: Any = None,
        first: Any = 0,
    ) -> Target:
        """At `rows`, from `origins` of a like shape, with the (..., source) inputs that are `kept`.

        Nothing outside the rows `first` to `last` is known.
        """

        def known(runs: tuple, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return newest(runs[0][at], runs[1][at], prospect.times[at] - prospect.times[origins])

        values, age = np.zeros((*rows.shape, len(self.ahead)), np.complex64), np.zeros(rows.shape)
        for place in reversed(range(len(self.ahead))):
            values[..., place], age = known(prospect.runs[place], rows)
        present = np.isfinite(values) & kept[..., self.ahead]
        values, around = np.where(present, values, 0), np.zeros((*rows.shape, 2), np.complex64)
        guided = present[..., 0] if self.has_guide else present.any(axis=-1)
        for side, shift in enumerate((-1, 1)[: 2 * self.has_guide]):
            beside = (rows + shift).clip(first, len(prospect.times) - 1 if last is None else last)
            own = known(prospect.runs[0], beside)[0]
            around[..., side] = guided * np.where(np.isnan(own), values[..., 0], own)
        harmonic, age = (
            prospect.harmonic[rows],
            guided * np.minimum(age, self.sources[self.ahead[0]].oldest if self.ahead else 0),
        )
        found = Target(
            harmonic, harmonic, guided, values, present, around, age, prospect.waves[rows]
        )
        if self.correction is None:
            return found
        return found._replace(expected=harmonic + guided * (self._terms(found) @ self.correction))

    def at_present(self, prospect: Prospect, alone: bool = False) -> Target:
        """Each step, as it was known when it came; if `alone`, without the steps beside it."""
        rows = np.arange(len(prospect.times))
        return self.target(
            prospect, rows, rows, np.ones(len(self.sources), bool), *[rows, rows] * alone
        )

    def recall(
        self, before: Memory, timeline: Timeline, prospect: Prospect, angles: np.ndarray
    ) -> tuple[Situation, Memory]:
        """The situation at each step of a timeline, and the memory then."""
        flow, now = flow_of(angles, timeline.speed), self.at_present(prospect, alone=True)
        signals = {"surprise": np.nan_to_num(flow - now.harmonic), "harmonic flow": now.harmonic}
        cycle = prospect.waves[:, 1] + 1j * prospect.waves[:, 2] if self.terms > 2 else 1 + 0j
        cycle = cycle / np.abs(cycle)
        signals |= {"cycle onward": cycle, "cycle backward": np.conj(cycle)}
        if self.ahead:
            turn = now.guided * np.nan_to_num(np.exp(1j * (angles - np.angle(now.expected))))
            signals |= {"agreement": turn.real, "veer": turn.imag}
            signals["miss"] = now.guided * np.nan_to_num(flow - now.expected)
        kept, present = {}, np.zeros((len(angles), len(self.sources)), bool)
        for place, source in enumerate(self.sources):
            name, values = f"input {source.name}", newest(*source.runs(timeline), 0.0)[0]
            last, unseen = before.get(name, (0, _NEVER))
            signals[name] = held(values, last if source.circular else np.real(last))[1:]
            gaps = steps_since(np.isfinite(values), int(np.real(unseen)))[1:]
            present[:, place], kept[name] = (
                gaps <= source.patience,
                np.array([signals[name][-1], gaps[-1]]),
            )
        declared = [own[0] for own in self._declared]
        evaluated, after = features.evaluate(declared, signals, before)
        gap = steps_since(np.isfinite(angles), int(before.get("steps unseen", [_NEVER])[0]))[1:]
        values = np.column_stack([*evaluated.values()]).astype(np.complex64)
        values *= [one.half_life <= self.longest_memory for one in declared]
        # What reads the angle stands as it was at the last reading.
        earlier = np.vstack([before.get("situation values", 0 * values[:1]), values])
        earlier = earlier[(np.arange(len(values)) + 1 - gap).clip(0)]
        found = Situation(np.where(self.columns.reads_angle, earlier, values), present, gap)
        last_row = {f"situation {name}": own[-1:].copy() for name, own in found._asdict().items()}
        return found, after | kept | last_row


def last_situation(memory: Memory) -> Situation:
    """That of the last step that `Setting.recall` saw."""
    return Situation(*(memory[f"situation {name}"] for name in Situation._fields))


def fit(
    sources: tuple[Source, ...],
    timeline: Timeline,
    waves: np.ndarray,
    flow: np.ndarray,
    cycles: Cycles,
    steps: int,
) -> tuple[Setting, Prospect]:
    """From the flows that are not NaN; and a prospect to learn from, whose harmonics are held out.

    `waves` may go on to those of a year that `cycles` lacks. The running means are those whose
    effect can be learned from so many `steps`.
    """
    terms = cycles.waves(cycles.phases(timeline.times[:1], timeline.stamps[:1]), 1).shape[1]
    lines, unseen = harmonics.fit(timeline, flow, cycles)
    setting = Setting(sources, lines, terms, steps / tuned.HALF_LIVES_TO_LEARN)
    prospect = setting.prospect(timeline, waves)._replace(harmonic=unseen)
    if not setting.ahead:
        return setting, prospect
    now = setting.at_present(prospect)
    rows = now.guided & np.isfinite(flow)
    design = setting._terms(now)[rows].astype(float)
    gram = design.T @ design + tuned.CORRECTION_RIDGE * np.eye(design.shape[1])
    correction = scipy.linalg.solve(gram, design.T @ (flow - now.harmonic)[rows], assume_a="pos")
    return replace(setting, correction=correction), prospect
