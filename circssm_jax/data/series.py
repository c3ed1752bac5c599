"""`Series`: angles in time order, with what is known about them."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.summaries import direction
from circssm_jax.data.signals import Signal
from circssm_jax.data.steps import as_times, describe_step, parse_step, usual_step
from circssm_jax.data.units import DEGREES, RADIANS, Units, parse_units
from circssm_jax.errors import InputError

# In degrees: compass points, hours, tens, whole units and decimals.
_RESOLUTIONS = (45, 22.5, 15, 11.25, 10, 5, 2, 1, 0.5, 0.25, 0.1)
_FINEST_RESOLUTION = 0.01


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

    def __post_init__(self) -> None:
        angles = wrap(as_numbers(self.angles, "the angles"))
        count, order = len(angles), slice(None)
        settled: dict[str, Any] = {"units": parse_units(self.units)}
        if self.times is not None:
            times = as_times(self.times, count)
            order = np.argsort(times, kind="stable")  # type: ignore[assignment]
            settled["times"] = times[order]
        if self.speed is not None:
            speed = as_numbers(self.speed, "the speeds", count)[order]
            settled["speed"] = np.where(speed < 0, np.nan, speed)
        settled["angles"], settled["others"] = angles[order], {}
        settled["covariates"] = {
            str(name): as_numbers(values, f"covariate {name!r}", count)[order]
            for name, values in self.covariates.items()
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
    ) -> "Series":
        """Make a series from a list, an array or a pandas Series (whose dates become times).

        Numbers are radians unless `units` says otherwise.
        """
        if isinstance(values, pd.Series):
            name = name or (None if values.name is None else str(values.name))
            if times is None and isinstance(values.index, pd.DatetimeIndex | pd.PeriodIndex):
                times = values.index
        numbers = as_numbers(values, "the angles")
        scale = RADIANS if units is None else parse_units(units)
        # Radians may be unwrapped by up to a turn either way before they look like degrees.
        allowed = np.abs(numbers) <= TAU + 0.005 if units is None else scale.in_range(numbers)
        if units is not None and scale == RADIANS:
            allowed = np.abs(numbers) < 90
        outside = np.flatnonzero(~allowed & np.isfinite(numbers))
        if len(outside):
            value = f"value {numbers[outside[0]]:g} at position {outside[0]}"
            if units is None:
                raise InputError(
                    f"{value} is beyond 2π, so these look like degrees: pass units='degrees' "
                    "(or units='radians' if they are radians)"
                )
            raise InputError(
                f"{value} is out of range for {scale.name}: replace missing-value codes with "
                "NaN, or wrap the angles"
            )
        columns = {} if covariates is None else dict(covariates)
        return cls(scale.to_radians(numbers), times, scale, name or "angle", columns)

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, rows: slice | np.ndarray) -> "Series":
        """The rows in a slice or a mask, as a series."""
        return self._from_columns(lambda column: column(self)[rows])

    def joined(self, *later: "Series") -> "Series":
        """This series followed by others that have the same columns."""
        return self._from_columns(lambda column: np.concatenate([*map(column, (self, *later))]))

    def _from_columns(self, make: Callable[[Callable[[Any], Any]], np.ndarray]) -> "Series":
        """A series like this, whose every column is `make(what takes it from a series)`."""

        def signal(name: str) -> Signal:
            return self.others[name]._replace(values=make(lambda one: one.others[name].values))

        def covariate(name: str) -> np.ndarray:
            return make(lambda one: one.covariates[name])

        return dataclasses.replace(
            self,
            angles=make(lambda one: one.angles),
            times=None if self.times is None else make(lambda one: one.times),
            speed=None if self.speed is None else make(lambda one: one.speed),
            covariates={name: covariate(name) for name in self.covariates},
            others={name: signal(name) for name in self.others},
            missing={},
        )

    @property
    def signals(self) -> dict[str, Signal]:
        """Every channel of readings by name, led by `angles` if there are any."""
        return ({self.name: Signal("angle", self.angles)} if self.has_angles else {}) | {
            **self.others
        }

    def __repr__(self) -> str:
        return self.describe()

    @property
    def resolution(self) -> float:
        """The width in radians to which the angles appear to be rounded (0.01° at least)."""
        degrees = DEGREES.length(self.angles[np.isfinite(self.angles)]).round(6)
        degrees = degrees[np.diff(degrees, prepend=np.inf) != 0]  # a stuck vane counts once
        distinct, counts = np.unique(degrees, return_counts=True)
        # Averaged or edited readings lie off the marks, but do not undo the others' rounding.
        needed = 0.75 * len(degrees) if len(degrees) >= 30 else len(degrees)
        for width in _RESOLUTIONS if len(degrees) else ():
            multiples = (distinct - distinct[counts.argmax()]) / width
            on_marks = np.abs(multiples - multiples.round()) < 0.01
            # A few values can share a coarse step by chance.
            if counts[on_marks].sum() >= needed and (width <= 1 or on_marks.sum() >= 4):
                return float(np.radians(width))
        return float(np.radians(_FINEST_RESOLUTION))

    def equals(self, other: "Series") -> bool:
        """Whether both have the same readings, times and covariates."""

        def frame(series: Series) -> pd.DataFrame:
            others = {f"signal {name}": one.values for name, one in series.others.items()}
            return pd.DataFrame({"": series.angles, **series.covariates, **others}, series.times)

        return frame(self).equals(frame(other))

    def between(self, start: Any = None, end: Any = None) -> "Series":
        """The rows from `start` to `end`, both included. A bare date includes its whole day."""
        return self[self.rows_between(start, end)]

    def rows_between(self, start: Any = None, end: Any = None) -> slice:
        """Where the rows of `between` are."""
        if self.times is None:
            raise InputError("selecting a range needs times: name the time column")
        try:
            if self.times.dtype.kind == "f":
                start, end = (None if edge is None else float(edge) for edge in (start, end))
            rows = pd.Index(self.times).slice_indexer(start, end)
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"cannot read the range {start!r} to {end!r} as times") from error
        if not len(self.angles[rows]):
            first, last = pd.Index(self.times)[[0, -1]]
            raise InputError(f"no rows lie from {start} to {end}: the data span {first} to {last}")
        return rows

    def resample(self, step: Any) -> "Series":
        """The circular mean in each interval of length `step` (such as "1h") that has rows.

        Each mean carries the start of its interval. Covariates are refused, because only a
        model says which of them are angles.
        """
        if self.times is None:
            raise InputError("resampling needs times: name the time column")
        if self.covariates:
            raise InputError("a series with covariates cannot be resampled: resample them first")
        width = parse_step(step, self.times)
        zero = np.zeros(1, self.times.dtype)
        starts = zero + (self.times - zero) // width * width
        parts = pd.DataFrame({"cos": np.cos(self.angles), "sin": np.sin(self.angles)})
        means = parts.groupby(starts).mean()
        angles = direction(means["cos"].to_numpy() + 1j * means["sin"].to_numpy())
        note = f"resampled to {describe_step(width)} by circular mean"
        return Series(angles, means.index, self.units, self.name, notes=(*self.notes, note))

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
        if self.times is None or not len(self):
            lines.append("times:   none; one row is one step")
        else:
            first, last = pd.Index(self.times)[[0, -1]]
            step = usual_step(self.times)
            uneven = int((np.abs(np.diff(self.times) / step - 1) > 1e-6).sum())
            lines.append(f"times:   {first} to {last}")
            lines.append(f"step:    {describe_step(step)} ({uneven} gaps or uneven steps)")
        if self.covariates:
            lines.append(f"covariates: {', '.join(self.covariates)}")
        return "\n".join(lines + [f"note:    {note}" for note in self.notes])


def as_numbers(values: Any, what: str, length: int | None = None) -> np.ndarray:
    """A one-dimensional float array with NaN for missing values; otherwise `InputError`."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.array(np.where(pd.isna(array), np.nan, array).tolist())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be one sequence of numbers") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{what} must be numeric, not {type(values).__name__} of {array.dtype}")
    if array.ndim != 1:
        raise InputError(f"{what} must be one-dimensional, not of shape {array.shape}")
    if length is not None and len(array) != length:
        raise InputError(f"{what} must have {length} values, not {len(array)}")
    numbers = array.astype(float)
    if np.ma.isMaskedArray(values):
        numbers[np.ma.getmaskarray(values)] = np.nan
    if np.isinf(numbers).any():
        raise InputError(f"{what} hold an infinite value at position {np.isinf(numbers).argmax()}")
    return numbers


def as_series(data: Any, units: Any = None, times: Any = None, covariates: Any = None) -> Series:
    """Whatever a user passed as data, as a `Series` with at least one reading."""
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
