"""Finding and reading a table's times, in one column or several."""

import re
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data import cells
from circssm_jax.data.table import Table
from circssm_jax.errors import InputError

_PARTS = (
    ("yy", "yyyy", "year", "yr", "jahr"),
    ("mm", "month", "mo", "mon", "monat"),
    ("dd", "day", "dy", "tag"),
    ("hh", "hour", "hr", "hh24", "hhmm", "stunde"),
    ("mm", "minute", "min", "mn", "mi"),
    ("ss", "second", "sec"),
)
_COUNTERS = ("t", "time", "step", "day", "timestamp", "index", "year", "date")
_MIDNIGHT = " 00:00:00.000"  # how a spreadsheet's bare date arrives
_COMPACT = re.compile(r"(1[7-9]|2[01])\d\d(0\d|1[0-2])[0-3]\d(\d\d){0,3}")
_STAMP = re.compile(
    r"(?:(?P<a>\d{1,4})(?P<mark>[-/.])(?P<b>\d\d?)(?:(?P=mark)(?P<c>\d{1,4}))?|(?P<compact>\d{8}))"
    r"(?:(?:T|_|,? +|(?<=\d{8}))(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r" *(?:(?P<half>[ap])\.?m\.?)? *(?P<utc>Z|UTC|GMT)? *"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(
    r"^(?:\w{3},? )?(?:(\d\d?)[- ]?([a-z]{3})[a-z]*\.?|([a-z]{3})[a-z]*\.? (\d\d?))"
    r"[- ,]+(\d{4}|\d\d)\b",
    re.IGNORECASE,
)


def named_columns(table: Table, time: Any) -> list[int]:
    """The columns that the `time` option names: one, a list, or names joined by commas."""
    if not isinstance(time, list | tuple):
        whole = str(time).strip().casefold() in map(str.casefold, table.names)
        time = [time] if whole else re.split(r"[,+]", str(time))
    return [table.find(name, "time") for name in time]


def detect_columns(table: Table, taken: set[int]) -> list[int]:
    """The columns that hold the times, or none."""
    free = [index for index in range(len(table.names)) if index not in taken]
    names = {index: cells.plain_name(table.names[index]) for index in free}

    def share_dated(index: int) -> float:
        column = table.column(index)
        if table.kind(index) == "date":
            return sum(cell.lower() not in cells.MISSING for cell in column) / len(column)
        return float(all(map(_COMPACT.fullmatch, column[:50])))

    shares = {index: share_dated(index) for index in free}
    dates = [index for index in free if 0.5 <= shares[index] == max(shares.values())]
    if len(dates) > 1:
        raise InputError(
            f"several columns hold dates ({table.listing(dates)}): name one with the time option"
        )
    if dates:
        found, parts = dates, _PARTS[3:]
        if any(
            re.search(r":|\d{10}", cell) and not cell.endswith(_MIDNIGHT)
            for cell in table.column(dates[0])[:50]
        ):
            return dates
        if clock := [
            index for index in free if index == dates[0] + 1 and table.kind(index) == "clock"
        ]:
            return dates + clock
    else:
        found, parts = [], _PARTS  # type: ignore[assignment]
    for spellings in parts:
        matches = [index for index in free if names[index] in spellings and index not in found]
        if not matches:
            break
        found = [*found, matches[0]]
    if dates or len(found) >= 3:
        return found
    counters = [i for i in free if names[i] in _COUNTERS and table.kind(i) in ("number", "clock")]
    return counters[:1] if len(free) > 1 or taken else []


def clock_hours(table: Table, index: int) -> np.ndarray:
    """A column of clock times as hours, with NaN where missing."""
    hours = np.full(len(table.rows), np.nan)
    for row, cell in enumerate(table.column(index)):
        if match := cells.CLOCK.fullmatch(cell):
            hour, minute, second = (
                float((part or "0").replace(",", ".")) for part in match.groups()[:3]
            )
            if match[4] and hour <= 12:
                hour = hour % 12 + 12 * (match[4].lower() == "p")
            hours[row] = hour + minute / 60 + second / 3600 if max(minute, second) < 60 else np.inf
        if hours[row] > 24 or (not match and cells.kind(cell) != "missing"):
            raise table.refuse(row, index, "is not a clock time")
    return hours


def _joined(table: Table, indices: list[int]) -> pd.Series:
    """One text a row: a date, then a time of day."""
    columns = [
        pd.Series(table.column(i), dtype=object).str.replace(r"^(\d+)[.,]0*$", r"\1", regex=True)
        for i in indices
    ]
    if len(columns) >= 3 and columns[0].str.fullmatch(r"\d{2}|\d{4}").all():
        year = columns[0].map(lambda text: _full_year(int(text))).astype(str)
        columns = [year + "-" + columns[1] + "-" + columns[2], *columns[3:]]
    date, *clock = columns
    date = date.str.replace(_MONTH_NAME, _numeric_month, regex=True)
    if not clock:
        return date
    # An hour column that runs past 24 holds HHMM.
    digits = 4 if len(clock) == 1 and pd.to_numeric(clock[0], errors="coerce").max() >= 100 else 2
    text = date.str.removesuffix(_MIDNIGHT)
    for mark, part in zip(" :::::", clock, strict=False):
        text = text + mark + part.where(part != "", "?").str.zfill(digits)
    return text


def _numeric_month(match: re.Match) -> str:
    month = (match[2] or match[3]).lower()
    if month not in _MONTHS:
        return match[0]
    return f"{_full_year(int(match[5]))}-{_MONTHS.index(month) + 1}-{match[1] or match[4]}"


def _full_year(year: Any) -> Any:
    """Two-digit years are 1969 to 2068, as in POSIX."""
    return year + (year < 69) * 100 + (year < 100) * 1900


def _day_comes_first(fields: pd.DataFrame, marks: pd.Series, example: str) -> bool:
    first, second = fields["a"], fields["b"]
    if (first > 12).any() or (marks == ".").all():
        return True
    if (second > 12).any() or (first == second).all():
        return False
    raise InputError(
        f"dates such as {example!r} may have the day or the month first: "
        "set the day_first option (--day-first or --month-first)"
    )


def read_times(
    table: Table, indices: list[int], day_first: bool | None, notes: list[str]
) -> np.ndarray:
    """The time of each row: `datetime64`, or numbers if the one column holds plain numbers."""
    first = indices[0]
    notes.append(f"times from {table.listing(indices)}")
    compact = all(_COMPACT.fullmatch(cell.removesuffix(".0")) for cell in table.column(first)[:3])
    if len(indices) == 1 and not compact and table.kind(first) in ("number", "clock"):
        numbers = (
            clock_hours(table, first) if table.kind(first) == "clock" else table.numbers(first)
        )
        if np.isnan(numbers).any():
            raise table.refuse(int(np.isnan(numbers).argmax()), first, "is no time")
        if table.kind(first) == "clock" and (np.diff(numbers) < 0).any():
            raise InputError(
                f"column {table.names[first]!r} has clock times but no dates: add the date column "
                "to the time option, or set it to 'none'"
            )
        return numbers

    text = _joined(table, indices)
    found = text.str.extract(f"^(?:{_STAMP.pattern})$", flags=re.IGNORECASE)
    words = ["mark", "half", "utc", "sign"]
    fields = found.drop(columns=words).apply(
        lambda part: pd.to_numeric(part.astype(object).replace(",", ".", regex=True))
    )
    year_last = (fields["a"] < 100) & fields["c"].notna()
    date = pd.DataFrame({"year": fields["a"], "month": fields["b"], "day": fields["c"].fillna(1)})
    if year_last.any():
        if day_first is None:
            day_first = _day_comes_first(
                fields[year_last], found["mark"][year_last], text[year_last].iloc[0]
            )
        notes.append(f"dates have the {'day' if day_first else 'month'} first")
        day, month = ("a", "b") if day_first else ("b", "a")
        turned = {"year": _full_year(fields["c"]), "month": fields[month], "day": fields[day]}
        date = date.mask(year_last, pd.DataFrame(turned), axis=0)
    number = fields["compact"].fillna(date["year"] * 10000 + date["month"] * 100 + date["day"])
    number = number.where(number.between(16780101, 22611231) & ~(date["day"] > 31), 0)
    days = pd.to_datetime(number.astype(int).astype(str), format="%Y%m%d", errors="coerce")

    hour, minute, second = (fields[part].fillna(0) for part in ("hour", "minute", "second"))
    half = found["half"].fillna("").str.lower()
    hour = hour.mask((half != "") & (hour <= 12), hour % 12 + 12 * (half == "p"))
    seconds = hour * 3600 + minute * 60 + second
    zoned = found["sign"].notna() | found["utc"].notna()
    bad = days.isna() | (seconds > 86400) | (minute > 59) | (second >= 61)
    for problem, rows in (
        ("is not a time that can be read", bad),
        ("differs from the first row in having a time zone", zoned != zoned.iloc[0]),
    ):
        if rows.any():
            row = int(rows.to_numpy().argmax())
            raise InputError(f"line {table.rows[row].line}: {text.iloc[row][:60]!r} {problem}")
    if found["sign"].notna().any():
        notes.append("times had offsets, and were converted to UTC")
        offset = fields["zone_hour"].fillna(0) * 3600 + fields["zone_minute"].fillna(0) * 60
        seconds -= offset * np.where(found["sign"] == "-", -1, 1)
    return days.to_numpy("datetime64[ns]") + (seconds.to_numpy() * 1e6).round().astype(
        "timedelta64[us]"
    )
