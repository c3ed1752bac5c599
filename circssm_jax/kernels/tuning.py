"""Proposal sizes, which each chain learns during its own warm-up and then freezes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.kernels.paper_form.archive import Archive
from circssm_jax.model.problem import Problem

# The target acceptance rate of each move: those made for each equation, and the others.
_OWN_TARGETS = {"noise": 0.35, "paths": 0.33}
_SHARED_TARGETS = {"transport": 0.28, "shift": 0.4, "stretch": 0.4}


class Tuning(NamedTuple):
    """A step size for each move, running moments of the log scales, and where the modes are."""

    log_steps: dict[str, Array]
    mean: Array  # four for each equation in turn
    root: Array  # the Cholesky factor of their covariance
    archive: Archive | None = None  # for models whose sweep jumps between windings


def tuned_moves(problem: Problem) -> list[str]:
    """The moves that have a step size."""
    own = (f"{move}_{one.form.label}" for move in _OWN_TARGETS for one in problem.regressions)
    return [*own, *_SHARED_TARGETS]


def initial_tuning(log_scales: Array, problem: Problem) -> Tuning:
    """A cautious start."""
    log_steps = {move: jnp.zeros(()) - 0.5 for move in tuned_moves(problem)}
    return Tuning(log_steps, log_scales, 0.2 * jnp.eye(len(log_scales)))


def scale_steps(key: Array, tuning: Tuning, move: str, moving: np.ndarray, count: int) -> Array:
    """Random-walk steps, (count, equations, 4), for the log scales marked in `moving`."""
    steps = (tuning.root * randomness.normal(key, (count, 1, moving.size))).sum(axis=2)
    return jnp.exp(tuning.log_steps[move]) * steps.reshape(count, *moving.shape) * moving


def adapt(tuning: Tuning, log_scales: Array, rates: dict[str, Array], gain: Array) -> Tuning:
    """One Robbins-Monro update; a gain of 0 changes nothing."""
    log_steps = dict(tuning.log_steps)
    for move in log_steps:
        if move in rates:
            target = (_OWN_TARGETS | _SHARED_TARGETS)[move.split("_")[0]]
            change = 3 * gain * (rates[move] - target)
            log_steps[move] = jnp.clip(log_steps[move] + change, -9, 3)
    deviation = log_scales - tuning.mean
    weight, identity = 0.25 * gain, np.eye(len(log_scales))
    # A sample with shrunken correlations keeps a short warm-up from flattening the proposal.
    sample = jnp.outer(deviation, deviation) * (0.85 + 0.15 * identity) + 1e-6 * identity
    earlier = jnp.matmul((1 - weight) * tuning.root, tuning.root.T, precision="highest")
    root = jnp.linalg.cholesky(earlier + weight * sample)
    root = jnp.where(gain > 0, root, tuning.root)
    return Tuning(log_steps, tuning.mean + weight * deviation, root, tuning.archive)
