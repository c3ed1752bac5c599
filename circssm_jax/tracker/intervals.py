"""Resampling rows as they arrive: an interval's mean waits until the interval has ended."""

from typing import Any

import numpy as np

from circssm_jax.data.series import Series
from circssm_jax.data.times import zones
from circssm_jax.data.times.steps import parse_step, usual_step
from circssm_jax.errors import InputError
from circssm_jax.tracker import revising

_KEPT_ROWS = 2000  # with which a late row can still be averaged


def finished(rows: Series, step: Any) -> tuple[Series, Series]:
    """The means of the intervals that have ended, with any future; and the latest raw rows."""
    rows = rows.dated_for(step)
    if rows.times is None:
        raise InputError("resampling needs times: name the time column")
    width, read = parse_step(step, rows.times), max(rows.rows_read, 1)
    starts, last = zones.interval_starts(rows.times, width, rows.timezone), rows.times[read - 1]
    following = last + (usual_step(rows.times) if len(rows) > 1 else 0 * width)
    ended = zones.interval_starts(np.array([following]), width, rows.timezone)[0] > starts[read - 1]
    stop = read if ended else int(np.searchsorted(starts, starts[read - 1]))
    waiting = rows[stop:].blanked(keep_ahead=True)
    taken = rows[:stop].joined(waiting) if waiting.knows_ahead else rows[:stop]
    latest = rows[int(np.searchsorted(starts, starts[max(read - _KEPT_ROWS, 0)])) :]
    return taken.resample(step) if len(taken) else taken, latest


def carried_on(kept: Series | None, later: Series, step: Any, last: Any) -> tuple[Series, Series]:
    """`finished`, for the intervals that `later` touches, given the `kept` raw rows before it.

    An interval up to the time `last` has its mean, which a part of its rows must not replace.
    """
    assert later.times is not None
    width = parse_step(step, later.times)
    first, whole = zones.interval_starts(later.times[:1], width, later.timezone)[0], later
    if kept is not None and kept.times is not None:
        parts = revising.revise([kept], later, kept.rows_read, strict=False).parts
        whole = later[later.times < kept.times[0]].joined(*parts)
    assert whole.times is not None
    cut_short = first <= last and whole.times[0] - first >= usual_step(whole.times)
    means, latest = finished(whole, step)
    assert means.times is not None
    return means[means.times > first if cut_short else means.times >= first], latest
