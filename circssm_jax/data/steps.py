"""Time stamps, which are `datetime64[ns]` or plain numbers, and the steps between them."""

from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.errors import InputError


def as_times(times: Any, length: int) -> np.ndarray:
    """Time stamps as an array. Stamps with a zone become UTC."""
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
    if len(stamps) != length:
        raise InputError(f"there are {len(stamps)} times for {length} angles")
    if not np.isfinite(stamps).all():
        raise InputError(f"the time at position {np.isfinite(stamps).argmin()} is missing")
    return stamps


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
