"""Learning how the state moves, from short windows of the series drawn at random.

An equation's coefficients maximise the filter's likelihood. Habits are scored on what they are
for: the forecasts of the next six steps from the same origin.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.filtering import habits, memory, moves, passes, terms
from circssm_jax.filtering.descent import ROUND, Outcome, Task, descend, minimise
from circssm_jax.filtering.engine import Filter, Stretch
from circssm_jax.filtering.habits import Surroundings
from circssm_jax.filtering.memory import HEADS
from circssm_jax.filtering.passes import Grid
from circssm_jax.filtering.terms import Piece, Terms
from circssm_jax.model.noise import density_floor
from circssm_jax.model.regression import Regression

_JITTER = 0.4  # noise on the standardised features, which keeps the network smooth
_LONG_AFTER = 1 / 8  # the share of origins that train the steps long after a reading
_BATCH_CELLS = 128 * 72
_WHOLE, _WINDOW, _SETTLING = 256, 32, 2


class _Given(NamedTuple):
    grid: Grid
    by_speed: tuple[Array, ...]
    weight: Array  # of the priors, beside one batch's mean log density
    first: Array  # the state's probabilities before a window


def _likelihoods(
    values: dict, pieces: Sequence[Piece], given: _Given, shape: tuple
) -> tuple[Array, Array, Array]:
    """(step, window, cell) likelihoods over their highest; the log of that; the log prior."""
    total, log_prior = jnp.zeros(()), jnp.zeros(())
    for piece, standard, by_speed in zip(pieces, values["channels"], given.by_speed, strict=True):
        regression = piece.readings.regression
        total += passes.emission(
            given.grid, piece, terms.from_standard(standard, regression, by_speed)
        )[0]
        log_prior += terms.log_prior(standard, regression)
    total = total.reshape(*shape, -1)
    highest = jax.lax.stop_gradient(total.max(axis=-1))
    return jnp.exp(total - highest[..., None]) + 1e6 * density_floor(total), highest, log_prior


def _equation_round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, given: _Given
) -> tuple:
    def loss(values: dict, batch: tuple[tuple[Piece, ...], Regression, Array]) -> Array:
        pieces, evolution, counted = batch
        weights, highest, log_prior = _likelihoods(values, pieces, given, counted.shape)
        move = moves.of_regression(
            evolution, terms.from_standard(values["evolution"], evolution, 0), given.grid.cells
        )
        move = jax.tree.map(lambda leaf: leaf.reshape(*counted.shape, *leaf.shape[1:]), move)

        def step(belief: Array, row: tuple[moves.Move, Array]) -> tuple[Array, Array]:
            joint = row[0].push(belief) * row[1] + density_floor(belief)
            return joint / joint.sum(axis=-1, keepdims=True), jnp.log(joint.sum(axis=-1))

        each = jax.lax.scan(step, given.first + 0 * weights[0], (move, weights))[1] + highest
        log_prior += terms.log_prior(values["evolution"], evolution)
        return -(each * counted).sum() / counted.sum() - given.weight * log_prior

    return descend(loss, carry, batches, schedule, rate, decay)


def _habits_round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, given: _Given
) -> tuple:
    def loss(
        values: dict, batch: tuple[tuple[Piece, ...], Regression, Array, Surroundings]
    ) -> Array:
        """A window is two readings to find the state, and then the steps that are forecast."""
        (pieces, evolution, features, around), cells = batch, given.grid.cells
        network, age = values["habits"], around.context.age
        weights, _, log_prior = _likelihoods(values, pieces, given, (len(age) + 1, age.shape[1]))
        noise = jnp.exp(terms.from_standard(values["evolution"], evolution, 0).log_scales[0])
        every = habits.outputs(network, features)
        output = jnp.concatenate(
            [habits.at_age(every[:1], age[:1]), habits.at_age(every[1:], age[1:])]
        )
        parts = habits.parts(network, output, around, noise, cells)
        move = moves.Leaning.of(*(part[..., None, :] for part in parts))

        def step(belief: Array, row: tuple[moves.Move, Array]) -> tuple[Array, Array]:
            belief = row[0].push(belief / belief.sum(axis=-1, keepdims=True))
            return belief * row[1], belief

        read = jnp.where(np.arange(len(age))[:, None, None] == 0, weights[1], 1)
        forecasts = jax.lax.scan(step, weights[0], (move, read))[1][1:]
        usual = jax.nn.softmax(habits.log_usual(network, around.waves[1:], cells))
        fixed = jax.lax.stop_gradient(weights[2:])
        each = jnp.log((forecasts * weights[2:]).sum(axis=-1)) + jnp.log(
            (usual * fixed).sum(axis=-1)
        )
        log_prior += terms.log_prior(values["evolution"], evolution)
        return -each.mean() - given.weight * log_prior

    return descend(loss, carry, batches, schedule, rate, decay)


def by_round(owner: Any, taken: Any) -> Any:
    """Give what does not depend on the step the same first axis as what does."""
    return jax.tree.map(
        lambda whole, part: (
            np.broadcast_to(part, (ROUND, *np.shape(part))) if part is whole else part
        ),
        owner,
        taken,
    )


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(ROUND, -1)


def _task(
    pieces: Sequence[Piece],
    evolution: Regression,
    draw: Callable,
    given: _Given,
    more: dict,
    scales: dict,
) -> Task:
    start = {"channels": tuple(terms.blank(piece.readings.regression) for piece in pieces)}
    start |= {"evolution": terms.blank(evolution)} | more  # type: ignore[arg-type]
    rate = {
        name: jax.tree.map(lambda _, name=name: scales[name], own) for name, own in start.items()
    }
    return Task(start, draw, given, rate, jax.tree.map(lambda _: 0.0, start))


def settled(
    values: dict, pieces: Sequence[Piece], evolution: Regression, by_speed: Sequence[bool]
) -> tuple[Terms, ...]:
    """Each channel's terms, then the evolution's, from what was optimised."""
    regressions = [*(piece.readings.regression for piece in pieces), evolution]
    every = zip(
        (*values["channels"], values["evolution"]), regressions, (*by_speed, False), strict=True
    )
    return tuple(terms.on_host(terms.from_standard(*one)) for one in every)


def _equation_task(
    engine: Filter, stretch: Stretch, by_speed: Sequence[bool], rng: np.random.Generator
) -> Task:
    count, cells = len(stretch), engine.grid.cells
    seen = np.any([piece.readings.observed for piece in stretch.pieces], axis=0)
    whole = count <= _WHOLE
    windows = 12 if engine.model.evolution.is_random_walk else max(6 * 36 // cells, 2)
    length, windows = (count, 1) if whole else (_WINDOW, windows)
    firsts = (
        np.zeros(1, int) if whole else np.unique(np.minimum(np.flatnonzero(seen), count - length))
    )
    counted = np.arange(length)[:, None] >= np.full(windows, 0 if whole else _SETTLING)

    def draw() -> Any:
        rows = _flat(rng.choice(firsts, (ROUND, 1, windows)) + np.arange(length)[:, None])
        owner = stretch.pieces, stretch.evolution
        taken = (
            tuple(piece.take(rows) for piece in stretch.pieces),
            terms.take(stretch.evolution, rows),
        )
        return *by_round(owner, taken), np.broadcast_to(counted * 1.0, (ROUND, *counted.shape))

    first = engine.first_belief() if whole else np.full(cells, 1 / cells)
    effective = count if whole else len(firsts)
    given = _Given(Grid(cells), *jax.tree.map(np.asarray, (tuple(by_speed), 1 / effective, first)))
    return _task(
        stretch.pieces, stretch.evolution, draw, given, {}, {"channels": 0.05, "evolution": 0.05}
    )


def learn_equation(
    engine: Filter,
    stretches: Sequence[Stretch],
    by_speed: Sequence[bool],
    rng: np.random.Generator,
    report: Callable,
) -> list[Outcome]:
    """The most probable coefficients for each stretch. A short one is taken whole, and exactly."""
    pairs = zip(stretches, rng.spawn(len(stretches)), strict=True)
    tasks = [_equation_task(engine, stretch, by_speed, own) for stretch, own in pairs]
    return minimise(
        _equation_round, tasks, 200 if len(stretches[0]) <= _WHOLE else 300, "float64", report
    )


def learn_habits(
    engine: Filter,
    stretch: Stretch,
    by_speed: Sequence[bool],
    stops: Sequence[int],
    rng: np.random.Generator,
    report: Callable,
) -> list[Outcome]:
    """One network for each of `stops`, from the steps before it."""
    assert stretch.context is not None and stretch.waves is not None and engine.model.habits
    context, cells, count = engine.standardised(stretch.context), engine.grid.cells, len(stretch)
    waves = stretch.waves
    seen = np.any([piece.readings.observed for piece in stretch.pieces], axis=0)
    readings = int(seen.sum())
    batch = max(_BATCH_CELLS // cells // (1 + (readings < 1000)), 32)
    width = engine.model.habits.width or (48 if readings < 20_000 else 96)
    iterations = int(np.clip(6 * readings**0.5, 200, 1500))
    steps = np.arange(-2, HEADS)[:, None]  # from the first that is forecast

    def task_until(stop: int, rng: np.random.Generator) -> Task:
        informed = seen | (context.age[1:] == 0)
        origins = 1 + np.flatnonzero(informed[: stop - 1])

        def draw() -> Any:
            origin = rng.choice(origins, (ROUND, 1, batch))
            rows = origin + steps
            inside = (rows >= 0) & (rows < stop)
            rows = rows.clip(0, stop - 1)
            pieces = []
            for piece in stretch.pieces:
                # A forecast knows no later speed.
                own = piece.take(_flat(rows), _flat(np.minimum(rows, origin - 1)))
                observed = own.readings.observed & _flat(inside)
                pieces.append(own._replace(readings=own.readings._replace(observed=observed)))
            known = np.concatenate([rows[:, 1:2], origin], axis=1)
            features = context.features[known]
            features[:, 1] += (
                _JITTER * 12**0.5 * (rng.random(features[:, 1].shape, np.float32) - 0.5)
            )
            blind = context._replace(features=context.features[:, :0])
            own_context = memory.ahead(blind, known[:, [0] + [1] * HEADS], np.maximum(steps[1:], 0))
            own_context.age[:, 1:, : int(_LONG_AFTER * batch)] = HEADS
            around = Surroundings(
                own_context, waves[rows[:, 1:]], stretch.evolution.span[rows[:, 1:]]
            )
            first = np.zeros((ROUND, 1), int)
            owner, taken = (
                (stretch.pieces, stretch.evolution),
                (tuple(pieces), terms.take(stretch.evolution, first)),
            )
            return *by_round(owner, taken), features, around

        arrays = jax.tree.map(np.asarray, (tuple(by_speed), 1 / readings, 0.0))
        network = habits.initial(rng, context.features.shape[1], waves.shape[1], width)
        rates = {
            "channels": 0.02,
            "evolution": 0.01,
            "habits": 0.01 * min(400 / iterations, 1) ** 0.5,
        }
        task = _task(
            stretch.pieces,
            stretch.evolution,
            draw,
            _Given(Grid(cells), *arrays),
            {"habits": network},
            rates,
        )
        task.decay["habits"] = habits.shrinkage(readings)
        task.rate["habits"]["output_at_age"] *= 0.4
        task.rate["habits"]["bias_long_after"] *= 3  # it has far to go, on few of the origins
        return task

    tasks = [
        task_until(min(stop, count), own)
        for stop, own in zip(stops, rng.spawn(len(stops)), strict=True)
    ]
    return minimise(_habits_round, tasks, iterations, "float32", report)
