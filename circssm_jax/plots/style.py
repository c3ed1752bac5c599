"""What the figures share: colours, axes for angles and times, and saving."""

from pathlib import Path
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from circssm_jax.circular.angles import TAU
from circssm_jax.data.units import RADIANS, Units
from circssm_jax.results.files import atomically

INK, ACCENT, TRUTH = "#222222", "#c2410c", "#1d4ed8"


def panel(ax: Any, size: tuple[float, float] = (9, 3.8), **options: Any) -> Any:
    """The given axes, or new ones."""
    return ax or plt.subplots(figsize=size, layout="constrained", subplot_kw=options)[1]


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """A grid of `count` axes, each of about `size`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def label(name: str, units: Units) -> str:
    """A name with its units, in which a user's dollar signs are not read as mathematics."""
    return units.label(name).replace("$", r"\$")


def angle_axis(axis: Any, units: Units, name: str) -> None:
    """Make an axis span one turn."""
    ticks = units.origin + np.linspace(0, units.period, 5)
    names = ["0", "π/2", "π", "3π/2", "2π"] if units == RADIANS else [f"{t:.4g}" for t in ticks]
    axis.set_ticks(ticks, names)
    getattr(axis.axes, f"set_{axis.axis_name}lim")(ticks[0], ticks[-1])
    axis.set_label_text(label(name, units))


def time_axis(ax: Any, times: np.ndarray) -> None:
    """Label the horizontal axis for these times."""
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        )
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_xlabel("time")


def legend_above(ax: Any, **options: Any) -> None:
    """A legend that hides no data."""
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, fontsize=9, **options
    )


def draw_columns(
    ax: Any, times: np.ndarray, values: np.ndarray, units: Units, step: Any, **style: Any
) -> Any:
    """Colour (time, cell) values, with each time's column reaching halfway to the next."""
    if times.dtype.kind != "M":
        times = times.astype(float)
    edges = np.concatenate(
        [times[:1] - step / 2, times[:-1] + np.diff(times) / 2, times[-1:] + step / 2]
    )
    cells = values.shape[1]
    bounds = units.origin + units.length((np.arange(cells + 2) - 0.5) * (TAU / cells))
    return ax.pcolormesh(
        edges, bounds, np.hstack([values, values[:, :1]]).T, rasterized=True, **style
    )


def save(figure: Figure, path: Path) -> None:
    """Write a PNG and release the figure."""
    with atomically(path) as scratch:
        figure.savefig(scratch, format="png", dpi=110)
    plt.close(figure)
