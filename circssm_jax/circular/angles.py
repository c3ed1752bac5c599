"""Wrapping. These use operators only, so they serve NumPy and JAX arrays alike."""

import math
from typing import Any

TAU = 2 * math.pi


def wrap(angle: Any, period: float = TAU) -> Any:
    """Reduce to [0, period). NaN stays NaN."""
    remainder = angle % period
    # A tiny negative angle has a remainder that rounds up to the period itself.
    return remainder * (remainder < period)


def signed(angle: Any) -> Any:
    """Reduce an array to [-π, π]: the shortest turn with the same end point."""
    return angle - TAU * (angle * (1 / TAU)).round()
