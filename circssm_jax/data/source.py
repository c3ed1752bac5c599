"""From a file's bytes to lines of text, or to the cells of a spreadsheet."""

import codecs
import datetime
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from circssm_jax import limits
from circssm_jax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(
            f"it holds more than the limit of {limits.FILE_BYTES / 1e6:g} MB: "
            "cut it to the rows and columns that you need"
        )


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed if it is gzip."""
    try:
        _check_size(path.stat().st_size)
        with open(path, "rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.FILE_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data are damaged or cut short ({error})") from error
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    _check_size(len(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old Excel workbook: save it as xlsx or CSV")
    return content


def is_workbook(content: bytes) -> bool:
    """Whether the content is a zip archive, as xlsx is."""
    return content.startswith(b"PK\x03\x04")


def decode(content: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a text file."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not (encoding or marked) and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except UnicodeError as error:
        if encoding or marked:
            raise InputError(f"it is not valid {encoding or marked} text: {error}") from error
        text = content.decode("cp1252", errors="replace")
        notes.append("not UTF-8, so read as Windows-1252 (the encoding option changes that)")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("it is not a text table: CSV, TSV, plain text, xlsx and gzip can be read")
    return re.split(r"\r*\n|\r", text.replace("\ufeff", ""))


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):  # spreadsheets store times as inexact fractions
        value = (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return "" if value is None else str(value)


def workbook_rows(content: bytes, sheet: str | None, notes: list[str]) -> list[list[str]]:
    """The cells of one sheet, as text."""
    import openpyxl  # slow to import, and seldom needed

    try:
        _check_size(sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if sheet is None or page.title.casefold() == sheet.casefold():
                page.reset_dimensions()
                rows = [list(map(_cell_text, row)) for row in page.iter_rows(values_only=True)]
                if any(map(any, rows)):
                    sheets[page.title] = rows
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"it is a zip archive, but not a readable xlsx workbook ({error})"
        ) from error
    if len(sheets) != 1:
        raise InputError(f"name a sheet that holds data with the sheet option: {book.sheetnames}")
    ((title, rows),) = sheets.items()
    notes.append(f"sheet {title!r}")
    return rows
