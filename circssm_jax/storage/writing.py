"""Writing files so that a failure never costs what was there before."""

import contextlib
import os
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from circssm_jax.errors import InputError

_TIME_COLUMNS = ["time", "start", "end"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(path: Path, overwrite: bool, flag: str = "overwrite=True") -> None:
    """Raise `InputError` now if writing `path` would fail later. Makes its folder."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists: choose another place, or pass {flag}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}") from error


def _hand_over(scratch: Path, before: os.stat_result) -> None:
    for owner in (-1, before.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):  # only an administrator can give a file away
            os.chown(scratch, owner, before.st_gid)
    with contextlib.suppress(OSError):  # some file systems have no modes
        scratch.chmod(stat.S_IMODE(before.st_mode))


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path`, whole, if the block succeeds.

    A file that is replaced keeps its mode and, where that is allowed, its owner; a link to it
    stays.
    """
    path = Path(os.path.realpath(path))
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        if before := path.stat() if path.exists() else None:
            scratch.touch(0o600)
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        if before:
            _hand_over(scratch, before)
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink(missing_ok=True)


def _as_text(cell: Any) -> Any:
    """Spreadsheets run a cell that looks like a formula; a leading quote keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with its index if that has a name."""
    cells = table.reset_index(drop=table.index.names == [None]).rename(columns=_as_text)
    cells = cells.apply(
        lambda column: column.map(_as_text) if column.dtype.kind in "OUT" else column
    )
    for name in cells.columns.intersection(_TIME_COLUMNS):
        if cells[name].dtype.kind == "f":  # Julian dates a minute apart differ in the 11th digit
            cells[name] = [repr(time).removesuffix(".0") for time in cells[name].tolist()]
    with atomically(path) as scratch:
        cells.to_csv(scratch, index=False, float_format="%.10g")


def printable(text: str) -> str:
    """The text with anything that the console cannot show replaced, so that `print` never fails."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)
