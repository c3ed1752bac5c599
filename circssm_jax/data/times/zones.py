"""Time zones. Times are held in UTC; the zone says where days begin, and how times are shown."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.errors import InputError, doubt

_HOUR = np.timedelta64(1, "h")
_ABBREVIATIONS = {
    **{
        "EST": -5,
        "EDT": -4,
        "CDT": -5,
        "MST": -7,
        "MDT": -6,
        "PST": -8,
        "PDT": -7,
        "AKST": -9,
        "AKDT": -8,
    },
    **{
        "HST": -10,
        "WET": 0,
        "WEST": 1,
        "BST": 1,
        "CET": 1,
        "CEST": 2,
        "EET": 2,
        "EEST": 3,
        "JST": 9,
        "KST": 9,
    },
    **{
        "AWST": 8,
        "ACST": 9.5,
        "ACDT": 10.5,
        "AEST": 10,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
        "SAST": 2,
    },
}


def zone(name: str) -> datetime.tzinfo:
    """The zone with a name such as "Europe/Berlin", or an offset such as "+05:30"."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d):?([0-5]\d)?", str(name)):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return datetime.timezone(-offset if match[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"unknown timezone {name!r}: give a name such as 'Europe/Berlin', or an offset such "
            "as '+05:30'"
        ) from None


def with_offset(clock: str, timezone: str | None) -> str:
    """A time of day with a zone's abbreviation, such as MDT, written as an offset instead.

    Some stand for several zones, such as CST and IST. For those only `timezone` can say.
    """
    if not (match := re.fullmatch(r"(.*\d.*?) ?\b([A-Z]{2,4}T)", clock)):
        return clock
    hours = dict(_ABBREVIATIONS)
    for month in (1, 7) if timezone is not None else ():
        moment = datetime.datetime(2020, month, 15, tzinfo=zone(str(timezone)))
        hours[str(moment.tzname())] = (
            moment.utcoffset() or datetime.timedelta()
        ) / datetime.timedelta(hours=1)
    if match[2] in ("GMT", "LST") or match[2] not in hours:
        if match[2] not in ("GMT", "LST"):
            raise InputError(
                f"{match[2]} may stand for several zones: say which with the timezone option"
            )
        return clock.removesuffix("LST").rstrip()
    return f"{match[1]} {_offset_name(3600 * hours[match[2]]) or 'Z'}"


def _offset_name(seconds: float) -> str | None:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else None


def from_offsets(offsets: np.ndarray, notes: list[str]) -> str | None:
    """The zone of times that were written with offsets. None is UTC."""
    name = _offset_name(offsets.min())
    if np.ptp(offsets):
        notes.append(
            f"times have several offsets, so days and hours are those of {name or 'UTC'}: "
            "the timezone option names the zone"
        )
    return name


def from_index(index: pd.DatetimeIndex, timezone: Any) -> tuple[np.ndarray, str | None]:
    """Times in UTC, and their zone. Times with no zone are clock times in `timezone`, if given."""
    name = None if timezone is None else str(timezone)
    if index.tz is None and name is not None:
        # In the hour that comes twice, summer time lasts until the clock steps back.
        backward = len(index) > 1 and index[0] > index[-1]
        ordered = pd.Series(index[:: -1 if backward else 1])
        summer = (~(ordered <= ordered.cummax().shift())).to_numpy()[:: -1 if backward else 1]
        local, index = index, index.tz_localize(zone(name), ambiguous=summer, nonexistent="NaT")
        if (skipped := index.isna() & ~local.isna()).any():
            raise InputError(
                f"{local[skipped][0]} never came in {name}, as clocks went forward. If the clock "
                "ignored daylight saving, give timezone as an offset such as '+01:00'"
            )
    elif index.tz is not None and name is None:
        name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        if name is None and len(index):
            name = _offset_name(
                (index.tz_localize(None) - index.tz_convert(None)).min().total_seconds()
            )
    utc = index if index.tz is None else index.tz_convert(None)
    return utc.as_unit("ns").to_numpy(), None if name == "UTC" else name


def shown(times: np.ndarray, timezone: str | None) -> pd.Index:
    """Times as people should see them."""
    if timezone is None or times.dtype.kind != "M":
        return pd.Index(times)
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone(timezone))


def on_the_clock(times: np.ndarray, timezone: str | None) -> np.ndarray:
    """What the local clock read."""
    if timezone is None or times.dtype.kind != "M":
        return times
    return shown(times, timezone).tz_localize(None).to_numpy()


def interval_starts(times: np.ndarray, width: Any, timezone: str | None) -> np.ndarray:
    """When the interval that holds each time began, with intervals laid by the local clock."""
    local, zero = on_the_clock(times, timezone), np.zeros(1, times.dtype)
    starts = zero + (local - zero) // width * width
    if local is times or width <= _HOUR:
        return starts - (local - times)
    summer = np.ones(len(starts), bool)
    index = pd.DatetimeIndex(starts).tz_localize(zone(str(timezone)), summer, "shift_forward")
    return index.tz_convert(None).to_numpy()


def doubt_repeated_hour(times: np.ndarray, notes: list[str]) -> None:
    """Warn where the clock seems to go back an hour, on a night when clocks do."""
    if times.dtype.kind != "M":
        return
    steps = np.diff(times) * (-1 if times[0] > times[-1] else 1)
    back = pd.DatetimeIndex(times[1:][(steps <= 0 * _HOUR) & (steps > -_HOUR)])
    nights = back[
        back.month.isin([3, 4, 9, 10, 11]) & (back.day_of_week > 3) & ((back.hour + 1) % 24 < 5)
    ]
    if len(nights) and len(back) <= 3 * len(nights) and nights.year.value_counts().max() <= 2:
        doubt(
            f"the clock goes back at {nights[0]}, as when daylight saving ends, so the rows of "
            "that hour are mixed: give the timezone option",
            notes,
        )
