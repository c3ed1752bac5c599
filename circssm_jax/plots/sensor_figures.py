"""Figures of several signals: how each sensor differs from the state, and the tuning curves."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from circssm_jax.circular import grids
from circssm_jax.circular.angles import signed
from circssm_jax.errors import InputError
from circssm_jax.plots import style
from circssm_jax.results.estimate import Estimate

_FAULT = "#bfdbfe"
_BINS, _MOST_SENSORS = 24, 8


def _state(result: Estimate) -> np.ndarray:
    return result.series.units.to_radians(result._mean_state())


def sensors(result: Estimate) -> Figure:
    """Each angle channel's reading less the state, with its offsets, steps and faults."""
    offsets, faults, timeline, units = (
        result.offsets(),
        result.faults(),
        result.timeline,
        result.series.units,
    )
    names, state = list(dict.fromkeys(offsets["channel"])), _state(result)
    if not names:
        raise InputError("no angle channel follows the state, so there are no sensors to compare")
    steps, left_out = result.steps(), len(names) - _MOST_SENSORS
    if left_out > 0:
        moved = offsets.groupby("channel")["offset"].agg(np.ptp)
        lost = faults.assign(time=faults["end"] - faults["start"]).groupby("channel")["time"].sum()
        trouble = moved.rank().add(lost.rank(), fill_value=0)
        names = [name for name in names if name in trouble.nlargest(_MOST_SENSORS)]
    figure, axes = style.panels(len(names), 1, (9, 2.1))
    if left_out > 0:
        figure.suptitle(f"The most troubled sensors; {left_out} others are not shown", fontsize=10)
    size = float(np.clip(60 / np.sqrt(len(timeline)), 0.6, 4))
    for ax, name in zip(axes, names, strict=True):
        apart, own = (
            units.length(signed(timeline.readings[name] - state)),
            offsets[offsets["channel"] == name],
        )
        ax.plot(timeline.stamps, apart, ".", color="0.45", ms=size, rasterized=True)
        for row in own.itertuples():
            span, band = [row.start, row.end], {"color": style.ACCENT, "alpha": 0.25, "lw": 0}
            ax.fill_between(span, row.lower, row.upper, zorder=3, **band)
            ax.plot(span, [row.offset] * 2, color=style.ACCENT, linewidth=2, solid_capstyle="butt")
        for start in steps["time"][steps["channel"] == name]:
            ax.axvline(start, color=style.ACCENT, linestyle=":")
        for row in faults[faults["channel"] == name].itertuples():
            ax.axvspan(row.start, row.end, color=_FAULT, zorder=0)
        level = np.nan_to_num(apart, nan=own["offset"].iloc[0])
        margin = 3 * np.quantile(np.abs(np.diff(level, prepend=level[0])), 0.9) + units.period / 100
        ax.set_ylim(own["lower"].min() - margin, own["upper"].max() + margin)
        ax.set_title(style.literal(name), loc="left", fontsize=10)
        style.time_axis(ax, timeline.stamps, result.series.timezone)
        if ax is not axes[0]:
            ax.sharex(axes[0])
        ax.label_outer()
    marks = [
        Line2D([], [], color=style.ACCENT, label="offset, with its 95% interval"),
        Patch(color=_FAULT, label="fault"),
    ]
    marks.insert(1, Line2D([], [], color=style.ACCENT, linestyle=":", label="step"))
    style.legend_above(axes[0], handles=marks)
    figure.supylabel(f"reading less state ({units.name})", fontsize=10)
    return figure


def tuning(result: Estimate) -> Figure:
    """Each channel's curve against the state, over what it typically read there."""
    curves, units, state = result.curves(), result.series.units, _state(result)
    shown = [channel for channel in result.channels if channel.kind != "state"] or result.channels
    figure, axes = style.panels(len(shown), 4, (2.7, 2.0) if len(shown) > 2 else (4, 3))
    known, cleaned = np.isfinite(state), result.cleaned()
    bins, ticks = grids.cell_of(state[known], _BINS), grids.centres(4)
    for ax, channel in zip(axes, shown, strict=True):
        values, curve = result.timeline.readings[channel.name], curves[channel.name]
        if channel.name in cleaned:  # with its steps taken off, and about its first offset
            own = np.where(cleaned[f"{channel.name}_filled"], np.nan, cleaned[channel.name])
            first = result.offsets().groupby("channel")["offset"].first()[channel.name]
            values = units.length(signed(units.to_radians(own) - state)) + first
        elif channel.circular:
            values = units.length(signed(values - state))
        groups = pd.Series(values[known]).groupby(bins)
        typical = groups.mean() if channel.kind == "count" else groups.median()
        ax.plot(units.from_radians(grids.centres(_BINS)[typical.index]), typical, ".", color="0.45")
        ax.plot(curve.index, curve, color=style.ACCENT)
        ax.set_xticks(
            units.from_radians(ticks), [style.tick_label(t, units).split()[-1] for t in ticks]
        )
        ax.set_title(style.literal(channel.name + " less state" * channel.circular), fontsize=10)
    figure.supxlabel(f"hidden state ({units.name})", fontsize=10)
    return figure
