"""`Estimate`: what can be asked of the hidden angle and its sensors, whichever engine ran."""

import abc
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from circssm_jax.circular import grids
from circssm_jax.circular.angles import signed
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, one_of
from circssm_jax.model.channels import faulty
from circssm_jax.model.events import Channel, Fault
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.tables import time_column
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.sensors.stand_in import StandIn, stand_in
from circssm_jax.sensors.survey import Offsets, Survey


class Estimate(abc.ABC):
    """The common ground of `Fit`, `Tracker` and `Cleaning`. A slot of None stands for the state."""

    series: Series
    model: Model
    timeline: Timeline

    @abc.abstractmethod
    def _density(self, slot: int | None) -> np.ndarray:
        """(step, cell), for an angle."""

    @abc.abstractmethod
    def _table(self, slot: int | None) -> pd.DataFrame:
        """A row a step."""

    @abc.abstractmethod
    def _curve(self, slot: int, angles: np.ndarray) -> np.ndarray:
        """A channel's typical reading at these states, without what changes in time."""

    @cached_property
    def _survey(self) -> Survey | None:
        """The sensors, with the model's events; a lone sensor's are looked for only now."""
        several = sum(channel.circular for channel in self.channels) > 1
        events = self.model.events if several else self.model.events or None
        with one_blas_thread():
            return Survey.of(self.series, self.timeline, self.model, events)

    def _offsets(self) -> dict[str, Offsets]:
        """Each angle channel's."""
        names = {channel.name for channel in self.channels if channel.kind == "angle"}
        every = self._survey.offsets if self._survey else {}
        return {name: own for name, own in every.items() if name in names}

    def _stand_in(self, name: str) -> StandIn | None:
        survey = self._survey
        if survey is None or name not in survey.known.names:
            return None
        with one_blas_thread():
            return stand_in(survey, survey.known.names.index(name))

    def _filled_in(self, slot: int | None, density: np.ndarray) -> np.ndarray:
        """A channel's density, with its neighbours' word in place where they stand in for it."""
        if slot is not None and self.channels[slot].kind == "angle":
            name = self.channels[slot].name
            if (own := self._stand_in(name)) and self._survey:
                density[own.rows] = own.density(self._survey.levels[name], density.shape[1])
        return density

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel in the model, the first angle first."""
        return self.model.readers(self.series.name)

    def _slot(self, channel: str | None) -> int | None:
        names = [one.name for one in self.channels]
        if channel is None:
            return None
        one_of("channel", channel, names)
        return names.index(channel)

    @cached_property
    def _times(self) -> pd.Index:
        return time_column(self.timeline.stamps, self.series.timezone)

    @cached_property
    def _tables(self) -> dict[int | None, pd.DataFrame]:
        return {}

    def states(self, channel: str | None = None) -> pd.DataFrame:
        """The hidden state's mean, spread and regions at every step, in the series' units.

        With a `channel`, the same for what that sensor would read if it worked.
        """
        slot, timeline = self._slot(channel), self.timeline
        if slot not in self._tables:
            self._tables[slot] = self._table(slot)
        table, shown = self._tables[slot].copy(), self.channels[slot or 0]
        values = timeline.readings[shown.name]
        if shown.circular or slot is None:
            values = self.series.units.from_radians(values if shown.circular else timeline.angles)
        table.insert(0, "observed", values)
        table["filled"] = np.isin(np.arange(len(timeline)), timeline.filled)
        return table.set_index(self._times)

    def density(self, channel: str | None = None) -> xr.DataArray:
        """(time, angle): the density per radian of the state, or of an angle channel's reading."""
        slot = self._slot(channel)
        if slot is not None and not self.channels[slot].circular:
            raise InputError(f"{channel!r} is no angle, so it has no such density: use states()")
        density = self._density(slot)
        coords = {"time": self.timeline.stamps, "angle": grids.centres(density.shape[1])}
        return xr.DataArray(density, coords, ("time", "angle"), "density")

    def offsets(self) -> pd.DataFrame:
        """What each angle channel reads too much, for each stretch between its steps.

        It is against the first channel's start, or the known state if there is one. `lower` and
        `upper` bound a 95% interval, which also holds any doubt about which sensor moved. A
        drifting offset has a row for every few degrees. All are in the series' units.
        """
        rows: list[tuple] = []
        for name, (starts, *values) in self._offsets().items():
            ends = np.append(starts[1:], len(self.timeline)) - 1
            sizes = map(self.series.units.length, values)
            rows += zip(
                [name] * len(starts), self._times[starts], self._times[ends], *sizes, strict=True
            )
        return pd.DataFrame(rows, columns=["channel", "start", "end", "offset", "lower", "upper"])

    def steps(self) -> pd.DataFrame:
        """Each jump of an offset, in the series' units.

        `probability` is that it was this sensor that moved, and not the others. `lower` and `upper`
        bound a 95% interval for the `size`, if it was.
        """
        length = self.series.units.length
        rows = [
            (
                one.channel,
                self._times[one.at],
                *map(float, length([one.size, one.lower, one.upper])),
                one.probability,
            )
            for one in (self._survey.steps if self._survey else ())
        ]
        return pd.DataFrame(
            rows, columns=["channel", "time", "size", "lower", "upper", "probability"]
        )

    def faults(self) -> pd.DataFrame:
        """When a sensor was "stuck" at one value, "idle" while the others moved, or "astray"."""
        rows = []
        for event in self._survey.events if self._survey else self.model.events or ():
            if isinstance(event, Fault):
                inside = np.flatnonzero(faulty(event.channel, self.timeline.times, [event]))
                if len(inside):
                    rows.append(
                        (
                            event.channel,
                            *self._times[inside[[0, -1]]],
                            event.kind,
                            event.probability,
                        )
                    )
        table = pd.DataFrame(rows, columns=["channel", "start", "end", "kind", "probability"])
        return table.sort_values(["start", "channel"], ignore_index=True)

    def cleaned(self) -> pd.DataFrame:
        """The state, and each angle channel with its offsets taken off, in the series' units.

        Where a reading is missing, wild or at fault, its neighbours or else the state stand in for
        it, and the column that ends in "_filled" says so.
        """
        units, timeline, state = self.series.units, self.timeline, self._mean_state()
        columns: dict[str, Any] = {
            "state" if "state" not in timeline.readings else "hidden state": state
        }
        for name in self._offsets():
            assert self._survey is not None
            corrected = timeline.readings[name] - self._survey.levels[name]
            filled = np.isnan(corrected) | self._survey.unsound[name]
            values = np.where(filled, state, units.from_radians(corrected))
            if filled.any() and (own := self._stand_in(name)):
                values[own.rows] = units.from_radians(own.centres)
            columns |= {name: values, f"{name}_filled": filled}
        return pd.DataFrame(columns, self._times)

    def _mean_state(self) -> np.ndarray:
        return self.states()["mean"].to_numpy()

    def curves(self, cells: int = 72) -> pd.DataFrame:
        """Each channel's typical reading against the state, in the units of each.

        For an angle it is the reading less the state, before any step; for a count, the mean.
        """
        units, angles, columns = self.series.units, grids.centres(cells), {}
        for slot, channel in enumerate(self.channels):
            curve = self._curve(slot, angles)
            columns[channel.name] = (
                units.length(signed(curve - angles)) if channel.circular else curve
            )
        return pd.DataFrame(columns, pd.Index(units.from_radians(angles), name="state"))
