"""The offset of every stretch between jumps, and their covariance, by weighted least squares.

The angle is free at each step, so only differences count, and each interval carries the error of
the sensors against which it was measured.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from circssm_jax.model.priors import Normal

_VAGUE = 0.3  # the precision of an offset that nothing measures: its interval is the whole circle
_EXACT = 1e10


class Levels(NamedTuple):
    """For each sensor: a value for each of its stretches; their sds; the sds of its steps."""

    changes: list[np.ndarray]
    sds: list[np.ndarray]
    step_sds: list[np.ndarray]


def adjust_levels(
    misses: np.ndarray,
    precisions: np.ndarray,
    starts: Sequence[np.ndarray],
    step_priors: Sequence[Sequence[Normal | None]],
) -> Levels:
    """What to add to each stretch's offset. The first sensor's first stretch is held still.

    Args:
        misses, precisions: (sensor, step): corrected readings less any common angle, and what
            each is worth; 0 where missing.
        starts: the first step of each sensor's stretches.
        step_priors: of what is to be added to each of its steps, if anything is known.
    """
    firsts = np.cumsum([0, *map(len, starts)])
    information, pull = _VAGUE * np.eye(firsts[-1]), np.zeros(firsts[-1])
    totals = np.maximum(precisions.sum(axis=0), 1e-300)
    pulls = precisions * (misses - (precisions * misses).sum(axis=0) / totals)
    for begin, end in itertools.pairwise(np.unique([*np.concatenate(starts), misses.shape[1]])):
        own = firsts[:-1] + [np.searchsorted(one, begin, "right") - 1 for one in starts]
        part = precisions[:, begin:end]
        shared = (part / totals[begin:end]) @ part.T
        np.fill_diagonal(shared, 0)
        information[np.ix_(own, own)] += np.diag(shared.sum(axis=1)) - shared
        pull[own] += pulls[:, begin:end].sum(axis=1)
    for first, priors in zip(firsts, step_priors, strict=False):
        for place, prior in enumerate(priors, first):
            if prior is not None:
                precision, pair = 1 / max(prior.sd**2, 1 / _EXACT), slice(place, place + 2)
                information[pair, pair] += precision * np.array([[1, -1], [-1, 1]])
                pull[pair] += precision * prior.mean * np.array([-1, 1])
    changes, covariance = np.zeros(len(pull)), np.zeros_like(information)
    if len(pull) > 1:
        factor = cho_factor(information[1:, 1:])
        changes[1:] = cho_solve(factor, pull[1:])
        covariance[1:, 1:] = cho_solve(factor, np.eye(len(pull) - 1))
    variances = np.diag(covariance)
    of_steps = np.append(variances[1:] + variances[:-1] - 2 * np.diag(covariance, 1), 0)
    split = (
        np.split(one, firsts[1:-1]) for one in (changes, variances**0.5, of_steps.clip(0) ** 0.5)
    )
    changed, sds, step_sds = split
    return Levels(changed, sds, [own[:-1] for own in step_sds])
