"""Ordinary damage and decoration among a file's rows."""

import itertools
import re
from typing import Any

from circssm_jax.data.files import cells
from circssm_jax.data.files.splitting import Row
from circssm_jax.errors import doubt

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum(me)?|gesamt|totaal|mean|average|avg|mittel\w*|m(in|ax)(imum)?)\b",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_*+|: ]*")
_LAST_ROWS = 30


def without_cut_line(rows: list[Row], layout: dict[str, Any], notes: list[str]) -> list[Row]:
    """The rows without a last one that its logger may not have finished.

    It has no line end. In a later file of a logger that ends its lines, that is enough; in any
    other, it must also be shorter than the lines before it.
    """
    last, before = rows[-1], [row for row in rows[-_LAST_ROWS:-1] if row.width and not row.comment]
    expected = layout.get("finished", True) and layout["later"]
    if not last.width or last.comment or not before:
        layout.setdefault("finished", True)
        return rows
    values = [row for row in before if not set(map(cells.kind, row.cells)) <= {"text", "missing"}]
    fewer = values and len(last.cells) < min(len(row.cells) for row in values)
    fewer = fewer and cells.kind(last.cells[0]) != "text"
    briefer = len(values) > 3 and len(last.cells[-1]) < min(len(row.cells[-1]) for row in values)
    layout.setdefault("finished", bool(fewer or briefer))
    if expected or fewer or (briefer and layout["later"]):
        doubt(f"line {last.line} is not finished, and was held back: {last.text[-40:]!r}", notes)
        return rows[:-1]
    if briefer and len(values) > _LAST_ROWS // 2:
        doubt(
            f"line {last.line} has no line end, and {last.cells[-1]!r} may have been cut short",
            notes,
        )
    return rows


def is_decoration(row: Row, kinds: dict[int, str]) -> bool:
    """Whether a row is only rules, where there should be a time or several values."""
    if row.cells[0][:1].isdigit() or not all(map(_RULE.fullmatch, row.cells)):
        return False
    return "date" in kinds.values() or (
        len(kinds) > 1 and len(row.cells) == 1 and len(row.cells[0]) > 3
    )


def is_summary(row: Row, kinds: dict[int, str]) -> bool:
    """Whether a row has a word such as "Total" where others have values, or lacks their date."""
    place = next(index for index, cell in enumerate(row.cells) if cell)
    undated = any(kind == "date" and not row.cells[i : i + 1] > [""] for i, kind in kinds.items())
    return bool(_SUMMARY.match(row.cells[place])) and (place in kinds or undated)


def has_numbered_names(row: Row, kinds: dict[int, str]) -> bool:
    """Whether a row is a header in which some names are rising whole numbers, as of cells."""
    named = [cell for index, cell in enumerate(row.cells) if index in kinds]
    numbers = [cell for cell in named if cells.kind(cell) != "text"]
    if len(numbers) in (0, len(named)) or not all(map(str.isdecimal, numbers)):
        return False
    return len(numbers) > 1 and all(int(a) < int(b) for a, b in itertools.pairwise(numbers))
