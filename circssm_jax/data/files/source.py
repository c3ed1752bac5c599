"""From a file's bytes to lines of text, or to the cells of a spreadsheet."""

import codecs
import contextlib
import datetime
import importlib
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from circssm_jax import limits
from circssm_jax.errors import InputError, doubt

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


NOT_UTF8 = "not UTF-8, so read as Windows-1252 (the encoding option changes that)"

_TAGS = r"(</?(br|hr|pre|p|div|span|body|html|font|b)\b[^<>\n]*>|<!--[^\n>]*-->)++"
# At either end of a line, unless they are a whole cell: a station may be named "<b>".
_MARKUP = re.compile(
    rf"(?<![^\r\n]){_TAGS}(?![,;|\t])|(?<![,;|\t>]){_TAGS}(?=[ ]*(\r|$))",
    re.IGNORECASE | re.MULTILINE,
)
_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_FORMATS = {
    rb"PK\x03\x04": "xlsx",
    rb"\x89HDF|CDF[\x01\x02]": "netcdf",
    rb"PAR1": "parquet",
    rb"(?s)(\xef\xbb\xbf)?\s*<.*<gpx\b|\s*<gpx\b": "gpx",
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook",
    rb"CDF\x05": "netCDF in its CDF-5 form",
    rb"\x0e\x03\x13\x01": "HDF4",
    rb"GRIB.{0,3}[\x00-\x02]": "GRIB",
    rb"BUFR.{0,3}[\x00-\x04]": "BUFR",
    rb"%PDF": "a PDF document",
    rb"SQLite format": "an SQLite database",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[AX]\d|X\n\x00\x00": "an R data file",
    rb"ARROW1|FEA1": "a Feather (Arrow) file",
    rb"\x00\x00\x27\x0a": "a shapefile",
    rb"(?s).{8}\.FIT": "a Garmin FIT file",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?is)(\xef\xbb\xbf)?\s*<(!doctype html|html)": "an HTML page",
    rb"(?s)(\xef\xbb\xbf)?\s*<\?xml.*<kml": "KML",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*[-\d"].*\]\s*,)': "JSON",
}
_READ = "CSV, TSV, plain text, xlsx, netCDF, Parquet and GPX can be read"


def check_size(size: int) -> None:
    """Refuse what would be larger than the limit once unpacked."""
    if size > limits.FILE_BYTES:
        raise InputError(
            f"it holds more than the limit of {limits.FILE_BYTES / 1e6:g} MB: "
            "cut it to the rows and columns that you need"
        )


def read_bytes(source: Any) -> bytes:
    """The content of a path or an open file, decompressed."""
    try:
        if hasattr(source, "read"):
            content = source.read(limits.FILE_BYTES + 1)
        else:
            check_size(Path(source).stat().st_size)
            with open(source, "rb") as file:
                content = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from error
    if isinstance(content, str):
        content = content.lstrip("\ufeff").encode("utf-8-sig", errors="replace")
    check_size(len(content))
    for mark, name in _COMPRESSED.items():
        if re.match(mark, content):
            try:
                unpacking = importlib.import_module(name).open(io.BytesIO(content))
                content = unpacking.read(limits.FILE_BYTES + 1)
            except Exception as error:  # each library has errors of its own
                raise InputError(f"the {name} data are damaged or cut short ({error})") from error
            check_size(len(content))
    return _unzipped(content) if content.startswith(b"PK\x03\x04") else content


def _unzipped(content: bytes) -> bytes:
    """The one file in a zip archive. A workbook is such an archive too, and stays as it is."""
    with (
        reading("a zip archive or an xlsx workbook"),
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        names = [one.filename for one in archive.infolist() if not one.is_dir()]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return content
        tables = [
            name
            for name in names
            if not re.search(r"(?i)(^|/)(__MACOSX|\.|readme|licen[cs]e)", name)
        ]
        if len(tables) != 1:
            raise InputError(
                f"it is a zip archive of {tables[:10]}, and not of one table: unpack it first"
            )
        with archive.open(tables[0]) as file:
            content = file.read(limits.FILE_BYTES + 1)
    check_size(len(content))
    return content


def format_of(content: bytes) -> str:
    """One of "xlsx", "netcdf", "parquet", "gpx" and "text". Any other known one is refused."""
    head = content[:2000]
    for mark, name in _FORMATS.items():
        if re.match(mark, head):
            return name
    for mark, name in _UNREAD.items():
        if re.match(mark, head):
            raise InputError(f"it is {name}, which is not read: {_READ}")
    return "text"


def decode(content: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a text file."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not (encoding or marked) and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked if marked == "utf-8-sig" else encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except UnicodeError as error:
        if encoding or marked:
            raise InputError(f"it is not valid {encoding or marked} text: {error}") from error
        text = content.decode("cp1252", errors="replace")
        # Western text has accents one at a time; other scripts are all high bytes.
        if re.search(rb"([\x80-\xff][\x40-\x7e]?){6}", content[:100_000]):
            doubt(NOT_UTF8, notes)
        else:
            notes.append(NOT_UTF8)
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        if re.search(r"[\x01-\x08\x0e-\x19]", text) or "\n" not in text.partition("\x00")[0]:
            raise InputError(f"it is not a text table: {_READ}")
        # A power cut leaves these in place of what was being written, and may have cut that line.
        line = text.count("\n", 0, text.index("\x00")) + 1
        text = re.sub(r"(?m)^[^\r\n\x00]*\x00+", "", text).replace("\x00", "")
        doubt(
            f"NUL bytes on line {line}, as after a power cut, were skipped with what they cut",
            notes,
        )
    if "<" in text:
        text = _MARKUP.sub("", text)
    text = text.replace("\ufeff", "")
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.date() == datetime.date(1900, 1, 1):
        value -= datetime.datetime(1899, 12, 31)  # a time of day from 24:00 on
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):  # spreadsheets store times as inexact fractions
        value = (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return "" if value is None else str(value)


def workbook_rows(content: bytes, sheet: str | None, notes: list[str]) -> list[list[str]]:
    """The cells of one sheet, as text."""
    import openpyxl  # slow to import, and seldom needed

    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_size(sum(item.file_size for item in members))
        if any(item.filename == "content.xml" for item in members):
            raise InputError(f"it is an OpenDocument spreadsheet, which is not read: {_READ}")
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
            f"it is a zip archive, but not a readable xlsx workbook ({error}): unpack it first"
        ) from error
    if len(sheets) != 1:
        raise InputError(f"name a sheet that holds data with the sheet option: {book.sheetnames}")
    ((title, rows),) = sheets.items()
    notes.append(f"sheet {title!r}")
    return rows


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's errors into ours."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries let through whatever their parsers raise
        raise InputError(f"it is {kind}, but cannot be read ({error})") from error
