"""What a tracker learned: the usual direction by hour and season."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from circssm_jax.circular.angles import TAU
from circssm_jax.data.times import zones
from circssm_jax.plots import style

_COLUMNS = 48
_SEASONS = {"January": "01-15", "April": "04-15", "July": "07-15", "October": "10-15"}


def _panels(tracker: Any) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """What the horizontal axis is, its values, and each panel's times."""
    cycles, timeline, phase = tracker.cycles, tracker.timeline, np.arange(_COLUMNS + 1) / _COLUMNS

    def from_midnight(date: str, days: np.ndarray) -> np.ndarray:
        start = zones.from_index(pd.DatetimeIndex([f"{date} 12:00"]), tracker.series.timezone)[0]
        return start + ((days - 0.5) * 86400).astype("m8[s]")

    if cycles.daily and not cycles.periods:
        seasons = _SEASONS if tracker._seasonal else {"": "01-15"}
        times = {name: from_midnight(f"2021-{day}", phase) for name, day in seasons.items()}
        return "hour of the day", 24 * phase, times
    if cycles.yearly and not cycles.periods:
        return "day of the year", 1 + 364 * phase, {"": from_midnight("2021-01-01", 364 * phase)}
    steps = phase * (cycles.periods or (1,))[0]
    return "steps after the last", steps, {"": timeline.stamps[-1] + steps * timeline.step}


def usual(tracker: Any) -> Figure:
    """A tracker's usual direction through its main cycle, with a panel for each season."""
    name, across, times = _panels(tracker)
    densities = [tracker.usual(own).to_numpy() * TAU for own in times.values()]
    axis, norm = (
        style.AngleAxis.avoiding(tracker.series.units, *densities),
        PowerNorm(0.7, 0, np.max(densities)),
    )
    figure, axes = style.panels(len(times), 4, (2.4 if len(times) > 1 else 6, 3.6))
    for ax, season, density in zip(axes, times, densities, strict=True):
        mesh = style.draw_columns(
            ax, across, density, axis, across[1] - across[0], cmap="Oranges", norm=norm
        )
        axis.apply(ax.yaxis, "usual direction")
        ax.set(title=season, xlabel=name, xlim=across[[0, -1]])
        if name.startswith("hour"):
            ax.set_xticks(range(0, 25, 6))
        ax.label_outer()
    figure.colorbar(mesh, ax=axes, label="density ÷ uniform", pad=0.01)
    return figure
