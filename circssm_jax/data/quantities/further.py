"""Reading the columns of a tracker's other inputs."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from circssm_jax.data.files import cells
from circssm_jax.data.files.table import Table
from circssm_jax.data.inputs import AGE, VALUE, Input, in_seconds
from circssm_jax.data.options import Column, Options
from circssm_jax.data.quantities import columns
from circssm_jax.data.times import time_columns
from circssm_jax.errors import InputError

_ISSUE_WORDS = re.compile(
    r"\b(run|issued?|init\w*|ref\w*|cycle|base|analysis|forecast reference)\b"
)
_LEAD_WORDS = re.compile(r"\b(lead\w*|fhour|fhr|fxx|forecast (hour|period))\b")


def angles_of(table: Table, index: int, settings: Options, notes: list[str]) -> columns.Angles:
    """Its own header or values give its units; failing that, the angles' units serve."""
    how = {"language": settings.language, "wrap": settings.wrap}
    try:
        return columns.read_angles(table, index, None, notes, **how)  # type: ignore[arg-type]
    except InputError:
        if table.kind(index) == "missing" and settings.units is None:
            return columns.read_angles(table, index, "degrees", notes)
        return columns.read_angles(table, index, settings.units, notes, **how)  # type: ignore[arg-type]


def _are_components(table: Table, first: int, second: int, values: np.ndarray) -> bool:
    east, north = (table.names[index].casefold() for index in (first, second))
    differing = [pair for pair in zip(east, north, strict=False) if pair[0] != pair[1]]
    named = (differing == [("u", "v")] and len(east) == len(north)) or (
        "east" in east and "north" in north
    )
    return table.about(first).setdefault(
        "component", named or len(np.unique(values[values < 0])) > 3
    )


def read_input(
    table: Table, role: str, named: Sequence[Column], settings: Options, notes: list[str]
) -> Input:
    """From one column; or from two, which are a direction and its speed, or u and v."""
    first, *second = (table.find(name, role) for name in named)
    if role in ("past_covariates", "covariates"):
        return Input.of(role, columns.read_numbers(table, first), circular=False)
    speed = columns.read_numbers(table, second[0]) if second else None
    if speed is not None and _are_components(table, first, second[0], speed):
        angles = columns.read_components(table, first, second[0], settings.convention or "from")
        notes.append(
            f"{table.listing([first, *second])} were read as u and v (convention "
            f"{settings.convention or 'from'!r})"
        )
        return Input.of(role, angles.values, angles.speed)
    angles = columns.mark_calm(table, angles_of(table, first, settings, notes), speed, notes)
    speed = angles.speed if speed is None else np.where(speed < 0, np.nan, speed)
    return Input.of("covariates" if role == "circular_covariates" else role, angles.values, speed)


def issue_column(table: Table, settings: Options, taken: set[int]) -> int | None:
    """The column that tells a guide's runs apart: when each was issued, or its lead in hours."""
    if settings.issued is not None:
        return table.find(settings.issued, "issued")
    names = {
        i: re.sub(r"[_.-]", " ", cells.plain_name(name))
        for i, name in enumerate(table.names)
        if i not in taken
    }
    for words, kind in ((_ISSUE_WORDS, "date"), (_LEAD_WORDS, "number")):
        for index in (
            i for i, name in names.items() if words.search(name) and table.kind(i) == kind
        ):
            return index
    return None


def ages(table: Table, index: int, times: np.ndarray, settings: Options) -> np.ndarray:
    """For how long before its time each row had been issued. A plain small number is that lead."""
    dated = times.dtype.kind == "M"
    known = np.array([cells.kind(cell) != "missing" for cell in table.column(index)])
    found, own = np.full(len(table), np.nan), table.subset(np.flatnonzero(known))
    if not known.any():
        return found
    issued = time_columns.read_times(own, [index], settings.day_first, settings.timezone, [])[0]
    if issued.dtype.kind == "f" and (
        dated or _LEAD_WORDS.search(table.names[index].casefold().replace("_", " "))
    ):
        found[known] = issued * (3600 if dated else 1)
    elif issued.dtype == times.dtype:
        found[known] = in_seconds(times[known] - issued)
    else:
        raise InputError(f"{table.names[index]!r} holds dates, and the times are plain numbers")
    return found


def refuse_unnamed_runs(inputs: Mapping[str, Input], times: np.ndarray) -> None:
    """A guide with several values for many of its times has runs, and a later one must not leak."""
    for name, one in inputs.items():
        values = one.table[:, 0, VALUE]
        if one.role == "guide" and (
            (times[1:] == times[:-1]) & (np.abs(np.diff(values)) > 0)
        ).sum() > 0.05 * len(times):
            raise InputError(
                f"the guide {name!r} has several values for one time: name the column of their "
                "issue times with the issued option, or that of the stations with the group option"
            )


def with_ages(column: Input, ages: np.ndarray) -> Input:
    """A column of single runs, with their ages."""
    table = column.table.copy()
    table[:, 0, AGE] = ages
    return column._replace(table=table)
