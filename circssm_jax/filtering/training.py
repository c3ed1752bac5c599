"""From a model and a series to a `Filter`: its size, and the stages in which it is learned."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from circssm_jax.circular.angles import TAU
from circssm_jax.circular.summaries import distance
from circssm_jax.filtering import cycles, learn_channels, learn_dynamics, terms
from circssm_jax.filtering.cycles import Cycles
from circssm_jax.filtering.descent import Outcome
from circssm_jax.filtering.engine import Filter, Stretch
from circssm_jax.filtering.passes import Grid
from circssm_jax.filtering.terms import Piece, Terms
from circssm_jax.model.channels import Readings
from circssm_jax.model.problem import rough_states
from circssm_jax.model.regression import lay_regression
from circssm_jax.model.scales import NOISE, TAILS
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors.choosing import EXACT

_CELLS = (72, 144, 360, 720)
_WIDE = 0.29
_LARGEST_PARALLEL = 144  # composing steps costs the cube of the cells
_HELD_OUT, _MOST_HELD_OUT, _LEAST_HELD_OUT = 0.12, 1500, 20


class Trained(NamedTuple):
    """A filter, how its optimisation went, and a version that never saw the steps from `cut` on."""

    engine: Filter
    iterations: int
    converged: bool
    blind: Filter | None
    cut: int


def _cells_for_steps(angles: np.ndarray, rounding: float) -> int:
    """The coarsest grid that shows the smallest common changes between readings."""
    turns = distance(angles[1:], angles[:-1])
    turns = turns[np.isfinite(turns)]
    for cells in _CELLS if len(turns) else ():
        half = np.pi / cells
        within, core = np.mean(turns < half), np.mean(turns < half / 4)
        spiked = rounding < half / 4 and core > max(0.6 * within, 0.05)
        if rounding >= 2 * half or not (within > 0.27 or spiked):
            return cells
    return _CELLS[-1 if len(turns) else 0]


def _cells_for_noise(narrowest: float) -> int:
    return next((cells for cells in _CELLS if TAU / cells <= narrowest), _CELLS[-1])


def _narrowest(regression: Any) -> float:
    """About the sd of a regression's narrowest noise component, under its priors."""
    noise, tails = np.exp(regression.scale_prior.centre[[NOISE, TAILS]])
    return float(noise / (1 + tails * regression.form.heavy))


def _consensus(timeline: Timeline, angles: np.ndarray) -> Piece:
    """What all the angle channels say together, as one sensor's readings."""
    equation = Model.station().observation
    assert equation is not None
    regression = lay_regression(dataclasses.replace(equation, speed_power=0), timeline, 0, "angle")
    observed: Any = np.isfinite(angles)
    readings = Readings(terms.interchangeable(regression), np.nan_to_num(angles), observed)
    return Piece(readings, np.zeros(len(angles)))  # type: ignore[arg-type]


def exact_states(stretch: Stretch) -> np.ndarray:
    """The state where it is known exactly, and otherwise NaN."""
    exact = np.full(len(stretch), np.nan)
    for (regression, y, observed), _ in stretch.pieces:
        if regression.form.kind == "state" and _narrowest(regression) <= 1.01 * EXACT:
            exact = np.where(observed, y, exact)
    return exact


def _learn_dynamics(
    engine: Filter,
    stretch: Stretch,
    by_speed: list[bool],
    cut: int,
    rng: np.random.Generator,
    report: Callable,
) -> tuple[Filter, Filter | None, list[Outcome]]:
    """The filter with the terms of `stretch`'s pieces and of the evolution; and its blind twin."""

    def settled(values: dict) -> tuple[Terms, ...]:
        return learn_dynamics.settled(values, stretch.pieces, stretch.evolution, by_speed)

    if engine.model.habits is None:
        regressions = [stretch.evolution, *(one.readings.regression for one in stretch.pieces)]
        if not (any(by_speed) or any(r.beta_sd.any() or any(r.form.learned) for r in regressions)):
            blank = [terms.blank(regression) for regression in regressions]
            engine = replace(engine, terms=settled({"evolution": blank[0], "channels": blank[1:]}))
            return engine, engine, []
        parts = [stretch] + [stretch.take(np.arange(cut))] * (cut < len(stretch))
        # A step with a pull costs the square of the cells, and a wide one needs few.
        wide = min(_narrowest(regression) for regression in regressions) >= _WIDE
        coarse = replace(engine, grid=Grid(_CELLS[0] // 2)) if wide else engine
        outcomes = learn_dynamics.learn_equation(coarse, parts, by_speed, rng, report)
        whole, *blind = (replace(engine, terms=settled(one.values)) for one in outcomes)
        return whole, blind[0] if blind else None, outcomes
    stops = [cut] + [len(stretch)] * (1 if len(stretch) < 30_000 else 3)
    outcomes = learn_dynamics.learn_habits(engine, stretch, by_speed, stops, rng, report)
    values = jax.tree.map(lambda *own: np.stack(own), *(one.values for one in outcomes))
    members, noise = values["habits"], values["evolution"].log_scales[:, NOISE]
    # The networks share one usual step, so each takes up the difference from its own.
    for name in ("bias", "bias_long_after"):
        members[name][:, :3] += (noise - noise.mean())[:, None] * stretch.evolution.form.learned[
            NOISE
        ]
    shared = settled(jax.tree.map(lambda own: own.mean(axis=0), values))
    engine = replace(engine, members=members, terms=shared)
    own = (*settled(outcomes[0].values)[:-1], shared[-1])
    return (
        engine,
        replace(engine, members=engine.member(0), terms=own) if cut < len(stretch) else None,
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
) -> Trained:
    """Learn the steps from the angles read, then each channel's curve, then what they share."""
    engine = Filter(model, rounding, Grid(_CELLS[0]), Cycles(False, False, ()), timezone)
    pieces = engine.pieces(timeline, levels)
    forms = [piece.readings.regression.form for piece in pieces]
    anchors = [slot for slot, form in enumerate(forms) if form.follows]
    others = [slot for slot in range(len(forms)) if slot not in anchors]
    has_speed = bool(np.isfinite(timeline.speed).any())
    by_speed = [has_speed and channel.equation.speed_power > 0 for channel in model.readers()]
    angles = rough_states(tuple(piece.readings for piece in pieces))
    coarsest = max(
        (float(pieces[slot].readings.regression.rounding) for slot in anchors), default=0
    )
    cells = _cells_for_steps(angles, coarsest)
    if model.habits:
        turns = np.abs(np.diff(np.exp(1j * angles)))
        turn = max(np.nansum(turns) + 0.3, 0) / (np.isfinite(turns).sum() + 1)
        standards = {"usual_turn": np.array([max(turn, 1e-3)])}
        engine = replace(
            engine,
            cycles=cycles.choose(timeline, angles, model.habits.periods),
            standards=standards,
        )
    stretch, _ = engine.lay(timeline, levels, None)
    if stretch.context is not None:
        informed = stretch.context.features[stretch.context.age == 0].astype(float)
        informed = informed if len(informed) else stretch.context.features
        scale = {"mean": informed.mean(axis=0), "sd": informed.std(axis=0) + 0.02}
        engine = replace(
            engine, standards=standards | {k: v.astype(np.float32) for k, v in scale.items()}
        )
    else:
        regressions = [stretch.evolution] + [pieces[0].readings.regression] * (len(pieces) == 1)
        cells = _cells_for_noise(min(map(_narrowest, regressions)))
        cells = min(cells, 360 if model.evolution.is_random_walk else 144)  # others need matrices

    known = np.flatnonzero(np.isfinite(angles) if anchors else pieces[0].readings.observed)
    held = min(int(_HELD_OUT * len(known)), _MOST_HELD_OUT)
    cut = (
        int(known[-held]) if held >= _LEAST_HELD_OUT and forms[0].kind == "angle" else len(timeline)
    )
    direct = len(pieces) == 1 or not anchors
    source = stretch if direct else replace(stretch, pieces=(_consensus(timeline, angles),))
    engine = replace(engine, grid=Grid(cells if direct else min(cells, 144)))
    engine, blind, outcomes = _learn_dynamics(
        engine, source, by_speed if direct else [False], cut, rng, report
    )
    if not direct:
        engine, more = _learn_channels(engine, stretch, angles, anchors, others, by_speed, rng)
        outcomes += more
        if blind:
            blind = replace(
                engine, members=blind.members, terms=(*engine.terms[:-1], blind.terms[-1])
            )
    engine = replace(
        engine, grid=Grid(engine.grid.cells, parallel and engine.grid.cells <= _LARGEST_PARALLEL)
    )
    iterations = max((one.iterations for one in outcomes), default=0)
    return Trained(
        engine,
        iterations,
        all(one.converged for one in outcomes),
        blind if cut < len(timeline) else None,
        cut,
    )


def _learn_channels(
    engine: Filter,
    stretch: Stretch,
    angles: np.ndarray,
    anchors: list[int],
    others: list[int],
    by_speed: list[bool],
    rng: np.random.Generator,
) -> tuple[Filter, list[Outcome]]:
    regressions = [piece.readings.regression for piece in stretch.pieces]
    every = [terms.from_standard(terms.blank(one), one, 0) for one in regressions]
    cells, outcomes, exact = max(engine.grid.cells, 144), [], exact_states(stretch)
    seen = np.array([stretch.pieces[slot].readings.observed for slot in anchors])
    vanes = [slot for slot in anchors if regressions[slot].form.kind == "angle"]

    def learn(groups: list[list[int]], nodes: learn_channels.Nodes) -> None:
        learned, more = learn_channels.learn_curves(groups, stretch, nodes, by_speed, cells, rng)
        every[:] = [learned.get(slot, old) for slot, old in enumerate(every)]
        outcomes.extend(more)

    if len(anchors) == 1:
        if vanes and regressions[vanes[0]].form.learned[NOISE]:  # the consensus was this one vane
            every[vanes[0]].log_scales[NOISE] = engine.terms[0].log_scales[NOISE]
    elif (compared := seen.sum(axis=0) > 1).any():
        finest = min(_narrowest(regressions[slot]) for slot in vanes or anchors)
        cells = max(cells, _cells_for_noise(finest))
        if not engine.model.habits and not engine.model.evolution.is_random_walk:
            cells = min(cells, 360)
        nodes = learn_channels.nodes_about(
            angles, np.flatnonzero(compared), max(finest, np.pi / cells)
        )
        learn([anchors], nodes)
    engine = replace(engine, grid=Grid(cells), terms=(*every, engine.terms[-1]))
    if not others:
        return engine, outcomes

    anchored = replace(engine, terms=(*(every[slot] for slot in anchors), engine.terms[-1]))
    placed = anchored.smooth(
        replace(stretch, pieces=tuple(stretch.pieces[slot] for slot in anchors))
    )
    nodes = learn_channels.nodes_from(placed, exact)
    learn([[slot] for slot in others], nodes)
    engine = replace(engine, terms=(*every, engine.terms[-1]))
    unwrapped = [slot for slot in others if not regressions[slot].form.wrapped]
    if any(regressions[slot].beta_sd.any() for slot in unwrapped):
        loadings = learn_channels.common_factors(engine, stretch, nodes)
        engine = replace(engine, sharing=engine.sharing._replace(loadings=loadings))
        engine = replace(
            engine,
            sharing=learn_channels.calibrate(engine, stretch, nodes, unwrapped, by_speed, rng),
        )
    return engine, outcomes
