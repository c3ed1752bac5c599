"""Adam on batches that are drawn on the host, so that no program depends on a series' length."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from circssm_jax import tuned
from circssm_jax.errors import NumericalError
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.hardware import on_cores
from circssm_jax.tracker.coefficients import Coefficients

ROUND = 25
"""Iterations in one compiled call."""

_ADAM = optax.scale_by_adam(b2=0.99)
_WARMING = 20
_MOST_CYCLES = 3


class Task(NamedTuple):
    """One optimisation. `draw()` gives `ROUND` batches; `rate` and `decay` mirror `start`."""

    start: Any
    draw: Callable[[], Any]
    given: Any
    rate: Any
    decay: Any


class Outcome(NamedTuple):
    """Where an optimisation ended, and whether it had stopped travelling."""

    values: Any
    iterations: int
    converged: bool


def descend(
    loss: Callable[[Any, Any], Array],
    carry: tuple,
    batches: Any,
    schedule: Array,
    rate: Any,
    decay: Any,
) -> tuple:
    """One round of AdamW. A batch whose gradient is not finite is passed over, and counted."""

    def step(carry: tuple, row: tuple[Any, Array]) -> tuple[tuple, None]:
        (values, moments, failures), (batch, scale) = carry, row
        gradient = jax.grad(loss)(values, batch)
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), gradient)
        directions, moments = _ADAM.update(gradient, moments)

        def moved(value: Array, direction: Array, rate: Array, decay: Array) -> Array:
            shrunk = value * jnp.exp(-scale * rate * decay) - scale * rate * direction
            return shrunk.astype(value.dtype)

        return (
            jax.tree.map(moved, values, directions, rate, decay),
            moments,
            failures + ~finite,
        ), None

    return jax.lax.scan(step, carry, (batches, schedule))[0]


def _drift(before: Any, after: Any, rate: Any, distance: float) -> float:
    """How far the fastest coefficient went, as a share of the most that it could.

    A network's weights have no meaning one by one, so each of its arrays counts as a whole.
    """

    def share(a: Any, b: Any, own: Any) -> float:
        if isinstance(a, Coefficients):
            return max(np.abs(y - x).max(initial=0) / r for x, y, r in zip(a, b, own, strict=True))
        return np.sqrt(np.mean((b - a) ** 2)) / own

    shares = jax.tree.map(
        share, before, after, rate, is_leaf=lambda one: isinstance(one, Coefficients)
    )
    return max(jax.tree.leaves(shares)) / distance


def minimise(
    program: Callable,
    tasks: Sequence[Task],
    iterations: int,
    precision: str,
    report: Callable[[float], Any] = lambda share: None,
) -> list[Outcome]:
    """Run tasks side by side through `program(carry, batches, schedule, rate, decay, given)`.

    The rate rises briefly and falls along a cosine. A task that is still travelling over the
    last third gets another such cycle.
    """
    kind, rounds = np.dtype(precision), -(-iterations // ROUND)
    place = np.arange(rounds * ROUND)
    schedule = np.minimum((place + 1) / _WARMING, 0.5 + 0.5 * np.cos(np.pi * place / len(place)))
    schedule, late = schedule.reshape(rounds, ROUND), 2 * rounds // 3

    def begin(start: Any) -> tuple:
        values = jax.tree.map(lambda leaf: np.asarray(leaf, kind), start)
        zeros = jax.tree.map(np.zeros_like, values)
        return values, optax.ScaleByAdamState(np.int32(0), zeros, zeros), np.int32(0)

    carries = {index: begin(task.start) for index, task in enumerate(tasks)}
    outcomes: dict[int, Outcome] = {}
    for cycle in range(1, _MOST_CYCLES + 1):
        for number, scales in enumerate(schedule):
            if number == late:
                earlier = {index: carry[0] for index, carry in carries.items()}
            jobs = [
                (
                    carry,
                    batches,
                    scales,
                    *jax.tree.map(np.asarray, (task.rate, task.decay)),
                    task.given,
                )
                for (index, carry), batches in zip(
                    carries.items(), on_cores(lambda i: tasks[i].draw(), carries), strict=True
                )
                for task in [tasks[index]]
            ]
            carries = dict(zip(carries, run_jobs(program, jobs, precision), strict=True))
            report((number + 1) / rounds)
        for index, (values, _, failures) in list(carries.items()):
            finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values))
            if not finite or failures > len(place) / 10:
                raise NumericalError("training broke down: check the model for extreme scales")
            drift = _drift(earlier[index], values, tasks[index].rate, schedule[late:].sum())
            outcomes[index] = Outcome(values, cycle * len(place), bool(drift < tuned.STILL_MOVING))
            if outcomes[index].converged:
                del carries[index]
        if not carries:
            break
    return [outcomes[index] for index in range(len(tasks))]
