"""Tables for people, in the units and time zone of the input."""

from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.circular import grids, summaries
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.data.times import zones
from circssm_jax.data.units import Units

CELLS = 720
"""The cells of a density that is smoothed from draws."""

_ROWS_AT_ONCE = 2000


def time_column(stamps: np.ndarray, timezone: str | None = None) -> pd.Index:
    """Stamps for a table: those inserted into gaps lose their stray nanoseconds."""
    rounded = (
        pd.DatetimeIndex(stamps).round("us").to_numpy() if stamps.dtype.kind == "M" else stamps
    )
    return zones.shown(rounded, timezone).rename("time")


def write_regions(density: np.ndarray, probability: float, units: Units) -> tuple[list[str], Any]:
    """Each row's highest-density region as text, and its share of the circle.

    Each arc runs upward from its start, through the seam if it must.
    """
    chosen, cells = grids.highest_cells(density, probability), density.shape[1]
    edges = [f"{edge:.4g}" for edge in units.from_radians(grids.centres(cells) - np.pi / cells)]
    starts, ends = chosen & ~np.roll(chosen, 1, 1), ~chosen & np.roll(chosen, 1, 1)
    cuts = np.cumsum(starts.sum(axis=1))[:-1]
    texts = []
    for first, last in zip(
        *(np.split(np.nonzero(e)[1], cuts) for e in (starts, ends)), strict=True
    ):
        closing = last.tolist()
        if closing and closing[0] < first[0]:
            closing.append(closing.pop(0))
        arcs = (f"{edges[a]} to {edges[b]}" for a, b in zip(first.tolist(), closing, strict=True))
        texts.append("; ".join(arcs) or "all")
    return texts, chosen.mean(axis=1)


def angle_row(draws: np.ndarray, units: Units) -> dict[str, float]:
    """The circular mean and sd of one angle, and its central 95% about the mean."""
    centre = summaries.direction(summaries.resultant(draws))
    edges = centre + np.quantile(signed(draws - np.nan_to_num(centre)), [0.025, 0.975])
    mean, lower, upper = units.from_radians(np.append(centre, edges))
    sd = units.length(summaries.spread(draws))
    return {"mean": mean, "sd": float(sd), "lower": lower, "upper": upper}


def _table(mean: np.ndarray, median: Any, density: np.ndarray, units: Units) -> pd.DataFrame:
    """From each row's mean resultant, median and density."""
    most, share = write_regions(density, 0.95, units)
    columns = {
        "mean": units.from_radians(summaries.direction(mean)),
        "median": units.from_radians(median),
        "sd": units.length(summaries.spread_of(mean)),
        "region_50": write_regions(density, 0.5, units)[0],
    }
    return pd.DataFrame(columns | {"region_95": most, "share_95": share})


def smoothed(draws: np.ndarray) -> np.ndarray:
    """(quantity, cell): the density of angles drawn over (chain, draw, quantity)."""
    return np.array([grids.smooth(own.ravel(), cells=CELLS) for own in np.moveaxis(draws, -1, 0)])


def angle_table(draws: np.ndarray, units: Units, density: np.ndarray) -> pd.DataFrame:
    """For (chain, draw, quantity): circular summaries, and highest-density regions."""
    each = np.moveaxis(draws, -1, 0)
    mean = np.array([summaries.resultant(own) for own in each])
    return _table(mean, [summaries.median(own) for own in each], density, units)


def density_table(density: np.ndarray, units: Units) -> pd.DataFrame:
    """The same table from (quantity, cell) densities alone."""
    grid, parts = grids.centres(density.shape[1]), []
    for first in range(0, len(density), _ROWS_AT_ONCE):
        part = density[first : first + _ROWS_AT_ONCE].astype(float)
        mean = (part @ np.cos(grid) + 1j * (part @ np.sin(grid))) / part.sum(axis=1)
        arcs = grids.expected_distance(part)
        best = arcs.argmin(axis=1)
        # A parabola through the lowest three places the median between cells.
        left, middle, right = (grids.at(arcs, grid[best] + side * grid[1]) for side in (-1, 0, 1))
        shift = 0.5 * (left - right) / np.maximum(left - 2 * middle + right, 1e-12)
        parts.append(
            _table(mean, grid[best] + shift.clip(-0.5, 0.5) * TAU / len(grid), part, units)
        )
    return pd.concat(parts, ignore_index=True)


def line_table(draws: np.ndarray) -> pd.DataFrame:
    """For (..., quantity) readings that are no angles: summaries, and the central 95%."""
    flat = draws.reshape(-1, draws.shape[-1])
    median, lower, upper = np.quantile(flat, [0.5, 0.025, 0.975], axis=0)
    columns = {"mean": flat.mean(axis=0), "median": median, "sd": flat.std(axis=0)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})
