"""Opening a path, a file or an object in memory as a `Table`, whatever its format."""

import contextlib
import gc
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.files import cells, source
from circssm_jax.data.files.layout import find_table
from circssm_jax.data.files.splitting import make_row, split_text
from circssm_jax.data.files.table import Table, from_frame
from circssm_jax.errors import InputError, doubt

# The CF standard names of components, or the names that reanalyses use, with their convention.
_COMPONENTS = (
    ("eastward_wind", "northward_wind", "from"),
    ("eastward_sea_water_velocity", "northward_sea_water_velocity", "to"),
    ("u10", "v10", "from"),
    ("u100", "v100", "from"),
    ("uwnd", "vwnd", "from"),
    ("uo", "vo", "to"),
)


def name_of(data: Any) -> str:
    """What to call a source in a message."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    name = getattr(data, "name", None) if hasattr(data, "read") else None
    return name if isinstance(name, str) else f"the {type(data).__name__}"


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The collector would walk a million fresh rows over and over, and find nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def open_table(
    data: Any,
    wanted: Sequence[str],
    notes: list[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    point: Mapping[str, Any] | None = None,
) -> Table:
    """The table in a source. `wanted` names, if any, help to find it."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return from_frame(pd.DataFrame(data))
    if type(data).__module__.startswith("xarray"):
        whole = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "angle")
        return _from_dataset(whole, wanted, point or {}, notes)
    if not (isinstance(data, str | os.PathLike) or hasattr(data, "read")):
        raise InputError("give a path, an open file or a DataFrame; or use Series.from_values")
    content = source.read_bytes(data)
    kind = source.format_of(content)
    if point and kind != "netcdf":
        raise InputError("the point option is for netCDF")
    if kind == "netcdf":
        return _netcdf(content, wanted, point or {}, notes)
    if kind in ("parquet", "gpx"):
        return _parquet(content) if kind == "parquet" else _gpx(content)
    with _without_collection():
        if kind == "text":
            rows, delimiter = split_text(source.decode(content, encoding, notes), delimiter)
        else:
            comment = re.compile(f"(?!{cells.SPREADSHEET_ERROR})#")
            rows = [
                make_row(line, [*map(cells.tidy, row)], bool(row and comment.match(row[0])))
                for line, row in enumerate(source.workbook_rows(content, sheet, notes), 1)
            ]
        return find_table(rows, delimiter, wanted, notes)


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries let through whatever their parsers raise
        raise InputError(f"it is {kind}, but cannot be read ({error})") from error


def _parquet(content: bytes) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError("it is Parquet, which needs pyarrow: install the parquet extra") from None
    with _reading("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        about, size = file.metadata, 0
        source.check_size(8 * about.num_rows * about.num_columns)
        source.check_size(
            sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        for batch in file.iter_batches(4096):  # repeated text takes no room until it is unpacked
            source.check_size(size := size + batch.nbytes)
        return from_frame(file.read().to_pandas())


def _gpx(content: bytes) -> Table:
    import gpxpy

    if b"<!ENTITY" in content:
        raise InputError("it is GPX with entities, which could unpack to any size")
    declared = re.match(rb"[^>]*encoding=.([\w-]+)", content)
    with _reading("GPX"):
        whole = gpxpy.parse(
            "\n".join(source.decode(content, declared and declared[1].decode(), []))
        )
    paths = [(one.name, [p for part in one.segments for p in part.points]) for one in whole.tracks]
    paths = paths or [(one.name, one.points) for one in whole.routes]  # type: ignore[misc]
    rows = [
        (
            name or f"track {number}",
            place.time and place.time.isoformat(),
            place.latitude,
            place.longitude,
        )
        for number, (name, places) in enumerate(paths, 1)
        for place in places
    ]
    if not rows:
        raise InputError("it is GPX with no track or route")
    frame = pd.DataFrame(rows, columns=["track", "time", "latitude", "longitude"])
    hints = {"latitude": "latitude", "longitude": "longitude"}
    return from_frame(frame.dropna(axis=1, how="all"), hints=hints)


def _netcdf(
    content: bytes, wanted: Sequence[str], point: Mapping[str, Any], notes: list[str]
) -> Table:
    import xarray as xr

    engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"
    options: Any = {"engine": engine, "decode_timedelta": False, "create_default_indexes": False}
    with _reading("netCDF"), xr.open_dataset(io.BytesIO(content), **options) as dataset:
        if str(dataset.attrs.get("format")).startswith("circssm_jax"):
            raise InputError("it is a saved fit or tracker: open it with cs.load")
        return _from_dataset(dataset, wanted, point, notes)


def _time_axis(dataset: Any) -> str:
    dated = [
        one.dims[0] for one in dataset.variables.values() if one.ndim == 1 and one.dtype.kind == "M"
    ]
    named = [axis for axis in dataset.sizes if "time" in str(axis).lower()]
    if not (axes := dated or named or list(dataset.sizes)):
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


def _from_dataset(
    dataset: Any, wanted: Sequence[str], point: Mapping[str, Any], notes: list[str]
) -> Table:
    dataset = _at_point(dataset, point, notes)
    axis = _time_axis(dataset)
    dataset = dataset.squeeze([a for a, size in dataset.sizes.items() if size == 1 and a != axis])
    along = {str(name): one for name, one in dataset.variables.items() if axis in one.dims}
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
    frame = pd.DataFrame({name: one.to_numpy() for name, one in along.items()})
    if axis in along and along[axis].dtype.kind in "MO":
        hints["time"] = [str(axis)]
    return from_frame(frame, [str(one.attrs.get("units", "")) for one in along.values()], hints)
