"""Cutting the steps into consecutive segments that a move can decide separately."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax import recursions


class Segments(NamedTuple):
    """Segments of one length. The first site of each stays put, which keeps them independent."""

    number: Array  # the segment of each site
    place: Array  # each site's place in its segment
    length: Array

    def totals(self, values: Array, parallel: bool) -> Array:
        """At each site, the sum of `values` over its segment."""
        last = jnp.arange(len(values)) - self.place + self.length - 1
        running = recursions.linear(self.place > 0, values, parallel=parallel)
        return running[jnp.minimum(last, len(values) - 1)]


def cut(sites: int, length: Array, offset: Array, last: Array | None = None) -> Segments:
    """Segments of `length` sites. The first lacks `offset`, and none begins after site `last`."""
    index, length = (jnp.arange(sites) + offset).astype(jnp.int32), length.astype(jnp.int32)
    number = jax.lax.div(index, length)
    if last is not None:
        number = jnp.minimum(number, number[last])
    return Segments(number, index - number * length, length)
