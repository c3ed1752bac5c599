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


def _add(value: Any, step: Any) -> tuple[Any, float]:
    return jax.tree.map(jnp.add, value, step), 0.0


def walk(
    key: Array,
    evaluate: Callable[[Any], tuple[Array, Any]],
    start: Any,
    steps: Any,
    propose: Callable[[Any, Any], tuple[Any, Any]] = _add,
) -> tuple[Any, Any, Array]:
    """Try each of the `steps` in turn. A step of zeros must propose no change.

    `evaluate` returns a log density and whatever else was costly to compute. `propose` applies a
    step, and returns its part of the log ratio too; by default steps are symmetric and are added.
    Returns the final value, its by-product and each step's acceptance rate.
    """
    evaluate = jax.jit(evaluate)  # so that finding its shapes does not trace it a second time

    def attempt(current: tuple, row: tuple[Any, Array]) -> tuple[tuple, Array]:
        proposal, correction = propose(current[0], row[0])
        log_density, extra = evaluate(proposal)
        log_ratio = log_density - current[1] + correction
        return decide(row[1], log_ratio, (proposal, log_density, extra), current)

    # The start is evaluated as a forced first step, so `evaluate` is compiled only once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    uniforms = jnp.append(-1.0, jax.random.uniform(key, (len(jax.tree.leaves(steps)[0]),)))
    steps = jax.tree.map(lambda step: jnp.concatenate([jnp.zeros_like(step[:1]), step]), steps)
    (value, _, extra), rates = jax.lax.scan(attempt, (start, *blank), (steps, uniforms))
    return value, extra, rates[1:]
