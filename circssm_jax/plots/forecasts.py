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
from circssm_jax.results.estimate import Estimate
from circssm_jax.results.forecast import Forecast
from circssm_jax.results.tables import time_column

_BANDS = {0.95: "#fde4cf", 0.8: "#f9b27c", 0.5: "#e8702a"}


def forecast(
    fit: Estimate, forecast: Forecast, actual: Any = None, history: int = 48, ax: Any = None
) -> Figure:
    """The last readings and a fan of highest-density regions, with optional `actual` radians.

    Where the channel is no angle, the fan is the state's.
    """
    ax, units, timeline = style.panel(ax), forecast.units, fit.timeline
    stop = int(np.searchsorted(timeline.stamps, forecast.times[0]))
    recent = slice(max(stop - whole_number("history", history), 0), stop)
    readings = timeline.readings[forecast.channel.name][recent]
    of = "y" if forecast.channel.circular else "x"
    if of == "x":
        readings = np.full(len(readings), np.nan)
    axis = style.AngleAxis.avoiding(units, forecast.density(of), style.shares_of(readings))
    depth = sum(grids.highest_cells(forecast.density(of), level) * 1 for level in _BANDS)
    colours = ListedColormap(["none", *_BANDS.values()])
    style.draw_columns(
        ax, forecast.times, np.asarray(depth), axis, timeline.step, cmap=colours, vmin=0, vmax=3
    )
    past = axis.at(readings)
    marks = ax.plot(
        timeline.stamps[recent], past, ".", color=style.INK, label="reading", clip_on=False
    )
    if actual is not None:
        values = axis.at(as_numbers(actual, "actual", len(forecast.times)))
        marks += ax.plot(forecast.times, values, "*", color=style.TRUTH, label="what happened")
    bands = [Patch(color=colour, label=f"{level:.0%}") for level, colour in _BANDS.items()]
    style.legend_above(ax, handles=marks + bands[::-1])
    axis.apply(ax.yaxis, forecast.channel.name if of == "y" else "hidden state")
    style.time_axis(ax, forecast.times, forecast.timezone)
    return ax.figure


def predictive(
    forecast: Forecast, step: int = 1, of: str = "y", actual: float | None = None, ax: Any = None
) -> Figure:
    """The density of one step's reading ("y") or state ("x"), with its 95% region."""
    step = whole_number("step", step, most=len(forecast.times))
    density, units = forecast.density(of)[step - 1], forecast.units
    ax = style.panel(ax, (6, 3.4))
    axis = style.AngleAxis.avoiding(units, density)
    density = axis.in_order(density)
    positions, height = axis.at(axis.start + grids.centres()), density / units.length(1.0)
    inside = grids.highest_cells(density, 0.95)
    name = f"95% region ({inside.mean():.0%} of the circle)"
    ax.fill_between(positions, height, where=inside, color=_BANDS[0.8], linewidth=0, label=name)
    ax.plot(positions, height, color=style.ACCENT)
    if actual is not None:
        ax.axvline(axis.at(actual), color=style.TRUTH, label="true value")
    ax.set(ylim=(0, 1.15 * height.max()), ylabel="density")
    when = time_column(forecast.times, forecast.timezone)[step - 1]
    when = (
        f"time {when:.12g}" if forecast.times.dtype.kind != "M" else str(when).replace(":00+", "+")
    )
    axis.apply(ax.xaxis, f"{'reading' if of == 'y' else 'state'} at {when}, T + {step}")
    style.legend_above(ax)
    return ax.figure
