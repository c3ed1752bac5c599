"""Opening a path, a file or an object in memory as a `Table`, whatever its format."""

import contextlib
import copy
import gc
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from circssm_jax.data.files import cells, netcdf, source
from circssm_jax.data.files.damage import without_cut_line
from circssm_jax.data.files.layout import find_table
from circssm_jax.data.files.splitting import make_row, split_text
from circssm_jax.data.files.table import Table, from_frame
from circssm_jax.errors import InputError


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


def is_gridded(data: Any) -> bool:
    """Whether a source is an xarray object, or the path of a netCDF file."""
    if not isinstance(data, str | os.PathLike):
        return type(data).__module__.startswith("xarray")
    with contextlib.suppress(OSError), open(data, "rb") as file:
        return file.read(4).startswith((b"CDF", b"\x89HDF"))
    return False


def open_table(
    data: Any,
    wanted: Sequence[str],
    notes: list[str],
    *,
    settled: Mapping[str, Any] | None = None,
    **how: Any,
) -> Table:
    """The table in a source.

    `wanted` names help to find it, as does what earlier files `settled`.
    """
    known = copy.deepcopy(dict(settled or {}))
    layout = known.setdefault("", {})
    layout["later"] = settled is not None
    table = _table(data, wanted, notes, layout, **how)
    del layout["later"]
    return replace(table, settled=known)


def _table(
    data: Any,
    wanted: Sequence[str],
    notes: list[str],
    layout: dict[str, Any],
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    point: Mapping[str, Any] | None = None,
) -> Table:
    if isinstance(data, pd.DataFrame | pd.Series):
        return from_frame(pd.DataFrame(data))
    if type(data).__module__.startswith("xarray"):
        whole = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "angle")
        return netcdf.from_dataset(whole, wanted, point or {}, notes)
    if not (isinstance(data, str | os.PathLike) or hasattr(data, "read")):
        raise InputError("give a path, an open file or a DataFrame; or use Series.from_values")
    content = source.read_bytes(data)
    kind = source.format_of(content)
    if point and kind != "netcdf":
        raise InputError("the point option is for netCDF")
    if kind == "netcdf":
        return netcdf.open_file(content, wanted, point or {}, notes)
    if kind in ("parquet", "gpx"):
        return _parquet(content) if kind == "parquet" else _gpx(content)
    with _without_collection():
        if kind == "text":
            lines = source.decode(content, encoding, notes)
            usual = layout.get("delimiter")
            known = usual if usual and any(usual in line for line in lines[-3:]) else None
            rows, delimiter = split_text(lines, delimiter or known)
            rows, layout["delimiter"] = without_cut_line(rows, layout, notes), delimiter
        else:
            comment = re.compile(f"(?!{cells.SPREADSHEET_ERROR})#")
            rows = [
                make_row(line, [*map(cells.tidy, row)], bool(row and comment.match(row[0])))
                for line, row in enumerate(source.workbook_rows(content, sheet, notes), 1)
            ]
        return find_table(rows, delimiter, wanted, notes, layout)


def _parquet(content: bytes) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError("it is Parquet, which needs pyarrow: install the parquet extra") from None
    with source.reading("Parquet"):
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
    with source.reading("GPX"):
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
