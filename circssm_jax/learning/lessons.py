"""What training learns from: all rows, and those before a cut for a twin that is then examined."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from circssm_jax import limits, tuned
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, warn
from circssm_jax.model.events import Step
from circssm_jax.model.problem import rounding_width
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.sensors.choosing import complete
from circssm_jax.sensors.monitor import Monitor, in_hindsight
from circssm_jax.sensors.survey import Survey

_LEAST_READINGS = 10


class Lesson(NamedTuple):
    """Some rows, and the model completed for them alone. `seen` has its sensors corrected."""

    series: Series
    timeline: Timeline
    model: Model
    rounding: float
    survey: Survey | None
    monitor: Monitor | None
    seen: Timeline


def _check_enough(series: Series) -> None:
    readings = np.isfinite([one.values for one in series.signals.values()]).any(axis=0).sum()
    if readings < _LEAST_READINGS:
        raise InputError(
            f"train needs at least {_LEAST_READINGS} readings, and the series has {readings}: "
            "for so few, use fit"
        )
    if series.has_angles and np.nanmin(series.angles) == np.nanmax(series.angles):
        raise InputError(
            f"{series.name!r} is constant, as from a stuck sensor: there is nothing to learn"
        )


def _lesson(given: Model, series: Series, timeline: Timeline, say: Callable[[str], None]) -> Lesson:
    series, model, survey = complete(given, series, timeline, say)
    if model.habits or model.learned_scales:
        _check_enough(series)
    for step in (one for one in given.events or () if isinstance(one, Step)):
        if not survey or step.channel not in survey.known.names:
            say(f"train follows the steps of angles alone, so that of {step.channel!r} is not used")
    monitor = Monitor.of(survey, given.events is None) if survey else None
    seen = in_hindsight(survey, timeline).timeline
    return Lesson(series, timeline, model, rounding_width(model, series), survey, monitor, seen)


def _rows_before_cut(series: Series) -> int:
    """All, if too few could be held out."""
    known = np.flatnonzero(np.isfinite(series.angles))
    held = min(int(tuned.HELD_OUT_SHARE * len(known)), tuned.HELD_OUT_READINGS[1])
    return int(known[-held]) if held >= tuned.HELD_OUT_READINGS[0] else len(series)


def of(
    given: Model, series: Series, say: Callable[[str], None] = warn
) -> tuple[Lesson, Lesson | None]:
    """Both lessons. No reading after the cut touches the second, not even through a scale."""
    rows = _rows_before_cut(series)
    timeline = lay_out(series, given, most=limits.TRACKER_STEPS, standard_rows=rows)
    whole = _lesson(given, series, timeline, say)
    if rows == len(series):
        return whole, None
    early, named = whole.series[:rows], {channel.name for channel in given.channels}
    others = {
        n: one for n, one in early.others.items() if n in named or np.isfinite(one.values).any()
    }
    try:
        part = timeline.part(0, timeline.rows[rows])
        return whole, _lesson(given, replace(early, others=others), part, lambda _: None)
    except InputError:
        return whole, None
