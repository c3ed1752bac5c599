"""What a sweep is made of: named blocks, each with a stream of random numbers of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from circssm_jax.kernels.density import Rates


class Block(NamedTuple):
    """A move that leaves the posterior as it is.

    `stream` says where among the descendants of a sweep's key the block's own is. So its draws
    do not depend on which other blocks run. The numbers fix what a seed gives: only add to them.
    """

    name: str
    stream: tuple[int, ...]
    update: Callable[[Array, Any, Any], tuple[Any, Rates]]  # of a key, a state and a target

    def __call__(self, key: Array, state: Any, target: Any) -> tuple[Any, Rates]:
        for index in self.stream:
            key = jax.random.split(key, index + 1)[index]
        return self.update(key, state, target)


def run_blocks(key: Array, state: Any, target: Any, blocks: tuple[Block, ...]) -> tuple[Any, Rates]:
    """Each block in turn."""
    rates: Rates = {}
    for block in blocks:
        state, own = block(key, state, target)
        rates |= own
    return state, rates
