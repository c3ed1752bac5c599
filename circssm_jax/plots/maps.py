"""The paper's heat maps: a density on the circle at every time."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from circssm_jax.data.series import Series
from circssm_jax.data.times.steps import usual_step
from circssm_jax.data.values import as_numbers
from circssm_jax.errors import one_of, whole_number
from circssm_jax.evaluation.leave_one_out import LeaveOneOut
from circssm_jax.plots import style
from circssm_jax.results.estimate import Estimate

_MOST_COLUMNS = 1500


def _heat_map(
    ax: Any, times: np.ndarray, density: np.ndarray, series: Series, name: str
) -> tuple[Any, style.AngleAxis]:
    ax, axis = style.panel(ax), style.AngleAxis.avoiding(series.units, density)
    relative = (
        density.reshape(len(density), -1, 1 + (density.shape[1] > 360)).mean(2) / density.mean()
    )
    norm = PowerNorm(0.5, 0, max(float(np.median(relative.max(axis=1))), 3))
    mesh = style.draw_columns(
        ax, times, relative, axis, usual_step(times), cmap="Oranges", norm=norm
    )
    ax.figure.colorbar(mesh, ax=ax, label="density ÷ uniform", extend="max", pad=0.01)
    axis.apply(ax.yaxis, name)
    style.time_axis(ax, times, series.timezone)
    return ax, axis


def _mark(
    ax: Any, axis: style.AngleAxis, times: np.ndarray, readings: Any, truth: Any, name: str
) -> Figure:
    size = float(np.clip(40 / np.sqrt(len(times)), 0.7, 5))
    if readings is not None:
        ax.plot(times, axis.at(readings), ".", color=style.INK, ms=size, label="reading")
    if truth is not None:
        ax.plot(times, axis.at(truth), "*", color=style.TRUTH, ms=1.5 * size, label=name)
    if readings is not None or truth is not None:
        style.legend_above(ax, markerscale=max(4 / size, 1))
    return ax.figure


def states(
    fit: Estimate,
    truth: Any = None,
    ax: Any = None,
    truth_label: str = "true state",
    *,
    last: int | None = None,
) -> Figure:
    """The posterior density of each hidden state, with optional true values in radians.

    Readings are shown too where the model has them follow the state. `last` shows only that many
    steps.
    """
    timeline, series = fit.timeline, fit.series
    first = 0 if last is None else max(len(timeline) - whole_number("last", last), 0)
    shown = np.arange(first, len(timeline), -(-(len(timeline) - first) // _MOST_COLUMNS))
    ax, axis = _heat_map(
        ax, timeline.stamps[shown], fit.density().to_numpy()[shown], series, "hidden state"
    )
    rows, channel = timeline.rows >= first, fit.channels[0]
    readings = series.signals[channel.name].values[rows] if channel.equation.degree == 1 else None
    truth = None if truth is None else as_numbers(truth, "truth", len(series))[rows]
    return _mark(ax, axis, timeline.stamps[timeline.rows][rows], readings, truth, truth_label)


def loo(result: LeaveOneOut, of: str = "y", truth: Any = None, ax: Any = None) -> Figure:
    """The leave-one-out density of each reading ("y") or state ("x"), with optional truth."""
    one_of("of", of, ("y", "x"))
    series = result.series
    density, name = (
        (result.y_density, series.name) if of == "y" else (result.x_density, "hidden state")
    )
    ax, axis = _heat_map(ax, result.times, density, series, name)
    ax.set_title("Leave-one-out", loc="left")
    truth = None if truth is None else as_numbers(truth, "truth", len(series))
    return _mark(ax, axis, result.times, series.angles if of == "y" else None, truth, "true value")
