"""netCDF files and xarray objects as a `Table`."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.files import source
from circssm_jax.data.files.layout import left_out
from circssm_jax.data.files.table import Table, from_frame
from circssm_jax.errors import InputError, doubt

_BAD = re.compile(
    r"bad|fail|erroneous|invalid|reject|missing|out_of_range|outside|nonfunctional", re.IGNORECASE
)
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "u2": 65535, "u4": 4294967295}
_FLOAT_FILL = 9.9e36
# The CF standard names of components, or the names that reanalyses use, with their convention.
_COMPONENTS = (
    ("eastward_wind", "northward_wind", "from"),
    ("eastward_sea_water_velocity", "northward_sea_water_velocity", "to"),
    ("u10", "v10", "from"),
    ("u100", "v100", "from"),
    ("uwnd", "vwnd", "from"),
    ("uo", "vo", "to"),
)


def open_file(
    content: bytes, wanted: Sequence[str], point: Mapping[str, Any], notes: list[str]
) -> Table:
    """The table in a file's bytes."""
    import xarray as xr

    if b"nwb_version" in content or b"NWBFile" in content:
        raise InputError("it is an NWB file, which is not read: make a DataFrame of it with pynwb")
    engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"
    options: Any = {"engine": engine, "decode_timedelta": False, "create_default_indexes": False}
    with source.reading("netCDF"), xr.open_dataset(io.BytesIO(content), **options) as dataset:
        if str(dataset.attrs.get("format")).startswith("circssm_jax"):
            raise InputError("it is a saved fit or tracker: open it with cs.load")
        return from_dataset(dataset, wanted, point, notes)


def _time_axis(dataset: Any, wanted: Sequence[str]) -> str:
    own = next((dataset[name].dims for name in wanted if name in dataset.variables), dataset.sizes)
    dated = [
        one.dims[0] for one in dataset.variables.values() if one.ndim == 1 and one.dtype.kind == "M"
    ]
    named = [axis for axis in dataset.sizes if "time" in str(axis).lower()]
    choices = ([axis for axis in axes if axis in own] for axes in (dated, named, dataset.sizes))
    if not (axes := next(filter(None, choices), None)):
        raise InputError("it holds no variable that runs along time")
    return max(axes, key=dataset.sizes.get)


def _at_point(dataset: Any, point: Mapping[str, Any], notes: list[str]) -> Any:
    """The dataset at the grid point nearest to `point`, or with these labels."""
    places: dict[tuple, Any] = {}
    for name, value in point.items():
        if name not in dataset.variables and name not in dataset.sizes:
            raise InputError(f"point names {name!r}, which is none of {list(dataset.sizes)}")
        source.check_size(dataset[name].nbytes)
        marks = dataset[name].to_numpy()
        if marks.dtype.kind in "fiu":
            apart = marks - float(value)
            apart = np.abs((apart + 180) % 360 - 180 if name.lower().startswith("lon") else apart)
            spacing = np.abs(np.diff(np.unique(marks))).max(initial=0)
            if np.nanmin(apart) > spacing > 0:
                doubt(f"{name}={value} lies outside the grid, so its edge was taken", notes)
        else:
            apart = marks.astype(str) != str(value)
            if apart.all():
                raise InputError(f"{name} has no {value!r}")
        places[dataset[name].dims] = places.get(dataset[name].dims, 0) + apart * 1.0 * apart
    for axes, apart in places.items():
        nearest = np.unravel_index(np.nanargmin(apart), apart.shape)
        dataset = dataset.isel(dict(zip(axes, nearest, strict=True)))
    if point:
        notes.append("at " + ", ".join(f"{name} {dataset[name].to_numpy()}" for name in point))
    return dataset


def _merged(variable: Any) -> Any:
    """ERA5 keeps its final and its latest values side by side, along "expver"."""
    if "expver" not in variable.dims or variable.ndim != 2:
        return variable
    source.check_size(variable.nbytes)
    values = pd.DataFrame(variable.transpose(..., "expver").to_numpy()).bfill(axis=1)[0]
    return variable.isel(expver=0).copy(data=values.to_numpy())


def _flagged(flags: Any) -> np.ndarray | bool:
    """Where a CF flag variable has a meaning such as "bad"."""
    meanings, values = str(flags.attrs.get("flag_meanings", "")).split(), flags.to_numpy()
    bad = [
        place
        for place, word in enumerate(meanings)
        if _BAD.search(word) and not word.lower().startswith("no")
    ]
    for kind in ("flag_values", "flag_masks"):
        marks = flags.attrs.get(kind, ())
        marks = np.array(
            re.findall(r"-?\d+", marks) if isinstance(marks, str) else np.ravel(marks), int
        )
        if len(marks) == len(meanings) > 0 and values.dtype.kind in "fiu":
            bits = np.nan_to_num(values).astype(int)[:, None]
            return (bits == marks[bad] if kind == "flag_values" else bits & marks[bad] > 0).any(
                axis=1
            )
    return False


def _without_bad(
    name: str, variables: Mapping[str, Any], notes: list[str], wanted: bool
) -> np.ndarray:
    """A variable's values, without those that the file marks as bad and xarray lets through."""
    own = variables[name]
    values, attributes, packing = own.to_numpy(), own.attrs, own.encoding
    if values.dtype.kind not in "fiu" or "flag_meanings" in attributes:
        return values
    stored = np.dtype(packing.get("dtype", values.dtype))
    raw = (values - packing.get("add_offset", 0.0)) / packing.get("scale_factor", 1.0)
    raw = raw.round() if stored.kind in "iu" else raw
    low, high = np.ravel(
        attributes.get(
            "valid_range",
            [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)],
        )
    )
    # The limits are of the packed numbers, unless they are of another type than those.
    limited = (
        raw
        if np.asarray(attributes.get("valid_range", attributes.get("valid_max", 0.0))).dtype.kind
        == stored.kind
        else values
    )
    marks = {"lie outside its valid range": (limited < float(low)) | (limited > float(high))}
    marks["are netCDF's fill value"] = (np.abs(raw) > _FLOAT_FILL) | (
        raw == _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    )
    for flags in {
        *str(attributes.get("ancillary_variables", "")).split(),
        f"{name}_qc",
        f"{name}_QC",
        f"qc_{name}",
        f"{name}_flag",
    } & variables.keys():
        marks[f"are flagged as bad in {flags!r}"] = _flagged(variables[flags]) & np.isfinite(values)
    for reason, rows in marks.items():
        if rows.any():
            values = np.where(rows, np.nan, values)
            left_out(
                int(rows.sum()) * wanted, f"values of {name!r} {reason}, and are missing", notes
            )
    return values


def from_dataset(
    dataset: Any, wanted: Sequence[str], point: Mapping[str, Any], notes: list[str]
) -> Table:
    """The variables that run along the time axis of those `wanted`, or else along the longest."""
    dataset = _at_point(dataset, point, notes)
    axis = _time_axis(dataset, wanted)
    dataset = dataset.squeeze([a for a, size in dataset.sizes.items() if size == 1 and a != axis])
    along = {str(name): _merged(one) for name, one in dataset.variables.items() if axis in one.dims}
    standard = {one.attrs.get("standard_name"): name for name, one in along.items()}
    standard |= {name: name for name in along}
    hints: dict[str, Any] = {}
    for u, v, convention in reversed(_COMPONENTS):
        if {u, v} <= standard.keys() and (not wanted or standard[u] in wanted):
            hints = {"u": standard[u], "v": standard[v], "convention": convention}
    directions = [
        standard[name] for name in standard if re.search("_(from|to)_direction$", str(name))
    ]
    if len(set(directions)) == 1 and not wanted:
        hints = {"column": directions[0]}

    gridded = {name: one for name, one in along.items() if one.ndim > 1 and "bnds" not in name}
    needed = gridded.keys() & {*wanted, *hints.values()}
    if needed or not (wanted or hints or along.keys() & dataset.data_vars.keys() - gridded.keys()):
        axes = {
            a: n for name in needed or gridded for a, n in gridded[name].sizes.items() if a != axis
        }
        example = ", ".join(f"{name!r}: ..." for name in axes)
        raise InputError(
            f"its variables also run along {axes}: pick one place with point={{{example}}} "
            "(--point NAME=VALUE)"
        )
    along = {name: one for name, one in along.items() if one.ndim == 1}
    source.check_size(sum(max(one.nbytes, 8 * one.size) for one in along.values()))
    frame = pd.DataFrame(
        {name: _without_bad(name, along, notes, not wanted or name in wanted) for name in along}
    )
    if axis in along and along[axis].dtype.kind in "MO":
        hints["time"] = [str(axis)]
    return from_frame(frame, [str(one.attrs.get("units", "")) for one in along.values()], hints)
