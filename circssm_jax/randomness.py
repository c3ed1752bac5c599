"""Random numbers that compile to little code, for sweeps that draw dozens of arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary
from circssm_jax.xla import held

# Odd, so that a child's key is a one-to-one function of its parent's.
_TO_CHILD = np.array([0xADB4A92D, 0x915F77F5], np.uint32)
_TO_SIBLING = np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)
_MANY = 200  # polynomials run quicker than the C library, but take longer to compile


def _splitmix(key: Array, counter: Array) -> Array:
    """Output number `counter` of SplitMix64 (Steele, Lea and Flood, 2014) seeded with `key`."""
    words = key.astype(jnp.uint64)
    state = (words[0] << 32 | words[1]) + counter * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> 31


def _bits(key: Array, width: int, shape: Any) -> Array:
    counter = jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    return (_splitmix(key, counter) >> 64 - width).astype(f"uint{width}")


def _split(key: Array, shape: Any) -> Array:
    """Children need only lie far apart in SplitMix's cycle, as every output is hashed anyway."""
    number = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(*shape, 1)
    return key * _TO_CHILD + (number + 1) * _TO_SIBLING


def _as_key(bits: Array) -> Array:
    return (bits[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


try:
    from jax.extend.random import define_prng_impl

    _SPLITMIX = define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: _as_key(seed.astype(jnp.uint64)),
        split=_split,
        random_bits=_bits,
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
    return jax.random.wrap_key_data(held(jax.random.bits(key, (2,), jnp.uint32)), impl=_SPLITMIX)


def normal(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Standard normals by Box and Muller's method, in a fifth of the code of JAX's own."""
    radius, turn = jax.random.uniform(key, (2, *shape))
    few = math.prod(shape) < _MANY
    log, cos = (jnp.log, jnp.cos) if few else (elementary.log, elementary.cos_of_arc)
    return held(jnp.sqrt(-2 * log(1 - radius)) * cos(math.pi * turn))
