"""Bearings from a track's positions."""

import re

import numpy as np

from circssm_jax.data.files import cells
from circssm_jax.data.files.layout import left_out
from circssm_jax.data.files.table import Table
from circssm_jax.data.quantities.columns import Angles, is_code, without_codes
from circssm_jax.data.quantities.directions import bearings, from_components
from circssm_jax.data.units import DEGREES

_FAR = 10  # times the shortest step
_NO_FIX = 91  # the latitude that AIS and many receivers write
_MARKS = {r"visible": ("false", "0"), r".*marked[- .]outlier": ("true", "1")}  # Movebank's


def _false_fixes(table: Table, north: np.ndarray, east: np.ndarray, notes: list[str]) -> np.ndarray:
    """Those that the file hides as outliers, and a receiver's 0, 0 far from the rest."""
    null = (north == 0) & (east == 0)
    away, steps = (
        np.hypot(north, east)[~null],
        np.hypot(np.diff(north[~null]), np.diff(east[~null])),
    )
    false = null & (
        np.fmin.reduce(away, initial=np.inf) > max(_FAR * np.fmin.reduce(steps, initial=1), 0.5)
    )
    left_out(int(false.sum()), "positions at 0, 0 cannot be fixes, and are missing", notes)
    for index, name in enumerate(table.names):
        for pattern, words in _MARKS.items():
            if re.fullmatch(pattern, cells.plain_name(name)):
                hidden = np.isin([cell.lower() for cell in table.column(index)], words) & ~false
                left_out(
                    int(hidden.sum()),
                    f"positions are marked as outliers in {name!r}, and are missing",
                    notes,
                )
                false |= hidden
    return false


def read_track(
    table: Table, northward: int, eastward: int, plane: bool, notes: list[str]
) -> Angles:
    """The bearing of the step that ends at each row, from positions on the globe or a `plane`."""
    place = []
    for index, limit in ((northward, 90), (eastward, 360)):
        values = table.numbers(index)
        outside = np.isnan(without_codes(values)) if plane else np.abs(values) > limit
        if not plane and (strange := outside & ~is_code(values) & (values != _NO_FIX)).any():
            advice = "for plane coordinates use the easting and northing options"
            raise table.refuse(
                int(strange.argmax()), index, f"is beyond ±{limit} degrees: {advice}"
            )
        place.append(np.where(outside, np.nan, values))
    false = False if plane else _false_fixes(table, place[0], place[1], notes)
    north, east = np.where(false, np.nan, place)
    steps = from_components(np.diff(east), np.diff(north), "to") if plane else bearings(north, east)
    angles = Angles(np.append(np.nan, steps), np.full(len(table), "", object), DEGREES, "bearing")
    angles = angles.without(np.isnan(np.diff(north + east, prepend=0)), "no position")
    return angles.without(np.isnan(angles.values), "no movement")
