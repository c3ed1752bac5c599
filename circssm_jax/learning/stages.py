"""From a model and a series to a `GridModel`: its size, and the stages in which it is learned."""

import dataclasses
from collections.abc import Callable, Mapping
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
from circssm_jax.learning import curves, decoding, dynamics
from circssm_jax.learning.optimiser import Outcome
from circssm_jax.model.channels import Readings
from circssm_jax.model.problem import rough_states
from circssm_jax.model.regression import lay_regression
from circssm_jax.model.scales import NOISE, TAILS
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.tracker import coefficients
from circssm_jax.tracker.coefficients import Coefficients
from circssm_jax.tracker.emissions import Observations
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.smoothing import exact_states
from circssm_jax.tuned import CELLS

_LARGEST_PARALLEL = 144  # composing steps costs the cube of the cells


class Learned(NamedTuple):
    """A filter, how its optimisation went, and a version that never saw the steps from `cut` on."""

    trained: GridModel
    iterations: int
    converged: bool
    blind: GridModel | None
    cut: int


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


def _learn_dynamics(
    trained: GridModel,
    inputs: FilterInputs,
    by_speed: list[bool],
    cut: int,
    rng: np.random.Generator,
    report: Callable,
) -> tuple[GridModel, GridModel | None, list[Outcome]]:
    """The model with its channels' and evolution's coefficients; and its twin before `cut`."""

    def settled(values: dict) -> tuple[Coefficients, ...]:
        return dynamics.settled(values, inputs, by_speed)

    if trained.model.habits is None:
        regressions = [inputs.evolution, *(one.readings.regression for one in inputs.channels)]
        if not (any(by_speed) or any(r.beta_sd.any() or any(r.form.learned) for r in regressions)):
            blank = [coefficients.blank(regression) for regression in regressions]
            trained = replace(
                trained, coefficients=settled({"evolution": blank[0], "channels": blank[1:]})
            )
            return trained, trained, []
        parts = [inputs] + [inputs.take(np.arange(cut))] * (cut < len(inputs))
        # A step with a pull costs the square of the cells, and a wide one needs few.
        wide = min(_narrowest(regression) for regression in regressions) >= tuned.WIDE_NOISE
        coarse = replace(trained, grid=Grid(CELLS[0] // 2)) if wide else trained
        outcomes = dynamics.learn_equation(coarse, parts, by_speed, rng, report)
        whole, *blind = (replace(trained, coefficients=settled(one.values)) for one in outcomes)
        return whole, blind[0] if blind else None, outcomes
    stops = [cut] + [len(inputs)] * (tuned.by_size(tuned.MEMBERS, len(inputs)) - 1)
    outcomes = dynamics.learn_habits(trained, inputs, by_speed, stops, rng, report)
    values = jax.tree.map(lambda *own: np.stack(own), *(one.values for one in outcomes))
    members, noise = values["habits"], values["evolution"].log_scales[:, NOISE]
    # The networks share one usual step, so each takes up the difference from its own.
    for name in ("bias", "bias_long_after"):
        members[name][:, network.LOG_WIDTHS] += (noise - noise.mean())[
            :, None
        ] * inputs.evolution.form.learned[NOISE]
    shared = settled(jax.tree.map(lambda own: own.mean(axis=0), values))
    trained = replace(trained, members=members, coefficients=shared)
    own = (*settled(outcomes[0].values)[:-1], shared[-1])
    return (
        trained,
        replace(trained, members=trained.member(0), coefficients=own)
        if cut < len(inputs)
        else None,
        outcomes,
    )


def train(
    model: Model,
    timeline: Timeline,
    rounding: float,
    levels: Mapping[str, np.ndarray],
    timezone: str | None,
    parallel: bool,
    rng: np.random.Generator,
    report: Callable[[float], Any],
) -> Learned:
    """Learn the steps from the angles read, then each channel's curve, then what they share."""
    trained = GridModel(model, rounding, Grid(CELLS[0]), Cycles(False, False, ()), timezone)
    channels = trained.observations(timeline, levels)
    forms = [channel.readings.regression.form for channel in channels]
    anchors = [slot for slot, form in enumerate(forms) if form.follows]
    others = [slot for slot in range(len(forms)) if slot not in anchors]
    has_speed = bool(np.isfinite(timeline.speed).any())
    by_speed = [has_speed and channel.equation.speed_power > 0 for channel in model.readers()]
    angles = rough_states(tuple(channel.readings for channel in channels))
    coarsest = max(
        (float(channels[slot].readings.regression.rounding) for slot in anchors), default=0
    )
    cells = _cells_for_steps(angles, coarsest)
    if model.habits:
        turns = np.abs(np.diff(np.exp(1j * angles)))
        turn = max(np.nansum(turns) + 0.3, 0) / (np.isfinite(turns).sum() + 1)
        standards = {"usual_turn": np.array([max(turn, 1e-3)])}
        chosen = cycles.choose(timeline, angles, model.habits.periods)
        declared = tuple(features.table(chosen))
        trained = replace(trained, cycles=chosen, features=declared, standards=standards)
    inputs, _ = trained.lay(timeline, levels, {})
    if inputs.past is not None:
        informed = inputs.past.features[inputs.past.age == 0].astype(float)
        informed = informed if len(informed) else inputs.past.features
        scale = {"mean": informed.mean(axis=0), "sd": informed.std(axis=0) + 0.02}
        trained = replace(
            trained, standards=standards | {k: v.astype(np.float32) for k, v in scale.items()}
        )
    else:
        regressions = [inputs.evolution] + [channels[0].readings.regression] * (len(channels) == 1)
        cells = _cells_for_noise(min(map(_narrowest, regressions)))
        cells = min(cells, 360 if model.evolution.is_random_walk else 144)  # others need matrices

    known = np.flatnonzero(np.isfinite(angles) if anchors else channels[0].readings.observed)
    held = min(int(tuned.HELD_OUT_SHARE * len(known)), tuned.HELD_OUT_READINGS[1])
    cut = (
        int(known[-held])
        if held >= tuned.HELD_OUT_READINGS[0] and forms[0].kind == "angle"
        else len(timeline)
    )
    direct = len(channels) == 1 or not anchors
    source = inputs if direct else replace(inputs, channels=(_consensus(timeline, angles),))
    trained = replace(trained, grid=Grid(cells if direct else min(cells, 144)))
    trained, blind, outcomes = _learn_dynamics(
        trained, source, by_speed if direct else [False], cut, rng, report
    )
    if not direct:
        trained, more = _learn_channels(trained, inputs, angles, anchors, others, by_speed, rng)
        outcomes += more
        if blind:
            blind = replace(
                trained,
                members=blind.members,
                coefficients=(*trained.coefficients[:-1], blind.coefficients[-1]),
            )
    trained = replace(
        trained, grid=Grid(trained.grid.cells, parallel and trained.grid.cells <= _LARGEST_PARALLEL)
    )
    iterations = max((one.iterations for one in outcomes), default=0)
    return Learned(
        trained,
        iterations,
        all(one.converged for one in outcomes),
        blind if cut < len(timeline) else None,
        cut,
    )


def _learn_channels(
    trained: GridModel,
    inputs: FilterInputs,
    angles: np.ndarray,
    anchors: list[int],
    others: list[int],
    by_speed: list[bool],
    rng: np.random.Generator,
) -> tuple[GridModel, list[Outcome]]:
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
        learn([anchors], nodes)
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
        trained = replace(
            trained,
            shared=decoding.calibrate(trained, inputs, nodes, unwrapped, by_speed, rng),
        )
    return trained, outcomes
