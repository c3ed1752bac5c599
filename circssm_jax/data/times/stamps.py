"""Reading dates and times of day from text, in one column or several."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from circssm_jax.data.files import cells
from circssm_jax.data.files.table import Table
from circssm_jax.data.times import zones
from circssm_jax.errors import InputError, doubt

MIDNIGHT = " 00:00:00.000"  # how a spreadsheet's bare date arrives
COMPACT = re.compile(r"(1[7-9]|2[01])\d\d(0\d|1[0-2])[0-3]\d(\d\d){0,3}")
COMPACT_YEAR_LAST = re.compile(r"[0-3]?\d[0-3]\d(19|20)\d\d")
DAY_OF_YEAR = re.compile(r"doy|[jy] ?day|julian( day)?|day ?of ?(the )?year|day (no|number)")

_DATE = re.compile(
    r"(\d{1,4})(?:([-/._ ])(\d\d?)(?:\2(\d{1,4})\.?)?|[年년] ?(\d\d?)[月월] ?(\d\d?)[日일])"
    r"|(\d{7,8})"
)
_CLOCK = re.compile(
    r"(?:(?:T|[_:-]|,? *)(\d\d?)(?:[:.h_時-]?(\d\d)分?(?:[:._-]?(\d\d(?:[.,]\d+)?))?|[h時])?)?"
    r" *(?:([ap])\.?m\.?)? *(Z|UTC|GMT)? *(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(
    r"(?:[a-z]{3},? (?=\d|[a-z]))?"
    r"(?:(?:(\d\d?)[-/ ]?([a-z]{3})[a-z]*\.?|([a-z]{3})[a-z]*\.? (\d\d?))"
    r"[-/ ,]*(\d{4}|\d\d)\b|(\d{4})[-/ ]([a-z]{3})[a-z]*[-/ ](\d\d?))",
    re.IGNORECASE,
)


class Stamps(NamedTuple):
    """Times as they were written, and what the text said about them."""

    local: np.ndarray  # `datetime64`, or plain numbers
    offsets: np.ndarray | None = None  # seconds ahead of UTC, if the text gave them
    day_first: bool | None = None


def _hours(cell: str) -> float | None:
    match = cells.CLOCK.fullmatch(cell)
    if not match:
        return None
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    return hour + minute / 60 + second / 3600 if max(minute, second) < 60 and hour < 48 else None


def clock_hours(table: Table, index: int) -> np.ndarray:
    """A column of clock times as hours, with NaN where missing. They may run past midnight."""
    return table.parsed(index, _hours, "is not a clock time")


def _full_year(year: int) -> int:
    """Two-digit years are 1969 to 2068, as in POSIX."""
    return year + (year < 69) * 100 + (year < 100) * 1900


def _each(values: np.ndarray, change: Callable) -> np.ndarray:
    """`change` of every value, worked out once for each distinct one."""
    codes, distinct = pd.factorize(values)
    results = [change(value) for value in distinct]
    return np.array(results, float if results and type(results[0]) is tuple else object)[codes]


def _cut(text: str) -> tuple[str, str]:
    """A stamp's date, and the rest."""
    if match := _DATE.match(text):
        return match[0], text[match.end() :]
    if named := _MONTH_NAME.match(text):
        month = (named[2] or named[3] or named[7]).lower()
        if month in _MONTHS:
            year, day = _full_year(int(named[5] or named[6])), named[1] or named[4] or named[8]
            return f"{year}-{_MONTHS.index(month) + 1}-{day}", text[named.end() :]
    return text[:8], text[8:]


def _date_fields(text: str) -> tuple[float, ...]:
    """Three numbers in the order written, whether the year is last, and whether dots part them."""
    match = _DATE.fullmatch(text)
    if not match:
        return (0, 0, 0, 0, 0)
    if digits := match[7]:
        if COMPACT.fullmatch(digits) or not COMPACT_YEAR_LAST.fullmatch(digits):
            return (int(digits[:-4]), int(digits[-4:-2]), int(digits[-2:]), 0, 0)
        return (int(digits[:-6]), int(digits[-6:-4]), int(digits[-4:]), 1, 0)
    first, second, third = int(match[1]), int(match[3] or match[5]), match[4] or match[6]
    if first < 100 and third:
        return (first, second, _full_year(int(third)), 1, match[2] == ".")
    return (first, second, int(third or 1), 0, 0)


def _clock_fields(text: str) -> tuple[float, ...]:
    """Hour, minute, second, and the offset in seconds or NaN. The hour is NaN if it is no time."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return (np.nan, 0, 0, np.nan)
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    offset = 0 if match[5] else np.nan
    if match[6]:
        offset = int(f"{match[6]}1") * (3600 * int(match[7]) + 60 * int(match[8] or 0))
    return (hour, minute, second, offset)


def _day_comes_first(fields: np.ndarray, example: str) -> bool:
    first, second, _, _, dotted = fields.T
    if (first > 12).any() or dotted.all():
        return True
    if (second > 12).any() or (first == second).all():
        return False
    raise InputError(
        f"dates such as {example!r} may have the day or the month first: "
        "set the day_first option (--day-first or --month-first)"
    )


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates, with NaT for those that do not exist."""
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months + (day - 1).astype("m8[D]")
    real = (year >= 1678) & (year <= 2261) & (month >= 1) & (month <= 12)
    return np.where(real & (days.astype("M8[M]") == months), days, np.datetime64("NaT", "D"))


def _in_one_year(
    year: np.ndarray, month: np.ndarray, day: np.ndarray, notes: list[str]
) -> np.ndarray:
    """A typical year runs on through the calendar, while its months come from different years."""
    leap = _days(np.full_like(year, 2000), month, day).astype(int)
    moves, changes = np.diff(leap), np.diff(year) != 0
    seamless = (moves[changes] <= 2).all() and (day[1:][changes] == 1).all()
    if not (changes.any() and (moves >= 0).all() and (moves[changes] > 0).all() and seamless):
        return year
    leap_days = year[(month == 2) & (day == 29)]
    chosen = leap_days[0] if len(leap_days) else year[0]
    message = (
        f"its months come from different years, as in a typical year, and were put in {chosen}"
    )
    if (np.diff(year) >= 0).all():
        doubt(message, notes)
    else:
        notes.append(message)
    return np.full_like(year, chosen)


def _parts(table: Table, indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The text of each row's date, and of its time of day."""
    whole = re.compile(r"^(\d+)[.,]0*$")
    columns = [table.column(index) for index in indices]
    if len(columns) > 1 or whole.match(columns[0][0]):
        columns = [_each(one, lambda cell: whole.sub(r"\1", cell)) for one in columns]
    if len(columns) >= 2 and all(re.fullmatch(r"\d{2}|\d{4}", c) for c in pd.unique(columns[0])):
        year = _each(columns[0], lambda text: str(_full_year(int(text))))
        second = pd.to_numeric(pd.unique(columns[1]), errors="coerce")
        if DAY_OF_YEAR.fullmatch(cells.plain_name(table.names[indices[1]])) or (second > 12).any():
            dates, rest = _each(year + "-" + columns[1], _from_day_of_year), columns[2:]
        else:
            day = columns[2] if len(columns) > 2 else "1"
            dates, rest = year + "-" + columns[1] + "-" + day, columns[3:]
        clock = np.full(len(dates), "", object)
    else:
        pairs, rest = [_cut(text) for text in columns[0]], columns[1:]
        dates, clock = (np.array([pair[i] for pair in pairs], object) for i in (0, 1))
    if rest:
        clock = np.where(clock == MIDNIGHT, "", clock)
        # An hour column that runs past 24 holds HHMM.
        highest = np.nan_to_num(pd.to_numeric(pd.unique(rest[0]), errors="coerce")).max()
        named = "hhmm" in table.names[indices[-1]].lower()
        about, long = (
            table.about(indices[-1]),
            any(len(c) > 2 and c.isdecimal() for c in pd.unique(rest[0])),
        )
        about["hhmm"] = bool(
            len(rest) == 1 and (highest > 24 or named or long or about.get("hhmm"))
        )
        digits = 4 if about["hhmm"] else 2
        for mark, part in zip(" :::::", rest, strict=False):
            clock = clock + _each(part, lambda cell, mark=mark: mark + _padded(cell, digits))
    return dates, clock


def _padded(cell: str, digits: int) -> str:
    if match := re.fullmatch(r"(\d{3})( ?(?:UTC|GMT|Z))", cell, re.IGNORECASE):
        return f"0{match[0]}"
    return cell.zfill(digits) if cell else "?"


def _from_day_of_year(text: str) -> str:
    year, _, day = text.partition("-")
    if not (day.isdecimal() and 0 < int(day) < 367):
        return text + "?"
    date = str(np.datetime64(year) + np.timedelta64(int(day) - 1, "D"))
    return date if date.startswith(year) else text + "?"


def read_stamps(
    table: Table,
    indices: list[int],
    day_first: bool | None,
    notes: list[str],
    timezone: str | None = None,
) -> Stamps:
    """The date and time of each row."""
    dates, clock = _parts(table, indices)
    clock = _each(clock, lambda text: zones.with_offset(text, timezone))
    fields, (hour, minute, second, offsets) = (
        _each(dates, _date_fields),
        _each(clock, _clock_fields).T,
    )
    year, month, day, year_last, _ = fields.astype(int).T
    if (turned := year_last > 0).any():
        if day_first is None:
            day_first = _day_comes_first(fields[turned], (dates + clock)[turned.argmax()])
        notes.append(f"dates have the {'day' if day_first else 'month'} first")
        written = (day, month, year) if day_first else (day, year, month)
        year, month, day = np.where(turned, written, (year, month, day))
    if (minute == 60).any() and minute.min() > 0 and hour.min() > 0:
        notes.append("hours are counted from 1, so minute 60 of hour n is n o'clock")
        hour = hour - 1
    seconds, zoned = hour * 3600 + minute * 60 + second, np.isfinite(offsets)
    bad = np.isnat(_days(year, month, day)) | ~(seconds <= 86400) | (minute > 60) | (second >= 61)
    for problem, rows in (
        ("is not a time that can be read: see the time option", bad),
        ("differs from the first row in having a time zone", zoned != zoned[0]),
    ):
        if rows.any():
            row = int(rows.argmax())
            raise InputError(f"{table.where(row)}: {(dates[row] + clock[row])[:60]!r} {problem}")
    days = _days(_in_one_year(year, month, day, notes), month, day).astype("M8[ns]")
    local = days + (seconds * 1e6).round().astype("m8[us]")
    return Stamps(local, offsets if zoned[0] else None, day_first)


def iso_bound(text: str, day_first: bool | None, notes: list[str]) -> str:
    """A bound of a range that has its year last, written with its year first."""
    date, rest = _cut(text.strip())
    first, second, year, year_last, _ = fields = _date_fields(date)
    if not year_last:
        return text
    if day_first is None:
        try:
            day_first = _day_comes_first(np.array([fields]), text)
        except InputError as error:
            doubt(f"{error}. The month was taken to be first", notes)
    day, month = (first, second) if day_first else (second, first)
    return f"{year}-{month:02}-{day:02}{rest}"
