"""Cutting the steps into consecutive blocks that a move can decide separately."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from circssm_jax.xla import small_scan


class Blocks(NamedTuple):
    """Blocks of one length. The first site of each stays put, which keeps them independent."""

    number: Array  # the block of each site
    place: Array  # each site's place in its block
    length: Array

    def totals(self, values: Array) -> Array:
        """At each site, the sum of `values` over its block."""

        def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(row[1] == 0, 0, total) + row[0]
            return total, total

        last = jnp.arange(len(values)) - self.place + self.length - 1
        running = small_scan(step, jnp.zeros(()), (values, self.place))
        return running[jnp.minimum(last, len(values) - 1)]


def cut(sites: int, length: Array, offset: Array) -> Blocks:
    """Blocks of `length` sites, of which the first lacks `offset`."""
    return Blocks(*jnp.divmod(jnp.arange(sites) + offset, length), length)  # type: ignore[call-arg]
