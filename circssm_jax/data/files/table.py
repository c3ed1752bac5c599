"""`Table`: named columns, from whatever source, and their cells as numbers."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.files import cells
from circssm_jax.data.quantities import compass
from circssm_jax.errors import InputError, NoRowsError

ANGLE_WORDS = re.compile(
    r"dir|drct|bearing|heading|angle|azimuth|theta|course|richt|r[ie][kt]+ning|風向|"
    r"^m?wd$|^wd\b|^dd$",
    re.IGNORECASE,
)
SAMPLE = 300


@dataclass(frozen=True)
class Table:
    """Columns that hold text, or numbers or times if the source has types.

    Attributes:
        source: gives a whole column by its number.
        rows: which of the source's rows the table holds, in order.
        lines: the number by which a message names each of the source's rows.
        place: what that number counts.
        hints: reading options that the source itself states.
        settled: by column, what is known of how it is written; under "", of the whole file.
            Reading follows what is there, and notes what it works out.
    """

    names: list[str]
    units: list[str]
    source: Callable[[int], pd.Index]
    rows: np.ndarray
    lines: np.ndarray
    place: str = "line"
    hints: Mapping[str, Any] = field(default_factory=dict)
    settled: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def typed(self, index: int) -> pd.Index:
        """A column as the source holds it."""
        return self.source(index)[self.rows]

    def column(self, index: int) -> np.ndarray:
        """A column's cells as text."""
        values = self.typed(index)
        return values.to_numpy() if values.dtype == object else as_text(values)

    def sample(self, index: int) -> list[str]:
        """A few hundred cells that are not missing, from all along a column."""
        for stride in (max(len(self) // SAMPLE, 1), 1):
            some = replace(self, rows=self.rows[::stride]).column(index)
            if found := [cell for cell in some if cells.kind(cell) != "missing"]:
                return found[:: max(len(found) // SAMPLE, 1)]
        return []

    def kind(self, index: int) -> str:
        """What most of a column's values are, or "missing" if it has none."""
        values = self.sample(index)
        found = commonest_kind(values)
        if found == "text":
            points = [cell for cell in values if compass.could_be_point(cell)]
            if len(points) > 0.9 * len(values) and len(set(points)) > 1:
                return "compass"
        return found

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

    def has(self, wanted: Any) -> bool:
        """Whether a column has this name."""
        return cells.plain_name(str(wanted)) in map(cells.plain_name, self.names)

    def about(self, index: int) -> dict[str, Any]:
        """What is `settled` about a column."""
        return self.settled.setdefault(self.names[index], {})

    def listing(self, indices: Sequence[int]) -> str:
        """Column names for a message."""
        more = f" and {len(indices) - 30} more" * (len(indices) > 30)
        return ", ".join(repr(self.names[index]) for index in indices[:30]) + more

    def where(self, row: int) -> str:
        """A row's place in the source, for a message."""
        return f"{self.place} {self.lines[self.rows[row]]}"

    def refuse(self, row: int, index: int, problem: str) -> InputError:
        """An error that points at one cell."""
        cell = self.subset([row]).column(index)[0][:60]
        return InputError(f"{self.where(row)}: {cell!r} in column {self.names[index]!r} {problem}")

    def parsed(self, index: int, parse: Callable[[str], float | None], problem: str) -> np.ndarray:
        """`parse` of each cell, with NaN for the words that mean missing. None is refused."""
        codes, distinct = pd.factorize(self.column(index))
        values = np.array([parse(cell) for cell in distinct], float)
        for odd in np.flatnonzero(~np.isfinite(values)):
            if cells.kind(distinct[odd]) != "missing":
                advice = "; if it marks a missing value, name it with the missing option"
                raise self.refuse(int((codes == odd).argmax()), index, problem + advice)
        return values[codes]

    def numbers(self, index: int) -> np.ndarray:
        """A column as floats, with NaN for the words that mean missing."""
        typed = self.typed(index)
        if typed.dtype.kind == "f" and not np.isinf(typed).any():
            return typed.to_numpy(float, copy=True)
        column = self.column(index)
        whole = "\n".join(column)
        if "," in whole and any("." in cell and cells.NUMBER.fullmatch(cell) for cell in column):
            for row, cell in enumerate(column):
                if "," in cell and cells.NUMBER.fullmatch(cell):
                    raise self.refuse(row, index, "has a comma, where other cells have a point")
        return self.parsed(index, as_number, "is not a finite number")

    def subset(self, keep: Sequence[int] | np.ndarray) -> "Table":
        """The table with only these rows."""
        return replace(self, rows=self.rows[keep])

    def blanked(self, codes: Callable[[int], Sequence[Any]]) -> "Table":
        """The table with each column's `codes` for a missing value made blank."""

        @functools.cache
        def source(index: int) -> pd.Index:
            values, words = (
                self.source(index),
                {str(code).strip().casefold() for code in codes(index)},
            )
            numbers = {as_number(word) for word in words} - {None}
            if not words or values.dtype.kind == "M":
                return values
            if values.dtype != object:
                return values.where(~values.isin(numbers))
            coded = [c for c in values.unique() if c.casefold() in words or as_number(c) in numbers]
            return values.where(~values.isin(coded), "")

        return replace(self, source=source)


def as_number(cell: str) -> float | None:
    """The number that a cell holds, if it holds one."""
    match = cells.NUMBER.fullmatch(cell)
    return float(cell.removesuffix(match[4] or "").replace(",", ".")) if match else None


def as_text(values: pd.Index) -> np.ndarray:
    """Values of any type, as a file would spell them."""
    if values.dtype.kind == "f":
        text = [repr(value).removesuffix(".0") for value in values.tolist()]
    elif isinstance(values, pd.DatetimeIndex):
        text = list(values.astype(str))  # bare dates, if all are at midnight
    else:
        text = [
            cells.tidy(v.decode(errors="replace") if isinstance(v, bytes) else str(v))
            for v in values
        ]
    return np.where(pd.isna(values), "", np.array(text, object))


def commonest_kind(values: Sequence[str]) -> str:
    """What most of some cells are, or "missing" if none has a value."""
    counts = Counter(found for found in map(cells.kind, values) if found != "missing")
    return counts.most_common(1)[0][0] if counts else "missing"


def from_frame(
    frame: pd.DataFrame, units: Sequence[str] = (), hints: Mapping[str, Any] | None = None
) -> Table:
    """A DataFrame as a table. An index that says more than the row's number becomes a column."""
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name not in frame.columns and (name is not None or values.dtype.kind not in "iu"):
            columns.append(values)
            names.append(str(name or "index"))
            if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
                hints = {"time": [len(names)], **(hints or {})}
    if not (len(frame) and names):
        raise NoRowsError("it is empty")

    @functools.cache
    def source(index: int) -> pd.Index:
        values = pd.Index(columns[index])
        if isinstance(values, pd.PeriodIndex):
            return values.to_timestamp()
        if values.dtype.kind == "m":
            return values / pd.Timedelta(hours=1)
        if values.dtype.kind in "fiu":
            return pd.Index(values.to_numpy(float, na_value=np.nan))
        return values if values.dtype.kind == "M" else pd.Index(as_text(values), dtype=object)

    stated = [*units, *[""] * len(names)]
    stated = [
        "hours" if one.dtype.kind == "m" else unit
        for one, unit in zip(columns, stated, strict=False)
    ]
    rows = np.arange(len(frame))
    return Table(names, stated, source, rows, rows + 1, "row", hints or {})
