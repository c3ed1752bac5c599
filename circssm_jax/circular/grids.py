"""Densities held on an even grid of the circle: smoothing, regions and scores.

A density is an array whose last axis has one value (per radian) for each cell, and cell j
is centred on 2πj/cells.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.summaries import distance, spread
from circssm_jax.errors import InputError

CELLS = 1440

# Fourier transforms cannot resolve a density below this.
_SMALLEST_DENSITY = 1e-13


class Region(NamedTuple):
    """A set of arcs. Each runs in the positive direction from its start to its end, so an
    arc that crosses the seam has end < start. The whole circle is (0, 2π)."""

    arcs: tuple[tuple[float, float], ...]

    @property
    def share(self) -> float:
        """The fraction of the circle that the region covers."""
        return sum(wrap(end - start) or TAU for start, end in self.arcs) / TAU

    def contains(self, angle: float) -> bool:
        """Whether `angle` lies on one of the arcs."""
        return any(wrap(angle - start) <= (wrap(end - start) or TAU) for start, end in self.arcs)


def centres(cells: int = CELLS) -> np.ndarray:
    """The angle at the middle of each cell."""
    return np.arange(cells) * (TAU / cells)


def cell_of(angles: ArrayLike, cells: int = CELLS) -> np.ndarray:
    """The index of the cell that holds each angle."""
    return np.floor(np.asarray(angles) * (cells / TAU) + 0.5 + 1e-9).astype(int) % cells


def histogram(
    angles: np.ndarray, weights: np.ndarray | None = None, cells: int = CELLS
) -> np.ndarray:
    """The density of a one-dimensional sample, without smoothing."""
    counts = np.bincount(cell_of(angles, cells), weights, minlength=cells)
    return counts * (cells / TAU / counts.sum())


def convolve(density: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The density of a sum of two independent angles."""
    cells = density.shape[-1]
    product = np.fft.rfft(density) * np.fft.rfft(kernel)
    return np.maximum(np.fft.irfft(product, cells) * (TAU / cells), _SMALLEST_DENSITY)


def normal_kernel(sd: ArrayLike, cells: int = CELLS) -> np.ndarray:
    """Wrapped normal densities about 0, one for each `sd`."""
    width = np.clip(np.asarray(sd, dtype=float), 1e-9, None)[..., None]
    arc = distance(centres(cells), 0)
    images = (np.exp(-np.minimum(0.5 * (end / width) ** 2, 200)) for end in (arc, TAU - arc))
    series = np.fft.irfft(np.exp(-0.5 * (np.arange(8) * width) ** 2), cells)
    kernel = np.where(width < 1, sum(images), series)
    return kernel * (cells / TAU / kernel.sum(axis=-1, keepdims=True))


def box_kernel(width: float, cells: int = CELLS) -> np.ndarray:
    """The uniform density on an arc of `width` about 0: the effect of rounding."""
    inside = np.clip((width / 2 - distance(centres(cells), 0)) * (cells / TAU) + 0.5, 0, 1)
    return inside * (cells / TAU / inside.sum())


def smooth(angles: np.ndarray, weights: np.ndarray | None = None, cells: int = CELLS) -> np.ndarray:
    """A kernel estimate of a sample's density, which may have several modes."""
    raw = histogram(angles, weights, cells)
    # Narrow modes far apart have a large spread but a high peak, so the peak sets a bound.
    scale = min(float(spread(angles)), 1.5)
    count = len(angles) if weights is None else weights.sum() ** 2 / (weights**2).sum()
    for _ in range(2):
        pilot = convolve(raw, normal_kernel(0.5 * scale * count**-0.2, cells))
        scale = min(scale, 0.5 / pilot.max())
    return convolve(raw, normal_kernel(scale * count**-0.2, cells))


def mixture(means: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The density of an average of wrapped normal mixtures.

    `means` is (n,), `variances` (n, components) and `weights` (components,). Variances are
    pooled to within 2% in sd, so the cost does not grow with n times the grid.
    """
    levels, level_of = np.unique(np.round(np.log(variances) / 0.08), return_inverse=True)
    flat = level_of.reshape(variances.shape) * CELLS + cell_of(means)[:, None]
    mass = np.bincount(flat.ravel(), np.tile(weights, len(means)), len(levels) * CELLS)
    parts = mass.reshape(-1, CELLS) * (CELLS / TAU / len(means))
    return convolve(parts, normal_kernel(np.exp(0.04 * levels))).sum(axis=0)


def refined(probabilities: np.ndarray, cells: int) -> np.ndarray:
    """A density on a finer grid from (row, cell) probabilities, by splines through their logs."""
    coarse = probabilities.shape[1]
    if cells != coarse:
        logs = np.log(np.maximum(probabilities, 1e-12 * probabilities.max(axis=1, keepdims=True)))
        below, part = np.divmod(np.arange(cells) * coarse / cells, 1)
        a, b, c, d = (logs[:, (below.astype(int) + side) % coarse] for side in (-1, 0, 1, 2))
        bend = (a - b - c + d) / 4 + (1 - 2 * part) * (a - 3 * b + 3 * c - d) / 4
        probabilities = np.exp(b + part * (c - b) - part * (1 - part) * bend.clip(-2, 2))
    return probabilities / (probabilities.mean(axis=1, keepdims=True) * TAU)


def highest_cells(density: np.ndarray, probability: float) -> np.ndarray:
    """Which cells make up the smallest set that holds `probability`."""
    if not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability!r}")
    order = np.argsort(-density, axis=-1, kind="stable")
    mass = np.take_along_axis(density, order, -1) / density.sum(axis=-1, keepdims=True)
    chosen = np.empty(density.shape, dtype=bool)
    np.put_along_axis(chosen, order, np.cumsum(mass, axis=-1) - mass < probability, -1)
    return chosen


def highest_region(density: np.ndarray, probability: float) -> Region:
    """The highest-density region of one density, as arcs."""
    chosen = highest_cells(density, probability)
    if chosen.all():
        return Region(((0.0, TAU),))
    starts = np.flatnonzero(chosen & ~np.roll(chosen, 1))
    ends = np.flatnonzero(chosen & ~np.roll(chosen, -1))
    if ends[0] < starts[0]:
        ends = np.roll(ends, -1)
    width = TAU / len(density)
    arcs = wrap(np.stack([starts - 0.5, ends + 0.5], axis=1) * width)
    return Region(tuple((float(start), float(end)) for start, end in arcs))


def expected_distance(density: np.ndarray) -> np.ndarray:
    """For each cell, the mean arc from it to a draw of the density."""
    return convolve(density, distance(centres(density.shape[-1]), 0))


def at(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Read each row of `values` in the cell of the matching angle."""
    return np.take_along_axis(values, cell_of(angles, values.shape[-1])[..., None], -1)[..., 0]


def crps(density: np.ndarray, angles: np.ndarray, arcs: np.ndarray | None = None) -> np.ndarray:
    """The continuous ranked probability score by arc length. `arcs` is its `expected_distance`."""
    arcs = expected_distance(density) if arcs is None else arcs
    return at(arcs, angles) - 0.5 * (arcs * density).mean(axis=-1) * TAU


def transported(draws: np.ndarray, density: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, step) angles, moved, in their order, so that each step has its density."""
    count, cells = len(draws), density.shape[1]
    edges, shifts = (
        (np.arange(cells + 1) - 0.5) * (TAU / cells),
        np.arange(0, count, count // 50 + 1),
    )
    moved, some = np.empty_like(draws), np.arange(0, count, count // 100 + 1)
    for step, own in enumerate(density):
        below, order = np.append(0, np.cumsum(own)), np.argsort(wrap(draws[:, step]))
        wanted = np.interp((np.arange(count) + rng.random(count)) / count * below[-1], below, edges)
        costs = distance(wanted[(some + shifts[:, None]) % count], draws[order[some], step]) ** 2
        moved[order, step] = np.roll(wanted, -shifts[costs.sum(axis=1).argmin()])
    return wrap(moved)


def mass(density: np.ndarray, start: float, width: float) -> np.ndarray:
    """Each row's probability of the arc that runs upward from `start`."""
    cells = density.shape[-1]
    lower = (np.arange(cells) - 0.5 - start * (cells / TAU)) % cells
    inside = sum(
        (np.minimum(low + 1, width * (cells / TAU)) - np.maximum(low, 0)).clip(0)
        for low in (lower, lower - cells)
    )
    return (density * inside).sum(axis=-1) / density.sum(axis=-1)
