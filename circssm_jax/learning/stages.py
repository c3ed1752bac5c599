"""From a model and a series to a `GridModel`: its size, and the stages in which it is learned."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.summaries import distance
from circssm_jax.filtering import hmm
from circssm_jax.filtering.passes import Grid
from circssm_jax.habits import cycles, features, network
from circssm_jax.habits.cycles import Cycles
from circssm_jax.learning import curves, decoding, dynamics, outlooks
from circssm_jax.learning.lessons import Lesson
from circssm_jax.learning.optimiser import Outcome
from circssm_jax.learning.pool import Course
from circssm_jax.model.channels import Readings
from circssm_jax.model.problem import rough_states
from circssm_jax.model.regression import lay_regression
from circssm_jax.model.scales import NOISE, TAILS
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.tracker import coefficients
from circssm_jax.tracker.emissions import Observations
from circssm_jax.tracker.grid_model import FilterInputs, GridModel, consensus
from circssm_jax.tracker.smoothing import exact_states
from circssm_jax.tuned import CELLS

_LARGEST_PARALLEL = 144  # composing steps costs the cube of the cells
_FITTED_TOGETHER = 3


class Learned(NamedTuple):
    """A filter, how its optimisation went, and its twin that saw only the early lesson."""

    trained: GridModel
    iterations: int
    converged: bool
    blind: GridModel | None


class _Pupil(NamedTuple):
    """A model on its way through training, with its lesson laid out.

    Attributes:
        angles: the state that the readings suggest.
        by_speed: whether each channel's noise depends on the speed.
    """

    trained: GridModel
    timeline: Timeline
    inputs: FilterInputs
    angles: np.ndarray
    by_speed: list[bool]

    @property
    def anchors(self) -> list[int]:
        """The slots of the channels that show the angle directly."""
        return [slot for slot, one in enumerate(self.inputs.channels) if one.form.follows]


def _cells_for_steps(angles: np.ndarray, rounding: float) -> int:
    """The coarsest grid that shows the smallest common changes between readings."""
    turns = distance(angles[1:], angles[:-1])
    turns = turns[np.isfinite(turns)]
    for cells in CELLS if len(turns) else ():
        half = np.pi / cells
        within, core = np.mean(turns < half), np.mean(turns < half / 4)
        spiked = rounding < half / 4 and core > max(tuned.SPIKE[0] * within, tuned.SPIKE[1])
        if rounding >= 2 * half or not (within > tuned.CROWDED_CELL or spiked):
            return cells
    return CELLS[-1 if len(turns) else 0]


def _cells_for_noise(narrowest: float) -> int:
    return next((cells for cells in CELLS if TAU / cells <= narrowest), CELLS[-1])


def _narrowest(regression: Any) -> float:
    """About the sd of a regression's narrowest noise component, under its priors."""
    noise, tails = np.exp(regression.scale_prior.centre[[NOISE, TAILS]])
    return float(noise / (1 + tails * regression.form.heavy))


def _consensus(timeline: Timeline, angles: np.ndarray) -> Observations:
    """What all the angle channels say together, as one sensor's readings."""
    equation = Model.station().observation
    assert equation is not None
    regression = lay_regression(dataclasses.replace(equation, speed_power=0), timeline, 0, "angle")
    observed: Any = np.isfinite(angles)
    readings = Readings(coefficients.interchangeable(regression), np.nan_to_num(angles), observed)
    return Observations(readings, np.zeros(len(angles)))  # type: ignore[arg-type]


def _learn_equation(
    pupils: list[_Pupil], rng: np.random.Generator, report: Callable
) -> tuple[list[GridModel], list[Outcome]]:
    (trained, _, inputs, _, by_speed), parts = pupils[-1], [one.inputs for one in pupils]
    regressions = [inputs.evolution, *(one.readings.regression for one in inputs.channels)]
    if any(by_speed) or any(r.beta_sd.any() or any(r.form.learned) for r in regressions):
        # A step with a pull costs the square of the cells, and a wide one needs few.
        wide = min(_narrowest(regression) for regression in regressions) >= tuned.WIDE_NOISE
        coarse = replace(trained, grid=Grid(CELLS[0] // 2)) if wide else trained
        outcomes = dynamics.learn_equation(coarse, parts, by_speed, rng, report)
    else:
        first, *rest = (coefficients.blank(regression) for regression in regressions)
        outcomes = [Outcome({"evolution": first, "channels": rest}, 0, True)] * len(pupils)
    return [
        replace(one.trained, coefficients=dynamics.settled(outcome.values, one.inputs, by_speed))
        for one, outcome in zip(pupils, outcomes, strict=True)
    ], outcomes


def _with_members(pupil: _Pupil, outcomes: list[Outcome]) -> GridModel:
    values = jax.tree.map(lambda *own: np.stack(own), *(one.values for one in outcomes))
    members, noise = values["habits"], values["evolution"].log_scales[:, NOISE]
    # The networks share one usual step, so each takes up the difference from its own.
    more = (noise - noise.mean())[:, None] * pupil.inputs.evolution.form.learned[NOISE]
    for name in ("bias", "bias_long_after"):
        members[name][:, network.LOG_WIDTHS] += more
    mean = jax.tree.map(lambda own: own.mean(axis=0), values)
    shared = dynamics.settled(mean, pupil.inputs, pupil.by_speed)
    return replace(pupil.trained, members=members, coefficients=shared)


def _learn_habits(
    pupils: list[_Pupil], rng: np.random.Generator, report: Callable
) -> tuple[list[GridModel], list[Outcome]]:
    """The first pupil's network is also one of the last's, which saves training another."""
    whole = pupils[-1]
    count = tuned.by_size(tuned.MEMBERS, len(whole.inputs))
    parts = [pupils[0].inputs] + [whole.inputs] * (count - 1)
    outcomes = dynamics.learn_habits(whole.trained, parts, whole.by_speed, rng, report)
    blind = [_with_members(one, outcomes[:1] * count) for one in pupils[:-1]]
    return [*blind, _with_members(whole, outcomes)], outcomes


def _pupil(lesson: Lesson, span: Timeline, like: GridModel | None) -> _Pupil:
    """With the habits' cycles, standards and grid chosen from this lesson, or taken from `like`."""
    model, timeline = lesson.model, lesson.seen
    blank = Grid(CELLS[0]), Cycles(False, False, ()), lesson.series.timezone
    trained = GridModel(model, lesson.rounding, *blank)
    channels = tuple(one.readings for one in trained.observations(timeline))
    angles, has_speed = rough_states(channels), bool(np.isfinite(span.speed).any())
    by_speed = [has_speed and channel.equation.speed_power > 0 for channel in model.readers()]
    if model.habits and like:
        trained = replace(like, model=model, rounding=lesson.rounding)
    elif model.habits:
        roundings = (float(r.rounding) for r, _, _ in channels if r.form.follows)
        turns = np.abs(np.diff(np.exp(1j * angles)))
        turn = max(np.nansum(turns) + 0.3, 0) / (np.isfinite(turns).sum() + 1)
        chosen = cycles.choose(span, angles, model.habits.periods)
        trained = replace(
            trained,
            grid=Grid(_cells_for_steps(angles, max(roundings, default=0))),
            cycles=chosen,
            features=tuple(features.table(chosen)),
            standards={"usual_turn": np.array([max(turn, 1e-3)])},
        )
    inputs, _ = trained.lay(timeline, {})
    if inputs.past is None:
        regressions = [inputs.evolution] + [channels[0].regression] * (len(channels) == 1)
        cells = _cells_for_noise(min(map(_narrowest, regressions)))
        most = 360 if model.evolution.is_random_walk else 144  # others need matrices
        trained = replace(trained, grid=Grid(min(cells, most)))
    elif not like:
        informed = inputs.past.features[inputs.past.age == 0].astype(float)
        informed = informed if len(informed) else inputs.past.features
        scale = {"mean": informed.mean(axis=0), "sd": informed.std(axis=0) + 0.02}
        scale = {name: values.astype(np.float32) for name, values in scale.items()}
        trained = replace(trained, standards={**trained.standards, **scale})
    return _Pupil(trained, timeline, inputs, angles, by_speed)


def _as_one_sensor(pupil: _Pupil) -> _Pupil:
    return pupil._replace(
        trained=replace(pupil.trained, grid=Grid(min(pupil.trained.grid.cells, 144))),
        inputs=replace(pupil.inputs, channels=(_consensus(pupil.timeline, pupil.angles),)),
        by_speed=[False],
    )


def _without(pupil: _Pupil, held: np.ndarray) -> _Pupil:
    """With the readings at these steps kept from the loss, though they stay in the features."""
    channels = tuple(
        one._replace(readings=one.readings._replace(observed=one.readings.observed & ~held))
        for one in pupil.inputs.channels
    )
    past = pupil.inputs.past
    past = past and past._replace(
        age=np.where(np.append(False, held), tuned.TRAINED_AGES, past.age)
    )
    return pupil._replace(inputs=replace(pupil.inputs, channels=channels, past=past))


def train(
    whole: Lesson,
    early: Lesson | None,
    horizon: int,
    parallel: bool,
    rng: np.random.Generator,
    report: Callable[[float], Any],
) -> Learned:
    """Learn the steps from the angles read, then each channel's curve, and then the outlook."""
    pupils = [_pupil(early, whole.timeline, None)] if early else []
    pupils.append(_pupil(whole, whole.timeline, pupils[0].trained if early else None))
    direct = len(pupils[-1].by_speed) == 1 or not pupils[-1].anchors
    if direct and pupils[0].by_speed != pupils[-1].by_speed:  # a channel began after the cut
        del pupils[0]
    learn = _learn_habits if whole.model.habits else _learn_equation
    angles = consensus(pupils[0].inputs.channels)
    has_outlook = bool(
        whole.model.habits
        and pupils[1:]
        and np.isfinite(angles).sum() >= tuned.LEAST_OUTLOOK_READINGS
    )
    share, taught = 0.5 if has_outlook else 1, pupils if direct else [*map(_as_one_sensor, pupils)]
    if has_outlook:
        taught = [_without(taught[0], outlooks.held_blocks(len(angles))), taught[1]]
    models, outcomes = learn(taught, rng, lambda done: report(share * done))
    for place, own in enumerate([] if direct else rng.spawn(len(pupils))):
        models[place], more = _learn_channels(pupils[place]._replace(trained=models[place]), own)
        outcomes = outcomes + more
    if has_outlook:
        followed = cycles.followed_over(models[0].cycles, whole.timeline.stamps)
        first, second = (
            Course(model, one.timeline, one.inputs, followed)
            for model, one in zip(models, pupils, strict=True)
        )
        *learned, more = outlooks.learn(
            first, second, horizon, rng, lambda done: report(0.5 + done / 2)
        )
        models = [replace(model, outlook=own) for model, own in zip(models, learned, strict=True)]
        outcomes = outcomes + more
    *blind, trained = models
    cells = trained.grid.cells
    return Learned(
        replace(trained, grid=Grid(cells, parallel and cells <= _LARGEST_PARALLEL)),
        max(one.iterations for one in outcomes),
        all(one.converged for one in outcomes),
        blind[0] if blind else None,
    )


def _groups(anchors: list[int], states: list[int]) -> list[list[int]]:
    """Sets of few sensors to be fitted together, so that no program grows with their number.

    Each has the first and any known state, which fix the frame, and all are of one size.
    """
    frame = sorted({anchors[0], *states})
    rest = [slot for slot in anchors if slot not in frame]
    starts = range(0, max(len(rest), 1), _FITTED_TOGETHER)
    return [frame + rest[: start + _FITTED_TOGETHER][-_FITTED_TOGETHER:] for start in starts]


def _learn_channels(pupil: _Pupil, rng: np.random.Generator) -> tuple[GridModel, list[Outcome]]:
    (trained, _, inputs, angles, by_speed), anchors = pupil, pupil.anchors
    others = [slot for slot in range(len(inputs.channels)) if slot not in anchors]
    regressions = [channel.readings.regression for channel in inputs.channels]
    every = [coefficients.from_standard(coefficients.blank(one), one, 0) for one in regressions]
    cells, outcomes, exact = max(trained.grid.cells, 144), [], exact_states(inputs)
    seen = np.array([inputs.channels[slot].readings.observed for slot in anchors])
    vanes = [slot for slot in anchors if regressions[slot].form.kind == "angle"]

    def learn(groups: list[list[int]], nodes: curves.Nodes) -> None:
        learned, more = curves.learn_curves(groups, inputs, nodes, by_speed, cells, rng)
        every[:] = [learned.get(slot, old) for slot, old in enumerate(every)]
        outcomes.extend(more)

    if len(anchors) == 1:
        if vanes and regressions[vanes[0]].form.learned[NOISE]:  # the consensus was this one vane
            every[vanes[0]].log_scales[NOISE] = trained.coefficients[0].log_scales[NOISE]
    elif (compared := seen.sum(axis=0) > 1).any():
        finest = min(_narrowest(regressions[slot]) for slot in vanes or anchors)
        cells = max(cells, _cells_for_noise(finest))
        if not trained.model.habits and not trained.model.evolution.is_random_walk:
            cells = min(cells, 360)
        nodes = curves.nodes_about(angles, np.flatnonzero(compared), max(finest, np.pi / cells))
        voters = [slot for slot, own in zip(anchors, seen, strict=True) if own.any()]
        learn(_groups(voters, [slot for slot in voters if slot not in vanes]), nodes)
    trained = replace(trained, grid=Grid(cells), coefficients=(*every, trained.coefficients[-1]))
    if not others:
        return trained, outcomes

    anchored = replace(
        trained, coefficients=(*(every[slot] for slot in anchors), trained.coefficients[-1])
    )
    placed = hmm.smoothed(
        anchored.chain(replace(inputs, channels=tuple(inputs.channels[slot] for slot in anchors)))
    )
    nodes = curves.nodes_from(placed, exact)
    learn([[slot] for slot in others], nodes)
    trained = replace(trained, coefficients=(*every, trained.coefficients[-1]))
    unwrapped = [slot for slot in others if not regressions[slot].form.wrapped]
    if any(regressions[slot].beta_sd.any() for slot in unwrapped):
        loadings = decoding.common_factors(trained, inputs, nodes)
        trained = replace(trained, shared=trained.shared._replace(loadings=loadings))
        if trained.model.habits or trained.model.evolution.is_random_walk:
            finer = _cells_for_noise(decoding.width(trained, inputs, nodes) / 2)
            trained = replace(trained, grid=Grid(max(cells, finer)))
        trained = replace(
            trained,
            shared=decoding.calibrate(trained, inputs, nodes, unwrapped, by_speed, rng),
        )
    return trained, outcomes
