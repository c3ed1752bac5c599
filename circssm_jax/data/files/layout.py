"""Finding the table in a file's rows: its header, its units and its rows of data.

The rows near the end show what kind of value each column holds. A row that fits that pattern is
data, and the header is sought among the rows just before the first such row.
"""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.files import cells, damage
from circssm_jax.data.files.splitting import WHITESPACE, Row, realign
from circssm_jax.data.files.table import ANGLE_WORDS, SAMPLE, Table, commonest_kind
from circssm_jax.data.quantities import compass
from circssm_jax.errors import InputError, NoRowsError, doubt

A_FEW = 3
"""More rows left out than this is a warning."""

_HEADER_REACH = 6
_LONGEST_PREAMBLE = 20_000  # beyond this, the first row that looks like data is taken for it
_EPW = {0: "year", 1: "month", 2: "day", 3: "hour", 4: "minute", 20: "direction", 21: "speed"}


def left_out(count: int, reason: str, notes: list[str]) -> None:
    """Account for rows of data that are not used."""
    if count > A_FEW:
        doubt(f"{count} {reason}", notes)
    elif count:
        notes.append(f"{count} {reason}")


def _values(row: Row) -> list[str]:
    return [found for found in map(cells.kind, row.cells) if found not in ("text", "missing")]


def _is_wordy(row: Row) -> bool:
    """Whether a row has words and no number or date, as a header does."""
    found = set(map(cells.kind, row.cells))
    return "text" in found and not found & {"number", "date", "clock"}


def _last_block(rows: list[Row]) -> list[Row]:
    """The last weighty run of rows between lines of words: neither a preamble nor a footer."""

    def divides(row: Row) -> bool:
        return _is_wordy(row) and not (row.width == 1 and compass.could_be_point(row.cells[0]))

    def weight(block: list[Row]) -> int:
        return sum((len(found) + 4 * ("date" in found)) ** 2 for found in map(_values, block))

    runs = itertools.groupby((row for row in rows[-SAMPLE:] if not row.comment), divides)
    blocks = [[row for row in run if _values(row)] for wordy, run in runs if not wordy]
    heaviest = max(map(weight, blocks), default=0)
    if not heaviest:
        return [row for row in rows[-SAMPLE:] if not row.comment and _values(row)]
    block = next(block for block in reversed(blocks) if weight(block) >= heaviest / 4)
    # Lines of "key, value" may run straight into the data.
    opening = commonest_kind([row.cells[0] for row in block[-5:]])
    if opening in ("number", "date"):
        block = [row for row in block if cells.kind(row.cells[0]) != "text"]
    return block


def _pattern(rows: list[Row]) -> tuple[dict[int, str], int]:
    """The kind of each column that holds values, and the usual width of a row."""
    sample = _last_block(rows)
    if not sample:
        raise NoRowsError("it holds no rows of numbers, times or compass points")
    sample = sample[len(sample) // 4 :]
    kinds = {
        index: commonest_kind([row.cells[index] for row in sample if index < len(row.cells)])
        for index in range(max(row.width for row in sample))
    }
    width = Counter(row.width for row in sample).most_common(1)[0][0]
    return {index: kind for index, kind in kinds.items() if kind not in ("text", "missing")}, width


def _is_data(row: Row, kinds: dict[int, str]) -> bool:
    found = [
        (cells.kind(cell), kinds[i]) for i, cell in enumerate(row.cells) if cell and i in kinds
    ]
    if "compass" in kinds.values() and row.width == 1 and compass.could_be_point(row.cells[0]):
        return not row.comment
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
            len(set(row.cells) - {""}) > width / 2,
            row.line,
        )

    def filled(row: Row) -> int:
        """R and pandas leave the name over the rows' labels empty."""
        return sum(map(bool, row.cells)) + (row.width == width and not row.cells[0])

    # Rows of units and codes may push the header further from the data.
    codes = sum(1 for _ in itertools.takewhile(lambda r: r.width >= width, reversed(before)))
    wide = [
        row
        for row in before[-max(_HEADER_REACH, codes) :]
        if filled(row) >= max(width - 1, min(width, 2)) * 0.75
    ]
    # A comment is a header only if it has a name for each column.
    return max(
        (row for row in wide if not row.comment or row.width >= width), key=merit, default=None
    )


def _header_follows(rows: list[Row], index: int, width: int) -> bool:
    """Whether a row that fits the pattern is still preamble: "key, value" lines, or a station's."""
    if width < 2 or cells.kind(rows[index].cells[0]) != "text":
        return False
    headers = (row for row in rows[index + 1 : index + SAMPLE] if row.width >= width)
    later = next((row for row in headers if not row.comment and _is_wordy(row)), None)
    earlier = [row.cells for row in rows[max(index - _HEADER_REACH, 0) : index]]
    return (
        later is not None
        and later.cells not in earlier
        and later is not rows[-1]
        and any(map(ANGLE_WORDS.search, later.cells))
    )


def _first_data(rows: list[Row], kinds: dict[int, str], width: int) -> int:
    """Skip preamble that only resembles data: it has another width, and a header follows it."""
    first = None
    for index, row in enumerate(rows[:_LONGEST_PREAMBLE]):
        if _is_data(row, kinds):
            if row.width < width and any(
                cells.kind(row.cells[i]) == "text" for i in kinds if i < row.width
            ):
                continue  # a station's line
            first = index if first is None else first
            if (
                row.width >= width
                and all(
                    cells.kind(row.cells[i]) in (kind, "missing")
                    for i, kind in kinds.items()
                    if i < width
                )
                and not _header_follows(rows, index, width)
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
    names = header and header.cells
    body = [row for row in rows if not row.comment and row.cells != names]
    comments = [row for row in rows if row.comment]
    disabled = sum(
        _is_data(row._replace(comment=False), kinds) and row.width >= width for row in comments
    )
    left_out(disabled, "lines that look like data were skipped as comments", notes)
    if others := len(rows) - len(body) - disabled:
        notes.append(f"{others} comments or repeated headers among the data were skipped")
    footer = []
    while body and not _is_data(body[-1], kinds):
        last = body[-1]
        set_apart = len(body) > 1 and last.line - body[-2].line > 1
        if sum(map(bool, last.cells)) >= width and not set_apart:
            break
        footer.append(body.pop().line)
    if footer:
        left_out(len(footer), f"lines from line {footer[-1]} on were skipped as a footer", notes)
    return body


def _with_blank_lines(body: list[Row], rows: list[Row], notes: list[str]) -> list[Row]:
    """In a single column an empty line is an empty cell, unless the file is double-spaced."""
    blank = [row for row in rows if not row.width and body[0].line < row.line < body[-1].line]
    if not blank or len(blank) >= len(body) - 1:
        return body
    notes.append(f"{len(blank)} empty lines in the single column were read as missing values")
    return sorted(body + blank)


def find_table(
    everything: list[Row],
    delimiter: str | None,
    wanted: Sequence[str],
    notes: list[str],
    layout: dict[str, Any],
) -> Table:
    """The table among a file's rows. `wanted` names, if any, help to find its header.

    A later file with no header takes the names in `layout`, which is where these are noted.
    """
    rows = [row for row in everything if row.width]
    if not rows:
        raise NoRowsError("it is empty")
    kinds, width = _pattern(rows)
    rows = [row for row in rows if not damage.is_decoration(row, kinds)]
    while damage.is_summary(rows[-1], kinds) and rows[1:]:
        notes.append(f"line {rows.pop().line} sums up the others, and was skipped")
    top = next(
        (place for place, row in enumerate(rows) if not row.comment and row.width >= width), 0
    )
    header: Row | None
    if damage.has_numbered_names(rows[top], kinds):
        first, header = top + 1, rows[top]
    else:
        first = _first_data(rows, kinds, width)
        header = _choose_header(rows[:first], width, wanted)
    if rows[0].cells[0] == "LOCATION" and rows[min(7, len(rows) - 1)].cells[0] == "DATA PERIODS":
        first, widest_row = 8, max(row.width for row in rows[7:])
        header = Row(rows[7].line, [_EPW.get(i, str(i + 1)) for i in range(widest_row)], widest_row)
    between = [row for row in rows[:first] if header and row.line > header.line]
    # What follows the header is data, to be read or refused by its line, unless it is all words.
    odd = [row for row in between if not _is_units(row) and row.width >= width]
    odd = [row for row in odd if width == 1 or not _is_wordy(row)]
    body = _body(odd + rows[first:], header, kinds, width, notes)
    if not body:
        raise NoRowsError("no table of data was found in it")
    widest = max(body, key=operator.attrgetter("width"))
    if delimiter == WHITESPACE:
        body = [realign(row, widest) if row.width < widest.width else row for row in body]
    names = [] if header is None else header.cells[: header.width]
    if header is None:
        names = layout.get("names", []) if len(layout.get("names", ())) == len(widest.cells) else []
        notes.append(
            "no header: columns are " + ("named as before" if names else "numbered from 1")
        )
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
    described = [row.cells + [""] * count for row in between if _is_units(row)]
    units = [" ".join(row[i] for row in described).strip() for i in range(count)]
    names = [name or str(i + 1) for i, name in enumerate((names + [""] * count)[:count])]

    layout["names"] = names

    @functools.cache
    def column(index: int) -> pd.Index:
        own = [row.cells[index] if index < row.width else "" for row in body]
        return pd.Index(own, dtype=object)

    lines = np.array([row.line for row in body])
    return Table(names, units, column, np.arange(len(body)), lines)
