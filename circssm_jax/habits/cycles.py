"""The cycles that a station's habits follow: the day, the year, and any others in its readings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from circssm_jax.circular.angles import TAU
from circssm_jax.data.times.zones import on_the_clock
from circssm_jax.model.timeline import Timeline
from circssm_jax.tuned import YEARS_FOR_SEASONS

DAY = np.timedelta64(1, "D")
YEAR = np.timedelta64(31_556_952, "s")

_MOST_FOUND = 2
_FINER = 8  # frequencies tried between two that the series can resolve


class Cycles(NamedTuple):
    """Whether the day and the year count, and other periods in steps."""

    daily: bool
    yearly: bool
    periods: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        """The cycles shorter than a year."""
        return ["day"] * self.daily + [f"period {n + 1}" for n in range(len(self.periods))]

    def phases(self, times: np.ndarray, clock: np.ndarray) -> dict[str, np.ndarray]:
        """Unit complex numbers that go round with the cycles, under the names that features use."""

        def of_date(length: np.timedelta64) -> np.ndarray:
            return np.exp(1j * TAU * ((clock - np.datetime64(0, "s")) % length / length))

        short = [of_date(DAY)] if self.daily else []
        short += [np.exp(1j * TAU * (times / period % 1)) for period in self.periods]
        phases = {
            f"{name} {way}": phase**power
            for name, phase in zip(self.names, short, strict=True)
            for way, power in (("onward", 1), ("backward", -1), ("twice", 2))
        }
        return phases | ({"year": of_date(YEAR)} if self.yearly else {})

    def waves(self, phases: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """(step, term): the functions of time on which the usual direction depends."""
        short = [phases[f"{name} onward"] for name in self.names]
        own = [phase**k for phase in short for k in (1, 2, 3)]
        if self.yearly:
            year = phases["year"]
            own += [0.5 * year, *(0.5 * y * one for one in short[:1] for y in (year, year.conj()))]
        parts = (part(wave) for wave in own for part in (np.real, np.imag))
        return np.column_stack([np.ones(count), *parts])

    def describe(self) -> str:
        """The cycles in words."""
        names = ["the day"] * self.daily + ["the year"] * self.yearly
        return ", ".join(names + [f"{period:.5g} steps" for period in self.periods]) or "none"


def phases_of(cycles: Cycles, timeline: Timeline, timezone: str | None) -> dict[str, np.ndarray]:
    """`Cycles.phases` at every step of a timeline."""
    return cycles.phases(timeline.times, on_the_clock(timeline.stamps, timezone))


def _search(angles: np.ndarray, taken: list[float]) -> tuple[float, ...]:
    """Periods at which the readings have far more power than at those nearby."""
    count, known = len(angles), np.isfinite(angles)
    if known.sum() < 48:
        return ()
    frequencies, steps = np.arange(_FINER * count // 2) / (_FINER * count), np.flatnonzero(known)
    vectors = np.zeros(count, complex)
    found: list[float] = []
    while len(found) < _MOST_FOUND:
        # Known cycles are taken out first, or their leakage would pass for new ones.
        rates = [0, *(k / period for period in (*taken, *found) for k in range(-5, 6) if k)]
        design, own = np.exp(1j * TAU * np.outer(steps, rates)), np.exp(1j * angles[known])
        vectors[known] = own - design @ np.linalg.lstsq(design, own, rcond=1e-6)[0]
        # Changes have a flatter spectrum than levels, so less leaks from the slowest weather.
        power = np.abs(np.fft.fft(vectors[1:] - 0.9 * vectors[:-1], _FINER * count)) ** 2
        power = (power + np.roll(power[::-1], 1))[: len(frequencies)]
        nearby = ndimage.median_filter(power[::_FINER], min(61, count // 4), mode="mirror")
        excess = power / (np.repeat(nearby, _FINER)[: len(power)] + 1e-12)
        excess[(frequencies < max(12 / count, 1 / 1000)) | (frequencies > 0.4)] = 0
        for period in (*taken, *found):  # the side bands that seasons give them
            excess[np.abs((frequencies * period + 0.5) % 1 - 0.5) < 0.015] = 0
        standing = excess > 1.5 * np.log(count) + 5
        if not standing.any():
            break
        found.append(float(1 / frequencies[np.where(standing, power, 0).argmax()]))
    return tuple(found)


def choose(timeline: Timeline, angles: np.ndarray, periods: tuple[float, ...] | None) -> Cycles:
    """The cycles that the stamps can show, and `periods`; if None, those found in the angles."""
    daily = yearly = False
    if timeline.stamps.dtype.kind == "M":
        span = timeline.stamps[-1] - timeline.stamps[0]
        daily = bool(timeline.step <= np.timedelta64(8, "h") and span >= 3 * DAY)
        yearly = bool(timeline.step <= 31 * DAY and span >= 0.9 * YEAR)
    taken = [float(DAY / timeline.step)] if daily else []
    if periods is None:
        periods = _search(angles, taken)
    return Cycles(daily, yearly, tuple(period for period in periods if period not in taken))


def followed_over(cycles: Cycles, stamps: np.ndarray) -> Cycles:
    """Without the year, unless these times are long enough to tell its seasons from its weather."""
    return cycles._replace(yearly=cycles.yearly and bool(np.ptp(stamps) > YEARS_FOR_SEASONS * YEAR))
