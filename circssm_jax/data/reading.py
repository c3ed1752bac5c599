"""Reading a `Series` from a file, or from a table in memory."""

import contextlib
import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data import joining, later_files
from circssm_jax.data.assembling import assemble, settle_units, with_joined
from circssm_jax.data.files.formats import is_gridded, name_of, open_table
from circssm_jax.data.files.source import NOT_UTF8
from circssm_jax.data.files.table import Table
from circssm_jax.data.inputs import Input
from circssm_jax.data.long_form import side_by_side
from circssm_jax.data.options import Column, Options
from circssm_jax.data.quantities import further
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, NoRowsError, Survivors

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
        units: "degrees", "radians", "hours", "hhmm", "day_of_year", or the number in a full turn.

    Keyword Args:
        by: for a long table, the column that names each row's sensor. Each becomes a channel.
        speed: a column to keep, whose zeros mark calm; or one for each column of angles.
        u, v, convention: eastward and northward components, and "from" or "to".
        latitude, longitude: positions in degrees, for the bearing of each step.
        easting, northing: the same in plane coordinates.
        linear, counts: columns of other readings that depend on the hidden angle.
        state, state_noise: the hidden angle where it is known, and the sd of its error in `units`.
        neighbours: other stations' angles, known up to now. Each is a column, or a pair: the
            direction and its speed, or u and v.
        past_covariates: numbers that are known up to now.
        guide, issued: a weather model's angles, as a column or such a pair; and, if it lists
            several runs, the column of their issue times or leads in hours.
        covariates, circular_covariates: numbers and angles that are known ahead.
        join: one or more further sources, in which inputs and a state are sought and joined by
            time.
        wrap: whether angles beyond one turn are wrapped, and not missing.
        missing: your own codes for a missing value, such as [-1, "cv"].
        language: of compass points, such as "de", where the column leaves it open.
        day_first: whether 01/02/2024 is in February.
        timezone: that of local clock times, such as "Europe/Berlin".
        start, end: the range of times to keep.
        resample: a step such as "1h", over which to take circular means.
        point: the place in a netCDF grid, such as {"latitude": 52, "longitude": 5}.
        delimiter, encoding, sheet: for a file that needs them.
        like: a series or tracker. The source is read as its file was, unless options say otherwise;
            it may be empty, and a last line that is not yet finished is held back.
    """
    source = options.pop("source", None) if path is None else path
    named = {"column": column, "time": time, "units": units}
    settings = later_files.options_of(
        {n: own for n, own in named.items() if own is not None} | options
    )
    with _errors_naming(source) as notes:
        try:
            table = _open(source, settings, notes)
        except NoRowsError:
            if settings.settled is None:
                raise
            return Series(np.zeros(0))
        return _whole(table, settings, _joined_tables(settings), notes, set())


def read_groups(path: Any, group: Column, **options: Any) -> dict[str, Series]:
    """Read one series for each value in the `group` column. Options are `read_series`'s.

    With `neighbours=True` each has all the others as its neighbours. A group that cannot be read is
    left out with a warning, and the dict's `failed` holds the reason.
    """
    settings = later_files.options_of(options)
    with _errors_naming(path) as notes:
        groups, found = (
            _Groups(_open(path, settings, notes), group, settings, notes),
            Survivors("group"),
        )
        for label in groups.tables:
            with found.attempt(label):
                found[label] = groups.alone(label, settings)
        found.report()
        if settings.neighbours is True:
            found.update({label: _among(label, found) for label in found})
        return found


class _Groups:
    """A table split by one column, with the tables that are joined to it."""

    def __init__(self, table: Table, group: Column, settings: Options, notes: list[str]) -> None:
        self._index, self._notes, self._joined = (
            table.find(group, "group"),
            notes,
            _joined_tables(settings),
        )
        self._name, self.tables = (
            table.names[self._index],
            dict(_split(table, self._index, "group")),
        )

    def alone(self, label: str, settings: Options) -> Series:
        """One group, without the others as its neighbours."""
        table, others = (
            self.tables[label],
            [_rows_of(one, self._name, label) for one in self._joined],
        )
        table = replace(table, settled=copy.deepcopy({**table.settled, **(settings.settled or {})}))
        series = _whole(table, settings, others, [*self._notes], {self._index})
        return replace(series, reading={**series.reading, "group": self._name})


class LaterGroups:
    """A later file of several groups, each of which is read as its own training settled."""

    def __init__(self, path: Any, options: dict[str, Any]) -> None:
        self._path, self.tables, self._neighbours = path, dict[str, Table](), dict[str, Series]()
        with contextlib.suppress(NoRowsError), _errors_naming(path) as notes:
            settings = later_files.options_of(options)
            self._groups = _Groups(_open(path, settings, notes), options["group"], settings, notes)
            self.tables = self._groups.tables
            for label in self.tables if settings.neighbours is True else ():
                with contextlib.suppress(InputError):  # its own tracker will say why
                    self._neighbours[label] = self._groups.alone(label, settings)

    def read(self, label: str, options: dict[str, Any]) -> Series | None:
        """None if the file has no rows of that group."""
        if label not in self.tables:
            return None
        with _errors_naming(self._path):
            own = self._groups.alone(label, later_files.options_of(options))
            return _among(label, self._neighbours | {label: own})


def _among(label: str, groups: dict[str, Series]) -> Series:
    """One group, with the others as its neighbours."""
    own, inputs = groups[label], {}
    for name, other in groups.items():
        if name != label:
            if own.times is None or other.times is None:
                raise InputError(
                    "groups need times to be one another's neighbours: name the time column"
                )
            column = Input.of("neighbours", other.angles, other.speed)
            inputs[name] = joining.laid_over(column, other.times, own.times)
    return replace(own, inputs={**own.inputs, **inputs})


def _split(table: Table, index: int, what: str) -> Iterator[tuple[str, Table]]:
    labels = table.column(index)
    if (labels == "").any():
        raise table.refuse(int((labels == "").argmax()), index, f"names no {what}")
    for label, own in pd.Series(np.arange(len(table))).groupby(labels, sort=False):
        yield str(label), table.subset(own.to_numpy())


def _rows_of(table: Table, group: str, label: str) -> Table:
    """Those of one group, if the table has groups."""
    if not table.has(group):
        return table
    return table.subset(np.flatnonzero(table.column(table.find(group, "group")) == label))


def _joined_tables(settings: Options) -> list[Table]:
    tables = []
    for source in settings.sources_to_join():
        with _errors_naming(source) as notes:
            point = settings.point if is_gridded(source) else None
            tables.append(open_table(source, settings.wanted(), notes, point=point))
    return tables


def _long(table: Table, settings: Options, notes: list[str], taken: set[int]) -> Series:
    index = table.find(settings.by, "by")
    # One sensor's own values may not show the units, so they are settled on all.
    some = table.subset(np.arange(0, len(table), len(table) // _ROWS_FOR_UNITS + 1))
    settle_units(some, settings, notes, taken | {index})
    parts = _split(table, index, "sensor")
    return side_by_side(
        {label: assemble(own, settings, [*notes], taken | {index}) for label, own in parts},
        table.names[index],
    )


def _whole(
    table: Table, given: Options, joined: list[Table], notes: list[str], taken: set[int]
) -> Series:
    settings, parts = given.with_hints(table.hints), []
    for other in joined:
        settings, own = settings.parted(table, other)
        parts.append((other, own))
    series = (assemble if settings.by is None else _long)(table, settings, notes, taken)
    series = series if settings.resample is None else series.resample(settings.resample)
    for other, own in parts:
        if len(other):
            columns_there = assemble(
                other, replace(own, time=other.hints.get("time")), [], set(), readings=False
            )
            series = with_joined(series, columns_there, settings.end is not None)
    return replace(series, reading={**series.reading, **given.of_inputs()})


def read_future(source: Any, like: Series, label: str = "") -> Series:
    """Those inputs of a series that are known ahead, from a source that need hold nothing else."""
    with _errors_naming(source) as notes:
        settings = later_files.options_for_future(like)
        table = open_table(source, settings.wanted(), notes)
        if group := like.reading.get("group"):
            table = _rows_of(table, group, label)
        here = settings.parted(None, table)[1]
        if len(dated := [name for name in like.reading.get("time", ()) if table.has(name)]) == len(
            like.reading.get("time", "none")
        ):
            here = replace(here, time=dated, day_first=like.reading.get("day_first"))
        table = replace(table, settled=copy.deepcopy(dict(like.reading.get("settled", {}))))
        return (
            assemble(table, here, notes, set(), readings=False)
            if len(table)
            else Series(np.zeros(0))
        )


def read_covariates(
    path: str | os.PathLike, linear: Sequence[str], circular: Sequence[str]
) -> dict[str, np.ndarray]:
    """Named columns in the order of the file's rows; circular ones in radians."""
    with _errors_naming(path) as notes:
        table = open_table(path, [*linear, *circular], notes)
        values = {name: table.numbers(table.find(name, "a covariate")) for name in linear}
        for name in circular:
            values[name] = further.angles_of(
                table, table.find(name, "a covariate"), Options(), []
            ).values
        return values


@contextlib.contextmanager
def _errors_naming(source: Any) -> Iterator[list[str]]:
    notes: list[str] = []
    try:
        yield notes
    except InputError as error:
        hint = f". The file is {NOT_UTF8}" * (NOT_UTF8 in notes)
        raise type(error)(f"{name_of(source)}: {error}{hint}") from error


def _open(source: Any, settings: Options, notes: list[str]) -> Table:
    how = {name: getattr(settings, name) for name in ("delimiter", "encoding", "sheet")}
    point = settings.point if settings.join is None or is_gridded(source) else None
    return open_table(
        source, settings.wanted(), notes, point=point, settled=settings.settled, **how
    )
