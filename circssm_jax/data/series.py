"""`Series`: angles in time order, with what is known about them."""

import dataclasses
import datetime
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.circular.angles import wrap
from circssm_jax.circular.summaries import direction
from circssm_jax.data.inputs import AHEAD, PAST, VALUE, Input, concatenated
from circssm_jax.data.joining import means
from circssm_jax.data.signals import KINDS, Signal, resolution_of
from circssm_jax.data.times import zones
from circssm_jax.data.times.stamps import iso_bound
from circssm_jax.data.times.steps import (
    as_times,
    calendar_of,
    describe_step,
    is_naive,
    is_number,
    parse_step,
    usual_step,
)
from circssm_jax.data.units import RADIANS, Units, parse_units
from circssm_jax.data.values import aligned, as_numbers, index_of, read_values, times_of
from circssm_jax.errors import InputError

_LOGGERS_MINUTES = (1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)


@dataclass(frozen=True, eq=False)
class Series:
    """A circular time series. Make one with `read_series` or `Series.from_values`.

    Attributes:
        angles: radians in [0, 2π), NaN where missing, oldest first.
        times: `datetime64` or numbers, one for each angle; or None.
        units: the units of the input, used in tables and plots.
        name: what the angles are.
        covariates: name to one value for each angle; circular ones in radians.
        notes: what was assumed while reading.
        missing: how many values were found missing on reading, by reason.
        speed: one for each angle, NaN where missing; or None.
        others: the further signals by name: angles, a known state, linear readings and counts.
        has_angles: False if `angles` is only a placeholder, as no reading is an angle.
        timezone: the zone of days and hours, in which `times` are shown. They are held in UTC.
        reading: the options of `read_series` that read a later file as this one was read.
        inputs: by name: neighbours, past covariates, a guide, and covariates that come in runs.
        circular_covariates: which covariates are angles; None if only a model can say.
        naive: whether the dates were written with no zone, and none was given.
    """

    angles: np.ndarray
    times: np.ndarray | None = None
    units: Units = RADIANS
    name: str = "angle"
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    missing: Mapping[str, int] = field(default_factory=dict)
    speed: np.ndarray | None = None
    others: Mapping[str, Signal] = field(default_factory=dict)
    has_angles: bool = True
    timezone: str | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Input] = field(default_factory=dict)
    circular_covariates: tuple[str, ...] | None = None
    naive: bool = False

    def __post_init__(self) -> None:
        angles = wrap(as_numbers(self.angles, "the angles"))
        count, order = len(angles), slice(None)
        settled: dict[str, Any] = {"units": parse_units(self.units)}
        if self.times is not None:
            times = as_times(self.times, count)
            order = np.argsort(times, kind="stable")  # type: ignore[assignment]
            settled["times"] = times[order]
        if self.timezone is not None:
            zones.zone(self.timezone)
        if self.speed is not None:
            speed = as_numbers(self.speed, "the speeds", count)[order]
            settled["speed"] = np.where(speed < 0, np.nan, speed)
        settled["angles"], settled["others"] = angles[order], {}
        settled["covariates"] = {
            str(name): as_numbers(values, f"covariate {name!r}", count)[order]
            for name, values in self.covariates.items()
        }
        settled["inputs"] = {
            n: one._replace(table=one.table[order]) for n, one in self.inputs.items()
        }
        for name, signal in self.others.items():
            if name == self.name:
                raise InputError(f"column {name!r} is named twice")
            values = as_numbers(signal.values, f"signal {name!r}", count)
            signal._replace(values=values).check(name)
            values = (wrap(values) if signal.circular else values)[order]
            settled["others"][str(name)] = signal._replace(values=values)
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_values(
        cls,
        values: Any,
        *,
        units: Units | str | float | None = None,
        times: Any = None,
        covariates: Any = None,
        name: str | None = None,
        speed: Any = None,
        missing: Any = None,
        timezone: str | None = None,
        wrap: bool = False,
    ) -> "Series":
        """Make a series from a list, an array, a pandas Series, a DataArray or a Quantity.

        Numbers are radians unless `units`, or the object itself, says otherwise. An index of
        dates or durations gives the times, and `speed` and covariates align with it. `missing`,
        `timezone` and `wrap` are as in `read_series`, which also takes a whole DataFrame.
        """
        if isinstance(values, pd.DataFrame):
            if values.shape[1] != 1:
                raise InputError(
                    f"pick one of the DataFrame's columns {list(values.columns)[:10]}, or pass it "
                    "to read_series"
                )
            values = values.iloc[:, 0]
        notes: list[str] = []
        angles, index = read_values(values, units, missing, notes, wrap), index_of(values)
        own_name, labels, zone = (
            getattr(values, "name", None),
            index if times is None else times,
            None,
        )
        if labels is not None:
            asked = times is not None or (hasattr(values, "dims") and "time" in str(values.dims))
            times, zone = times_of(labels, timezone, notes, asked)
        given = {} if covariates is None else dict(covariates)
        series = cls(
            angles.values,
            times,
            angles.units,
            name or ("angle" if own_name is None else str(own_name)),
            {key: aligned(one, index, f"covariate {key!r}") for key, one in given.items()},
            tuple(notes),
            dict(Counter(angles.reasons[angles.reasons.astype(bool)].tolist())),
            aligned(speed, index, "speed"),
            timezone=zone,
            naive=timezone is None
            and times is not None
            and np.asarray(times).dtype.kind == "M"
            and is_naive(labels),
        )
        return series if timezone is None or zone is not None else series.dated(timezone)

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, rows: slice | np.ndarray) -> "Series":
        """The rows in a slice or a mask, as a series."""
        return self.from_columns(lambda column: column(self)[rows])

    def joined(self, *later: "Series") -> "Series":
        """This series followed by others that have the same columns."""
        return self.from_columns(lambda column: concatenated([*map(column, (self, *later))]))

    def blanked(self, keep_ahead: bool = False) -> "Series":
        """The same rows with nothing known but their times, and perhaps what is known ahead."""
        blank = self.from_columns(
            lambda take: take(self) if take(self) is self.times else take(self) * np.nan
        )
        if not keep_ahead:
            return blank
        ahead = {name: one for name, one in self.inputs.items() if one.role in AHEAD}
        return dataclasses.replace(
            blank, covariates=self.covariates, inputs={**blank.inputs, **ahead}
        )

    @property
    def knows_ahead(self) -> bool:
        """Whether it has a guide or covariates."""
        return any(one.role in AHEAD for one in self.all_inputs.values())

    def from_columns(self, make: Callable[[Callable[[Any], Any]], np.ndarray]) -> "Series":
        """A series like this, whose every column is `make(what takes it from a series)`."""

        def signal(name: str) -> Signal:
            return self.others[name]._replace(values=make(lambda one: one.others[name].values))

        def further(name: str) -> Input:
            return self.inputs[name]._replace(table=make(lambda one: one.inputs[name].table))

        def covariate(name: str) -> np.ndarray:
            return make(lambda one: one.covariates[name])

        return dataclasses.replace(
            self,
            angles=make(lambda one: one.angles),
            times=None if self.times is None else make(lambda one: one.times),
            speed=None if self.speed is None else make(lambda one: one.speed),
            covariates={name: covariate(name) for name in self.covariates},
            others={name: signal(name) for name in self.others},
            inputs={name: further(name) for name in self.inputs},
            missing={},
        )

    @property
    def signals(self) -> dict[str, Signal]:
        """Every channel of readings by name, led by `angles` if there are any."""
        return ({self.name: Signal("angle", self.angles)} if self.has_angles else {}) | {
            **self.others
        }

    @property
    def all_inputs(self) -> dict[str, Input]:
        """`inputs`, and the covariates in the same form."""
        circular = self.circular_covariates or ()
        own = self.covariates.items()
        return {n: Input.of("covariates", v, None, n in circular) for n, v in own} | {**self.inputs}

    @property
    def rows_with_readings(self) -> np.ndarray:
        """Which rows hold more than what is known ahead."""
        known = [np.isfinite(one.values) for one in self.signals.values()]
        known += [one.known[:, 0] for one in self.inputs.values() if one.role in PAST]
        known += [] if self.speed is None else [np.isfinite(self.speed)]
        return np.any(known, axis=0)

    @property
    def rows_read(self) -> int:
        """The rows up to the last of those. Without times, a blank row is a step like any other."""
        if self.times is None:
            return len(self)
        return int(np.flatnonzero(self.rows_with_readings).max(initial=-1)) + 1

    def on_clock_of(self, other: "Series") -> "Series":
        """The series with its dates taken in the other's zone, if they were written with none."""
        if not self.naive or other.timezone is None:
            return self
        times, _ = zones.from_index(pd.DatetimeIndex(self.times), other.timezone)
        return dataclasses.replace(self, times=times, timezone=other.timezone, naive=False)

    def __repr__(self) -> str:
        return self.describe()

    @property
    def resolution(self) -> float:
        """The width in radians to which the angles appear to be rounded (0.01° at least)."""
        return resolution_of(self.angles)

    def equals(self, other: "Series") -> bool:
        """Whether both have the same readings, times and covariates."""

        def frame(series: Series) -> pd.DataFrame:
            others = {f"signal {name}": one.values for name, one in series.others.items()}
            return pd.DataFrame({"": series.angles, **series.covariates, **others}, series.times)

        return frame(self).equals(frame(other))

    def dated(self, timezone: str | None = None) -> "Series":
        """The series with dates for times that are Unix, spreadsheet or Julian numbers.

        Spreadsheet dates are clock times in `timezone`; the others are in UTC and shown in it.
        """
        if self.times is not None and self.times.dtype.kind == "M":
            return self
        calendar = calendar_of(self.times)
        if calendar is None or self.times is None:
            raise InputError("that needs dates, and the series' times are not: see the time option")
        index = pd.DatetimeIndex(calendar.dates(self.times))
        index = index if calendar.name == "spreadsheet dates" else index.tz_localize("UTC")
        times, zone = zones.from_index(index, timezone)
        notes = [note for note in self.notes if calendar.name not in note]
        notes.append(f"the times were read as {calendar.name}")
        return dataclasses.replace(
            self,
            times=times,
            timezone=zone,
            notes=tuple(notes),
            naive=timezone is None and index.tz is None,
        )

    def dated_for(self, *settings: Any) -> "Series":
        """`dated`, if any of these bounds or steps needs a calendar and the times can have one."""
        needed = any(one is not None and one != "row" and not is_number(one) for one in settings)
        return self.dated() if needed and calendar_of(self.times) else self

    def between(
        self, start: Any = None, end: Any = None, day_first: bool | None = None
    ) -> "Series":
        """The rows from `start` to `end`, both included. A bare date includes its whole day."""
        series = self.dated_for(start, end)
        return series[series.rows_between(start, end, day_first)]

    def rows_between(
        self, start: Any = None, end: Any = None, day_first: bool | None = None
    ) -> slice:
        """Where the rows of `between` are."""
        if self.times is None:
            raise InputError("selecting a range needs times: name the time column")
        index = zones.shown(self.times, self.timezone)

        def bound(edge: Any) -> Any:
            if edge is None or index.dtype.kind == "f":
                return edge if edge is None else float(edge)
            edge = iso_bound(edge, day_first, []) if isinstance(edge, str) else edge
            if type(edge) is datetime.date:
                edge = edge.isoformat()
            stamp = pd.Timestamp(edge)
            if stamp.tz is not None:
                return stamp.tz_convert(index.tz)
            if isinstance(edge, str) or index.tz is None:
                return edge
            return stamp.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")

        try:
            edges = [bound(edge) for edge in (start, end)]
            rows = slice(
                index.slice_indexer(edges[0]).start, index.slice_indexer(None, edges[1]).stop
            )
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"cannot read the range {start!r} to {end!r} as times") from error
        if not len(self.angles[rows]):
            first, last = index[[0, -1]]
            raise InputError(f"no rows lie from {start} to {end}: the data span {first} to {last}")
        return rows

    def resample(self, step: Any) -> "Series":
        """The circular mean in each interval of length `step` (such as "1h") that has rows.

        Each mean carries the start of its interval, by the local clock. Speeds and linear readings
        are averaged, and counts summed. Inputs are averaged as vectors; of those in runs, an
        interval keeps its first row. Covariates given as bare numbers are refused, because only a
        model says which of them are angles.
        """
        series = self.dated_for(step)
        if series.times is None:
            raise InputError("resampling needs times: name the time column")
        if self.covariates and self.circular_covariates is None:
            raise InputError("a series with covariates cannot be resampled: resample them first")
        width = parse_step(step, series.times)
        starts = zones.interval_starts(series.times, width, series.timezone)

        def pooled(signal: Signal) -> np.ndarray:
            if signal.circular:
                cos, sin = (
                    pooled(Signal("linear", wave(signal.values))) for wave in (np.cos, np.sin)
                )
                return direction(cos + 1j * sin)
            groups = pd.Series(signal.values).groupby(starts)
            return (groups.sum(min_count=1) if signal.kind == "count" else groups.mean()).to_numpy()

        _, firsts, bins = np.unique(starts, True, True)
        inputs = {
            name: one._replace(table=one.table[firsts])
            if one.has_runs
            else one.from_vectors(means(one.vectors()[:, 0], bins, len(firsts))[:, None])
            for name, one in self.all_inputs.items()
        }
        return dataclasses.replace(
            series,
            covariates={name: inputs.pop(name).table[:, 0, VALUE] for name in self.covariates},
            inputs=inputs,
            angles=pooled(Signal("angle", self.angles)),
            times=np.unique(starts),
            speed=None if self.speed is None else pooled(Signal("linear", self.speed)),
            others={name: one._replace(values=pooled(one)) for name, one in self.others.items()},
            notes=(*series.notes, f"resampled to {describe_step(width)} by circular mean"),
            missing={},
        )

    def describe(self) -> str:
        """What the series holds and what was assumed in reading it."""
        absent = int(np.isnan(self.angles).sum())
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.missing.items())
        lines = [
            f"angles:  {self.name}",
            f"units:   {self.units.name}",
            f"rows:    {len(self)}",
            f"missing: {absent}" + (f" ({reasons})" if reasons else ""),
        ]
        if not self.has_angles:
            lines = ["angles:  none among the readings", *lines[1:3]]
        for kind in KINDS:
            if names := [name for name, signal in self.others.items() if signal.kind == kind]:
                lines.append(f"{'also' if kind == 'angle' else kind}:".ljust(9) + ", ".join(names))
        if self.times is None or not len(self):
            lines.append("times:   none; one row is one step")
        else:
            first, last = zones.shown(self.times[[0, -1]], self.timezone)
            step = usual_step(self.times)
            uneven = int((np.abs(np.diff(self.times) / step - 1) > 1e-6).sum())
            lines.append(
                f"times:   {first} to {last}" + f" ({self.timezone})" * bool(self.timezone)
            )
            lines.append(f"step:    {describe_step(step)} ({uneven} gaps or uneven steps)")
        for role in (*PAST, *AHEAD):
            if names := [name for name, one in self.all_inputs.items() if one.role == role]:
                lines.append(f"{role.replace('_', ' ')}:".ljust(8) + f" {', '.join(names)}")
        return "\n".join(lines + [f"note:    {note}" for note in self.notes])


def as_series(data: Any, units: Any = None, times: Any = None, covariates: Any = None) -> Series:
    """Whatever a user passed as data, as a `Series` with at least one reading."""
    if isinstance(data, pd.DataFrame) and data.shape[1] > 1:
        raise InputError("read a DataFrame with read_series first, which says what it found")
    if not isinstance(data, Series):
        data = Series.from_values(data, units=units, times=times, covariates=covariates)
    elif units is not None and parse_units(units) != data.units:
        raise InputError(f"units={units!r} conflicts with the series' own {data.units.name}")
    elif times is not None:
        raise InputError("times= is for bare numbers: a Series carries its own")
    elif covariates is not None:
        data = dataclasses.replace(data, covariates={**data.covariates, **dict(covariates)})
    if not len(data):
        raise InputError("the series is empty")
    if data.has_angles and np.isnan(data.angles).all():
        raise InputError(f"all {len(data)} values of the series are missing")
    return data


def with_calendar(series: Series) -> Series:
    """The series with dates, if its times are numbers that very likely are dates."""
    calendar = calendar_of(series.times)
    if calendar is None or series.times is None:
        return series
    minutes = usual_step(series.times) * calendar.seconds / 60
    # Seconds or row numbers can be as large as spreadsheet dates, but seldom step as loggers do.
    if (
        calendar.name == "spreadsheet dates"
        and not np.isclose(minutes, _LOGGERS_MINUTES, 1e-3).any()
    ):
        return series
    return series.dated()
