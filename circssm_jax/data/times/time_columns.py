"""Finding the columns that hold a table's times, and reading them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from circssm_jax.data.files import cells
from circssm_jax.data.files.table import Table, as_number
from circssm_jax.data.times import stamps, zones
from circssm_jax.data.times.steps import calendar_of
from circssm_jax.errors import InputError, doubt

_YEAR, _MONTH, _DAY, _HOUR, _MINUTE, _SECOND = map(
    re.compile,
    (
        r"yy|yyyy|year|yr|jahr|jaar|año|ano|anno|ann[ée]e|år|vuosi|年",
        r"mm|month|mo|mon|monat|maand|m[eê]s|mese|mois|m[åa]ned|månad|kk|月",
        r"dd|day|dy|tag|dag|d[ií]a|giorno|jour|pv|日",
        r"hh|hour|hr|hh24|hhmm|hrmn|stunde|uur|hora|ora|heure|時",
        r"mm|minute|min|mn|mi|minut[oi]|minuut|分",
        r"ss|second|sec",
    ),
)
_ZONE_WORDS = re.compile(r"\b(utc|gmt|lst|local|[cemp][sd]t|cet)\b")
_MOST_DAYS = 10_000  # a larger number is a date of some kind
_COUNTERS = ("t", "time", "step", "day", "timestamp", "index", "year", "date")
_TIME_WORDS = re.compile(
    r"\b((date ?)?time ?(stamp)?|dat[ae]|datum|fecha|epoch|unix|(uhr)?zeit|tijd|tid|klo|h?ora|"
    r"heure|hour|hhmm|doy|utc|gmt|lst)\b|日時|時刻|年月日"
)
_TIME_SHAPE = re.compile(r"\d:\d\d|\b(19|20)\d\d\W+\w+\W+\d|\d\W+\w+\W+(19|20)\d\d\b")


class Times(NamedTuple):
    """Each row's time, in UTC or as a plain number; and how they were written."""

    values: np.ndarray
    zone: str | None
    day_first: bool | None
    naive: bool = False


def named_columns(table: Table, time: Any) -> list[int]:
    """The columns that the `time` option names: one, a list, or names joined by commas."""
    if not isinstance(time, list | tuple):
        whole = str(time).strip().casefold() in map(str.casefold, table.names)
        time = [time] if whole else re.split(r"[,+]", str(time))
    return [table.find(name, "time") for name in time]


def _name(table: Table, index: int) -> str:
    return cells.plain_name(table.names[index])


def _named_like_time(table: Table, index: int) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[./-]", " ", table.names[index])
    return bool(_TIME_WORDS.search(cells.plain_name(spaced)))


def _head(table: Table, index: int, count: int) -> np.ndarray:
    return table.subset(np.arange(min(len(table), count))).column(index)


def _share_dated(table: Table, index: int) -> float:
    if table.kind(index) == "date":
        return float(np.mean([cells.kind(cell) != "missing" for cell in _head(table, index, 5000)]))
    first = _head(table, index, 50)
    if all(map(stamps.COMPACT.fullmatch, first)):
        return 1.0
    return float(
        _named_like_time(table, index) and all(map(stamps.COMPACT_YEAR_LAST.fullmatch, first))
    )


def _by_name(table: Table, free: list[int], found: list[int], *parts: re.Pattern) -> list[int]:
    """`found`, and then a column for each of the parts until one is not there."""
    for part in parts:
        names = {i: _ZONE_WORDS.sub("", _name(table, i)).strip() for i in free if i not in found}
        matches = [index for index, name in names.items() if part.fullmatch(name)]
        if not matches:
            break
        found = [*found, matches[0]]
    return found


def _with_time_of_day(table: Table, free: list[int], date: list[int], clocks: bool) -> list[int]:
    """The columns of a date, and those that give the time of day.

    `clocks` says that the angles are clock times, as bedtimes are, which may stand by a date too.
    """
    after = max(date) + 1
    repeats = pd.MultiIndex.from_arrays([_head(table, i, 500) for i in date]).has_duplicates
    timely = [
        i
        for i in free
        if i not in date and (i == after or (repeats and _named_like_time(table, i)))
    ]
    for index in timely:
        if table.kind(index) == "clock" and (
            repeats or not clocks or _name(table, index) == "time"
        ):
            return [*date, index]
    if len(found := _by_name(table, free, date, _HOUR, _MINUTE, _SECOND)) > len(date):
        return found
    for index in timely if repeats else ():
        named = _named_like_time(table, index) or _ZONE_WORDS.search(_name(table, index))
        if named and all(re.fullmatch(r"\d{1,2}|[0-2]?\d[0-5]\d", c) for c in table.sample(index)):
            return [*date, index]
    return date


def detect_columns(table: Table, taken: set[int]) -> list[int]:
    """The columns that hold the times, or none."""
    free = [index for index in range(len(table.names)) if index not in taken]
    shares = {index: _share_dated(table, index) for index in free}
    dates = [index for index in free if 0.5 <= shares[index] == max(shares.values())]
    if len(dates) > 1:
        raise InputError(
            f"several columns hold dates ({table.listing(dates)}): name one with the time option"
        )
    kinds = [table.kind(index) for index in taken or free]
    clocks = "clock" in kinds and (bool(taken) or kinds.count("clock") > 1 or "number" not in kinds)
    if dates:
        first = (cell.removesuffix(stamps.MIDNIGHT) for cell in _head(table, dates[0], 50))
        timed = any(re.search(r":|\d{10}|\d{8}\D\d", cell) for cell in first)
        return dates if timed else _with_time_of_day(table, free, dates, clocks)
    for parts in ((_YEAR, _MONTH, _DAY), (_YEAR, stamps.DAY_OF_YEAR)):
        if len(date := _by_name(table, free, [], *parts)) == len(parts):
            return _with_time_of_day(table, free, date, clocks)

    def counts_time(index: int) -> bool:
        if table.kind(index) == "number" and _named_like_time(table, index):
            values = [as_number(cell) for cell in table.sample(index)]
            if None not in values and calendar_of(np.array(values)):
                return True
        return _name(table, index) in _COUNTERS and table.kind(index) in ("number", "clock")

    return [*filter(counts_time, free)][:1] if len(free) > 1 or taken else []


def doubt_unread(table: Table, used: set[int], notes: list[str]) -> None:
    """Warn of a column that is named or shaped like a time, in a table read without times."""
    if table.names[:3] == ["1", "2", "3"] and not used & {0, 1, 2}:
        dates = (
            " ".join(row)
            for row in zip(*(_head(table, index, 50) for index in range(3)), strict=True)
        )
        if all(re.fullmatch(r"(19|20)\d\d (0?\d|1[0-2]) [0-3]?\d", date) for date in dates):
            doubt(
                f"{table.where(0)} seems to begin with a date, but no header says so, and each row "
                "is one step: give the time option, such as '1,2,3,4', or set it to 'none'",
                notes,
            )
    for index in sorted(set(range(len(table.names))) - used):
        some = table.sample(index)[:20]
        shaped = table.kind(index) == "text" and all(map(_TIME_SHAPE.search, some))
        if some and (
            shaped or _named_like_time(table, index) or _YEAR.fullmatch(_name(table, index))
        ):
            doubt(
                f"column {table.names[index]!r} ({some[0][:40]!r}) looks like a time but was not "
                "read as one, so each row is one step: name it with the time option, or set that "
                "to 'none'",
                notes,
            )
            return


def read_times(
    table: Table, indices: list[int], day_first: bool | None, timezone: str | None, notes: list[str]
) -> Times:
    """Those in these columns."""
    first, typed = indices[0], table.typed(indices[0])
    notes.append(f"times from {table.listing(indices)}")
    if len(indices) == 1 and typed.dtype.kind == "M":
        if typed.hasnans:
            raise table.refuse(int(typed.isna().argmax()), first, "is no time")
        return Times(
            *zones.from_index(typed, timezone), day_first, timezone is None and typed.tz is None
        )
    if len(indices) == 1 and table.kind(first) in ("number", "clock"):
        head = [cell.removesuffix(".0") for cell in _head(table, first, 3)]
        year_last = _named_like_time(table, first) and all(
            map(stamps.COMPACT_YEAR_LAST.fullmatch, head)
        )
        if not (year_last or all(map(stamps.COMPACT.fullmatch, head))):
            return Times(_plain_numbers(table, first), None, day_first)
    if [table.kind(index) for index in indices] == ["number", "clock"] and np.nanmax(
        days := table.numbers(first)
    ) < _MOST_DAYS:
        notes.append("a day's number and a clock have no date, so the times are hours from day 0")
        if np.isnan(hours := 24 * days + stamps.clock_hours(table, indices[1])).any():
            raise table.refuse(int(np.isnan(hours).argmax()), first, "and its clock are no time")
        return Times(hours, None, day_first)
    local, offsets, day_first = stamps.read_stamps(table, indices, day_first, notes, timezone)
    if offsets is None:
        return Times(
            *zones.from_index(pd.DatetimeIndex(local), timezone), day_first, timezone is None
        )
    utc = local - offsets.astype("m8[s]")
    return Times(utc, timezone or zones.from_offsets(offsets, notes), day_first)


def _plain_numbers(table: Table, index: int) -> np.ndarray:
    clock = table.kind(index) == "clock"
    numbers = stamps.clock_hours(table, index) if clock else table.numbers(index)
    if np.isnan(numbers).any():
        raise table.refuse(int(np.isnan(numbers).argmax()), index, "is no time")
    if clock and (np.diff(numbers) < 0).any():
        raise InputError(
            f"column {table.names[index]!r} has clock times but no dates: add the date column "
            "to the time option, or set it to 'none'"
        )
    return numbers
