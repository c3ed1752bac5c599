"""Small changes of offset that are soon undone. Wakes and stable nights make those too."""

import numpy as np

from circssm_jax import tuned
from circssm_jax.sensors.one_sensor import Jump


def _end(level: np.ndarray, reach: int) -> int:
    """After how many steps a level that leaves its first value comes back; 0 if it does not."""
    away = np.abs(level[: reach + 1] - level[0])
    beyond = np.maximum.accumulate(away) > np.radians(tuned.EXCURSION_DEGREES)
    back = (away < tuned.EXCURSION_RETURN * np.maximum.accumulate(away)) & ~beyond
    if not back.any():
        return 0
    # The tail of a drift belongs to it as well.
    return int(np.flatnonzero(back & (away <= away[back].min() + 0.1 * away[1]))[0])


def without_excursions(
    drift: np.ndarray, jumps: list[Jump], hours: float
) -> tuple[np.ndarray, list[Jump]]:
    """A sensor's drift and jumps, with each such change replaced by a straight line."""
    reach, drift, kept = (
        int(min(tuned.EXCURSION_HOURS / hours, len(drift) / 4)),
        drift.copy(),
        jumps,
    )
    for jump in jumps:
        if not any(jump is one for one in kept):
            continue
        level = drift + sum(one.size * (np.arange(len(drift)) >= one.at) for one in kept)
        first, last = jump.at - 1, jump.at
        onward, backward = _end(level[first:], reach), _end(level[last::-1], reach)
        usual = np.median(level[max(first - 2 * reach, 0) : last + 2 * reach])
        # Between two excursions the level seems to make a third, the other way.
        if onward and abs(level[first] - usual) <= abs(level[last] - usual):
            last = first + onward
        elif backward and abs(level[last] - usual) <= abs(level[first] - usual):
            first = last - backward
        else:
            continue
        drift[last + 1 :] += sum(one.size for one in kept if first < one.at <= last)
        drift[first : last + 1] = drift[first] + np.linspace(
            0, level[last] - level[first], last - first + 1
        )
        kept = [one for one in kept if not first < one.at <= last]
    return drift, kept
