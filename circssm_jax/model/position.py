"""`Position`: one value of every unknown."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from circssm_jax.model.regression import Parameters


class Position(NamedTuple):
    """Every unknown of the model."""

    x: Array  # (T + 1,): x_0, ..., x_T
    channels: tuple[Parameters, ...]
    evolution: Parameters
    volatility: Array  # (T,), or empty

    @classmethod
    def of(cls, x: Array, parameters: Sequence[Parameters], volatility: Array) -> "Position":
        """The position with these parameters for each channel and, last, the evolution."""
        *channels, evolution = parameters
        return cls(x, tuple(channels), evolution, volatility)

    @property
    def observation(self) -> Parameters:
        """The first channel's parameters."""
        return self.channels[0]

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        """Each channel's, then the evolution's; `form.slot` indexes them."""
        return (*self.channels, self.evolution)

    @property
    def log_scales(self) -> Array:
        """(equations, 4): every equation's log scales."""
        return jnp.stack([own.log_scales for own in self.parameters], axis=-2)

    def replace(self, slot: int, parameters: Parameters) -> "Position":
        """A copy with new parameters for one equation."""
        every = list(self.parameters)
        every[slot] = parameters
        return self.of(self.x, every, self.volatility)

    def with_log_scales(self, log_scales: Array) -> "Position":
        """A copy with new log scales, (equations, 4)."""
        pairs = zip(self.parameters, log_scales, strict=True)
        return self.of(
            self.x, [own._replace(log_scales=new) for own, new in pairs], self.volatility
        )
