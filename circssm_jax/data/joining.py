"""Laying a column that has its own times over the rows of a series, as vectors."""

import numpy as np
import pandas as pd

from circssm_jax.data.inputs import AGE, AHEAD, Input, in_seconds, newest_first
from circssm_jax.data.times.steps import usual_step

_LONGEST_BRIDGE = 1.5  # of a column's own usual step


def _as_numbers(own: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return in_seconds(own - times[0]), in_seconds(times - times[0])


def means(vectors: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    """Of the known vectors in each of `count` bins. A bin below 0 is none."""
    kept = np.isfinite(vectors) & (bins >= 0)
    totals, counts = np.zeros(count, vectors.dtype), np.bincount(bins[kept], minlength=count)
    np.add.at(totals, bins[kept], vectors[kept])
    return np.where(counts > 0, totals / counts.clip(1), np.nan)


def _between(vectors: np.ndarray, own: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Straight lines between successive known values, but not across their gaps."""
    own, vectors = own[np.isfinite(vectors)], vectors[np.isfinite(vectors)]
    if not len(own):
        return np.full(len(times), np.nan, vectors.dtype)
    after, before = (
        np.searchsorted(own, times).clip(max=len(own) - 1),
        np.searchsorted(own, times, "right") - 1,
    )
    bridged = own[after] - own[before] <= _LONGEST_BRIDGE * usual_step(own)
    return np.where(bridged, np.interp(times, own, vectors, np.nan, np.nan), np.nan)


def _known_ahead(column: Input, own: np.ndarray, times: np.ndarray) -> Input:
    """Each run is interpolated on its own, so that none borrows from a later one."""
    vectors, issued = column.vectors(), own[:, None] - column.table[..., AGE]
    if np.isnan(issued).all():
        return column.from_vectors(_between(vectors[:, 0], own, times)[:, None])
    rows, runs = np.nonzero(column.known)
    parts = []
    for when, places in pd.Series(rows).groupby(issued[rows, runs].round(3)).indices.items():
        valid = own[rows[places]]
        inside = np.arange(
            np.searchsorted(times, valid[0]), np.searchsorted(times, valid[-1], "right")
        )
        values = _between(vectors[rows[places], runs[places]], valid, times[inside])
        parts.append((inside, values, times[inside] - when))
    where, values, ages = map(np.concatenate, zip(*parts, strict=True))
    return as_runs(column.from_vectors(values[:, None], ages[:, None]), where, len(times))


def as_runs(column: Input, rows: np.ndarray, count: int) -> Input:
    """A column of single runs, with those that go to one of `count` rows side by side."""
    place = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    table = np.full((count, place.max(initial=0) + 1, 3), np.nan)
    table[rows, place] = column.table[:, 0]
    return column._replace(table=newest_first(table))


def laid_over(column: Input, own: np.ndarray, times: np.ndarray) -> Input:
    """What is known ahead is interpolated. The rest goes to the first row at or after its time."""
    own, times = _as_numbers(own, times)
    if column.role in AHEAD:
        return _known_ahead(column, own, times)
    bins = np.searchsorted(times, own - 1e-6)
    late = times[bins.clip(max=len(times) - 1)] - own >= max(usual_step(times), usual_step(own))
    bins[late | (bins == len(times))] = -1
    return column.from_vectors(means(column.vectors()[:, 0], bins, len(times))[:, None])


def nearest(own: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of `own`, the nearest of `times` if it is within half a step; otherwise -1."""
    step = in_seconds(usual_step(times))
    own, times = _as_numbers(own, times)
    bins = np.searchsorted((times[1:] + times[:-1]) / 2, own)
    return np.where(np.abs(times[bins] - own) <= step / 2, bins, -1)
