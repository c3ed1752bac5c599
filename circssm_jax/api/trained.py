"""`Tracker`: a trained model that forecasts, and takes in new readings without refitting."""

import html
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from circssm_jax import tuned
from circssm_jax.data.reading import read_series
from circssm_jax.data.series import Series
from circssm_jax.data.times import zones
from circssm_jax.data.times.steps import as_times, is_naive
from circssm_jax.errors import InputError, warn, whole_number
from circssm_jax.evaluation import outcomes, self_checks
from circssm_jax.habits.cycles import Cycles
from circssm_jax.results import arviz_bridge, findings
from circssm_jax.results.forecast import Forecast, check_horizon
from circssm_jax.results.tracker_tables import FilteredEstimate
from circssm_jax.results.training_record import clearly_behind
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.storage import tracker_file
from circssm_jax.storage.writing import check_writable, printable
from circssm_jax.tracker import intervals, known_ahead, online, revising, sharpness
from circssm_jax.tracker.online import FilterState
from circssm_jax.tracker.revising import Revision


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
        return self._state.now.log_likelihood

    @property
    def cycles(self) -> Cycles:
        """Whether the habits are `daily` and `yearly`, and their other `periods` in steps."""
        return self._trained.cycles

    def update(self, later: Any, *, strict: bool = False) -> "Tracker":
        """A new tracker that has also seen the rows of `later`, with nothing refitted.

        Rows that it has are skipped. One that is late, fills a blank or corrects a reading takes
        the filter back to that row, unless `strict`, which skips or refuses it. Rows that disagree
        wholesale are always refused. A path or a DataFrame is read as the training file was, and
        bare values as `Series.from_values` would, in the tracker's units.
        """
        updated, revision = self._revised(later, strict)
        if count := revision.changed:
            warn(
                f"{count} earlier row{'s' * (count > 1)} changed, and the filter was run again "
                "from there"
            )
        return updated._checked(self, revision)

    def _as_rows(self, later: Any) -> Series:
        own = self._state.parts[0]
        if isinstance(later, str | os.PathLike) or (
            isinstance(later, pd.DataFrame) and later.shape[1] > 1
        ):
            return read_series(later, like=own, resample=None)
        return (
            later
            if isinstance(later, Series)
            else Series.from_values(later, units=own.units, timezone=own.timezone)
        )

    def _revised(self, later: Any, strict: bool) -> tuple["Tracker", Revision]:
        state, now, later = self._state, self._state.now, self._as_rows(later)
        aside = dict(state.aside)
        if len(later):
            outlook = self._trained.outlook
            if lacking := [
                one.name
                for one in (outlook.setting.sources if outlook else ())
                if one.name not in later.all_inputs
            ]:
                warn(
                    f"the later rows lack {', '.join(map(repr, lacking))}, which the tracker "
                    "learned to use"
                )
            names = [channel.name for channel in self.model.channels]
            step, raw = (
                state.parts[0].reading.get("resample"),
                "settled" in later.reading and not later.reading.get("resample"),
            )
            later = revising.like(later, state.parts[0], names, self.model.covariate_names)
            later, aside["doubted"] = revising.without_far_rows(
                later, aside.get("doubted"), now.last_step
            )
            if step and raw and len(later):
                later, aside["raw"] = intervals.carried_on(
                    aside.get("raw"), later, step, now.last_step.stamps[-1]
                )
        revision = revising.revise(state.parts, later, now.rows, strict)
        checkpoints = online.run(
            self._trained,
            self._monitor,
            revision.parts,
            state.checkpoints,
            revision.first,
            now.last_step,
        )
        aside = {reason: rows for reason, rows in aside.items() if len(rows)}
        kept = sharpness.before(state.outcomes, revision.first - self.training.rows)
        state = FilterState(revision.parts, checkpoints, aside, state.recent, kept)
        return replace(self, _state=state), revision

    def _sharpened(self) -> "Tracker":
        """With the outcomes of its latest forecasts."""
        state, since = self._state, self.training.rows
        blocks = sharpness.latest_blocks(state.now.rows - since)
        with one_blas_thread():
            latest = outcomes.of_blocks(self._trained, self._monitor, state, since, blocks)
        return replace(self, _state=replace(state, outcomes=latest))

    def _checked(self, before: "Tracker", revision: Revision, label: str = "") -> "Tracker":
        """This update of `before`, with its recent forecasts scored when due; and its news told."""
        checked = self._sharpened()
        state, since = checked._state, self.training.rows
        if not (revision.added or revision.changed):
            return checked
        periods = [
            max(one._state.now.rows - since, 0) // tuned.RECENT_EVERY for one in (before, self)
        ]
        if periods[0] != periods[1] and self.channels[0].kind == "angle":
            with one_blas_thread():
                recent = self_checks.recent(self._trained, self._monitor, state, since)
            checked = replace(self, _state=replace(state, recent=recent))
        standings = before._state.now.sensors, state.now.sensors
        for line in findings.news(self._monitor, *standings, state.parts[0].units) + checked._stale:
            warn(label + line)
        return checked

    def forecast(
        self,
        horizon: int = 6,
        *,
        future: Any = None,
        covariates: Any = None,
        seed: int = 0,
        channel: str | None = None,
    ) -> Forecast:
        """Forecast the `horizon` steps after the last reading, of the first channel or of another.

        What is known ahead comes from the tracker's own rows after that reading, from the rows of
        the series `future`, and from `covariates`, which maps names to one value a step. Nothing
        else in `future` is read. If it begins just after blank rows that the tracker has, so does
        the forecast. `seed` fixes the draws.
        """
        state, trained, horizon = self._state, self._trained, check_horizon(horizon)
        now, pending = state.now, online.rows_of(state.parts, state.now.rows)
        if future is not None:
            future = known_ahead.checked(future, state.parts[0])
            if (
                len(pending)
                and len(future)
                and future.times is not None
                and (future.times[0] > pending.times).all()
            ):  # type: ignore[index]
                now = online.filtered(
                    trained, self._monitor, state.parts, now, now.rows + len(pending)
                )
        timeline = known_ahead.timeline_ahead(
            now.last_step,
            horizon,
            pending,
            future,
            dict(covariates if covariates is not None else {}),
        )
        for line in known_ahead.lacking(trained, timeline, future is not None):
            warn(line)
        return self._forecast(
            now, timeline, self._slot(channel) or 0, whole_number("seed", seed, least=0)
        )

    def usual(self, times: Any) -> xr.DataArray:
        """(time, angle): the density per radian of the usual direction at any `times`.

        Times with no zone are in the series' own.
        """
        if self._trained.members is None:
            raise InputError("this model has no habits, and so no usual direction")
        stamps = as_times(times, len(times))
        if (stamps.dtype.kind == "M") != (self._state.now.last_step.stamps.dtype.kind == "M"):
            raise InputError("the times must be of the same kind as the series' own")
        if stamps.dtype.kind == "M" and is_naive(times):
            stamps = zones.from_index(pd.DatetimeIndex(stamps), self._state.parts[0].timezone)[0]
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
        return findings.present(self._monitor, self._state.now.sensors, self._state.parts[0].units)

    @property
    def _stale(self) -> list[str]:
        if not clearly_behind(recent := self._state.recent):
            return []
        return [
            f"its latest forecasts are {-recent['ahead']:.2f} +/- {recent['error']:.2f} nats "
            "BEHIND persistence: train it afresh"
        ]

    @property
    def _reassuring(self) -> bool:
        return self.converged and self.training.forecasts_well and not self._doubts

    @property
    def _doubts(self) -> list[str]:
        return [*self.training.findings, *(f"{line}." for line in self._troubles + self._stale)]

    def verdict(self) -> str:
        """What was learned and where, and how well it forecast rows that it had not seen."""
        training, trained = self.training, self._trained
        name, rows = self._state.now.last_step.name, sum(map(len, self._state.parts))
        lines = [
            f"Tracker of {name}: {rows} rows, trained on {training.rows} on the "
            f"{training.device.upper()}; {trained.grid.cells} angles; cycles: "
            f"{trained.cycles.describe()}",
            *training.describe(self.channels[0].kind == "angle"),
        ]
        if trained.outlook and (tidal := trained.outlook.setting.harmonics.tidal):
            lines.append(f"The record is tidal, and resolves {', '.join(tidal)}.")
        if (share := trained.shared.tempering) < 1:
            lines.append(f"The channels' errors last, so each row counts as {share:.2g} of a row.")
        return "\n".join(lines + self._doubts)

    def __repr__(self) -> str:
        return printable(self.verdict())

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self.verdict().splitlines()))}</p>"
