"""Every recursion over time, each in a sequential form and a parallel one.

A CPU is quickest with one step after another. An accelerator pays for each step that must wait
for the last, so there the steps are composed in pairs, then fours, and so on. That takes log T
rounds of T operations at once, inside one loop so that it compiles no slower.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.xla import small_scan


def _doubling(combine: Callable[[Any, Any], Any], steps: Any, reverse: bool = False) -> Any:
    """Each step composed with all before it, where `combine(earlier, later)` is associative."""
    count = len(jax.tree.leaves(steps)[0])
    place = jnp.arange(count)[:: -1 if reverse else 1]

    def widen(spans: Any, reach: Array) -> tuple[Any, None]:
        earlier = jax.tree.map(lambda leaf: jnp.roll(leaf, -reach if reverse else reach, 0), spans)

        def where_there_is_one(joined: Array, own: Array) -> Array:
            return jnp.where((place >= reach).reshape(-1, *[1] * (own.ndim - 1)), joined, own)

        return jax.tree.map(where_there_is_one, jax.vmap(combine)(earlier, spans), spans), None

    reaches = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return jax.lax.scan(widen, steps, reaches)[0]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _before(values: Array, first: Any, reverse: bool = False) -> Array:
    """At each step, the value that the step before it left."""
    return jnp.roll(values, -1 if reverse else 1, 0).at[-1 if reverse else 0].set(first)


def iterate(step: Callable, start: Any, rows: Any, small: bool = True) -> Any:
    """The outputs of any recursion, one step after another. `small_scan` says what is `small`."""
    return small_scan(step, start, rows) if small else jax.lax.scan(step, start, rows)[1]


def linear(memory: Array, change: Array, *, parallel: bool, reverse: bool = False) -> Array:
    """value[t] = memory[t] · value[t - 1] + change[t], from 0."""
    if parallel:
        steps = (memory.astype(change.dtype), change)
        return _doubling(lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), steps, reverse)[1]

    def step(value: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] * value + row[1]
        return value, value

    return small_scan(step, jnp.zeros((), change.dtype), (memory, change), reverse)


def eliminate(diagonal: Array, lower: Array, right: Array, *, parallel: bool) -> tuple[Array, ...]:
    """The pivots of a tridiagonal LDL' factorisation, and the forward substitution."""
    if not parallel:

        def step(previous: Array, row: Array) -> tuple[Array, Array]:
            current = row[:2] - row[2] / previous[0] * jnp.stack([row[2], previous[1]])
            return current, current

        return tuple(small_scan(step, jnp.ones(2), jnp.stack([diagonal, right, lower], 1)).T)

    def combine(a: tuple, b: tuple) -> tuple:
        """A stretch maps the pivot p before it to last - link / (p - drain)."""
        gap = a[0] - b[2]
        return b[0] - b[1] / gap, (a[1] / gap) * (b[1] / gap), a[2] + a[1] / gap

    last, link, drain = _doubling(combine, (diagonal, lower**2, jnp.zeros_like(lower)))
    pivot = last - link / (1 - drain)
    memory = -lower / _before(pivot, 1)
    return pivot, linear(memory, right.at[0].add(memory[0]), parallel=True)


def forward_weights(first: Array, kernels: Array, *, parallel: bool) -> Array:
    """weights[t] = kernels[t] @ (weights[t - 1] / its sum), from `first`: an HMM's filter."""
    if not parallel:

        def step(weights: Array, kernel: Array) -> tuple[Array, Array]:
            weights = _product(kernel, weights / weights.sum())
            return weights, weights

        return small_scan(step, first, kernels)

    def scaled(kernel: Array, log_size: Array) -> tuple[Array, Array]:
        """Each start keeps its own size, so that an unlikely one does not underflow."""
        size = jnp.maximum(kernel.sum(axis=0), jnp.finfo(kernel.dtype).tiny)
        log_size += jnp.log(size)
        return kernel / size, log_size - log_size.max()

    def combine(a: tuple, b: tuple) -> tuple:
        through = jnp.log(jnp.maximum(a[0], jnp.finfo(a[0].dtype).tiny)) + b[1][:, None]
        peak = through.max(axis=0)
        return scaled(_product(b[0], jnp.exp(through - peak)), a[1] + peak)

    start = first / first.sum()
    steps = kernels.at[0].set(_product(kernels[0], start)[:, None])
    filtered = _doubling(combine, jax.vmap(scaled)(steps, jnp.zeros_like(steps[:, 0])))[0][..., 0]
    return jax.vmap(_product)(kernels, _before(filtered, start))


def follow(
    choose: Callable[[Array, Any], Array],
    start: Array,
    rows: Any,
    options: int,
    *,
    parallel: bool,
    reverse: bool = False,
) -> Array:
    """index[t] = choose(index[t - 1], rows[t]), where each index is below `options`."""
    start = start.astype(jnp.int32)
    if parallel:
        at_one_step = jax.vmap(choose, (0, None))
        tables = jax.vmap(at_one_step, (None, 0))(jnp.arange(options), rows).astype(jnp.int32)
        return _doubling(lambda earlier, later: later[earlier], tables, reverse)[:, start]

    def step(index: Array, row: Any) -> tuple[Array, Array]:
        index = choose(index, row).astype(jnp.int32)
        return index, index

    return small_scan(step, start, rows, reverse)


def kalman(
    loading: Array, kept: Array, noise: Array, outputs: Array, *, parallel: bool
) -> tuple[Array, Array, Array]:
    """The gains, variances and innovations of outputs[t] = loading[t] · state + noise.

    The state starts standard normal. After each step, entries not `kept` are drawn afresh.
    """
    size = loading.shape[1]
    identity = np.eye(size, dtype=loading.dtype)
    if not parallel:

        def step(moments: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            mean, covariance = moments
            loading, kept, noise, output = row
            cross = _product(covariance, loading)
            variance = (cross * loading).sum() + noise
            innovation = output - (mean * loading).sum()
            gain = cross / variance
            covariance = (covariance - jnp.outer(cross, gain)) * jnp.outer(kept, kept)
            moments = (kept * (mean + gain * innovation), covariance + identity * (1 - kept))
            return moments, (gain, variance, innovation)

        return small_scan(step, (jnp.zeros(size), jnp.eye(size)), (loading, kept, noise, outputs))

    def combine(a: tuple, b: tuple) -> tuple:
        """A stretch has a transition, added noise and information (Särkkä and García-Fernández)."""
        solved = jnp.linalg.solve(identity + _product(a[1], b[2]), jnp.hstack([a[0], a[1]]))
        moved, spread = solved[:, :size], solved[:, size:]
        added = _product(_product(b[0], spread), b[0].T) + b[1]
        learned = _product(_product(moved.T, b[2]), a[0]) + a[2]
        return _product(b[0], moved), (added + added.T) / 2, (learned + learned.T) / 2

    information = loading[:, :, None] * loading[:, None] / noise[:, None, None]
    moves = _before(identity * kept[:, None], 0)
    _, covariance, _ = _doubling(combine, (moves, identity - moves, _before(information, 0)))
    cross = jax.vmap(_product)(covariance, loading)
    variance = (cross * loading).sum(axis=1) + noise
    gain = cross / variance[:, None]
    return gain, variance, substitute(loading, gain, kept, outputs, parallel=True)


def substitute(
    read: Array, write: Array, kept: Array, values: Array, *, parallel: bool, reverse: bool = False
) -> Array:
    """Solve with a Kalman filter's triangular factor, forward or in `reverse`.

    solved[t] = values[t] - read[t] · memory, and the memory gains write[t] · solved[t]. Between
    steps t and t + 1 it forgets the entries that are not `kept` at t.
    """
    if reverse:
        kept = jnp.roll(kept, 1, axis=0)
    if not parallel:

        def step(memory: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            read, write, kept, value = row
            solved = value - (memory * read).sum()
            return kept * (memory + write * solved), solved

        return small_scan(step, jnp.zeros_like(read[0]), (read, write, kept, values), reverse)

    def combine(a: tuple, b: tuple) -> tuple:
        return _product(b[0], a[0]), _product(b[0], a[1]) + b[1]

    identity = np.eye(read.shape[1], dtype=read.dtype)
    moves = kept[:, :, None] * (identity - write[:, :, None] * read[:, None])
    _, memory = _doubling(combine, (moves, kept * write * values[:, None]), reverse)
    return values - (read * _before(memory, 0, reverse)).sum(axis=1)
