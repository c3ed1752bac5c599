"""Aids that make XLA's CPU code quicker to build and to run. None changes a result's law.

They lean on parts of JAX that may change. Without one of those the code is slower, and as right.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

_SHORTEST_MARKED = 16
_MARKING = ContextVar("marking", default=False)


# For long chains of small operations, with one chain on each core.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}


@functools.cache
def compiler_options(platform: str = "cpu") -> dict[str, Any]:
    """Those of our CPU options that this version of XLA knows."""
    known = dict(_CPU_OPTIONS) if platform == "cpu" else {}
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        probe = jax.jit(lambda value: value).lower(0)
    while known:
        try:
            probe.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in known if name in str(error)] or list(known)
            known = {name: value for name, value in known.items() if name not in named}
    return known


@contextlib.contextmanager
def marking_loops(wanted: bool = True) -> Iterator[None]:
    """Let `small_scan` mark its loops, for code compiled with `compiler_options` and no `vmap`."""
    token = _MARKING.set(wanted)
    try:
        yield
    finally:
        _MARKING.reset(token)


def small_scan(step: Callable, start: Any, rows: Any, reverse: bool = False) -> Any:
    """The outputs of `lax.scan`, with the loop as one CPU kernel under `marking_loops`.

    Otherwise every operation of every iteration is dispatched on its own, which costs several
    times the arithmetic of a small filter step. XLA marks the very smallest loops in just this
    way by itself. `step` may use elementwise operations, sums and matrix-vector products.
    """

    def loop(start: Any, rows: Any) -> Any:
        return jax.lax.scan(step, start, rows, reverse=reverse)[1]

    # XLA removes a loop of one iteration, and marks a tiny enclosing loop; marks cannot nest.
    short = len(jax.tree.leaves(rows)[0]) < _SHORTEST_MARKED
    if short or not _MARKING.get() or set_xla_metadata is None:
        return loop(start, rows)
    outputs = jax.jit(loop)(start, rows)
    try:
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    except TypeError:
        return outputs


def _splitmix(key: Array, counter: Array) -> Array:
    """Output number `counter` of SplitMix64 (Steele, Lea and Flood, 2014) seeded with `key`."""
    words = key.astype(jnp.uint64)
    state = (words[0] << 32 | words[1]) + counter * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> 31


def _stream(key: Array, shape: Any, part: int) -> Array:
    """Disjoint stretches of a key's stream serve for numbers and for new keys."""
    counter = jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    return _splitmix(key, counter + np.uint64(part << 48))


def _as_key(bits: Array) -> Array:
    return (bits[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


try:
    from jax.extend.random import define_prng_impl

    _SPLITMIX = define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: _as_key(seed.astype(jnp.uint64)),
        split=lambda key, shape: _as_key(_stream(key, shape, 1)),
        random_bits=lambda key, width, shape: (_stream(key, shape, 2) >> 64 - width).astype(
            f"uint{width}"
        ),
        fold_in=lambda key, data: _as_key(_splitmix(key, jnp.uint64(data) + np.uint64(3 << 48))),
        name="splitmix64",
        tag="smix",
    )
except (ImportError, TypeError):
    _SPLITMIX = None


def light_key(key: Array) -> Array:
    """A key, seeded from `key`, whose draws fuse into the code that uses them.

    Each draw from JAX's default generator compiles to a loop of its own on a CPU, and a sweep
    has dozens. Without 64-bit integers the key is returned as it is.
    """
    if not jax.config.jax_enable_x64 or _SPLITMIX is None:  # type: ignore[attr-defined]
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_SPLITMIX)
