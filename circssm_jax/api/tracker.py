"""`Tracker`: a trained model that forecasts, and takes in new readings without refitting."""

import html
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from circssm_jax.circular import grids
from circssm_jax.circular.angles import signed, wrap
from circssm_jax.data.series import Series
from circssm_jax.data.steps import as_times
from circssm_jax.errors import InputError, warn, whole_number
from circssm_jax.filtering import filling
from circssm_jax.filtering.cycles import Cycles, phases_of, waves
from circssm_jax.filtering.engine import Filter, Stretch, draw_cells
from circssm_jax.filtering.learn_channels import blurred, shared_variance
from circssm_jax.filtering.training import exact_states
from circssm_jax.model.channels import as_read, typical_reading
from circssm_jax.model.sensors import Fault, Step
from circssm_jax.model.specification import Model, scale_names
from circssm_jax.model.timeline import Timeline
from circssm_jax.results import arviz_bridge, progression, tables, tracker_storage
from circssm_jax.results.estimate import Estimate, Offsets
from circssm_jax.results.files import check_writable, printable
from circssm_jax.results.filtered_future import FilteredFuture
from circssm_jax.results.forecast import Forecast, check_horizon
from circssm_jax.results.meanings import meanings_of
from circssm_jax.results.new_rows import new_rows
from circssm_jax.results.progression import Progress, Training
from circssm_jax.running.seeds import Stream, own_seed, seed_key
from circssm_jax.sensors.audit import Audit, audit

_LEAST_CELLS = 360
_ROWS_AT_ONCE = 4096
_REPLICATES = 400


@dataclass(frozen=True, eq=False, repr=False)
class Tracker(Estimate):
    """A trained model, and the readings so far. `cs.train` and `cs.load` make one.

    Attributes:
        training: how many rows it learned from, and how that went.
    """

    _engine: Filter
    training: Training
    _progress: Progress

    @property
    def model(self) -> Model:  # type: ignore[override]
        """The model, with a channel for each signal."""
        return self._engine.model

    @cached_property
    def series(self) -> Series:  # type: ignore[override]
        """Every row so far."""
        first, *later = self._progress.parts
        return first.joined(*later) if later else first

    @cached_property
    def timeline(self) -> Timeline:  # type: ignore[override]
        """Those rows in model time."""
        return progression.whole_timeline(self._engine, self.series, self._progress.tip)

    @cached_property
    def channels(self) -> Any:
        """Every channel in the model, the first angle first."""
        return self.model.readers(self._progress.tip.name)

    @property
    def converged(self) -> bool:
        """Whether the optimiser had stopped travelling when it ended."""
        return self.training.converged

    @property
    def log_likelihood(self) -> float:
        """The log density of all readings so far, with angles per radian."""
        return self._progress.log_likelihood

    @property
    def cycles(self) -> Cycles:
        """Whether the habits are `daily` and `yearly`, and their other `periods` in steps."""
        return self._engine.cycles

    def update(self, later: Any) -> "Tracker":
        """A new tracker that has also seen the rows of `later`, with nothing refitted.

        Rows that it already has are skipped, and rows that contradict them are refused. Anything
        but a `Series` is read as `Series.from_values` would, in the tracker's units.
        """
        parts = self._progress.parts
        if not isinstance(later, Series):
            later = Series.from_values(later, units=parts[0].units, timezone=parts[0].timezone)
        names = [channel.name for channel in self.model.channels]
        rows = new_rows(parts, later, names, self.model.covariate_names) if len(later) else later
        if not len(rows):
            return replace(self)
        updated = replace(self, _progress=progression.advance(self._engine, self._progress, rows))
        for line in updated._stuck():
            warn(line)
        return updated

    def forecast(
        self, horizon: int = 6, *, covariates: Any = None, seed: int = 0, channel: str | None = None
    ) -> Forecast:
        """Forecast `horizon` steps of the first channel, or of another. No future speed is needed.

        `covariates` maps each of the model's to its future, and `seed` fixes the draws.
        """
        engine, now, slot = self._engine, self._progress, self._slot(channel) or 0
        timeline = now.tip.ahead(check_horizon(horizon), covariates)
        stretch = engine.lay_ahead(timeline, now.memory)
        states = engine.predict(stretch, np.zeros(1, int), now.belief[None], horizon)[0]
        own, series = self.channels[slot], now.parts[0]
        level = now.watches[own.name].level if own.name in now.watches else 0.0
        shared = float(shared_variance(engine.sharing, np.array(now.unanchored)))
        root = own_seed(self.training.seed, now.belief)
        key = seed_key(root, Stream.FORECAST, whole_number("seed", seed, least=0))
        law = FilteredFuture(engine, stretch, states, shared, slot, own, level, key)
        return Forecast(timeline.stamps[1:], series.units, series.timezone, own, law)

    def usual(self, times: Any) -> xr.DataArray:
        """(time, angle): the density per radian of the usual direction at any `times`."""
        engine, timeline = self._engine, self.timeline
        if engine.members is None:
            raise InputError("this model has no habits, and so no usual direction")
        stamps = as_times(times, len(times))
        if (stamps.dtype.kind == "M") != (timeline.stamps.dtype.kind == "M"):
            raise InputError("the times must be of the same kind as the series' own")
        steps = timeline.times[-1] + (stamps - timeline.stamps[-1]) / timeline.step
        phases = phases_of(
            engine.cycles, replace(timeline, times=steps, stamps=stamps), engine.timezone
        )
        chances = engine.usual(waves(*phases, len(stamps)))
        coords = {"time": stamps, "angle": grids.centres(chances.shape[1])}
        return xr.DataArray(
            grids.refined(chances, chances.shape[1]), coords, ("time", "angle"), "usual"
        )

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The equations' coefficients and scales in radians, under their names in a posterior."""
        values: dict[str, Any] = {}
        for (label, equation), own in zip(
            self.model.equations.items(), self._engine.terms, strict=True
        ):
            values[f"beta_{label}"] = np.asarray(own.beta)
            scales = zip(scale_names(label), equation.scales, np.exp(own.log_scales), strict=True)
            values |= {name: float(value) for name, scale, value in scales if scale is not None}
        return values

    def summary(self) -> pd.DataFrame:
        """Each learned coefficient and scale of the equations, in the series' units."""
        equations, units, rows = self.model.equations, self._progress.parts[0].units, {}
        terms = {label: equation.terms for label, equation in equations.items()}
        meanings = meanings_of(self.model, self._progress.tip.name, terms)
        circular = [channel.circular for channel in self.channels] + [True]
        for (label, equation), angular in zip(equations.items(), circular, strict=True):
            betas = zip(equation.coefficients, self.parameters[f"beta_{label}"], strict=True)
            values = {
                f"beta_{label}[{i}]": beta for i, (prior, beta) in enumerate(betas) if prior.sd
            }
            values |= {
                n: self.parameters[n] for n in scale_names(label) if n in self.model.learned_scales
            }
            for name, value in values.items():
                unit = (
                    "ratio - 1"
                    if name.startswith("tails")
                    else units.name
                    if angular
                    else "standard"
                )
                value = float(units.length(value) if unit == units.name else value)
                rows[name] = {"value": value, "unit": unit, "meaning": meanings[name]}
        return pd.DataFrame(
            list(rows.values()), pd.Index(list(rows), name="quantity"), ["value", "unit", "meaning"]
        )

    def to_arviz(self, *, draws: int = 100, seed: int = 0) -> Any:
        """Export draws of the state path to ArviZ. The coefficients are constants beside them."""
        engine, stretch = self._smoothing
        count, rng = whole_number("draws", draws), self._random(Stream.CHAIN, seed)
        filtered = np.concatenate(
            [part for part, _ in engine.forward(stretch, engine.first_belief())]
        )
        x = grids.centres(engine.grid.cells)[engine.draw_paths(stretch, filtered, count, rng)]
        x += np.sqrt(self._shared) * rng.standard_normal((count, 1))
        x = np.where(np.isnan(exact := exact_states(stretch)), wrap(x), exact)[
            None, :, self.timeline.rows
        ]
        variables: dict[str, Any] = {"x": (("chain", "draw", "time"), x)}
        for name, value in self.parameters.items():
            axes = ("chain", "draw", *[f"term_{name[5:]}"] * np.ndim(value))
            variables[name] = axes, np.broadcast_to(value, (1, count, *np.shape(value)))
        coords = {
            "chain": [0],
            "draw": np.arange(count),
            "time": self.timeline.stamps[self.timeline.rows],
        }
        return arviz_bridge.export(xr.Dataset(variables, coords), self.series)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the model, its readings and where it stands as netCDF, for `cs.load`."""
        check_writable(Path(path), overwrite)
        tracker_storage.write(Path(path), self._engine, self.training, self._progress, self.series)

    def _random(self, stream: Stream, index: int) -> np.random.Generator:
        root = own_seed(self.training.seed, self._progress.belief)
        return np.random.default_rng(seed_key(root, stream, whole_number("seed", index, least=0)))

    @cached_property
    def _audit(self) -> Audit:
        """The sensors over all rows. Steps and faults since training are looked for now."""
        afresh = self.training.searched and len(self.series) > self.training.rows
        return audit(self.series, self.timeline, None if afresh else self.model.events, self.model)

    @cached_property
    def _events(self) -> tuple[Step | Fault, ...]:
        alone = len(self._audit.sensors) == 1 and self.training.searched
        return (
            audit(self.series, self.timeline, None, self.model).events
            if alone
            else self._audit.events
        )

    @cached_property
    def _smoothing(self) -> tuple[Filter, Stretch]:
        engine = self._engine
        if len(self._audit.sensors) > 1:
            engine = replace(engine, model=replace(self.model, events=self._audit.events))
        return engine, engine.lay(self.timeline, self._audit.levels, None)[0]

    @cached_property
    def _smoothed(self) -> np.ndarray:
        """(step, cell): the angle that the channels see, which their shared error parts from x."""
        engine, stretch = self._smoothing
        return engine.smooth(stretch)

    @cached_property
    def _shared(self) -> np.ndarray:
        anchored = self._smoothing[1].anchored
        place, far = np.arange(len(anchored)), 1e9
        behind = place - np.maximum.accumulate(np.where(anchored, place, -far))
        before = np.minimum.accumulate(np.where(anchored, place, far)[::-1])[::-1] - place
        # Between two readings the error is a Brownian bridge.
        return shared_variance(
            self._engine.sharing, behind * before / np.maximum(behind + before, 1)
        )

    def _density(self, slot: int | None) -> np.ndarray:
        (engine, stretch), count = self._smoothing, len(self.timeline)
        cells = max(engine.grid.cells, _LEAST_CELLS)
        cells += -cells % engine.grid.cells
        state = slot is None or self.channels[slot].kind == "state"
        if slot is not None and not state:
            powers = filling.powers(engine, stretch, self._smoothed, slot, cells)
        density = np.empty((count, cells), np.float32)
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, count))
            states = blurred(self._smoothed[rows], self._shared[rows])
            if slot is None or state:
                density[rows] = grids.refined(states, cells)
                continue
            piece, level = (
                stretch.pieces[slot].take(rows),
                self._audit.levels.get(self.channels[slot].name),
            )
            exact = engine.reading_density(
                slot, piece, states, cells, 0 if level is None else level[rows]
            )
            density[rows] = grids.convolve(
                exact, grids.box_kernel(float(piece.readings.regression.rounding), cells)
            )
            density[rows] = filling.raised(density[rows], powers[rows])
        known = exact_states(stretch)
        for row in np.flatnonzero(np.isfinite(known) & state):
            density[row] = grids.histogram(known[[row]], cells=cells)
        return density

    def _table(self, slot: int | None) -> pd.DataFrame:
        (engine, stretch), units = self._smoothing, self.series.units
        if slot is not None and not self.channels[slot].circular:
            rng = self._random(Stream.READINGS, slot)
            states = grids.centres(engine.grid.cells)[
                draw_cells(self._smoothed, _REPLICATES, rng).T
            ]
            readings = engine.draw_readings(slot, stretch.pieces[slot], states, rng)
            return tables.line_table(as_read(self.channels[slot], readings))
        table, known = tables.density_table(self._density(slot), units), exact_states(stretch)
        if slot is None or self.channels[slot].kind == "state":
            rows = np.isfinite(known)
            table.loc[rows, "mean"] = table.loc[rows, "median"] = units.from_radians(known[rows])
        return table

    def _offsets(self) -> dict[str, Offsets]:
        names = {channel.name for channel in self.channels if channel.kind == "angle"}
        return {
            name: Offsets(
                own.starts, signed(own.offsets), own.offsets - own.errors, own.offsets + own.errors
            )
            for name, own in self._audit.sensors.items()
            if name in names
        }

    def _curve(self, slot: int, angles: np.ndarray) -> np.ndarray:
        return typical_reading(
            self.channels[slot], np.asarray(self._engine.terms[slot].beta), angles
        )

    def _stuck(self) -> list[str]:
        return [
            f"{name!r} has read the same value {watch.run} times running: the sensor may be stuck"
            for name, watch in self._progress.watches.items()
            if watch.stuck
        ]

    def verdict(self) -> str:
        """What was learned and where, and how well it forecast rows that it had not seen."""
        training, engine = self.training, self._engine
        name, rows = self._progress.tip.name, sum(map(len, self._progress.parts))
        lines = [
            f"Tracker of {name}: {rows} rows, trained on {training.rows} on the "
            f"{training.device.upper()}; {engine.grid.cells} angles; cycles: "
            f"{engine.cycles.describe()}",
            *training.describe(self.channels[0].kind == "angle"),
        ]
        if (trust := engine.sharing.trust) < 1:
            lines.append(f"The channels' errors last, so each row counts as {trust:.2g} of a row.")
        return "\n".join(lines + [f"{line}." for line in self._stuck()])

    def __repr__(self) -> str:
        return printable(self.verdict())

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self.verdict().splitlines()))}</p>"
