"""Two aids that make XLA's CPU code quicker to build and to run. Neither changes a result's law."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.random import define_prng_impl

Function = TypeVar("Function", bound=Callable[..., Any])


_UNMARKED = ContextVar("unmarked", default=False)


@contextlib.contextmanager
def unmarked() -> Iterator[None]:
    """Trace code with `one_kernel` switched off."""
    token = _UNMARKED.set(True)
    try:
        yield
    finally:
        _UNMARKED.reset(token)


def one_kernel(function: Function) -> Function:
    """Have XLA compile a function of arrays as a single CPU kernel.

    Otherwise every operation of every loop iteration is dispatched on its own, which costs
    more than the arithmetic of a small filter step. XLA marks tiny loops in just this way by
    itself. The function may not call LAPACK, sort or scatter.
    """

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        if jax.default_backend() != "cpu" or _UNMARKED.get():
            return function(*arguments)

        def body(*arguments: Any) -> Any:
            with unmarked():  # marks cannot nest
                return function(*arguments)

        results = jax.jit(body)(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return marked  # type: ignore[return-value]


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


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key(seed.astype(jnp.uint64)),
    split=lambda key, shape: _as_key(_stream(key, shape, 1)),
    random_bits=lambda key, width, shape: (_stream(key, shape, 2) >> 64 - width).astype(
        f"uint{width}"
    ),
    fold_in=lambda key, data: _as_key(_splitmix(key, data.astype(jnp.uint64) + np.uint64(3 << 48))),
    name="splitmix64",
    tag="smix",
)


def light_key(key: Array) -> Array:
    """A key, seeded from `key`, whose draws fuse into the code that uses them.

    Each draw from JAX's default generator compiles to a loop of its own on a CPU, and a sweep
    has dozens. Without 64-bit integers the key is returned as it is.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_SPLITMIX)
