"""Directions from other quantities, in radians clockwise from north."""

import numpy as np

from circssm_jax.circular.angles import signed, wrap
from circssm_jax.errors import one_of


def from_components(u: np.ndarray, v: np.ndarray, convention: str) -> np.ndarray:
    """The direction that a flow comes "from" or goes "to", given its east and north parts.

    It is NaN where there is no flow.
    """
    one_of("convention", convention, ("from", "to"))
    sign = -1 if convention == "from" else 1
    return np.where((u == 0) & (v == 0), np.nan, wrap(np.arctan2(sign * u, sign * v)))


def bearings(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The initial great-circle bearing of each step of a track given in degrees.

    It is NaN for a step of zero length.
    """
    start, end = np.radians(latitude[:-1]), np.radians(latitude[1:])
    across = signed(np.radians(np.diff(longitude)))
    east = np.sin(across) * np.cos(end)
    north = np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(across)
    return np.where(np.hypot(east, north) < 1e-12, np.nan, wrap(np.arctan2(east, north)))
