"""The last reading, plus an error like the record's own changes over the same lead.

It favours no direction, so it cannot mistake a few spells of weather for the climate.
"""

import numpy as np
from scipy.special import i0e

from circssm_jax.circular.angles import TAU

CONCENTRATIONS = np.r_[0, np.geomspace(0.8, 3000, 9)].astype(np.float32)
"""The error is a mixture of von Mises densities with these, of which the first is uniform."""


def components(errors: np.ndarray) -> np.ndarray:
    """(..., component): the density of each error."""
    exponent = (np.cos(errors) - 1).astype(np.float32)[..., None] * CONCENTRATIONS
    return np.exp(np.maximum(exponent, -60)) / (np.float32(TAU) * i0e(CONCENTRATIONS))


def density(shares: np.ndarray, last: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(origin, lead, angle), from the (origin, lead, component) shares and each last reading."""
    each = components(angles - last[:, None, None])
    return (each @ shares[..., None].astype(np.float32))[..., 0]
