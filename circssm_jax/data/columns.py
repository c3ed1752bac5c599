"""Finding a table's angles, their units, and which of them are missing and why."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.circular.angles import TAU
from circssm_jax.data import cells
from circssm_jax.data.directions import bearings, from_components
from circssm_jax.data.stamps import clock_hours
from circssm_jax.data.table import ANGLE_WORDS, Table
from circssm_jax.data.units import DEGREES, HOURS, RADIANS, Units, named_units, parse_units
from circssm_jax.errors import DataWarning, InputError

_CODE = re.compile(r"-?(99+0?(\.9+)?|888+|777+|6999|32767|32768)")
_FASTEST = 900  # components and speeds beyond this are codes, in any unit in use


class Angles(NamedTuple):
    """A column of angles in radians, and for each the reason it is missing, or ""."""

    values: np.ndarray
    reasons: np.ndarray
    units: Units
    name: str

    def without(self, rows: np.ndarray, reason: str) -> "Angles":
        """Mark more values as missing; one that already is keeps its reason."""
        reasons = np.where(rows & (self.reasons == ""), reason, self.reasons)
        return self._replace(values=np.where(rows, np.nan, self.values), reasons=reasons)


def _angles(values: np.ndarray, units: Units, name: str) -> Angles:
    return Angles(values, np.full(len(values), ""), units, name)


def detect_column(table: Table, taken: set[int]) -> int:
    """The one column that can be the angles, by its content or else by its name."""
    free = [index for index in range(len(table.names)) if index not in taken]
    usable = [index for index in free if table.kind(index) in ("number", "compass", "clock")]
    named = [
        index
        for index in usable
        if ANGLE_WORDS.search(cells.plain_name(table.names[index]))
        or table.kind(index) == "compass"
        or _stated_units(table, index) in (DEGREES, RADIANS)
    ]
    for candidates in (named, usable):
        if len(candidates) == 1:
            return candidates[0]
    if not usable:
        raise InputError(f"no column holds angles: there are only {table.listing(free)}")
    raise InputError(
        f"the angles could be in {table.listing(named or usable)}: name one with the column "
        "option, or use the u and v, or latitude and longitude, options"
    )


def _stated_units(table: Table, index: int) -> Units | None:
    """Units written in the header or the row of units."""
    heading = f"{table.names[index]} {table.units[index]}"
    if re.search(r"(°|deg(rees?)?)[ _]?[CF]\b", heading):
        return None
    words = re.findall(r"day.of.year|[^\W\d_]+|°", heading, re.IGNORECASE)
    return next((units for word in reversed(words) if (units := named_units(word))), None)


def _is_code(values: np.ndarray) -> np.ndarray:
    distinct, where = np.unique(values, return_inverse=True)
    return np.array([bool(_CODE.fullmatch(f"{value:g}")) for value in distinct])[where]


def _infer_units(table: Table, index: int, values: np.ndarray, notes: list[str]) -> Units:
    if stated := _stated_units(table, index):
        return stated
    if any(re.search("[°º˚]|deg", cell) for cell in table.column(index)):
        return DEGREES
    telling = np.abs(values[DEGREES.in_range(values) & ~_is_code(values)])
    largest = telling.max(initial=0)
    if largest > HOURS.period or (largest > TAU + 0.005 and ANGLE_WORDS.search(table.names[index])):
        notes.append(f"units taken as degrees, since values reach {largest:g}")
        return DEGREES
    others = "radians" if largest <= TAU + 0.005 else "hours"
    raise InputError(
        f"column {table.names[index]!r} goes no higher than {largest:g}, so it could be degrees "
        f"or {others}: say which with the units option"
    )


def _out_of_range(table: Table, index: int, values: np.ndarray, units: Units) -> np.ndarray:
    outside = np.isfinite(values) & ~units.in_range(values)
    # Negative values are signed angles only in a column that stays within half a turn.
    negative, coded = values < 0, _is_code(values)
    if (values[~outside] > units.period / 2 + 0.005).any() or coded[negative].all():
        outside |= values < -1e-9 * units.period
    strange = outside & ~coded
    if strange.any():
        row = int(strange.argmax())
        error = table.refuse(row, index, f"is out of range for {units.name}")
        if len(np.unique(values[strange])) > 1 and strange.sum() > 0.05 * len(values):
            raise InputError(f"{error}, like {strange.sum() - 1} more: check the units option")
        warnings.warn(f"{error}; {strange.sum()} such values are read as missing", DataWarning, 5)
    return outside


def read_angles(table: Table, index: int, units: Any, notes: list[str]) -> Angles:
    """A column of numbers, compass points or clock times."""
    column, kind, name = table.column(index), table.kind(index), table.names[index]
    given = None if units is None else parse_units(units)
    if kind == "compass":
        points = [cells.compass_index(cell) for cell in column]
        for row, point in enumerate(points):
            if point is None and cells.kind(column[row]) != "missing":
                raise table.refuse(row, index, "is not a compass point")
        values, scale = np.array(points, float) * 22.5, DEGREES
    elif kind == "clock":
        values, scale = clock_hours(table, index), HOURS
    else:
        values = table.numbers(index)
        if np.isnan(values).all():
            raise InputError(f"every value in column {name!r} is missing")
        scale = given or _infer_units(table, index, values, notes)
    if given not in (None, scale):
        raise InputError(f"column {name!r} holds {kind} values, which are not in {units}")
    words = np.array([cell.lower() for cell in column], dtype=object)
    angles = _angles(scale.to_radians(values), scale, name)
    angles = angles.without(np.isin(words, list(cells.VARIABLE)), "variable")
    angles = angles.without(np.isin(words, list(cells.CALM)), "calm")
    angles = angles.without(np.isnan(values), "blank or marked missing")
    outside = _out_of_range(table, index, values, scale)
    codes = np.unique(values[outside])
    return angles.without(outside, f"out of range: {' '.join(f'{code:g}' for code in codes[:4])}")


def mark_calm(angles: Angles, table: Table, index: int, speed: int | None) -> Angles:
    """Calm has no direction. Many stations write it as 0, and north as 360."""
    zeros = norths = np.zeros(len(angles.values), bool)
    if angles.units == DEGREES and table.kind(index) == "number":
        written = table.numbers(index)
        zeros, norths = written == 0, written == 360
    if speed is not None:
        calm = table.numbers(speed) == 0
        if norths.any() and (zeros & calm).sum() > zeros.sum() / 4:
            calm |= zeros
        return angles.without(calm, "calm")
    if norths.any() and zeros.sum() >= max(3, 0.01 * len(zeros)):
        warnings.warn(
            f"column {angles.name!r} has {zeros.sum()} zeros beside {norths.sum()} values of 360. "
            "The zeros are read as north, but may mean calm: give the speed option",
            DataWarning,
            5,
        )
    return angles


def read_components(table: Table, u: int, v: int, convention: str | None) -> Angles:
    """Directions from eastward and northward components."""
    if convention is None:
        raise InputError(
            "with u and v, set the convention option: 'from' (for wind) or 'to' (for currents)"
        )
    east, north = table.numbers(u), table.numbers(v)
    name = f"direction {convention} ({table.names[u]}, {table.names[v]})"
    angles = _angles(from_components(east, north, convention), DEGREES, name)
    angles = angles.without(np.isnan(east + north), "blank or marked missing")
    # A lone 99 can be a real component, but not both at once.
    coded = (np.abs([east, north]) > _FASTEST).any(axis=0) | (_is_code(east) & (east == north))
    return angles.without(coded, "out of range").without(np.isnan(angles.values), "calm")


def read_track(table: Table, latitude: int, longitude: int) -> Angles:
    """The bearing of each step between consecutive rows: one fewer than the rows."""
    place = []
    for index, limit in ((latitude, 90), (longitude, 360)):
        values = table.numbers(index)
        outside = np.abs(values) > limit
        if (strange := outside & ~_is_code(values)).any():
            raise table.refuse(int(strange.argmax()), index, f"is beyond ±{limit} degrees")
        place.append(np.where(outside, np.nan, values))
    angles = _angles(bearings(*place), DEGREES, "bearing")
    angles = angles.without(np.isnan(np.diff(place[0] + place[1])), "no position")
    return angles.without(np.isnan(angles.values), "no movement")
