"""`Tracker`: a trained model that forecasts, and takes in new readings without refitting."""

import html
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from circssm_jax.data.series import Series
from circssm_jax.data.times.steps import as_times
from circssm_jax.errors import InputError, warn, whole_number
from circssm_jax.habits.cycles import Cycles
from circssm_jax.results import arviz_bridge, findings
from circssm_jax.results.forecast import Forecast, check_horizon
from circssm_jax.results.tracker_tables import FilteredEstimate
from circssm_jax.storage import tracker_file
from circssm_jax.storage.writing import check_writable, printable
from circssm_jax.tracker import online
from circssm_jax.tracker.new_rows import new_rows


@dataclass(frozen=True, eq=False, repr=False)
class Tracker(FilteredEstimate):
    """A trained model, and the readings so far. `cs.train` and `cs.load` make one.

    Attributes:
        training: how many rows it learned from, and how that went.
    """

    @property
    def converged(self) -> bool:
        """Whether the optimiser had stopped travelling when it ended."""
        return self.training.converged

    @property
    def log_likelihood(self) -> float:
        """The log density of all readings so far, with angles per radian."""
        return self._state.log_likelihood

    @property
    def cycles(self) -> Cycles:
        """Whether the habits are `daily` and `yearly`, and their other `periods` in steps."""
        return self._trained.cycles

    def update(self, later: Any) -> "Tracker":
        """A new tracker that has also seen the rows of `later`, with nothing refitted.

        Rows that it already has are skipped, and rows that contradict them are refused. Anything
        but a `Series` is read as `Series.from_values` would, in the tracker's units.
        """
        updated = self._updated(later)
        if updated._state is not self._state:
            standings = self._state.sensors, updated._state.sensors
            for line in findings.news(self._monitor, *standings, self._state.parts[0].units):
                warn(line)
        return updated

    def _updated(self, later: Any) -> "Tracker":
        parts = self._state.parts
        if not isinstance(later, Series):
            later = Series.from_values(later, units=parts[0].units, timezone=parts[0].timezone)
        names = [channel.name for channel in self.model.channels]
        rows = new_rows(parts, later, names, self.model.covariate_names) if len(later) else later
        if not len(rows):
            return replace(self)
        return replace(self, _state=online.advance(self._trained, self._monitor, self._state, rows))

    def forecast(
        self, horizon: int = 6, *, covariates: Any = None, seed: int = 0, channel: str | None = None
    ) -> Forecast:
        """Forecast `horizon` steps of the first channel, or of another. No future speed is needed.

        `covariates` maps each of the model's to its future, and `seed` fixes the draws.
        """
        timeline = self._state.last_step.ahead(check_horizon(horizon), covariates)
        return self._forecast(
            timeline, self._slot(channel) or 0, whole_number("seed", seed, least=0)
        )

    def usual(self, times: Any) -> xr.DataArray:
        """(time, angle): the density per radian of the usual direction at any `times`."""
        if self._trained.members is None:
            raise InputError("this model has no habits, and so no usual direction")
        stamps = as_times(times, len(times))
        if (stamps.dtype.kind == "M") != (self._state.last_step.stamps.dtype.kind == "M"):
            raise InputError("the times must be of the same kind as the series' own")
        return self._usual(stamps)

    def to_arviz(self, *, draws: int = 100, seed: int = 0) -> Any:
        """Export draws of the state path to ArviZ. The coefficients are constants beside them."""
        paths = self._paths(whole_number("draws", draws), whole_number("seed", seed, least=0))
        return arviz_bridge.export(paths, self.series)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the model, its readings and where it stands as netCDF, for `cs.load`."""
        check_writable(Path(path), overwrite)
        tracker_file.write(
            Path(path), self._trained, self.training, self._state, self._monitor, self.series
        )

    @property
    def _troubles(self) -> list[str]:
        return findings.present(self._monitor, self._state.sensors, self._state.parts[0].units)

    @property
    def _reassuring(self) -> bool:
        return self.converged and self.training.forecasts_well and not self._doubts

    @property
    def _doubts(self) -> list[str]:
        return [*self.training.findings, *(f"{line}." for line in self._troubles)]

    def verdict(self) -> str:
        """What was learned and where, and how well it forecast rows that it had not seen."""
        training, trained = self.training, self._trained
        name, rows = self._state.last_step.name, sum(map(len, self._state.parts))
        lines = [
            f"Tracker of {name}: {rows} rows, trained on {training.rows} on the "
            f"{training.device.upper()}; {trained.grid.cells} angles; cycles: "
            f"{trained.cycles.describe()}",
            *training.describe(self.channels[0].kind == "angle"),
        ]
        if (share := trained.shared.tempering) < 1:
            lines.append(f"The channels' errors last, so each row counts as {share:.2g} of a row.")
        return "\n".join(lines + self._doubts)

    def __repr__(self) -> str:
        return printable(self.verdict())

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self.verdict().splitlines()))}</p>"
