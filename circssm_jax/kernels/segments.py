"""Cutting the steps into consecutive segments that a move can decide separately."""

from typing import NamedTuple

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


def cut(sites: int, length: Array, offset: Array) -> Segments:
    """Segments of `length` sites, of which the first lacks `offset`."""
    return Segments(*jnp.divmod(jnp.arange(sites) + offset, length), length)
