"""Keys from the user's seed. Each purpose has a stream of its own, so none disturbs another."""

import zlib
from enum import IntEnum

import jax
import numpy as np


class Stream(IntEnum):
    """What a key is for. The numbers fix the draws that a seed gives: only add to them."""

    CHAIN = 0
    SMC = 1
    FORECAST = 2
    ANNEALING = 3
    GRADIENT = 4
    POINTWISE = 5
    REFIT = 6
    ORIGIN = 7
    SERIES = 8
    SIMULATION = 9
    EVIDENCE = 10
    TRAINING = 11
    READINGS = 12


def seed_key(seed: int, *path: int) -> np.ndarray:
    """The raw key for one purpose. It does not depend on what other keys are asked for."""
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)


def derived_seed(seed: int, stream: Stream, index: int) -> int:
    """The seed of one of many runs that a call makes."""
    return int(seed_key(seed, stream, index)[0])


def own_seed(seed: int, *data: np.ndarray) -> int:
    """A seed for what is drawn from one result, which no result with other data or seed shares."""
    digests = (zlib.crc32(np.nan_to_num(values, nan=-1).round(6).tobytes()) for values in data)
    high, low = map(int, seed_key(seed, *digests))
    return high << 32 | low


def typed(key: jax.Array) -> jax.Array:
    """A JAX key from `seed_key`'s raw one."""
    return jax.random.wrap_key_data(key, impl="threefry2x32")
