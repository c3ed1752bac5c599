"""Finding the table in a file: its header, its units and its rows of data.

The rows near the end show what kind of value each column holds. A row that fits that pattern is
data, and the header is sought among the rows just before the first such row.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from circssm_jax.data import cells, source
from circssm_jax.data.splitting import WHITESPACE, Row, realign, split_text
from circssm_jax.errors import InputError

ANGLE_WORDS = re.compile(
    r"dir|drct|bearing|heading|angle|azimuth|theta|course|richt|^m?wd$|^wd\b|^dd$", re.IGNORECASE
)
_SAMPLE = 300
_HEADER_REACH = 6


@dataclass(frozen=True)
class Table:
    """Rows of text under named columns."""

    names: list[str]
    units: list[str]
    rows: list[Row]

    def column(self, index: int) -> list[str]:
        """The cells of a column; a short row gives an empty one."""
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def kind(self, index: int) -> str:
        """What most of a column's values are, or "missing" if it has none."""
        values = [cell for cell in self.column(index) if cell.lower() not in cells.MISSING]
        return _commonest_kind(values[:: max(len(values) // _SAMPLE, 1)])

    def find(self, wanted: Any, role: str) -> int:
        """The column with this name, in any case or padding, or with this number counted from 1."""
        text = cells.tidy(str(wanted))
        for simplify in (str, str.casefold, cells.plain_name):
            matches = [i for i, name in enumerate(self.names) if simplify(name) == simplify(text)]
            if len(matches) > 1:
                numbers = " or ".join(str(i + 1) for i in matches)
                raise InputError(f"several columns are named {text!r}: give {role} as {numbers}")
            if matches:
                return matches[0]
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        raise InputError(
            f"no column {text!r} for {role}; give a number counted from 1, or one of "
            f"{self.listing(range(len(self.names)))}"
        )

    def listing(self, indices: Sequence[int]) -> str:
        """Column names for a message."""
        more = f" and {len(indices) - 30} more" * (len(indices) > 30)
        return ", ".join(repr(self.names[index]) for index in indices[:30]) + more

    def refuse(self, row: int, index: int, problem: str) -> InputError:
        """An error that points at one cell."""
        cell = self.column(index)[row][:60]
        return InputError(
            f"line {self.rows[row].line}: {cell!r} in column {self.names[index]!r} {problem}"
        )

    def numbers(self, index: int) -> np.ndarray:
        """A column as floats, with NaN for the words that mean missing."""
        column = self.column(index)
        values = np.full(len(column), np.nan)
        points = any("." in cell and cells.NUMBER.fullmatch(cell) for cell in column)
        for row, cell in enumerate(column):
            if match := cells.NUMBER.fullmatch(cell):
                if points and "," in cell:
                    raise self.refuse(row, index, "has a comma, where other cells have a point")
                values[row] = float(cell.removesuffix(match[4] or "").replace(",", "."))
            if np.isinf(values[row]) or (not match and cells.kind(cell) != "missing"):
                raise self.refuse(row, index, "is not a finite number")
        return values

    def subset(self, keep: Sequence[int] | np.ndarray) -> "Table":
        """The table with only these rows."""
        return replace(self, rows=[self.rows[row] for row in keep])


def _commonest_kind(values: Sequence[str]) -> str:
    counts = Counter(found for found in map(cells.kind, values) if found != "missing")
    return counts.most_common(1)[0][0] if counts else "missing"


def _pattern(rows: list[Row]) -> tuple[dict[int, str], int]:
    """The kind of each column that holds values, and the usual width of a row."""
    sample = [row for row in rows[-_SAMPLE:] if not row.comment]
    sample = [row for row in sample if set(map(cells.kind, row.cells)) - {"text", "missing"}]
    if not sample:
        raise InputError("it holds no rows of numbers, times or compass points")
    sample = sample[len(sample) // 4 :]
    kinds = {
        index: _commonest_kind([row.cells[index] for row in sample if index < len(row.cells)])
        for index in range(max(row.width for row in sample))
    }
    width = Counter(row.width for row in sample).most_common(1)[0][0]
    return {index: kind for index, kind in kinds.items() if kind not in ("text", "missing")}, width


def _is_data(row: Row, kinds: dict[int, str]) -> bool:
    found = [
        (cells.kind(cell), kinds[i]) for i, cell in enumerate(row.cells) if cell and i in kinds
    ]
    values = sum(kind == usual for kind, usual in found)
    others = sum(kind not in (usual, "missing") for kind, usual in found)
    return bool(found) and not row.comment and values >= others


def _is_units(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return sum(map(cells.is_unit, filled)) > len(filled) / 2


def _choose_header(before: list[Row], width: int, wanted: Sequence[str]) -> Row | None:
    asked = {cells.plain_name(name) for name in wanted}

    def merit(row: Row) -> tuple:
        named = bool(asked & set(map(cells.plain_name, row.cells)))
        short = all(len(cell) < 30 for cell in row.cells)
        hinted = short and any(ANGLE_WORDS.search(cell) for cell in row.cells)
        return (
            named,
            not _is_units(row),
            not row.comment and row.width == width,
            row.width == width and hinted,
            row.line,
        )

    wide = [
        row
        for row in before[-_HEADER_REACH:]
        if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2)) * 0.75
    ]
    # A comment is a header only if it has a name for each column.
    return max(
        (row for row in wide if not row.comment or row.width >= width), key=merit, default=None
    )


def _first_data(rows: list[Row], kinds: dict[int, str], width: int) -> int:
    """Skip preamble that only resembles data: it has another width, and a header follows it."""
    first = None
    for index, row in enumerate(rows[:_SAMPLE]):
        if _is_data(row, kinds):
            first = index if first is None else first
            if row.width >= width and all(
                cells.kind(row.cells[i]) in (kind, "missing")
                for i, kind in kinds.items()
                if i < width
            ):
                break
        elif row.width >= width and not any(
            cells.kind(cell) in ("number", "date") for cell in row.cells
        ):
            first = None
    if first is None:
        first = next((i for i, row in enumerate(rows) if _is_data(row, kinds)), None)
    if first is None:
        raise InputError("no table of data was found in it")
    return first


def _body(
    rows: list[Row], header: Row | None, kinds: dict[int, str], width: int, notes: list[str]
) -> list[Row]:
    """The rows of data: without comments, repeated headers and a footer."""
    body = [row for row in rows if not row.comment and not (header and row.cells == header.cells)]
    while body and not _is_data(body[-1], kinds):
        last = body[-1]
        set_apart = len(body) > 1 and last.line - body[-2].line > 1
        if sum(map(bool, last.cells)) >= width and not set_apart:
            break
        notes.append(f"line {body.pop().line} was skipped as a footer")
    return body


def _with_blank_lines(body: list[Row], rows: list[Row], notes: list[str]) -> list[Row]:
    """In a single column an empty line is an empty cell, unless the file is double-spaced."""
    blank = [row for row in rows if not row.width and body[0].line < row.line < body[-1].line]
    if not blank or len(blank) >= len(body) - 1:
        return body
    notes.append(f"{len(blank)} empty lines in the single column were read as missing values")
    return sorted(body + blank)


def read_table(
    path: Path,
    wanted: Sequence[str],
    notes: list[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the table in a file. `wanted` names, if any, help to find its header."""
    content = source.read_bytes(path)
    if source.is_workbook(content):
        grid = source.workbook_rows(content, sheet, notes)
        everything = [
            Row(
                line,
                list(map(cells.tidy, row)),
                bool(row) and re.match("#(?!N/A)", row[0]) is not None,
            )
            for line, row in enumerate(grid, 1)
        ]
    else:
        everything, delimiter = split_text(source.decode(content, encoding, notes), delimiter)
    rows = [row for row in everything if row.width]
    if not rows:
        raise InputError("it is empty")
    kinds, width = _pattern(rows)
    first = _first_data(rows, kinds, width)
    header = _choose_header(rows[:first], width, wanted)
    between = [row for row in rows[:first] if header and row.line > header.line]
    # What follows the header and is no row of units is data, to be read or refused by its line.
    odd = [row for row in between if not _is_units(row) and row.width >= width]
    body = _body(odd + rows[first:], header, kinds, width, notes)
    widest = max(body, key=lambda row: row.width)
    if delimiter == WHITESPACE:
        body = [realign(row, widest) if row.width < widest.width else row for row in body]
    names = [] if header is None else header.cells[: header.width]
    if header is None:
        notes.append("no header: columns are numbered from 1")
    elif all(
        row.width == len(names) + 1 and row.cells[0] == str(i) for i, row in enumerate(body, 1)
    ):
        names = ["row", *names]  # R writes no name over its row numbers
    elif widest.width > len(header.cells):
        raise InputError(
            f"line {widest.line} has {widest.width} cells, but the header on line {header.line} "
            f"has {len(names)}: look for a stray delimiter, or set the delimiter option"
        )
    count = max(len(names), widest.width)
    if count == 1:
        body = _with_blank_lines(body, everything, notes)
    units = next((row.cells for row in between if _is_units(row)), [])
    names = [name or str(i + 1) for i, name in enumerate((names + [""] * count)[:count])]
    return Table(names, (units + [""] * count)[:count], body)
