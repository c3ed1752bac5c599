"""`FilteredEstimate`: a trained model and its filter's state, as tables and forecasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from circssm_jax.circular import grids
from circssm_jax.data.series import Series
from circssm_jax.model.channels import as_read, typical_reading
from circssm_jax.model.specification import Model, scale_names
from circssm_jax.model.timeline import Timeline
from circssm_jax.results import tables
from circssm_jax.results.estimate import Estimate
from circssm_jax.results.filtered_future import FilteredFuture
from circssm_jax.results.forecast import Forecast
from circssm_jax.results.meanings import meanings_of
from circssm_jax.results.training_record import Training
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.running.seeds import Stream, own_seed, seed_key
from circssm_jax.sensors.monitor import Monitor, in_hindsight
from circssm_jax.sensors.survey import Survey
from circssm_jax.tracker import forecasting, online, sharpness
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.online import Checkpoint, FilterState
from circssm_jax.tracker.smoothing import Smoothed

_REPLICATES = 400


@dataclass(frozen=True, eq=False, repr=False)
class FilteredEstimate(Estimate):
    """What a `Tracker` holds, and everything that is worked out from it."""

    _trained: GridModel
    training: Training
    _state: FilterState
    _monitor: Monitor | None

    @property
    def model(self) -> Model:  # type: ignore[override]
        """The model, with a channel for each signal."""
        return self._trained.model

    @cached_property
    def series(self) -> Series:  # type: ignore[override]
        """Every row so far."""
        first, *later = self._state.parts
        return first.joined(*later) if later else first

    @cached_property
    def timeline(self) -> Timeline:  # type: ignore[override]
        """Those rows in model time."""
        return online.whole_timeline(self._trained, self.series, self._state.now.last_step)

    @cached_property
    def channels(self) -> Any:
        """Every channel in the model, the first angle first."""
        return self.model.readers(self._state.now.last_step.name)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The equations' coefficients and scales in radians, under their names in a posterior."""
        values: dict[str, Any] = {}
        pairs = zip(self.model.equations.items(), self._trained.coefficients, strict=True)
        for (label, equation), own in pairs:
            values[f"beta_{label}"] = np.asarray(own.beta)
            scales = zip(scale_names(label), equation.scales, np.exp(own.log_scales), strict=True)
            values |= {name: float(value) for name, scale, value in scales if scale is not None}
        return values

    def summary(self) -> pd.DataFrame:
        """Each learned coefficient and scale of the equations, in the series' units."""
        equations, units, rows = self.model.equations, self._state.parts[0].units, {}
        terms = {label: equation.terms for label, equation in equations.items()}
        meanings = meanings_of(self.model, self._state.now.last_step.name, terms)
        circular = [channel.circular for channel in self.channels] + [True]
        for (label, equation), angular in zip(equations.items(), circular, strict=True):
            betas = zip(equation.coefficients, self.parameters[f"beta_{label}"], strict=True)
            values = {f"beta_{label}[{i}]": beta for i, (p, beta) in enumerate(betas) if p.sd}
            learned = (name for name in scale_names(label) if name in self.model.learned_scales)
            for name, value in (values | {n: self.parameters[n] for n in learned}).items():
                unit = units.name if angular else "standard"
                unit = "ratio - 1" if name.startswith("tails") else unit
                value = float(units.length(value) if unit == units.name else value)
                rows[name] = {"value": value, "unit": unit, "meaning": meanings[name]}
        index = pd.Index(list(rows), name="quantity")
        return pd.DataFrame(list(rows.values()), index, ["value", "unit", "meaning"])

    def _key(self, stream: Stream, index: int) -> np.ndarray:
        return seed_key(own_seed(self.training.seed, self._state.now.belief), stream, index)

    def _forecast(self, now: Checkpoint, timeline: Timeline, slot: int, seed: int) -> Forecast:
        """Over the steps of `timeline` after its first, which is where `now` stands."""
        trained, own, series, level = self._trained, self.channels[slot], self._state.parts[0], 0.0
        if self._monitor and now.sensors and own.name in self._monitor.known.names:
            level = float(now.sensors.level[self._monitor.known.names.index(own.name)])
        inputs, key = trained.lay_ahead(timeline, now.memory), self._key(Stream.FORECAST, seed)
        read, leads = self._state.now.rows - self.training.rows, np.arange(1, len(timeline))
        powers = sharpness.powers(trained.outlook, self._state.outcomes, read, leads)
        law = FilteredFuture(trained, inputs, now, slot, own, level, key, powers)
        return Forecast(timeline.stamps[1:], series.units, series.timezone, own, law)

    @property
    def _seasonal(self) -> bool:
        """Whether the usual direction follows the year. An outlook's needs a longer record."""
        outlook = self._trained.outlook
        return self._trained.cycles.yearly and (outlook is None or bool(outlook.own.all()))

    def _usual(self, stamps: np.ndarray) -> xr.DataArray:
        trained, now = self._trained, self._state.now
        last, whole = (
            now.last_step.ahead(
                len(stamps), dict.fromkeys(now.last_step.covariates, np.zeros(len(stamps)))
            ),
            np.append(now.last_step.stamps, stamps),
        )
        timeline = replace(last, times=last.times[0] + (whole - whole[0]) / last.step, stamps=whole)
        if trained.outlook:
            chances = forecasting.usual(trained, timeline, now.memory)
        else:
            chances = trained.usual(timeline)[1:]
        coords = {"time": stamps, "angle": grids.centres(chances.shape[1])}
        density = grids.refined(chances, chances.shape[1])
        return xr.DataArray(density, coords, ("time", "angle"), "usual")

    def _paths(self, count: int, seed: int) -> xr.Dataset:
        """Draws of the state at each row, with the coefficients as constants beside them."""
        rng, rows = np.random.default_rng(self._key(Stream.CHAIN, seed)), self.timeline.rows
        x = self._smoothed.draw_paths(count, rng)[None, :, rows]
        variables: dict[str, Any] = {"x": (("chain", "draw", "time"), x)}
        for name, value in self.parameters.items():
            axes = ("chain", "draw", *[f"term_{name[5:]}"] * np.ndim(value))
            variables[name] = axes, np.broadcast_to(value, (1, count, *np.shape(value)))
        coords = {"chain": [0], "draw": np.arange(count), "time": self.timeline.stamps[rows]}
        return xr.Dataset(variables, coords)

    @cached_property
    def _survey(self) -> Survey | None:
        """The sensors over all rows, those since training too."""
        events = None if self.training.searched else self.model.events
        with one_blas_thread():
            return Survey.of(self.series, self.timeline, self.model, events)

    @cached_property
    def _smoothed(self) -> Smoothed:
        trained, lone = self._trained, not self._monitor or self._monitor.known.lone
        survey = None if lone and self.training.searched else self._survey
        if survey:
            trained = replace(trained, model=replace(self.model, events=survey.events))
        seen, levels, _ = in_hindsight(survey, self.timeline)
        slots = {slot: levels[c.name] for slot, c in enumerate(self.channels) if c.name in levels}
        return Smoothed(trained, trained.lay(seen, {})[0], slots)

    def _is_state(self, slot: int | None) -> bool:
        return slot is None or self.channels[slot].kind == "state"

    def _density(self, slot: int | None) -> np.ndarray:
        return self._filled_in(slot, self._smoothed.density(None if self._is_state(slot) else slot))

    def _table(self, slot: int | None) -> pd.DataFrame:
        if slot is not None and not self.channels[slot].circular:
            rng = np.random.default_rng(self._key(Stream.READINGS, slot))
            readings = self._smoothed.draw_readings(slot, _REPLICATES, rng)
            return tables.line_table(as_read(self.channels[slot], readings))
        units, known = self.series.units, self._smoothed.exact
        table, rows = tables.density_table(self._density(slot), units), np.isfinite(known)
        if self._is_state(slot):
            table.loc[rows, "mean"] = table.loc[rows, "median"] = units.from_radians(known[rows])
        return table

    def _curve(self, slot: int, angles: np.ndarray) -> np.ndarray:
        beta = np.asarray(self._trained.coefficients[slot].beta)
        return typical_reading(self.channels[slot], beta, angles)
