"""Tables for people, in the units of the input."""

import numpy as np
import pandas as pd

from circssm_jax.circular import grids, summaries
from circssm_jax.circular.angles import signed
from circssm_jax.data.units import Units
from circssm_jax.results.posterior import Result

_TABLE_CELLS = 720


def time_column(stamps: np.ndarray) -> np.ndarray:
    """Stamps for a table: those inserted into gaps lose their stray nanoseconds."""
    return pd.DatetimeIndex(stamps).round("us").to_numpy() if stamps.dtype.kind == "M" else stamps


def write_region(region: grids.Region, units: Units) -> str:
    """Arcs as text; each runs upward from its start, through the seam if it must."""
    if region.share >= 1:
        return "all"
    ends = units.from_radians(np.array(region.arcs))
    return "; ".join(f"{start:.4g} to {end:.4g}" for start, end in ends)


def angle_row(draws: np.ndarray, units: Units) -> dict[str, float]:
    """The circular mean and sd of one angle, and its central 95% about the mean."""
    centre = summaries.direction(summaries.resultant(draws))
    edges = centre + np.quantile(signed(draws - np.nan_to_num(centre)), [0.025, 0.975])
    mean, lower, upper = units.from_radians(np.append(centre, edges))
    sd = units.length(summaries.spread(draws))
    return {"mean": mean, "sd": float(sd), "lower": lower, "upper": upper}


def angle_table(draws: np.ndarray, units: Units, density: np.ndarray | None = None) -> pd.DataFrame:
    """For (chain, draw, quantity): circular summaries, and highest-density regions."""
    rows = []
    for index in range(draws.shape[2]):
        values = draws[..., index].ravel()
        curve = grids.smooth(values, cells=_TABLE_CELLS) if density is None else density[index]
        half, most = (grids.highest_region(curve, probability) for probability in (0.5, 0.95))
        rows.append(
            {
                "mean": units.from_radians(summaries.direction(summaries.resultant(values))),
                "median": units.from_radians(summaries.median(values)),
                "sd": units.length(summaries.spread(values)),
                "region_50": write_region(half, units),
                "region_95": write_region(most, units),
                "share_95": most.share,
            }
        )
    return pd.DataFrame(rows).astype({"mean": float, "median": float, "sd": float})


def state_table(result: Result) -> pd.DataFrame:
    """One row for each hidden state, those inserted into gaps included."""
    timeline, units = result.timeline, result.series.units
    table = angle_table(result.draws["states"][..., 1:], units)
    table.insert(0, "observed", units.from_radians(timeline.angles))
    table["filled"] = np.isin(np.arange(len(timeline)), timeline.filled)
    return table.set_index(pd.Index(time_column(timeline.stamps), name="time"))
