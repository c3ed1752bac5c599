"""Reading a `Series` from a file, or from a table in memory."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.files.formats import name_of, open_table
from circssm_jax.data.files.source import NOT_UTF8
from circssm_jax.data.files.table import Table, as_number
from circssm_jax.data.long_form import side_by_side
from circssm_jax.data.options import ROLES, Column, Options
from circssm_jax.data.quantities import columns
from circssm_jax.data.quantities.columns import Angles
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.data.times import order, time_columns, zones
from circssm_jax.data.times.steps import calendar_of
from circssm_jax.data.units import RADIANS
from circssm_jax.errors import InputError, positive_number

_ROWS_FOR_UNITS = 20_000


def read_series(
    path: Any = None,
    column: Column | Sequence[Column] | None = None,
    time: Column | Sequence[Column] | None = None,
    units: str | float | None = None,
    **options: Any,
) -> Series:
    """Read angles from a text table, xlsx, netCDF, Parquet or GPX, compressed or not.

    What is not given is worked out from the file and listed when the series is printed. What
    cannot be is refused, with the option that settles it. Columns are given by name, in any
    case, or by number counted from 1.

    Args:
        path: a path, an open file, a DataFrame or an xarray object. `source` is the same.
        column: the angles; a list gives several sensors of one angle.
        time: one column or several (year, month, day, hour, ...); "none" to ignore times.
        units: "degrees", "radians", "hours", "day_of_year", or the number in a full turn.

    Keyword Args:
        by: for a long table, the column that names each row's sensor. Each becomes a channel.
        speed: a column to keep, whose zeros mark calm; or one for each column of angles.
        u, v, convention: eastward and northward components, and "from" or "to".
        latitude, longitude: positions in degrees, for the bearing of each step.
        easting, northing: the same in plane coordinates.
        linear, counts: columns of other readings that depend on the hidden angle.
        state, state_noise: the hidden angle where it is known, and the sd of its error in `units`.
        covariates, circular_covariates: further columns to keep.
        missing: your own codes for a missing value, such as [-1, "cv"].
        language: of compass points, such as "de", where the column leaves it open.
        day_first: whether 01/02/2024 is in February.
        timezone: that of local clock times, such as "Europe/Berlin".
        start, end: the range of times to keep.
        resample: a step such as "1h", over which to take circular means.
        point: the place in a netCDF grid, such as {"latitude": 52, "longitude": 5}.
        delimiter, encoding, sheet: for a file that needs them.
    """
    source = options.pop("source", None) if path is None else path
    with _errors_naming(source) as notes:
        given = {"column": column, "time": time, "units": units} | options
        return _whole(*_open(source, given, notes), notes, set())


def read_groups(path: Any, group: Column, **options: Any) -> dict[str, Series]:
    """Read one series for each value in the `group` column. Options are `read_series`'s."""
    with _errors_naming(path) as notes:
        table, settings = _open(path, options, notes)
        index = table.find(group, "group")
        return {
            label: _whole(own, settings, [*notes], {index})
            for label, own in _split(table, index, "group")
        }


def _split(table: Table, index: int, what: str) -> Iterator[tuple[str, Table]]:
    labels = table.column(index)
    if (labels == "").any():
        raise table.refuse(int((labels == "").argmax()), index, f"names no {what}")
    for label, own in pd.Series(np.arange(len(table))).groupby(labels, sort=False):
        yield str(label), table.subset(own.to_numpy())


def _whole(table: Table, settings: Options, notes: list[str], taken: set[int]) -> Series:
    if settings.by is None:
        return _series(table, settings, notes, taken)
    index = table.find(settings.by, "by")
    if (
        settings.column
        and table.kind(first := table.find(settings.column[0], "column")) == "number"
    ):
        # One sensor's own values may not show the units.
        some = table.subset(np.arange(0, len(table), len(table) // _ROWS_FOR_UNITS + 1))
        settings = replace(settings, units=_angles(some, first, settings, notes).units)
    parts = _split(table, index, "sensor")
    each = {label: _series(own, settings, [*notes], taken | {index}) for label, own in parts}
    return side_by_side(each, table.names[index])


def read_covariates(
    path: str | os.PathLike, linear: Sequence[str], circular: Sequence[str]
) -> dict[str, np.ndarray]:
    """Named columns in the order of the file's rows; circular ones in radians."""
    with _errors_naming(path) as notes:
        table = open_table(path, [*linear, *circular], notes)
        values = {name: table.numbers(table.find(name, "a covariate")) for name in linear}
        for name in circular:
            values[name] = _circular_covariate(table, table.find(name, "a covariate"), None, [])
        return values


@contextlib.contextmanager
def _errors_naming(source: Any) -> Iterator[list[str]]:
    notes: list[str] = []
    try:
        yield notes
    except InputError as error:
        hint = f". The file is {NOT_UTF8}" * (NOT_UTF8 in notes)
        raise InputError(f"{name_of(source)}: {error}{hint}") from error


def _open(source: Any, options: dict[str, Any], notes: list[str]) -> tuple[Table, Options]:
    settings = Options.checked(options)
    named = (name for role in (*ROLES, "by") for name in settings.named(role))
    wanted = [name for name in named if isinstance(name, str) and not name.isdecimal()]
    how = {name: getattr(settings, name) for name in ("delimiter", "encoding", "sheet", "point")}
    table = open_table(source, wanted, notes, **how)
    return table, settings.with_hints(table.hints)


def _locate(table: Table, settings: Options) -> dict[str, list[int]]:
    """The columns that each option names."""
    at = {
        role: [table.find(name, "a covariate" if "covar" in role else role) for name in named]
        for role in ROLES
        if (named := settings.named(role))
    }
    signals = [i for role in ("column", "state", "linear", "counts") for i in at.get(role, ())]
    for index, count in Counter(signals).items():
        if count > 1:
            raise InputError(f"column {table.names[index]!r} is named twice: each is one channel")
    return at


def _without_own_codes(
    table: Table, settings: Options, at: dict[str, list[int]], times: list[int]
) -> Table:
    """Apply the `missing` option. A code such as 0 or 360 is an angle's, and a real count."""
    plain = {i for role in ("speed", "linear", "counts", "covariates") for i in at.get(role, ())}
    numbers = {code: as_number(str(code)) for code in settings.missing}
    anywhere = [
        c for c, n in numbers.items() if n is None or n < 0 or columns.is_code(np.array([n]))
    ]
    if not (settings.ways or "state" in at) and at.keys() & {"linear", "counts"}:
        anywhere = list(numbers)
    return table.blanked(lambda i: [] if i in times else anywhere if i in plain else list(numbers))


def _angle_columns(
    table: Table, settings: Options, at: dict[str, list[int]], notes: list[str]
) -> list[Angles]:
    if "latitude" in at or "northing" in at:
        notes.append("each bearing carries the time at which its step ends")
        north, east = at.get("latitude", at.get("northing")), at.get("longitude", at.get("easting"))
        return [columns.read_track(table, *north, *east, plane="northing" in at)]  # type: ignore[misc]
    if "u" in at:
        return [columns.read_components(table, at["u"][0], at["v"][0], settings.convention)]
    return [_angles(table, index, settings, notes) for index in at.get("column", ())]


def _angles(table: Table, index: int, settings: Options, notes: list[str]) -> Angles:
    return columns.read_angles(
        table, index, settings.units, notes, settings.language, settings.day_first
    )


def _signals(
    table: Table, settings: Options, at: dict[str, list[int]], notes: list[str]
) -> tuple[Series, np.ndarray]:
    """The readings of every row, with no times yet; and why each first angle is missing."""
    speeds = [columns.without_codes(table.numbers(index)) for index in at.get("speed", ())]
    sensors = _angle_columns(table, settings, at, notes)
    if not at.keys() & {"latitude", "northing"}:
        own = speeds if speeds[1:] else [next(iter(speeds), None) for _ in sensors]
        sensors = [columns.mark_calm(*pair, notes) for pair in zip(sensors, own, strict=True)]
    others = {one.name: Signal("angle", one.values) for one in sensors[1:]}
    blank = Angles(np.full(len(table), np.nan), np.full(len(table), ""), RADIANS, "hidden angle")
    for index in at.get("state", ()):
        known = _angles(table, index, settings, notes)
        noise = positive_number("state_noise", settings.state_noise, or_zero=True)
        others[known.name] = Signal("state", known.values, noise / float(known.units.length(1)))
        blank = blank._replace(units=known.units)
    for role, kind in (("linear", "linear"), ("counts", "count")):
        for index in at.get(role, ()):
            values = table.numbers(index)
            others[table.names[index]] = Signal(kind, columns.without_codes(values))
            if lost := int(
                np.isnan(others[table.names[index]].values).sum() - np.isnan(values).sum()
            ):
                notes.append(f"{lost} values of {table.names[index]!r} are codes, and are missing")
    covariates = {
        str(name): table.numbers(index)
        if role == "covariates"
        else _circular_covariate(table, index, settings.units, notes)
        for role in ("covariates", "circular_covariates")
        for name, index in zip(settings.named(role), at.get(role, ()), strict=True)
    }
    first = sensors[0] if sensors else blank
    speed = (
        pd.DataFrame(np.transpose(speeds)).median(axis=1).to_numpy()
        if speeds[1:]
        else speeds[0]
        if speeds
        else first.speed
    )
    more = {"speed": speed, "others": others, "has_angles": bool(sensors)}
    return Series(first.values, None, first.units, first.name, covariates, **more), first.reasons  # type: ignore[arg-type]


def _series(table: Table, settings: Options, notes: list[str], taken: set[int]) -> Series:
    at = _locate(table, settings)
    taken = taken | {index for indices in at.values() for index in indices}
    if settings.time is None:
        when = time_columns.detect_columns(table, taken)
    elif settings.time is False or settings.time == "none":
        when = []
    else:
        when = time_columns.named_columns(table, settings.time)
    if settings.missing:
        table = _without_own_codes(table, settings, at, when)
    if not (settings.ways or at.keys() & {"linear", "counts"}):
        at["column"] = [columns.detect_column(table, taken | {*when})]
    used, times, timezone, day_first = (
        taken | {*when, *at.get("column", ())},
        None,
        None,
        settings.day_first,
    )
    if when:
        times, timezone, day_first = time_columns.read_times(
            table, when, day_first, settings.timezone, notes
        )
        if timezone is None:
            zones.doubt_repeated_hour(times, notes)
        rows = order.oldest_first(times, notes)
        table, times = table.subset(rows), times[rows]
    elif settings.time is None:
        time_columns.doubt_unread(table, used, notes)

    series, reasons = _signals(table, settings, at, notes)
    keep = np.ones(len(table), bool)
    if at.keys() & {"latitude", "northing"}:
        order.doubt_several_tracks(table, times, used, notes)
        keep[0] = False
    elif times is not None:
        keep = order.first_of_repeats(times, [one.values for one in series.signals.values()], notes)
    if calendar := calendar_of(times):
        notes.append(f"the times are plain numbers, which look like {calendar.name}")
    series = replace(series, times=times, timezone=timezone, notes=tuple(notes))[keep]
    if settings.timezone is not None and timezone is None and str(settings.timezone) != "UTC":
        series = series.dated(settings.timezone)
    reasons = reasons[keep]
    if settings.start is not None or settings.end is not None:
        series = series.dated_for(settings.start, settings.end)
        span = series.rows_between(settings.start, settings.end, day_first)
        series, reasons = series[span], reasons[span]
    series = replace(series, missing=dict(Counter(reasons[reasons.astype(bool)].tolist())))
    return series if settings.resample is None else series.resample(settings.resample)


def _circular_covariate(table: Table, index: int, units: Any, notes: list[str]) -> np.ndarray:
    """Its own header or values give its units; failing that, the angles' units serve."""
    try:
        return columns.read_angles(table, index, None, notes).values
    except InputError:
        return columns.read_angles(table, index, units, notes).values
