"""Time stamps, which are `datetime64[ns]` or plain numbers, and the steps between them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from circssm_jax.errors import InputError


def as_times(times: Any, length: int) -> np.ndarray:
    """Time stamps as an array. Stamps with a zone become UTC."""
    if isinstance(times, np.ndarray) and times.dtype in ("M8[ns]", float) and times.ndim == 1:
        return _checked(times, length)
    try:
        index = pd.Index(np.asarray(times) if hasattr(times, "device") else times)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if pd.api.types.is_numeric_dtype(index):
            stamps = index.to_numpy(dtype=float)
        else:
            dates = pd.to_datetime(index, utc=True, format="ISO8601")
            stamps = dates.tz_localize(None).as_unit("ns").to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError("times must be numbers, or dates (as text, in ISO 8601)") from error
    return _checked(stamps, length)


def _checked(stamps: np.ndarray, length: int) -> np.ndarray:
    if len(stamps) != length:
        raise InputError(f"there are {len(stamps)} times for {length} angles")
    if not np.isfinite(stamps).all():
        raise InputError(f"the time at position {np.isfinite(stamps).argmin()} is missing")
    return stamps


class Calendar(NamedTuple):
    """A way to write dates as numbers, and the span of numbers that it makes likely."""

    name: str
    lowest: float
    highest: float
    seconds: float  # in one unit
    zero: float = 0.0  # the number of 1970-01-01

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers as dates."""
        milliseconds = (numbers - self.zero) * (1e3 * self.seconds)
        if self.seconds > 1:  # fractions of a day are written with few digits
            whole = np.round(milliseconds, -3)
            milliseconds = (
                whole
                if (np.diff(whole) != 0).sum() == (np.diff(numbers) != 0).sum()
                else milliseconds
            )
        return milliseconds.round().astype("M8[ms]").astype("M8[ns]")


_CALENDARS = (
    Calendar("Unix seconds", 1e8, 4.2e9, 1),
    Calendar("Unix milliseconds", 1e11, 4.2e12, 1e-3),
    Calendar("Unix microseconds", 1e14, 4.2e15, 1e-6),
    Calendar("Unix nanoseconds", 1e17, 4.2e18, 1e-9),
    Calendar("spreadsheet dates", 25_000, 60_000, 86400, 25_569),
    Calendar("Julian dates", 2_400_000, 2_490_000, 86400, 2_440_587.5),
)


def calendar_of(times: np.ndarray | None) -> Calendar | None:
    """The kind of date that plain numbers look like, if any."""
    if times is None or times.dtype.kind != "f" or not len(times):
        return None
    return next(
        (c for c in _CALENDARS if c.lowest <= times.min() <= times.max() <= c.highest), None
    )


def is_number(value: Any) -> bool:
    """Whether a bound or a step is a plain number, rather than a date or a duration."""
    try:
        return np.isfinite(float(value)) and not isinstance(value, np.datetime64 | np.timedelta64)
    except (TypeError, ValueError):
        return False


def usual_step(times: np.ndarray) -> Any:
    """The commonest step if a quarter of all steps share it, and otherwise the median."""
    steps = np.diff(times)
    steps = np.sort(steps[steps > np.zeros(1, steps.dtype)])
    if not len(steps):
        return 1.0 if times.dtype.kind != "M" else np.timedelta64(1, "h").astype("m8[ns]")
    _, first, counts = np.unique(np.round(steps / steps[0], 6), True, return_counts=True)
    if counts.max() >= len(steps) / 4:
        return steps[first[counts.argmax()]]
    return steps[len(steps) // 2]


def parse_step(step: Any, times: np.ndarray) -> Any:
    """A user's step, in the kind of difference that `times` have."""
    numeric = times.dtype.kind == "f"
    wanted = "a positive number" if numeric else "a duration such as '1h' or '10min'"
    refusal = InputError(f"the step must be {wanted} for these times, not {step!r}")
    if not numeric and str(step).replace(".", "").isdigit():
        raise refusal
    try:
        width = float(step) if numeric else pd.Timedelta(step).as_unit("ns").to_timedelta64()
    except (TypeError, ValueError, AttributeError) as error:
        raise refusal from error
    if not np.isfinite(width) or not width > width * 0:
        raise refusal
    return width


def describe_step(step: Any) -> str:
    """A step in words."""
    if not isinstance(step, np.timedelta64):
        return f"{step:g}"
    seconds = step / np.timedelta64(1, "s")
    for name, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds / size:g} {name}"
    return f"{seconds:g} s"


def is_naive(times: Any) -> bool:
    """Whether dates were written with no zone. An array in nanoseconds is a series' own, in UTC."""
    if isinstance(times, np.ndarray) and times.dtype == "M8[ns]":
        return False
    first = pd.Index(times)[:1]
    if isinstance(first, pd.DatetimeIndex | pd.PeriodIndex):
        return getattr(first, "tz", None) is None
    return not any(re.search(r"\d:\d\d.*([-+]\d|[A-Z]{3}$|Z$)", str(one)) for one in first)
