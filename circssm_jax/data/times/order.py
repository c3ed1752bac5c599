"""Putting a table's rows in time order, and accounting for those that repeat."""

import re

import numpy as np
import pandas as pd

from circssm_jax.data.files import cells
from circssm_jax.data.files.layout import left_out
from circssm_jax.data.files.table import Table
from circssm_jax.errors import doubt

_FAR, _LEAST_DAYS = 20, 300  # times the span of the middle half of the rows; and at least
_EPOCHS = np.array(["1900", "1904", "1969", "1970", "1980", "2000"], "M8[Y]")
_LABEL_WORDS = re.compile(
    r"\b(id|name|animal|individual|bird|tag|track|trip|mmsi|ptt|identifier)\b"
)


def believable(table: Table, times: np.ndarray, notes: list[str]) -> np.ndarray:
    """The rows, without a few whose dates lie far from the rest and break their order.

    A clock that has been reset to its epoch is not believed at the start of a file either.
    """
    rows = np.arange(len(times))
    if times.dtype.kind != "M" or len(times) < 3:
        return rows
    (low, high), days = (
        np.sort(times)[[len(times) // 4, -1 - len(times) // 4]],
        np.timedelta64(1, "D"),
    )
    reach = max(_FAR * ((high - low) / days), _LEAST_DAYS)
    early, late = (
        ((times.astype("M8[s]") - low) / days < -reach),
        ((times.astype("M8[s]") - high) / days > reach),
    )
    sound, way = (
        np.flatnonzero(~(early | late)),
        1 if times[len(times) // 4] <= times[-1 - len(times) // 4] else -1,
    )
    before, after = (rows < sound[0], rows > sound[-1])[::way]
    wrong = (early & (~before | np.isin(times.astype("M8[Y]"), _EPOCHS))) | (late & ~after)
    if wrong.any():
        first = int(wrong.argmax())
        when = pd.Timestamp(times[first])
        doubt(
            f"{table.where(first)} is dated {when}, far from the rest, as if the clock was "
            f"wrong: {wrong.sum()} such rows were left out",
            notes,
        )
    return rows[~wrong]


def oldest_first(times: np.ndarray, notes: list[str]) -> np.ndarray:
    """The order in which to take the rows."""
    rows = np.arange(len(times))
    if (times[1:] >= times[:-1]).all():
        return rows
    if (times[1:] <= times[:-1]).all():
        notes.append("the newest row came first")
        return rows[::-1]
    notes.append("rows were out of time order, and were sorted")
    return np.argsort(times, kind="stable")


def first_of_repeats(
    table: Table, times: np.ndarray, readings: list[np.ndarray], notes: list[str]
) -> np.ndarray:
    """Which rows to keep: all but those that repeat both a time and its readings.

    Where many rows share a time yet differ, the times are too coarse to tell a repeat.
    """
    shared = np.append(False, times[1:] == times[:-1])
    if not shared.any():
        return ~shared
    repeats = pd.DataFrame(dict(enumerate([times, *readings]))).duplicated().to_numpy()
    differing = int((shared & ~repeats).sum())
    if differing > max(0.05 * len(times), 1):
        doubt(
            f"{shared.sum()} of {len(times)} rows share their time with another, and were kept. If "
            "more columns hold the time, list them in the time option; if the rows are several "
            "series, use the group option",
            notes,
        )
        return np.ones(len(times), bool)
    left_out(int(repeats.sum()), "rows repeating an earlier time and angle were dropped", notes)
    if differing:
        row = int((shared & ~repeats).argmax())
        doubt(
            f"{table.where(row - 1)} and {table.where(row)} have the same time but disagree; "
            f"{differing} such rows were kept. If one corrects the other, remove the wrong one",
            notes,
        )
    return ~repeats


def doubt_several_tracks(
    table: Table, times: np.ndarray | None, used: set[int], notes: list[str]
) -> None:
    """Warn if a column seems to label several tracks, as bearings would run between them."""
    repeats = 0 if times is None else len(times) - len(np.unique(times))
    for index in sorted(set(range(len(table.names))) - used):
        labels = table.column(index)
        if not 1 < len(set(labels)) <= len(table) / 2:
            continue
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[.-]", " ", table.names[index])
        parts_them = (
            repeats > 0.2 * len(table)
            and not pd.MultiIndex.from_arrays([times, labels]).has_duplicates
        )
        if parts_them or _LABEL_WORDS.search(cells.plain_name(spaced)):
            doubt(
                f"column {table.names[index]!r} seems to label {len(set(labels))} tracks, and "
                "bearings run between them: name it with the group option (read_groups in Python)",
                notes,
            )
            return
