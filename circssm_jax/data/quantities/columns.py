"""Finding a table's angles, their units, and which of them are missing and why."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from circssm_jax.circular.angles import TAU
from circssm_jax.data.files import cells
from circssm_jax.data.files.table import ANGLE_WORDS, Table
from circssm_jax.data.quantities import compass
from circssm_jax.data.quantities.directions import from_components
from circssm_jax.data.times.stamps import clock_hours, read_stamps
from circssm_jax.data.units import (
    DAY_OF_YEAR,
    DEGREES,
    HOURS,
    RADIANS,
    Units,
    is_hhmm,
    named_units,
    parse_units,
)
from circssm_jax.errors import InputError, doubt

_CODE = re.compile(r"-?(99+0?(\.9+)?|888+|777+|6999|32767|32768)")
_FILL = 1e19  # netCDF's and GRIB's fill values lie beyond this
_FASTEST = 900  # components and speeds beyond this are codes, in any unit in use
_CORNER = 40  # degrees that never pass this may be hours, sectors or tens
_CLOCK_WORDS = re.compile(r"sleep|bed|wake|onset|time|hour|clock", re.IGNORECASE)
# Headings that say how many degrees one unit is.
_MULTIPLES = {
    r"\b(10'?s|tens?|10)[ _]?(of[ _])?(deg|°|gra)|de[ck]a[- ]?(deg|gra)|(deg\w*|°) ?/ ?10\b": 10,
    r"(\b0[.,]1|tenths?|1/10)[ _]?(of[ _])?(a )?(deg|°|gra)|deci[- ]?deg": 0.1,
    r"\b16[- _]?(point|sector|方位)|16方位": 22.5,
    r"\b8[- _]?(point|sector)": 45,
}


class Angles(NamedTuple):
    """A column of angles in radians, and for each the reason it is missing, or ""."""

    values: np.ndarray
    reasons: np.ndarray
    units: Units
    name: str
    degrees: np.ndarray | None = None  # as written, where 0 and 360 may differ
    speed: np.ndarray | None = None  # if the same cells give it

    def without(self, rows: np.ndarray, reason: str) -> "Angles":
        """Mark more values as missing; one that already is keeps its reason."""
        reasons = self.reasons.copy()
        reasons[rows & ~reasons.astype(bool)] = reason
        return self._replace(values=np.where(rows, np.nan, self.values), reasons=reasons)


def _angles(values: np.ndarray, units: Units, name: str, **more: Any) -> Angles:
    return Angles(values, np.full(len(values), "", object), units, name, **more)


def detect_column(table: Table, taken: set[int]) -> int:
    """The one column that can be the angles, by its content or else by its name."""
    free = [index for index in range(len(table.names)) if index not in taken]
    kinds = {index: table.kind(index) for index in free}
    usable = [i for i in free if kinds[i] in ("number", "compass", "clock", "packed")]
    unnamed = 0 in usable[:-1] and table.names[0] in ("1", "row") and table.names[1] != "2"
    if unnamed and kinds[0] == "number" and (np.diff(table.numbers(0)) == 1).all():
        usable.remove(0)  # the rows' labels, as R and pandas write them

    def english(index: int) -> bool:
        return kinds[index] == "compass" and compass.point(table.sample(index)[-1]) is not None

    named = [
        index
        for index in usable
        if ANGLE_WORDS.search(cells.plain_name(table.names[index]))
        or english(index)
        or _stated_units(table, index) in (DEGREES, RADIANS)
    ]
    speaking = [index for index in usable if kinds[index] in ("compass", "packed")]
    for candidates in (named, named or speaking, usable):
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


def is_code(values: np.ndarray) -> np.ndarray:
    """Which values are among the usual codes for a missing one."""
    suspects = np.unique(values[(np.abs(values) >= 99) & (np.abs(values * 100 % 1 - 0.5) > 0.4)])
    return np.isin(values, [value for value in suspects if _CODE.fullmatch(f"{value:g}")])


def _note_degrees(name: str, largest: float, notes: list[str]) -> None:
    """One note serves all the columns."""
    start = "units taken as degrees, since values reach"
    if (place := next((i for i, note in enumerate(notes) if note.startswith(start)), None)) is None:
        notes.append(f"{start} {largest:g} in {name!r}")
    elif notes[place].count("', ") < 3:
        notes[place] += f", {largest:g} in {name!r}"
    elif not notes[place].endswith("so on"):
        notes[place] += ", and so on"


def _infer_units(table: Table, index: int, values: np.ndarray, notes: list[str]) -> Units:
    name, telling = table.names[index], np.abs(values[DEGREES.in_range(values) & ~is_code(values)])
    largest, stated = telling.max(initial=0), _stated_units(table, index)
    if not len(telling) and is_code(values[np.isfinite(values)]).all() and not (values == 99).any():
        raise InputError(f"every value in column {name!r} is missing: it holds only codes")
    hidden = telling[telling != 88]
    if len(np.unique(hidden)) > 4 and hidden.max() <= 36 < largest and not (hidden % 1).any():
        doubt(
            f"{table.where(int((values == 88).argmax()))}: but for codes such as 88 and 99, column "
            f"{name!r} stays within 36. It was read as degrees: for tens, set the units option "
            "to 36",
            notes,
        )
    small = f"column {name!r} goes no higher than {largest:g}"
    if stated is None and any(re.search("[°º˚]|deg", cell) for cell in table.sample(index)):
        stated = DEGREES
    if stated:
        corner = {HOURS: TAU + 0.005, DEGREES: _CORNER * (len(telling) >= 24)}.get(stated, 0)
        if 0 < largest <= corner:
            doubt(f"{small}, but was read as {stated.name}: check the units option", notes)
        return stated
    directional = ANGLE_WORDS.search(name)
    if HOURS.period < largest <= _CORNER and _CLOCK_WORDS.search(name) and not directional:
        notes.append(f"units taken as hours that run past midnight, up to {largest:g}")
        return HOURS
    if largest > HOURS.period or (largest > TAU + 0.005 and directional):
        if largest <= _CORNER:
            doubt(
                f"{small}, but was read as degrees. If not, set the units option: 16 for sector "
                "numbers, 36 for tens of degrees, or hours",
                notes,
            )
        else:
            _note_degrees(name, largest, notes)
        return DEGREES
    others = "radians" if largest <= TAU + 0.005 else "hours"
    raise InputError(
        f"{small}, so it could be degrees or {others}: say which with the units option"
    )


def coded(values: np.ndarray, units: Units) -> np.ndarray:
    """Which values are codes rather than angles. -99 can be a signed angle among others."""
    codes, outside = is_code(values), ~units.in_range(values)
    unsigned = (values[~outside] > units.period / 2 + 0.005).any() or codes[values < 0].all()
    return codes & (outside | ((values < 0) & unsigned))


def doubt_minus_one(values: np.ndarray, name: str, notes: list[str]) -> None:
    """A file's only negative angle is more likely a code."""
    if (values == -1).any() and (values[values < 0] == -1).all():
        message = f"-1 is the only negative value in {name!r}, and was read as an angle"
        doubt(f"{message}: if it is a code, name it with the missing option", notes)


def _out_of_range(
    table: Table, index: int, values: np.ndarray, units: Units, notes: list[str]
) -> np.ndarray:
    outside, codes = np.isfinite(values) & ~units.in_range(values), coded(values, units)
    # Negative values are signed angles only in a column that stays within half a turn.
    about = table.about(index)
    about["unsigned"] = bool(
        about.get("unsigned") or (values[~outside] > units.period / 2 + 0.005).any()
    )
    if about["unsigned"]:
        outside |= values < -1e-9 * units.period
    if (strange := outside & ~codes).any():
        error = table.refuse(int(strange.argmax()), index, f"is out of range for {units.name}")
        if len(np.unique(values[strange])) > 1 and strange.sum() > 0.05 * len(values):
            raise InputError(
                f"{error}, like {strange.sum() - 1} more: check the units option, or set the "
                "wrap option if angles run past a whole turn"
            )
        doubt(
            f"{error}; {strange.sum()} such values are read as missing, unless you set the wrap "
            "option",
            notes,
        )
    doubt_minus_one(values[~(outside | codes)], table.names[index], notes)
    return outside | codes


def far_codes(values: np.ndarray, units: Units) -> np.ndarray:
    """Among angles that may pass a whole turn, the usual codes that lie apart from the rest."""
    codes = is_code(values)
    low, high = np.nanmin(values[~codes], initial=0), np.nanmax(values[~codes], initial=0)
    return codes & ((values < low - units.period / 8) | (values > high + units.period / 8))


def _scale(table: Table, index: int, values: np.ndarray, notes: list[str]) -> float:
    """The degrees in one unit, if the heading says that the values are tens, tenths or sectors."""
    heading, real = f"{table.names[index]} {table.units[index]}", values[~is_code(values)]
    for pattern, size in _MULTIPLES.items():
        # Some headings give the precision instead, as in "degrees, to the nearest 10".
        largest = np.fmax.reduce(real, initial=0)
        if not (re.search(pattern, heading, re.IGNORECASE) and len(real)):
            continue
        if (np.abs(real) > 360 / size + 1).mean() < 0.05 if size > 1 else 360 < largest <= 3600:
            notes.append(f"its heading makes each unit {size:g} degrees")
            return size
    return 1.0


def from_hhmm(values: np.ndarray) -> np.ndarray:
    """Hours from clock times written as 2330. Codes stay as they are."""
    hours, minutes = np.divmod(values, 100)
    if (wrong := ((minutes >= 60) | (values < 0)) & ~is_code(values)).any():
        raise InputError(
            f"{values[wrong][0]:g} at position {wrong.argmax()} is no time written as HHMM"
        )
    return np.where(is_code(values), 999, hours + minutes / 60)


def _numbers(
    table: Table, index: int, units: Any, notes: list[str], wrap: bool
) -> tuple[np.ndarray, Units]:
    """A column of numbers, and the units that they are in."""
    values, about = table.numbers(index), table.about(index)
    given = None if units is None else parse_units(units)
    if is_hhmm(units):
        return from_hhmm(values), HOURS
    if given in (None, DEGREES):
        size = about["scale"] if "scale" in about else _scale(table, index, values, notes)
        if np.isfinite(values).any():
            about["scale"] = size
        if size != 1:
            codes = is_code(values) & ((values < 0) | (values * size > 360))
            return np.where(codes, 999, values * size), DEGREES
    if given or "units" in about:
        return values, given or Units(**about["units"])
    beyond = wrap and np.nanmax(np.abs(values), initial=0) > DEGREES.period / 2
    return values, _stated_units(table, index) or DEGREES if beyond else _infer_units(
        table, index, values, notes
    )


def _packed(table: Table, index: int) -> Angles:
    def field(number: int) -> np.ndarray:
        def parse(cell: str) -> float | None:
            match = cells.PACKED_WIND.fullmatch(cell)
            return match and (float(match[number]) if number in (1, 4) else ord(match[number]))

        return table.parsed(index, parse, "is not a packed wind")

    degrees, quality, kind, speed = map(field, (1, 2, 3, 4))
    speed = np.where(speed == 9999, np.nan, speed / 10)
    angles = _angles(DEGREES.to_radians(degrees), DEGREES, table.names[index], speed=speed)
    angles = angles.without((kind == ord("C")) | (speed == 0), "calm")
    angles = angles.without((kind == ord("V")) & (degrees > 360), "variable")
    angles = angles.without(np.isin(quality, [ord("3"), ord("7")]), "flagged as erroneous")
    return angles.without(~(degrees <= 360), "blank or marked missing")


def _from_dates(table: Table, index: int, units: Units, day_first: bool | None) -> np.ndarray:
    """The time of day, or of year, of each date-time."""
    known = np.flatnonzero([cells.kind(cell) != "missing" for cell in table.column(index)])
    # The order of day and month does not matter to a time of day, so either that fits will do.
    for order in (day_first,) if units == DAY_OF_YEAR else (True, False):
        try:
            local = read_stamps(table.subset(known), [index], order, []).local
            break
        except InputError:
            if not order or units == DAY_OF_YEAR:
                raise
    values, whole = np.full(len(table), np.nan), "Y" if units == DAY_OF_YEAR else "D"
    hours = (local - local.astype(f"M8[{whole}]")) / np.timedelta64(1, "h")
    if units != DAY_OF_YEAR and not hours.any():
        raise InputError(f"{table.names[index]!r} has no times of day: try units='day_of_year'")
    values[known] = np.minimum(1 + hours / 24, 366.25) if units == DAY_OF_YEAR else hours
    return values


def read_angles(
    table: Table,
    index: int,
    units: Any,
    notes: list[str],
    language: str | None = None,
    day_first: bool | None = None,
    wrap: bool = False,
) -> Angles:
    """A column of numbers, compass points, clock times, date-times or packed winds."""
    kind, name = table.kind(index), table.names[index]
    given = None if units is None else parse_units(units)
    about = table.about(index)
    if kind == "missing" and given is None and "units" not in about:
        raise InputError(f"every value in column {name!r} is missing")
    if kind == "packed" and given in (None, DEGREES):
        return _packed(table, index)
    if kind == "compass" or (
        kind == "text" and any(map(compass.could_be_point, table.sample(index)))
    ):
        written_points = (
            cell for cell in pd.unique(table.column(index)) if cells.kind(cell) != "missing"
        )
        points, about["languages"] = compass.read_points(
            written_points, name, language, about.get("languages")
        )
        values, scale = table.parsed(index, points.get, "is not a compass point") * 22.5, DEGREES
    elif kind == "clock":
        values, scale = clock_hours(table, index), HOURS
    elif kind == "date":
        scale = DAY_OF_YEAR if given == DAY_OF_YEAR else HOURS
        values = _from_dates(table, index, scale, day_first)
    else:
        values, scale = _numbers(table, index, units, notes, wrap)
    if given not in (None, scale):
        raise InputError(f"column {name!r} holds {kind} values, which are not in {units}")
    about["units"] = vars(scale)
    written = values if scale == DEGREES and kind == "number" else None
    angles = _angles(scale.to_radians(values), scale, name, degrees=written)
    words = np.full(len(values), "", object)
    words[np.isnan(values)] = table.subset(np.flatnonzero(np.isnan(values))).column(index)
    for reason, spellings in (("variable", cells.VARIABLE), ("calm", cells.CALM)):
        found = [word for word in pd.unique(words) if word.lower() in spellings]
        angles = angles.without(pd.Index(words).isin(found), reason)
    angles = angles.without(np.isnan(values), "blank or marked missing")
    outside = (
        far_codes(values, scale) if wrap else _out_of_range(table, index, values, scale, notes)
    )
    codes = np.unique(values[outside])
    return angles.without(outside, f"out of range: {' '.join(f'{code:g}' for code in codes[:4])}")


def without_codes(values: np.ndarray, seen: Sequence[float] = ()) -> np.ndarray:
    """Readings on a line, with NaN for a usual code far beyond all others, or `seen` before."""
    codes = is_code(values) | (np.abs(values) > _FILL)
    real = np.append(values[~codes], seen)
    reach, impossible = np.fmax.reduce(np.abs(real), initial=0), (values < 0) & ~(real < 0).any()
    return np.where(codes & ((np.abs(values) > 1.5 * reach) | impossible), np.nan, values)


def read_numbers(table: Table, index: int) -> np.ndarray:
    """A column `without_codes`."""
    about = table.about(index)
    values = without_codes(table.numbers(index), about.get("range", ()))
    if np.isfinite(values).any():
        about.setdefault("range", [float(np.nanmin(values)), float(np.nanmax(values))])
    return values


def mark_calm(table: Table, angles: Angles, speed: np.ndarray | None, notes: list[str]) -> Angles:
    """Calm has no direction. Many stations write it as 0, and north as 360."""
    zeros = norths = np.zeros(len(angles.values), bool)
    if angles.degrees is not None:
        zeros, norths = angles.degrees == 0, angles.degrees == 360
    if speed is not None:
        calm, about = speed == 0, table.settled.setdefault(angles.name, {})
        shown = bool(norths.any() and (zeros & calm).sum() > zeros.sum() / 4)
        if zeros.any() and about.get("zero_is_calm") is None:
            about["zero_is_calm"] = shown
        if about.get("zero_is_calm") is True or (shown and about["zero_is_calm"] == "unknown"):
            calm |= zeros
        elif about.get("zero_is_calm") == "unknown" and (zeros & ~calm).any():
            doubt(
                f"{table.where(int((zeros & ~calm).argmax()))}: 0 was read as north, as the "
                "tracker "
                "does not record whether it meant calm. If it does, give 0 as the missing option",
                notes,
            )
        return angles.without(calm, "calm")
    if norths.any() and zeros.sum() >= max(3, 0.01 * len(zeros)):
        doubt(
            f"column {angles.name!r} has {zeros.sum()} zeros beside {norths.sum()} values of 360. "
            "The zeros are read as north, but may mean calm: give the speed option",
            notes,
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
    codes = (np.abs([east, north]) > _FASTEST).any(axis=0) | (is_code(east) & (east == north))
    angles = angles._replace(speed=np.where(codes, np.nan, np.hypot(east, north)))
    return angles.without(codes, "out of range").without(np.isnan(angles.values), "calm")
