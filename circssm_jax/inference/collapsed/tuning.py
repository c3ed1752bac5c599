"""Proposal sizes, which each chain learns during its own warm-up and then freezes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Each move's target acceptance rate.
TARGETS = {
    "noise_f": 0.35,
    "noise_g": 0.35,
    "paths_f": 0.33,
    "paths_g": 0.33,
    "transport": 0.28,
    "lattice_scales": 0.28,
    "lattice_knots": 0.28,
}


class Tuning(NamedTuple):
    """A step size for each move, and running moments of the eight log scales."""

    log_steps: dict[str, Array]
    mean: Array  # (8,): the observation's four, then the evolution's
    covariance: Array  # (8, 8)


def initial_tuning(log_scales: Array) -> Tuning:
    """A cautious start."""
    return Tuning({move: jnp.zeros(()) - 0.5 for move in TARGETS}, log_scales, 0.04 * jnp.eye(8))


def scale_steps(key: Array, tuning: Tuning, move: str, moving: np.ndarray, count: int) -> Array:
    """Random-walk steps, (count, 2, 4), for the log scales marked in `moving`, (2, 4)."""
    chosen = np.flatnonzero(moving)
    covariance = tuning.covariance[np.ix_(chosen, chosen)]
    # Shrinking the correlations keeps a short warm-up from flattening the proposal.
    root = jnp.linalg.cholesky(0.9 * covariance + jnp.diag(0.1 * jnp.diag(covariance) + 1e-6))
    steps = jax.random.normal(key, (count, len(chosen))) @ root.T @ np.eye(8)[chosen]
    return jnp.exp(tuning.log_steps[move]) * steps.reshape(count, 2, 4)


def adapt(tuning: Tuning, log_scales: Array, rates: dict[str, Array], gain: Array) -> Tuning:
    """One Robbins-Monro update; a gain of 0 changes nothing."""
    log_steps = dict(tuning.log_steps)
    for move, rate in rates.items():
        log_steps[move] = jnp.clip(log_steps[move] + 3 * gain * (rate - TARGETS[move]), -9, 3)
    deviation = log_scales - tuning.mean
    weight = 0.25 * gain
    covariance = (1 - weight) * tuning.covariance + weight * jnp.outer(deviation, deviation)
    return Tuning(log_steps, tuning.mean + weight * deviation, covariance)
