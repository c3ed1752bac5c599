"""The paper's heat maps: a density on the circle at every time."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from circssm_jax.circular import grids
from circssm_jax.data.series import Series
from circssm_jax.data.steps import usual_step
from circssm_jax.data.units import Units
from circssm_jax.data.values import as_numbers
from circssm_jax.errors import one_of
from circssm_jax.evaluation.leave_one_out import LeaveOneOut
from circssm_jax.plots import style
from circssm_jax.results.posterior import Result

_MOST_COLUMNS = 1500


def _heat_map(ax: Any, times: np.ndarray, density: np.ndarray, units: Units, name: str) -> Any:
    ax = style.panel(ax)
    relative = density / density.mean()
    norm = PowerNorm(0.5, 0, max(float(np.median(relative.max(axis=1))), 3))
    mesh = style.draw_columns(
        ax, times, relative, units, usual_step(times), cmap="Oranges", norm=norm
    )
    ax.figure.colorbar(mesh, ax=ax, label="density ÷ uniform", extend="max", pad=0.01)
    style.angle_axis(ax.yaxis, units, name)
    style.time_axis(ax, times)
    return ax


def _mark(
    ax: Any, times: np.ndarray, series: Series, truth: Any, readings: bool, name: str
) -> Figure:
    units, size = series.units, float(np.clip(40 / np.sqrt(len(series)), 0.7, 5))
    if readings:
        ax.plot(
            times, units.from_radians(series.angles), ".", color=style.INK, ms=size, label="reading"
        )
    if truth is not None:
        values = units.from_radians(as_numbers(truth, "truth", len(series)))
        ax.plot(times, values, "*", color=style.TRUTH, ms=1.5 * size, label=name)
    if readings or truth is not None:
        style.legend_above(ax)
    return ax.figure


def states(
    fit: Result, truth: Any = None, ax: Any = None, truth_label: str = "true state"
) -> Figure:
    """The posterior density of each hidden state, with optional true values in radians.

    Readings are shown too where the model has them follow the state.
    """
    timeline = fit.timeline
    shown = np.arange(0, len(timeline), -(-len(timeline) // _MOST_COLUMNS))
    draws = fit.draws["states"]
    density = np.array([grids.smooth(draws[..., t + 1].ravel(), cells=360) for t in shown])
    ax = _heat_map(ax, timeline.stamps[shown], density, fit.series.units, "hidden state")
    follows = fit.model.observation.degree == 1
    return _mark(ax, timeline.stamps[timeline.rows], fit.series, truth, follows, truth_label)


def loo(result: LeaveOneOut, of: str = "y", truth: Any = None, ax: Any = None) -> Figure:
    """The leave-one-out density of each reading ("y") or state ("x"), with optional truth."""
    one_of("of", of, ("y", "x"))
    density, name = (
        (result.y_density, result.series.name) if of == "y" else (result.x_density, "hidden state")
    )
    ax = _heat_map(ax, result.times, density, result.series.units, name)
    ax.set_title("Leave-one-out", loc="left")
    return _mark(ax, result.times, result.series, truth, of == "y", "true value")
