"""Sorting draws into modes: groups with an almost empty valley between them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from circssm_jax.circular.angles import TAU, signed, wrap
from circssm_jax.model.problem import Problem
from circssm_jax.running.run import Draws

LEAST_WEIGHT = 0.03
"""A lighter group of draws is not told apart."""

STRETCH = 3
"""Windings count as two only if they differ over this many readings running."""

_BINS, _MOST_MODES = 48, 6
_VALLEY = 0.25  # of the lower peak; two equal normals have that 4.1 sds apart


def windings(draws: Draws, problem: Problem) -> np.ndarray:
    """(draw, reading): the whole turns that each draw adds to the first channel's readings."""
    regression, y, observed = problem.channels[0]
    form, seen = regression.form, np.asarray(observed)
    x = draws["states"][..., 1:].reshape(-1, len(y))
    beta = draws[f"beta_{form.label}"].reshape(len(x), -1).copy()
    beta[:, 1] = signed(beta[:, 1]) if form.aliased[1] else beta[:, 1]
    mean = form.degree * np.unwrap(x)
    for column, feature, carrier in zip(beta.T, regression.features.T, form.carriers, strict=True):
        wave = (np.sin, np.cos)[carrier % 2]((carrier + 1) // 2 * x) if carrier else 1
        mean += np.outer(column, feature) * wave
    if form.gp:
        a, b = draws[f"paths_{form.label}"].reshape(*x.shape, 2).transpose(2, 0, 1)
        mean += a * np.cos(x) + b * np.sin(x)
    turns = np.round((mean - np.asarray(y))[:, seen] / TAU)
    return turns if form.wrapped else 0 * turns


def relative(turns: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """How many turns higher each reading lies than in `reference`. A shift of all is none."""
    changes = turns - reference
    return changes - np.sort(changes, axis=-1)[..., [changes.shape[-1] // 2]]


def _across_valley(values: np.ndarray, circular: bool, least: float) -> Iterator[np.ndarray]:
    """For each deep valley with enough draws on both sides, which draws lie above it."""
    if circular:
        counts = np.histogram(wrap(values), _BINS, (0, TAU))[0].astype(float)
        emptiest = ndimage.gaussian_filter1d(counts, 1.5, mode="wrap").argmin()
        values = wrap(values - (emptiest + 0.5) * TAU / _BINS)
    counts, edges = np.histogram(values, _BINS, tuple(np.quantile(values, [0.002, 0.998])))
    density = ndimage.gaussian_filter1d(counts.astype(float), 1.0)
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    below = np.cumsum(counts) - counts / 2
    deep = (density < _VALLEY * peak) & (peak - density > 3 * np.sqrt(peak))
    deep &= np.minimum(below, counts.sum() - below) >= least
    if deep.any():
        lowest = np.where(deep, density / np.maximum(peak, 1), np.inf).argmin()
        yield values > edges[lowest : lowest + 2].mean()


def _across_windings(turns: np.ndarray, least: float) -> Iterator[np.ndarray]:
    """For each stretch that draws wind in two clear ways, which draws take the rarer."""
    changes = relative(turns, np.round(np.median(relative(turns, turns[0]), axis=0)) + turns[0])
    for first in range(changes.shape[1] - STRETCH + 1):
        stretch = changes[:, first : first + STRETCH]
        usual, higher, lower = ((stretch == turn).all(axis=1) for turn in (0, 1, -1))
        unclear = (~(usual | higher | lower)).sum()
        for side in (higher, lower):
            if min(side.sum(), usual.sum()) >= max(least, unclear / _VALLEY):
                yield side


def find(quantities: Sequence[tuple[np.ndarray, bool]], turns: np.ndarray) -> np.ndarray:
    """Each draw's mode, the heaviest being 0, given its `windings` and (values, is an angle)."""
    labels, least = np.zeros(len(turns), int), LEAST_WEIGHT * len(turns)
    mode = 0
    while mode <= labels.max() < _MOST_MODES - 1:
        own = np.flatnonzero(labels == mode)
        splits = list(_across_windings(turns[own], least))
        for values, circular in quantities:
            splits += _across_valley(values[own], circular, least)
        if splits:
            labels[own[min(splits, key=lambda side: abs(side.mean() - 0.5))]] = labels.max() + 1
        else:
            mode += 1
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
