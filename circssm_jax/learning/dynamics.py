"""Learning how the state moves, from short windows of the series drawn at random.

An equation's coefficients maximise the filter's likelihood. Habits are scored on what they are
for: the forecasts of the next six steps from the same origin.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import tuned
from circssm_jax.circular.elementary import density_floor
from circssm_jax.filtering import transitions
from circssm_jax.filtering.passes import Grid
from circssm_jax.habits import network
from circssm_jax.habits.network import NetworkInputs
from circssm_jax.learning.optimiser import ROUND, Outcome, Task, descend, minimise
from circssm_jax.model.regression import Regression
from circssm_jax.model.scales import NOISE
from circssm_jax.tracker import coefficients, emissions
from circssm_jax.tracker.coefficients import Coefficients
from circssm_jax.tracker.emissions import Observations
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.motion import EquationMotion
from circssm_jax.tuned import LEARNING_RATES, TRAINED_AGES

_BATCH_CELLS = 128 * 72
_WHOLE, _WINDOW, _SETTLING = 256, 32, 2


class _Given(NamedTuple):
    """What all batches share. The channels and the evolution are at one step, as patterns."""

    grid: Grid
    channels: tuple[Observations, ...]
    evolution: Regression
    by_speed: tuple[Array, ...]
    weight: Array  # of the priors, beside one batch's mean log density
    first: Array  # the state's probabilities before a window

    @classmethod
    def of(
        cls, cells: int, inputs: FilterInputs, by_speed: Sequence[bool], readings: int, first: Any
    ) -> "_Given":
        """With the forms of these inputs, and none of their rows."""
        one = inputs.take(np.zeros(1, int))
        arrays = jax.tree.map(np.asarray, (tuple(by_speed), 1 / readings, first))
        return cls(Grid(cells), one.channels, one.evolution, *arrays)


def _likelihoods(
    values: dict, steps: Sequence[dict], given: _Given, shape: tuple
) -> tuple[Array, Array, Array]:
    """(step, window, cell) likelihoods over their highest; the log of that; the log prior."""
    total, log_prior = jnp.zeros(()), coefficients.log_prior(values["evolution"], given.evolution)
    every = zip(given.channels, steps, values["channels"], given.by_speed, strict=True)
    for channel, own, standard, by_speed in every:
        regression = channel.readings.regression
        learned = coefficients.from_standard(standard, regression, by_speed)
        total += emissions.on_grid(given.grid, channel.at(own), learned)[0]
        log_prior += coefficients.log_prior(standard, regression)
    total = total.reshape(*shape, -1)
    highest = jax.lax.stop_gradient(total.max(axis=-1))
    return jnp.exp(total - highest[..., None]) + 1e6 * density_floor(total), highest, log_prior


def _equation_round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, given: _Given
) -> tuple:
    def loss(values: dict, batch: tuple[list[dict], dict, Array]) -> Array:
        channels, steps, counted = batch
        weights, highest, log_prior = _likelihoods(values, channels, given, counted.shape)
        learned = coefficients.from_standard(values["evolution"], given.evolution, 0)
        motion = EquationMotion(dataclasses.replace(given.evolution, **steps), learned)
        every = jax.tree.map(
            lambda leaf: leaf.reshape(*counted.shape, *leaf.shape[1:]),
            motion.on_grid(given.grid.cells),
        )

        def step(belief: Array, row: tuple[transitions.Transition, Array]) -> tuple[Array, Array]:
            joint = row[0].push(belief) * row[1] + density_floor(belief)
            return joint / joint.sum(axis=-1, keepdims=True), jnp.log(joint.sum(axis=-1))

        each = jax.lax.scan(step, given.first + 0 * weights[0], (every, weights))[1] + highest
        return -(each * counted).sum() / counted.sum() - given.weight * log_prior

    return descend(loss, carry, batches, schedule, rate, decay)


def _habits_round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, given: _Given
) -> tuple:
    def loss(values: dict, batch: tuple[list[dict], Array, NetworkInputs]) -> Array:
        """A window is two readings to find the state, and then the steps that are forecast."""
        (channels, features, inputs), cells = batch, given.grid.cells
        own, age = values["habits"], inputs.past.age
        weights, _, log_prior = _likelihoods(values, channels, given, (len(age) + 1, age.shape[1]))
        learned = coefficients.from_standard(values["evolution"], given.evolution, 0)
        every = network.outputs(own, features)
        output = [network.at_age(every[:1], age[:1]), network.at_age(every[1:], age[1:])]
        noise = jnp.exp(learned.log_scales[NOISE])
        parts = network.parts(own, jnp.concatenate(output), inputs, noise, cells)
        walks = transitions.TiltedWalk.of(*(part[..., None, :] for part in parts))

        def step(belief: Array, row: tuple[transitions.Transition, Array]) -> tuple[Array, Array]:
            belief = row[0].push(belief / belief.sum(axis=-1, keepdims=True))
            return belief * row[1], belief

        read = jnp.where(np.arange(len(age))[:, None, None] == 0, weights[1], 1)
        forecasts = jax.lax.scan(step, weights[0], (walks, read))[1][1:]
        usual = jax.nn.softmax(network.log_usual(own, inputs.waves[1:], cells))
        each = jnp.log((forecasts * weights[2:]).sum(axis=-1))
        each += jnp.log((usual * jax.lax.stop_gradient(weights[2:])).sum(axis=-1))
        return -each.mean() - given.weight * log_prior

    return descend(loss, carry, batches, schedule, rate, decay)


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(ROUND, -1)


def _task(draw: Callable, given: _Given, more: dict, rates: Mapping[str, float]) -> Task:
    start: dict[str, Any] = {"evolution": coefficients.blank(given.evolution)} | more
    start["channels"] = tuple(coefficients.blank(one.readings.regression) for one in given.channels)
    rate = {name: jax.tree.map(lambda _, n=name: rates[n], own) for name, own in start.items()}
    return Task(start, draw, given, rate, jax.tree.map(lambda _: 0.0, start))


def settled(
    values: dict, inputs: FilterInputs, by_speed: Sequence[bool]
) -> tuple[Coefficients, ...]:
    """Each channel's coefficients, then the evolution's, from what was optimised."""
    regressions = [*(one.readings.regression for one in inputs.channels), inputs.evolution]
    standards = (*values["channels"], values["evolution"])
    every = zip(standards, regressions, (*by_speed, False), strict=True)
    return tuple(coefficients.on_host(coefficients.from_standard(*one)) for one in every)


def _equation_task(
    trained: GridModel, inputs: FilterInputs, by_speed: Sequence[bool], rng: np.random.Generator
) -> Task:
    count, cells = len(inputs), trained.grid.cells
    seen, whole = _seen(inputs), count <= _WHOLE
    windows = 12 if trained.model.evolution.is_random_walk else max(6 * 36 // cells, 2)
    length, windows = (count, 1) if whole else (_WINDOW, windows)
    firsts = np.unique(np.minimum(np.flatnonzero(seen | whole), count - length))
    counted = np.arange(length)[:, None] >= np.full(windows, 0 if whole else _SETTLING)

    def draw() -> Any:
        rows = _flat(rng.choice(firsts, (ROUND, 1, windows)) + np.arange(length)[:, None])
        channels = [one.per_step(rows) for one in inputs.channels]
        weights = np.broadcast_to(counted * 1.0, (ROUND, *counted.shape))
        return channels, coefficients.per_step(inputs.evolution, rows), weights

    first = trained.first_belief() if whole else np.full(cells, 1 / cells)
    given = _Given.of(cells, inputs, by_speed, count if whole else len(firsts), first)
    return _task(
        draw, given, {}, dict.fromkeys(("channels", "evolution"), LEARNING_RATES["equation"])
    )


def learn_equation(
    trained: GridModel,
    parts: Sequence[FilterInputs],
    by_speed: Sequence[bool],
    rng: np.random.Generator,
    report: Callable,
) -> list[Outcome]:
    """The most probable coefficients for each part. A short one is taken whole, and exactly."""
    pairs = zip(parts, rng.spawn(len(parts))[::-1], strict=True)
    tasks = [_equation_task(trained, inputs, by_speed, own) for inputs, own in pairs]
    iterations = 200 if len(parts[-1]) <= _WHOLE else 300
    return minimise(_equation_round, tasks, iterations, "float64", report)


def _seen(inputs: FilterInputs) -> np.ndarray:
    return np.any([one.readings.observed for one in inputs.channels], axis=0)


def learn_habits(
    trained: GridModel,
    parts: Sequence[FilterInputs],
    by_speed: Sequence[bool],
    rng: np.random.Generator,
    report: Callable,
) -> list[Outcome]:
    """One network for each part, all sized for the last."""
    assert trained.model.habits
    cells, (per_root, fewest, most) = trained.grid.cells, tuned.HABIT_ITERATIONS
    readings = int(_seen(parts[-1]).sum())
    batch = max(_BATCH_CELLS // cells // (1 + (readings < 1000)), 32)
    width = trained.model.habits.width or tuned.by_size(tuned.NETWORK_WIDTHS, readings)
    iterations = int(np.clip(per_root * readings**0.5, fewest, most))
    steps = np.arange(-2, TRAINED_AGES)[:, None]  # from the first that is forecast

    def task_for(inputs: FilterInputs, rng: np.random.Generator) -> Task:
        assert inputs.past is not None and inputs.waves is not None
        past, waves, stop = trained.standardised(inputs.past), inputs.waves, len(inputs)
        origins = 1 + np.flatnonzero((_seen(inputs) | (past.age[1:] == 0))[:-1])
        without_features = past._replace(features=past.features[:, :0])

        def draw() -> Any:
            origin = rng.choice(origins, (ROUND, 1, batch))
            rows = (origin + steps).clip(0, stop - 1)
            speed_rows = _flat(np.minimum(rows, origin - 1))  # a forecast knows no later speed
            channels = [one.per_step(_flat(rows), speed_rows) for one in inputs.channels]
            for own in channels:
                own["observed"] &= _flat(rows == origin + steps)
            known = np.concatenate([rows[:, 1:2], origin], axis=1)
            features = past.features[known]
            jitter = rng.random(features[:, 1].shape, np.float32) - 0.5
            features[:, 1] += tuned.FEATURE_JITTER * 12**0.5 * jitter
            ages = np.maximum(steps[1:], 0)
            own_past = without_features.ahead(known[:, [0] + [1] * TRAINED_AGES], ages)
            own_past.age[:, 1:, : int(tuned.LONG_AFTER_SHARE * batch)] = TRAINED_AGES
            at = rows[:, 1:]
            return channels, features, NetworkInputs(own_past, waves[at], inputs.evolution.span[at])

        weights = network.initial(rng, past.features.shape[1], waves.shape[1], width)
        rates = LEARNING_RATES | {
            "habits": LEARNING_RATES["habits"] * min(400 / iterations, 1) ** 0.5
        }
        task = _task(
            draw, _Given.of(cells, inputs, by_speed, readings, 0.0), {"habits": weights}, rates
        )
        task.decay["habits"] = network.shrinkage(readings)
        task.rate["habits"]["output_at_age"] *= 0.4
        task.rate["habits"]["bias_long_after"] *= 3  # it has far to go, on few of the origins
        return task

    tasks = [*map(task_for, parts, rng.spawn(len(parts)))]
    return minimise(_habits_round, tasks, iterations, "float32", report)
