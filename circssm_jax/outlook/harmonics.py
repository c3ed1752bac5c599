"""Harmonic analysis of the flow (u, v): the day, the tides, and any other cycles."""

from typing import NamedTuple

import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU
from circssm_jax.habits.cycles import Cycles
from circssm_jax.model.timeline import Timeline

CONSTITUENTS = {
    **{"M2": 12.4206012, "S2": 12.0, "K1": 23.9344697, "O1": 25.8193417, "N2": 12.6583482},
    **{"M4": 6.2103006, "M6": 4.1402004, "MS4": 6.1033393, "MN4": 6.2691739, "K2": 11.9672348},
    **{"P1": 24.0658902, "Q1": 26.8683566, "L2": 12.1916202, "MU2": 12.8717576, "MK3": 8.1771400},
    **{"NU2": 12.6260044, "2N2": 12.9053745, "2MS6": 4.0923875, "2MN6": 4.1662841, "M3": 8.2804008},
    **{"MO3": 8.3863030, "J1": 23.0984768, "OO1": 22.3060742, "M8": 3.1051503, "MSF": 354.3670522},
    "MM": 661.3092049,
}
"""The tide's periods in hours, about in order of size, from the standard tables (Foreman, 1977)."""

_YEAR_HOURS = 8765.82
_ROUNDS, _FOLDS, _MOST_ROWS = 6, 8, 30_000
_LEAST_TURNS = 6  # with fewer, a fortnightly tide cannot be told from the weather


class Harmonics(NamedTuple):
    """A mean flow, and a rotating vector for each frequency, in turns an hour or else a step."""

    frequencies: np.ndarray
    amplitudes: np.ndarray
    tidal: tuple[str, ...]

    def at(self, timeline: Timeline) -> np.ndarray:
        """The flow at each step."""
        return np.exp(1j * TAU * np.outer(clock(timeline), self.frequencies)) @ self.amplitudes


def clock(timeline: Timeline) -> np.ndarray:
    """Hours if there are dates, and otherwise steps."""
    if timeline.stamps.dtype.kind != "M":
        return timeline.times
    return (timeline.stamps - np.datetime64("2000-01-01")) / np.timedelta64(1, "h")


def _noise(residuals: np.ndarray, turns_a_step: np.ndarray) -> np.ndarray:
    """The residuals' spectrum about each frequency, from a median that a line cannot raise."""
    count = len(residuals)
    power = np.abs(np.fft.fft(np.nan_to_num(residuals))) ** 2 / np.isfinite(residuals).sum()
    near = np.round(turns_a_step * count).astype(int)[:, None] + np.arange(-12, 13)
    return np.median(power[near % count], axis=1) / np.log(2) + 1e-9


def _is_tidal(flow: np.ndarray, hours: np.ndarray, step: float) -> bool:
    """Whether one of the moon's two great lines stands far above its surroundings."""
    known = np.isfinite(flow)
    flow = flow - flow[known].mean()
    for period in (CONSTITUENTS["M2"], CONSTITUENTS["O1"]):
        both = np.array([1, -1]) / period
        power = np.abs(np.exp(-1j * TAU * np.outer(both, hours[known])) @ flow[known]) ** 2
        apart_from_the_day = np.ptp(hours) > tuned.TIDAL_HOURS and 2 * step < period
        if (
            apart_from_the_day
            and power.sum() > tuned.TIDAL_LINE * known.sum() * _noise(flow, both * step).sum()
        ):
            return True
    return False


def _candidates(timeline: Timeline, flow: np.ndarray, cycles: Cycles) -> tuple[dict, float]:
    """Frequencies by name, the likeliest first; and the length of a step on their clock."""
    dated, hours = timeline.stamps.dtype.kind == "M", clock(timeline)
    step = float(timeline.step / np.timedelta64(1, "h")) if dated else 1.0
    named = any(abs(period * step / CONSTITUENTS["M2"] - 1) < 0.003 for period in cycles.periods)
    # Undated rows are hours if they show the moon's period.
    tidal = named or (dated and _is_tidal(flow, hours, step))
    found = {name: 1 / period for name, period in CONSTITUENTS.items()} if tidal else {}
    for period in [24.0] * cycles.daily + [own * step for own in cycles.periods]:
        found |= {f"{period}/{k}": k / period for k in (1, 2, 3, 4)}
    if cycles.yearly:
        sides = [(0, 1), (0, 2), *((k, way) for k in (1, 2)[: 2 * cycles.daily] for way in (1, -1))]
        found |= {f"{k}{way:+}": k / 24 + way / _YEAR_HOURS for k, way in sides}
    return found, step


def fit(timeline: Timeline, flow: np.ndarray, cycles: Cycles) -> tuple[Harmonics, np.ndarray]:
    """The lines that the record can resolve, each shrunk as far as the noise beside it suggests.

    Also the flow at each step, as lines that were fitted without that stretch of the record give
    it.
    """
    (candidates, step), hours = _candidates(timeline, flow, cycles), clock(timeline)
    kept = {"mean": 0.0}
    for name, frequency in candidates.items():
        apart = min(abs(frequency - other) for other in kept.values()) * np.ptp(hours)
        if (
            apart >= tuned.RAYLEIGH
            and 2 * frequency * step < 1
            and (frequency * np.ptp(hours) > _LEAST_TURNS or name not in CONSTITUENTS)
        ):
            kept[name] = frequency
    lines = np.array([*kept.values()][1:])
    frequencies, known = np.r_[0, lines, -lines], np.flatnonzero(np.isfinite(flow))[-_MOST_ROWS:]
    design = np.exp(1j * TAU * np.outer(hours[known], frequencies))
    gram, pull = design.conj().T @ design, design.conj().T @ flow[known]
    residuals, penalties = np.full(np.ptp(known) + 1, np.nan, complex), np.ones(len(frequencies))
    for _ in range(_ROUNDS):
        amplitudes = scipy.linalg.solve(gram + np.diag(penalties), pull, assume_a="pos")
        residuals[known - known[0]] = flow[known] - design @ amplitudes
        noise, shown = _noise(residuals, frequencies * step), len(known) / (len(known) + penalties)
        # MacKay's update for the variance of each amplitude's prior.
        penalties = np.minimum(noise * shown / (np.abs(amplitudes) ** 2 + 1e-30), 1e9)
        penalties[0] = 1
    found = Harmonics(frequencies, amplitudes, tuple(name for name in kept if name in CONSTITUENTS))
    unseen = found.at(timeline)
    for fold in np.array_split(np.arange(len(known)), min(_FOLDS, len(known))):
        own, rows = design[fold].conj().T, slice(known[fold[0]], known[fold[-1]] + 1)
        rest = gram - own @ design[fold] + np.diag(penalties), pull - own @ flow[known[fold]]
        unseen[rows] = np.exp(1j * TAU * np.outer(hours[rows], frequencies)) @ scipy.linalg.solve(
            *rest, assume_a="pos"
        )
    return found, unseen
