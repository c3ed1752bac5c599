"""Reading a `Series` from a file."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data import columns, stamps
from circssm_jax.data.series import Series
from circssm_jax.data.table import Table, read_table
from circssm_jax.errors import InputError

Column = str | int


@dataclass(frozen=True)
class _Options:
    column: Column | None = None
    time: Any = None
    units: Any = None
    speed: Column | None = None
    u: Column | None = None
    v: Column | None = None
    convention: str | None = None
    latitude: Column | None = None
    longitude: Column | None = None
    covariates: Sequence[Column] = ()
    circular_covariates: Sequence[Column] = ()
    day_first: bool | None = None
    start: Any = None
    end: Any = None
    resample: Any = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_series(
    path: str | os.PathLike,
    column: Column | None = None,
    time: Column | Sequence[Column] | None = None,
    units: str | float | None = None,
    **options: Any,
) -> Series:
    """Read angles from CSV, TSV, a whitespace table or xlsx, gzipped or not.

    What is not given is worked out from the file and listed when the series is printed. What
    cannot be is refused, with the option that settles it. Columns are given by name, in any
    case, or by number counted from 1.

    Args:
        path: the file.
        column: the angles.
        time: one column or several (year, month, day, hour, ...); "none" to ignore times.
        units: "degrees", "radians", "hours", "day_of_year", or the number in a full turn.

    Keyword Args:
        speed: a column whose zeros mark calm, which is missing.
        u, v, convention: eastward and northward components, and "from" or "to".
        latitude, longitude: positions in degrees, for the bearing of each step.
        covariates, circular_covariates: further columns to keep.
        day_first: whether 01/02/2024 is in February.
        start, end: the range of times to keep.
        resample: a step such as "1h", over which to take circular means.
        delimiter, encoding, sheet: for a file that needs them.
    """
    with _errors_naming(path):
        settings = _settings({"column": column, "time": time, "units": units} | options)
        table, notes = _open(path, settings)
        return _series(table, settings, notes, set())


def read_groups(path: str | os.PathLike, group: Column, **options: Any) -> dict[str, Series]:
    """Read one series for each value in the `group` column. Options are `read_series`'s."""
    with _errors_naming(path):
        settings = _settings(options)
        table, notes = _open(path, settings)
        index = table.find(group, "group")
        rows: dict[str, list[int]] = {}
        for row, label in enumerate(table.column(index)):
            if not label:
                raise table.refuse(row, index, "names no group")
            rows.setdefault(label, []).append(row)
        return {
            label: _series(table.subset(own), settings, [*notes], {index})
            for label, own in rows.items()
        }


def read_covariates(
    path: str | os.PathLike, linear: Sequence[str], circular: Sequence[str]
) -> dict[str, np.ndarray]:
    """Named columns in the order of the file's rows; circular ones in radians."""
    with _errors_naming(path):
        table = read_table(Path(path), [*linear, *circular], [])
        values = {name: table.numbers(table.find(name, "a covariate")) for name in linear}
        for name in circular:
            values[name] = _circular_covariate(table, table.find(name, "a covariate"), None, [])
        return values


@contextlib.contextmanager
def _errors_naming(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error


def _settings(options: dict[str, Any]) -> _Options:
    if unknown := options.keys() - _Options.__annotations__.keys():
        raise InputError(f"unknown option {sorted(unknown)[0]!r}")
    settings = _Options(**options)
    pairs = {"u and v": (settings.u, settings.v)}
    pairs["latitude and longitude"] = (settings.latitude, settings.longitude)
    for names, pair in pairs.items():
        if pair.count(None) == 1:
            raise InputError(f"{names} go together: give both")
    if [settings.column, settings.u, settings.latitude].count(None) < 2:
        raise InputError("give only one of column, u and v, and latitude and longitude")
    lists: dict[str, Any] = {
        name: [value] if isinstance(value, Column) else list(value or ())
        for name in ("covariates", "circular_covariates")
        for value in [getattr(settings, name)]
    }
    return replace(settings, **lists)


def _open(path: str | os.PathLike, settings: _Options) -> tuple[Table, list[str]]:
    notes: list[str] = []
    wanted = [
        name for name in (settings.column, settings.u, settings.latitude) if isinstance(name, str)
    ]
    how = {"delimiter": settings.delimiter, "encoding": settings.encoding, "sheet": settings.sheet}
    return read_table(
        Path(path), [name for name in wanted if not name.isdecimal()], notes, **how
    ), notes


def _series(table: Table, settings: _Options, notes: list[str], taken: set[int]) -> Series:
    roles = ("column", "speed", "u", "v", "latitude", "longitude")
    at = {
        role: table.find(name, role)
        for role in roles
        if (name := getattr(settings, role)) is not None
    }
    linear = {str(name): table.find(name, "a covariate") for name in settings.covariates}
    circular = {str(name): table.find(name, "a covariate") for name in settings.circular_covariates}
    taken = taken | {*at.values(), *linear.values(), *circular.values()}
    if settings.time is None:
        time_columns = stamps.detect_columns(table, taken)
    elif settings.time is False or settings.time == "none":
        time_columns = []
    else:
        time_columns = stamps.named_columns(table, settings.time)

    times = None
    if time_columns:
        times = stamps.read_times(table, time_columns, settings.day_first, notes)
        order = _oldest_first(times, notes)
        table, times = table.subset(order), times[order]
    covariates = {name: table.numbers(index) for name, index in linear.items()}
    for name, index in circular.items():
        covariates[name] = _circular_covariate(table, index, settings.units, notes)

    keep = np.ones(len(table.rows), bool)
    if "latitude" in at:
        angles = columns.read_track(table, at["latitude"], at["longitude"])
        notes.append("each bearing carries the time at which its step ends")
        keep[0] = False
    else:
        if "u" in at:
            index, angles = (
                at["u"],
                columns.read_components(table, at["u"], at["v"], settings.convention),
            )
        else:
            index = (
                at["column"]
                if "column" in at
                else columns.detect_column(table, taken | {*time_columns})
            )
            angles = columns.read_angles(table, index, settings.units, notes)
        angles = columns.mark_calm(angles, table, index, at.get("speed"))
        if times is not None:
            keep = ~pd.DataFrame({"time": times, "angle": angles.values}).duplicated().to_numpy()
            angles = angles._replace(values=angles.values[keep], reasons=angles.reasons[keep])
            if not keep.all():
                notes.append(
                    f"{(~keep).sum()} rows repeating an earlier time and angle were dropped"
                )
    if times is not None and (repeated := pd.Index(times[keep]).duplicated().sum()):
        notes.append(f"{repeated} rows share their time with another, and were kept")

    series = Series(
        angles.values,
        None if times is None else times[keep],
        angles.units,
        angles.name,
        {name: values[keep] for name, values in covariates.items()},
        tuple(notes),
    )
    reasons = angles.reasons
    if settings.start is not None or settings.end is not None:
        rows = series.rows_between(settings.start, settings.end)
        series, reasons = series[rows], reasons[rows]
    series = replace(series, missing=dict(Counter(str(reason) for reason in reasons if reason)))
    return series if settings.resample is None else series.resample(settings.resample)


def _circular_covariate(table: Table, index: int, units: Any, notes: list[str]) -> np.ndarray:
    """Its own header or values give its units; failing that, the angles' units serve."""
    try:
        return columns.read_angles(table, index, None, notes).values
    except InputError:
        return columns.read_angles(table, index, units, notes).values


def _oldest_first(times: np.ndarray, notes: list[str]) -> np.ndarray:
    rows = np.arange(len(times))
    if (times[1:] >= times[:-1]).all():
        return rows
    if (times[1:] <= times[:-1]).all():
        notes.append("the newest row came first")
        return rows[::-1]
    notes.append("rows were out of time order, and were sorted")
    return np.argsort(times, kind="stable")
