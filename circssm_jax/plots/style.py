"""What the figures share: colours, axes for angles and times, and saving."""

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.data.times import zones
from circssm_jax.data.units import COMPASS_POINTS, DEGREES, HOURS, RADIANS, Units
from circssm_jax.storage.writing import atomically

INK, ACCENT, TRUTH = "#222222", "#c2410c", "#1d4ed8"


def panel(ax: Any, size: tuple[float, float] = (9, 3.8), **options: Any) -> Any:
    """The given axes, or new ones."""
    return ax or plt.subplots(figsize=size, layout="constrained", subplot_kw=options)[1]


def panels(
    count: int, columns: int, size: tuple[float, float], layout: Any = "constrained"
) -> tuple[Figure, list[Any]]:
    """A grid of `count` axes, each of about `size`. The "tight" layout takes half as long."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def label(name: str, units: Units) -> str:
    """A name with its units."""
    return literal(units.label(name))


def literal(text: str) -> str:
    """A user's text, to be drawn as it stands."""
    return text.replace("$", r"\$")


class AngleAxis(NamedTuple):
    """One turn in a series' units, cut open at `start`, in radians."""

    units: Units
    start: float = 0.0

    @classmethod
    def avoiding(cls, units: Units, *densities: np.ndarray) -> "AngleAxis":
        """Cut where the densities are thinnest; at 0 if that does nearly as well."""
        cuts = grids.centres(8)
        mass = 0.0 * cuts
        for density in densities:
            shares = density.reshape(-1, density.shape[-1]).mean(axis=0)
            mass += (
                np.exp(8 * (np.cos(cuts[:, None] - grids.centres(len(shares))) - 1))
                @ shares
                / shares.sum()
            )
        return cls(
            units, 0.0 if mass[0] <= 1.5 * mass.min() + 0.002 else float(cuts[mass.argmin()])
        )

    def at(self, angles: Any) -> np.ndarray:
        """Where angles in radians lie on the axis. Labels repeat after a turn; positions do not."""
        return self.units.origin + self.units.length(
            self.start + wrap(np.asarray(angles) - self.start)
        )

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """Values for each cell, from the one at the cut on."""
        return np.roll(values, -grids.cell_of(self.start, values.shape[-1]), axis=-1)

    def apply(self, axis: Any, name: str) -> None:
        """Make a matplotlib axis span the turn."""
        angles = self.start + np.linspace(0, TAU, 9)
        ticks = self.units.origin + self.units.length(angles)
        axis.set_ticks(ticks, [tick_label(angle, self.units) for angle in angles])
        getattr(axis.axes, f"set_{axis.axis_name}lim")(ticks[0], ticks[-1])
        axis.set_label_text(label(name, self.units))
        axis.set_tick_params(labelsize=9 if axis.axis_name == "y" else 8)


def tick_label(angle: float, units: Units) -> str:
    """An eighth of a turn as people write it: with its compass point, on the clock, or with π."""
    eighth = round(angle / (TAU / 8)) % 8
    if units == RADIANS:
        return ("0", "π/4", "π/2", "3π/4", "π", "5π/4", "3π/2", "7π/4")[eighth]
    if units == DEGREES:
        return f"{COMPASS_POINTS[2 * eighth]} {45 * eighth}°"
    return (
        f"{3 * eighth:02}:00"
        if units == HOURS
        else f"{units.origin + units.period * eighth / 8:.4g}"
    )


def shares_of(angles: np.ndarray) -> np.ndarray:
    """A coarse density of readings, for `AngleAxis.avoiding`."""
    known = angles[np.isfinite(angles)]
    return grids.histogram(known, cells=72) if len(known) else np.ones(72)


def time_axis(ax: Any, times: np.ndarray, timezone: str | None = None) -> None:
    """Label the horizontal axis for these times."""
    if times.dtype.kind == "M":
        zone = zones.zone(timezone or "UTC")
        locator = matplotlib.dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, zone))
        ax.set_xlabel(timezone or "")
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_xlabel("time")


def legend_above(ax: Any, **options: Any) -> None:
    """A legend that hides no data."""
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, fontsize=9, **options
    )


def draw_columns(
    ax: Any, times: np.ndarray, values: np.ndarray, axis: AngleAxis, step: Any, **style: Any
) -> Any:
    """Colour (time, cell) values, with each time's column reaching halfway to the next."""
    if times.dtype.kind != "M":
        times = times.astype(float)
    edges = np.concatenate(
        [times[:1] - step / 2, times[:-1] + np.diff(times) / 2, times[-1:] + step / 2]
    )
    cells = values.shape[1]
    values, units = axis.in_order(values), axis.units
    bounds = units.origin + units.length(axis.start + (np.arange(cells + 2) - 0.5) * (TAU / cells))
    return ax.pcolormesh(
        edges, bounds, np.hstack([values, values[:, :1]]).T, rasterized=True, **style
    )


def save(figure: Figure, path: Path) -> None:
    """Write a PNG and release the figure."""
    with atomically(path) as scratch:
        # `savefig` would draw the whole figure once more, only to lay it out.
        figure.set_dpi(110)
        FigureCanvasAgg(figure).print_png(scratch)
    plt.close(figure)
