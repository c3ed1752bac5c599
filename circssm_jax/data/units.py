"""The units in which people write angles, and conversion to and from radians."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.errors import InputError, positive_number

COMPASS_POINTS = (
    *("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE"),
    *("S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"),
)


@dataclass(frozen=True)
class Units:
    """A full turn is `period` of these units, and the angle 0 is written `origin`."""

    name: str
    period: float
    origin: float = 0.0

    def to_radians(self, values: Any) -> Any:
        """Positions in these units, as radians in [0, 2π)."""
        turned = wrap(np.asarray(values, dtype=float) - self.origin, self.period)
        return wrap(turned * (TAU / self.period))

    def from_radians(self, angles: Any) -> Any:
        """Angles in radians, as positions in these units."""
        return wrap(self.length(angles), self.period) + self.origin

    def length(self, radians: Any) -> Any:
        """An arc, a spread or a rate in these units: scaled, but not wrapped."""
        return np.asarray(radians, dtype=float) * (self.period / TAU)

    def label(self, name: str) -> str:
        """A name with these units in brackets, unless it has them already."""
        return name if re.search(r"[(\[]\D+[)\]]$", name) else f"{name} ({self.name})"

    def in_range(self, values: np.ndarray) -> np.ndarray:
        """Which values can be positions. Codes such as 999 and -9999 cannot."""
        slack = 0.005 if self == RADIANS else 1e-9 * self.period  # 2π is often written 6.2832
        lowest = self.origin or -self.period / 2
        highest = self.origin + self.period * (2 if self == HOURS else 1)  # 25.5 is 01:30
        return (values >= lowest - slack) & (values <= highest + slack)


RADIANS = Units("radians", TAU)
DEGREES = Units("degrees", 360.0)
HOURS = Units("hours", 24.0)
DAY_OF_YEAR = Units("day of year", 365.25, origin=1.0)

_SPELLINGS = {
    RADIANS: ("radians", "radian", "rad"),
    DEGREES: ("degrees", "degree", "deg", "degt", "°", "compass"),
    HOURS: ("hours", "hour", "clock", "hhmm"),
    Units("tens of degrees", 36.0): ("tens_of_degrees",),
    DAY_OF_YEAR: ("day_of_year", "dayofyear", "doy"),
}


def named_units(word: str) -> Units | None:
    """The units that a word spells, if any."""
    spelling = word.strip().lower().replace("-", "_").replace(" ", "_")
    return next((units for units, words in _SPELLINGS.items() if spelling in words), None)


def is_hhmm(units: Any) -> bool:
    """Whether these are hours that are written as 2330."""
    return isinstance(units, str) and units.strip().lower() == "hhmm"


def parse_units(units: Units | str | float) -> Units:
    """Units from a name, or from the number that makes a full turn."""
    if isinstance(units, Units):
        return units
    if isinstance(units, str):
        if known := named_units(units):
            return known
        try:
            units = float(units)
        except ValueError:
            raise InputError(
                f"unknown units {units!r}: use degrees, radians, compass, hours, hhmm, "
                "day_of_year, "
                "or the number that makes a full turn"
            ) from None
    period = positive_number("the period given as units", units)
    return DEGREES if period == DEGREES.period else Units(f"period {period:g}", period)
