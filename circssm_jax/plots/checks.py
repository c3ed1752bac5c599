"""Figures for judging a fit: parameter densities, traces and calibration."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from circssm_jax.circular.angles import signed, wrap
from circssm_jax.circular.summaries import resultant
from circssm_jax.evaluation.rolling import Backtest
from circssm_jax.plots import style
from circssm_jax.results import diagnostics
from circssm_jax.results.posterior import Result

_MOST_CHAINS = 8


def _shown(fit: Result) -> list[tuple[str, np.ndarray]]:
    """Each parameter's label and draws in the user's units, angles cut opposite their mean."""
    units, shown = fit.series.units, []
    for quantity in diagnostics.parameters(fit):
        name, draws = quantity.name, quantity.draws[:_MOST_CHAINS]
        if quantity.circular:
            centre = np.angle(resultant(draws))
            centre = wrap(centre) if name == "x0" else centre
            draws, name = centre + signed(draws - centre), f"{name}, mod a turn"
        name = style.literal(f"{textwrap.fill(quantity.meaning, 36)}\n{name}")
        if quantity.unit:
            shown.append((f"{name} ({quantity.unit})", draws))
        else:
            shown.append((f"{name} ({units.name})", units.length(draws)))
    return shown


def parameters(fit: Result) -> Figure:
    """The posterior density of each free parameter, with an outline for each chain."""
    shown = _shown(fit)
    figure, axes = style.panels(len(shown), 4, (3, 2.3), "tight")
    for ax, (name, draws) in zip(axes, shown, strict=True):
        edges = np.histogram_bin_edges(draws, 40, tuple(np.quantile(draws, [0.001, 0.999])))
        ax.hist(draws.ravel(), edges, density=True, color="0.85")
        for chain in draws:
            counts, _ = np.histogram(chain, edges)
            ax.stairs(counts / (len(chain) * np.diff(edges)), edges, linewidth=0.8)
        ax.set_xlabel(name, fontsize=9)
        ax.set_yticks([])
    return figure


def traces(fit: Result) -> Figure:
    """Each free parameter against the draw, a colour for each chain."""
    shown = _shown(fit)
    figure, axes = style.panels(len(shown), 3, (4, 1.9), "tight")
    for ax, (name, draws) in zip(axes, shown, strict=True):
        ax.plot(draws.T, ".", ms=1, alpha=0.6, rasterized=True)
        ax.set_title(name, fontsize=9)
    figure.supxlabel("draw", fontsize=10)
    return figure


def calibration(backtest: Backtest, ax: Any = None) -> Figure:
    """How often each method's highest-density regions held the reading."""
    ax, table = style.panel(ax, (4.8, 4.6)), backtest.calibration()
    ax.plot([0, 1], [0, 1], ":", color=style.INK)
    for method in table.columns.drop("uniform"):
        emphasis = {"color": style.INK, "linewidth": 2.5} if method == "model" else {}
        ax.plot(table.index, table[method], label=method, **emphasis)
    ax.set(xlabel="probability of the region", ylabel="share of readings inside", aspect=1)
    ax.legend(frameon=False)
    return ax.figure
