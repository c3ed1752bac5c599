"""How sharp a tracker's forecasts should be, from how its latest ones turned out.

A forecast's density is raised to a power and scaled to one again. The power is its posterior mean,
given the log scores that each of a few powers would have earned. The rows after training are taken
in blocks, so that an update need only examine the block that it completes.
"""

from collections.abc import Mapping

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.circular.summaries import distance
from circssm_jax.outlook.blend import Outlook

Outcomes = Mapping[int, np.ndarray]
"""For each block, (lead, power): the sum of its `log_scores` at the `examined_leads`."""

LOG_POWERS = np.linspace(-0.6, 0.6, 7)
"""Those that are scored, and so the limits of the power. They are part of the stored format."""

_LEADS = np.array([1, 6, 24, 96, 384])
_FINE = np.linspace(LOG_POWERS[0], LOG_POWERS[-1], 61)
_TO_FINE = np.linalg.solve(np.vander(LOG_POWERS).T, np.vander(_FINE, len(LOG_POWERS)).T)


def examined_leads(horizon: int) -> np.ndarray:
    """Those whose outcomes are kept. The powers of the others are interpolated."""
    return np.append(_LEADS[horizon > _LEADS], horizon)


def latest_blocks(rows: int) -> range:
    """The whole blocks that count, once so many rows have been read since training."""
    whole = max(rows, 0) // tuned.SHARPNESS_ROWS
    return range(max(whole - tuned.SHARPNESS_BLOCKS, 0), whole)


def before(outcomes: Outcomes, rows: int) -> Outcomes:
    """Those that rest on no more than so many rows since training."""
    return {block: own for block, own in outcomes.items() if block < latest_blocks(rows).stop}


def log_scores(density: np.ndarray, readings: np.ndarray, rounding: float) -> np.ndarray:
    """(reading, power): the log probability of each reading's mark on the scale."""
    cells = grids.centres(density.shape[1])
    read = distance(cells, readings[:, None]) <= (rounding + cells[1]) / 2 + 1e-9
    logs = np.log(density.clip(1e-12), dtype=np.float32)
    each = (np.exp(power * logs) for power in np.exp(LOG_POWERS).tolist())
    return np.column_stack([np.log((own * read).sum(axis=1) / own.sum(axis=1)) for own in each])


def powers(outlook: Outlook | None, outcomes: Outcomes, rows: int, leads: np.ndarray) -> np.ndarray:
    """At these leads, so many rows after training. Beyond the horizon they fade to 1."""
    latest = [outcomes[block] for block in latest_blocks(rows) if block in outcomes]
    if not (outlook and latest):
        return np.ones(len(leads))
    scores = tuned.OUTCOME_WEIGHT * np.sum(latest, axis=0) @ _TO_FINE
    scores -= (_FINE / tuned.LOG_POWER_SD) ** 2 / 2
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    means, examined = chances @ _FINE / chances.sum(axis=1), examined_leads(outlook.horizon)
    left = np.exp(-tuned.FADING * (leads / outlook.horizon - 1).clip(0))
    return np.exp(left * np.interp(np.log(leads), np.log(examined), means))


def sharpened(density: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Each density along the last axis raised to its power, with the total that it had."""
    if (power == 1).all():
        return density
    raised = density.clip(0) ** power[..., None]
    return raised * (density.sum(axis=-1) / raised.sum(axis=-1))[..., None]
