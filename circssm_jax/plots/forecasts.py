"""Figures of a forecast."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from circssm_jax.circular import grids
from circssm_jax.data.values import as_numbers
from circssm_jax.errors import whole_number
from circssm_jax.plots import style
from circssm_jax.results.forecast import Forecast
from circssm_jax.results.posterior import Result

_BANDS = {0.95: "#fde4cf", 0.8: "#f9b27c", 0.5: "#e8702a"}


def forecast(
    fit: Result, forecast: Forecast, actual: Any = None, history: int = 48, ax: Any = None
) -> Figure:
    """The last readings and a fan of highest-density regions, with optional `actual` radians."""
    ax, units, timeline = style.panel(ax), forecast.units, fit.timeline
    depth = sum(grids.highest_cells(forecast.density(), level) * 1 for level in _BANDS)
    colours = ListedColormap(["none", *_BANDS.values()])
    style.draw_columns(
        ax, forecast.times, np.asarray(depth), units, timeline.step, cmap=colours, vmin=0, vmax=3
    )
    recent = slice(-whole_number("history", history), None)
    past = units.from_radians(timeline.angles[recent])
    marks = ax.plot(
        timeline.stamps[recent], past, ".", color=style.INK, label="reading", clip_on=False
    )
    if actual is not None:
        values = units.from_radians(as_numbers(actual, "actual", len(forecast.times)))
        marks += ax.plot(forecast.times, values, "*", color=style.TRUTH, label="what happened")
    bands = [Patch(color=colour, label=f"{level:.0%}") for level, colour in _BANDS.items()]
    style.legend_above(ax, handles=marks + bands[::-1])
    style.angle_axis(ax.yaxis, units, fit.series.name)
    style.time_axis(ax, forecast.times)
    return ax.figure


def predictive(
    forecast: Forecast, step: int = 1, of: str = "y", actual: float | None = None, ax: Any = None
) -> Figure:
    """The density of one step's reading ("y") or state ("x"), with its 95% region."""
    step = whole_number("step", step, most=len(forecast.times))
    density, units = forecast.density(of)[step - 1], forecast.units
    ax = style.panel(ax, (6, 3.4))
    positions, height = units.from_radians(grids.centres()), density / units.length(1.0)
    inside = grids.highest_cells(density, 0.95)
    name = f"95% region ({inside.mean():.0%} of the circle)"
    ax.fill_between(positions, height, where=inside, color=_BANDS[0.8], linewidth=0, label=name)
    ax.plot(positions, height, color=style.ACCENT)
    if actual is not None:
        ax.axvline(units.from_radians(actual), color=style.TRUTH, label="true value")
    ax.set(ylim=(0, 1.15 * height.max()), ylabel="density")
    style.angle_axis(ax.xaxis, units, f"{'reading' if of == 'y' else 'state'} at T + {step}")
    style.legend_above(ax)
    return ax.figure
