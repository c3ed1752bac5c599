"""Angles and times from objects in memory: lists, arrays, pandas, xarray and pint."""

from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.circular.angles import TAU
from circssm_jax.data.files.table import from_frame
from circssm_jax.data.options import as_list
from circssm_jax.data.quantities import columns
from circssm_jax.data.times import time_columns, zones
from circssm_jax.data.units import RADIANS, Units, is_hhmm, named_units, parse_units
from circssm_jax.errors import InputError, doubt


def _magnitude(values: Any) -> Any:
    """The numbers in a pint Quantity, which may sit inside a DataArray, with their mask."""
    inner = values.data if hasattr(values, "dims") else values
    return inner.magnitude if hasattr(inner, "magnitude") else values


def as_numbers(values: Any, what: str, length: int | None = None) -> np.ndarray:
    """A one-dimensional float array with NaN for missing values; otherwise `InputError`."""
    values = _magnitude(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.array(np.where(pd.isna(array), np.nan, array).tolist())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be one sequence of numbers") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{what} must be numeric, not {type(values).__name__} of {array.dtype}")
    if array.ndim != 1:
        raise InputError(f"{what} must be one-dimensional, not of shape {array.shape}")
    if length is not None and len(array) != length:
        raise InputError(f"{what} must have {length} values, not {len(array)}")
    numbers = array.astype(float)
    if np.ma.isMaskedArray(values):
        numbers[np.ma.getmaskarray(values)] = np.nan
    if np.isinf(numbers).any():
        raise InputError(f"{what} hold an infinite value at position {np.isinf(numbers).argmax()}")
    return numbers


def index_of(values: Any) -> pd.Index | None:
    """The labels of a pandas Series, or the coordinate that a DataArray runs along."""
    if isinstance(values, pd.Series):
        return values.index
    if hasattr(values, "dims") and len(values.dims) == 1:
        dated = [one for one in values.coords.values() if one.ndim == 1 and one.dtype.kind == "M"]
        own = dated[0] if dated else values.coords.get(values.dims[0])
        return None if own is None else own.to_index()
    return None


def aligned(column: Any, like: pd.Index | None, what: str) -> Any:
    """A column that has labels, in the order of the angles' own."""
    own = index_of(column)
    if own is None or like is None or own.equals(like):
        return column
    if own.is_unique and (places := own.get_indexer(like)).min() >= 0:
        return as_numbers(column, what)[places]
    if isinstance(own, pd.RangeIndex) or isinstance(like, pd.RangeIndex):
        return column  # one side has only positions
    raise InputError(f"{what} has no value for some labels of the angles' index: reindex it")


def times_of(labels: Any, timezone: Any, notes: list[str], asked: bool) -> tuple[Any, str | None]:
    """Times in UTC and their zone. Unless `asked` for, labels that are no times give None."""
    try:
        index = pd.Index(np.asarray(labels) if hasattr(labels, "device") else labels)
    except (TypeError, ValueError) as error:
        raise InputError("times must be numbers or dates") from error
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return zones.from_index(index, timezone)
    if index.inferred_type in ("timedelta", "timedelta64"):
        notes.append("times are durations, in hours")
        return (pd.TimedeltaIndex(index) / pd.Timedelta(hours=1)).to_numpy(), None
    if index.dtype.kind in "fiub" or isinstance(index, pd.MultiIndex) or not len(index):
        return (index if asked else None), None
    table = from_frame(pd.DataFrame({"time": index.to_numpy()}))
    if table.kind(0) != "date":
        if not asked:
            time_columns.doubt_unread(
                from_frame(pd.DataFrame({"index": index.to_numpy()})), set(), notes
            )
        return (index if asked else None), None
    try:
        return time_columns.read_times(table, [0], None, timezone, [])[:2]
    except InputError as error:
        if asked:
            raise
        doubt(f"the index was not read as times ({error}): convert it with pd.to_datetime", notes)
        return None, None


def _stated_units(values: Any, units: Any) -> Units | None:
    """The units given, which must not contradict those that the object carries."""
    inner = values.data if hasattr(values, "dims") else values
    label = str(
        inner.units
        if hasattr(inner, "magnitude")
        else getattr(values, "attrs", {}).get("units", "")
    )
    own = named_units(label.replace(" ", "_").split("_")[0])
    if own is None and hasattr(inner, "magnitude") and label != "dimensionless" and units is None:
        raise InputError(f"the angles are in {label}: convert them to degrees or radians")
    given = None if units is None else parse_units(units)
    if own and given and own != given and hasattr(inner, "magnitude"):
        raise InputError(f"units={units!r} conflicts with the Quantity's own {label}")
    return given or own


def read_values(
    values: Any, units: Any, missing: Any, notes: list[str], wrap: bool = False
) -> columns.Angles:
    """Angles from one sequence. Words, clock times and codes mean what they mean in a file."""
    scale, codes = _stated_units(values, units), as_list(missing)
    try:
        numbers = as_numbers(values, "the angles")
    except InputError as error:
        if np.isscalar(values) or "must be numeric" not in str(error):
            raise
        frame = pd.DataFrame(
            {"angle": values if isinstance(values, pd.Series) else list(np.asarray(values))}
        )
        table = from_frame(frame.reset_index(drop=True)).blanked(lambda _: codes)
        if table.kind(0) in ("text", "missing") or (
            table.kind(0) == "number" and not (scale or table.units[0])
        ):
            raise
        return columns.read_angles(table, 0, scale, notes, wrap=wrap)
    absent = np.isin(numbers, [code for code in codes if not isinstance(code, str)])
    if is_hhmm(units):
        numbers = columns.from_hhmm(numbers)
    if scale not in (None, RADIANS):
        absent |= (columns.far_codes if wrap else columns.coded)(numbers, scale)
    numbers[absent] = np.nan
    if scale not in (None, RADIANS):
        columns.doubt_minus_one(numbers, "the angles", notes)
    # Radians may be unwrapped by up to a turn either way before they look like degrees.
    allowed = np.abs(numbers) <= TAU + 0.005 if scale is None else scale.in_range(numbers)
    if scale == RADIANS:
        allowed = np.abs(numbers) < 90
    if len(outside := np.flatnonzero(~allowed & np.isfinite(numbers))) and not (wrap and scale):
        value = f"value {numbers[outside[0]]:g} at position {outside[0]}"
        if scale is None:
            raise InputError(
                f"{value} is beyond 2π, so these look like degrees: pass units='degrees' "
                "(or units='radians' if they are radians)"
            )
        raise InputError(
            f"{value} is out of range for {scale.name}: name a code with missing=, "
            "or pass wrap=True"
        )
    scale = scale or RADIANS
    return columns.Angles(
        scale.to_radians(numbers), np.where(absent, "coded as missing", ""), scale, "angle"
    )
