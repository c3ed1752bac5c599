"""The accept-or-reject step that the hand-built moves share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def acceptance(log_ratio: Array) -> Array:
    """The probability of accepting. A proposal whose density is NaN is refused."""
    probability = jnp.exp(jnp.minimum(log_ratio, 0))
    return jnp.where(jnp.isnan(probability), 0, probability)


def select(accept: Array, proposed: Any, current: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current)


def decide(uniform: Array, log_ratio: Array, proposed: Any, current: Any) -> tuple[Any, Array]:
    """The next value, and the probability with which the proposal was accepted."""
    probability = acceptance(log_ratio)
    return select(uniform < probability, proposed, current), probability


def in_turn(
    evaluate: Callable[[Any], Any],
    start: Any,
    rows: Any,
    propose: Callable[[Any, Any], tuple[Any, Callable]],
) -> tuple[tuple[Any, Any], Any]:
    """Make one move for each of the `rows`, carrying a value and what `evaluate` gives for it.

    `propose(value, row)` gives a proposal, and a function `settle(proposed, current)` of two such
    pairs, which gives the next pair and a rate. Returns the last pair, and the rates.
    """
    evaluate = jax.jit(evaluate)  # so that finding its shapes does not trace it a second time

    def attempt(current: tuple, row: tuple[Array, Any]) -> tuple[tuple, Any]:
        proposal, settle = propose(current[0], row[1])
        proposal = select(row[0], current[0], proposal)
        proposed = proposal, evaluate(proposal)
        settled, rate = settle(proposed, current)
        return select(row[0], proposed, settled), rate

    # The start is evaluated as a forced first move to itself, so `evaluate` is compiled only once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    rows = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), rows)
    first = jnp.arange(len(jax.tree.leaves(rows)[0])) == 0
    last, rates = jax.lax.scan(attempt, (start, blank), (first, rows))
    return last, jax.tree.map(lambda leaf: leaf[1:], rates)


def _add(value: Any, step: Any) -> tuple[Any, float]:
    return jax.tree.map(jnp.add, value, step), 0.0


def walk(
    key: Array,
    evaluate: Callable[[Any], tuple[Array, Any]],
    start: Any,
    steps: Any,
    propose: Callable[[Any, Any], tuple[Any, Any]] = _add,
) -> tuple[Any, Any, Array]:
    """Try each of the `steps` in turn, accepting or refusing it whole.

    `evaluate` returns a log density and whatever else was costly to compute. `propose` applies a
    step, and returns its part of the log ratio too; by default steps are symmetric and are added.
    Returns the final value, its by-product and each step's acceptance rate.
    """

    def attempt(value: Any, row: tuple[Any, Array]) -> tuple[Any, Callable]:
        proposal, correction = propose(value, row[0])
        return proposal, lambda new, old: decide(
            row[1], new[1][0] - old[1][0] + correction, new, old
        )

    uniforms = jax.random.uniform(key, (len(jax.tree.leaves(steps)[0]),))
    (value, (_, extra)), rates = in_turn(evaluate, start, (steps, uniforms), attempt)
    return value, extra, rates
