"""Figures of the readings alone."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.data.series import as_series
from circssm_jax.data.units import RADIANS
from circssm_jax.errors import InputError, whole_number
from circssm_jax.plots import style


def series(data: Any, ax: Any = None) -> Figure:
    """The readings over time."""
    data, ax = as_series(data), style.panel(ax)
    times = np.arange(1, len(data) + 1) if data.times is None else data.times
    axis = style.AngleAxis.avoiding(data.units, style.shares_of(data.angles))
    ax.plot(times, axis.at(data.angles), ".", color=style.INK, ms=4, clip_on=False)
    axis.apply(ax.yaxis, data.name)
    style.time_axis(ax, times, data.timezone)
    return ax.figure


def rose(data: Any, petals: int | None = None, ax: Any = None) -> Figure:
    """The share of the readings in each petal; the first petal is centred on 0.

    Degrees are drawn as a compass, north up and clockwise; times and other periods as a clock;
    radians as in mathematics. By default the petals fit the rounding of the data.
    """
    data = as_series(data)
    if not data.has_angles:
        raise InputError("a rose shows angles that were read, and the series has none")
    if petals is None:
        # Each petal must hold the same odd number of possible readings, or it shows a false
        # pattern or a false turn.
        marks = round(TAU / data.resolution)
        petals = 16 if marks > 100 else next(n for n in (16, 12, 24, 32, 8) if marks / n % 2 == 1)
    petals, units = whole_number("petals", petals, most=3600), data.units
    shares = grids.histogram(data.angles[np.isfinite(data.angles)], cells=petals) * (TAU / petals)
    ax = style.panel(ax, (4.8, 4.8), projection="polar")
    ax.bar(grids.centres(petals), 100 * shares, TAU / petals, color=style.ACCENT, edgecolor="white")
    ticks = grids.centres(8)
    if units != RADIANS:
        ax.set_theta_zero_location("N")
        ax.set_theta_direction(-1)
    ax.set_xticks(ticks, [style.tick_label(tick, units).split()[0] for tick in ticks])
    ax.yaxis.set_major_locator(MaxNLocator(4, prune="lower"))
    ax.yaxis.set_major_formatter("{x:g}%")
    ax.set_rlabel_position(360 * shares.argmin() / petals)
    ax.set_title(style.label(data.name, units))
    return ax.figure
