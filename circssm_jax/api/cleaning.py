"""`clean`: the sensors' offsets, steps and faults, with no forecaster trained."""

import dataclasses
import html
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax import limits
from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.data.series import Series, as_series, with_calendar
from circssm_jax.errors import InputError, warn
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.results import findings, tables
from circssm_jax.results.estimate import Estimate
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.sensors import calibration, robust
from circssm_jax.sensors.choosing import complete
from circssm_jax.sensors.survey import Survey
from circssm_jax.storage.writing import printable

_LEAST_CELLS, _ROWS_AT_ONCE = 360, 4096


@dataclass(frozen=True, eq=False, repr=False)
class Cleaning(Estimate):
    """What the sensors' own model makes of a record. `cs.clean` makes one."""

    series: Series
    model: Model
    timeline: Timeline
    _found: Survey

    @cached_property
    def _survey(self) -> Survey:
        return self._found

    def _sensor(self, slot: int) -> int:
        return self._found.known.names.index(self.channels[slot].name)

    def _density(self, slot: int | None) -> np.ndarray:
        survey, angle = self._found, self._found.angle
        cells = max(angle.shape[1], _LEAST_CELLS)
        density, grid = np.empty((len(angle), cells), np.float32), grids.centres(cells)
        for first in range(0, len(angle), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            density[rows] = states = grids.refined(angle[rows], cells)
            if slot is not None and self.channels[slot].kind == "angle":
                sensor, together = self._sensor(slot), survey.consensus
                aim = survey.levels[self.channels[slot].name][rows]
                aim = aim + survey.known.bend(sensor, together.angle[rows])
                size = calibration.on_grid(together.sizes[sensor, rows], cells)
                noise = robust.student(signed(grid - aim[:, None]), size[:, None])
                density[rows] = grids.convolve(states, noise / (TAU * noise.mean(1, keepdims=True)))
        return self._filled_in(slot, density)

    def _table(self, slot: int | None) -> pd.DataFrame:
        return tables.density_table(self._density(slot), self.series.units)

    def _mean_state(self) -> np.ndarray:
        angle = self._found.angle
        return self.series.units.from_radians(
            np.angle(angle @ np.exp(1j * grids.centres(angle.shape[1])))
        )

    def _curve(self, slot: int, angles: np.ndarray) -> np.ndarray:
        sensor = self._sensor(slot)
        bend = self._found.known.bend(sensor, angles)
        return angles + self._found.account.level(sensor)[0] + bend

    @property
    def _reassuring(self) -> bool:
        return not self._doubts

    @cached_property
    def _doubts(self) -> list[str]:
        return findings.of_survey(self._found, self._times, self.series.units)

    def verdict(self) -> str:
        """What was found, in words."""
        unsound = self._found.unsound.values()
        count, read = sum(map(np.sum, unsound)), np.isfinite(self._found.account.readings).sum()
        sensors = sum(channel.kind == "angle" for channel in self.channels)
        lines = [f"Cleaning of {sensors} sensor{'s' * (sensors > 1)}: {len(self.series)} rows"]
        lines += self._doubts or ["No step, drift or lasting fault was found."]
        if self._found.known.lone:
            lines.append("With one sensor, only freezing can show: steps and drift need a second.")
        return "\n".join([*lines, f"{count} of {read} readings are set aside."])

    def __repr__(self) -> str:
        return printable(self.verdict())

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self.verdict().splitlines()))}</p>"


def clean(
    series: Any, model: Model | None = None, *, units: Any = None, times: Any = None
) -> Cleaning:
    """Find each sensor's offsets, steps and faults, and the angle that all of them read.

    Args:
        series, units, times: as in `fit`. Only its angles, its known state and its speed are used.
        model: its `step` and `events` are used, if you know them.
    """
    given = Model.station() if model is None else as_model(model)
    given = dataclasses.replace(Model.station(step=given.step), events=given.events)
    data = with_calendar(as_series(series, units, times)).dated_for(given.step)
    if not data.has_angles:
        raise InputError("clean needs a column of angles, and the series has none")
    if unused := [name for name, one in data.others.items() if not one.circular]:
        warn(
            f"clean compares angles alone, so {', '.join(map(repr, unused))} is not used: use train"
        )
    data = dataclasses.replace(data, others={n: s for n, s in data.others.items() if s.circular})
    timeline = lay_out(data, given, most=limits.TRACKER_STEPS)
    with one_blas_thread():
        data, whole, survey = complete(given, data, timeline, judge_lone=True)
    assert survey is not None
    return Cleaning(data, whole, timeline, survey)
