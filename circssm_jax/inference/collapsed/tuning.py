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
    "marginal": 0.28,
    "shift": 0.4,
    "stretch": 0.4,
}


class Tuning(NamedTuple):
    """A step size for each move, and running moments of the eight log scales."""

    log_steps: dict[str, Array]
    mean: Array  # (8,): the observation's four, then the evolution's
    root: Array  # (8, 8): the Cholesky factor of their covariance


def initial_tuning(log_scales: Array) -> Tuning:
    """A cautious start."""
    return Tuning({move: jnp.zeros(()) - 0.5 for move in TARGETS}, log_scales, 0.2 * jnp.eye(8))


def scale_steps(key: Array, tuning: Tuning, move: str, moving: np.ndarray, count: int) -> Array:
    """Random-walk steps, (count, 2, 4), for the log scales marked in `moving`, (2, 4)."""
    steps = (tuning.root * jax.random.normal(key, (count, 1, 8))).sum(axis=2).reshape(count, 2, 4)
    return jnp.exp(tuning.log_steps[move]) * steps * moving


def adapt(tuning: Tuning, log_scales: Array, rates: dict[str, Array], gain: Array) -> Tuning:
    """One Robbins-Monro update; a gain of 0 changes nothing."""
    log_steps = dict(tuning.log_steps)
    for move in TARGETS:
        if move in rates:
            change = 3 * gain * (rates[move] - TARGETS[move])
            log_steps[move] = jnp.clip(log_steps[move] + change, -9, 3)
    deviation = log_scales - tuning.mean
    weight = 0.25 * gain
    # A sample with shrunken correlations keeps a short warm-up from flattening the proposal.
    sample = jnp.outer(deviation, deviation) * (0.85 + 0.15 * np.eye(8)) + 1e-6 * np.eye(8)
    root = jnp.linalg.cholesky((1 - weight) * tuning.root @ tuning.root.T + weight * sample)
    return Tuning(
        log_steps, tuning.mean + weight * deviation, jnp.where(gain > 0, root, tuning.root)
    )
