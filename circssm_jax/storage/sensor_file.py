"""A tracker's watch on its sensors, in a saved file. The names here are part of the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from circssm_jax.data.series import Series
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.training_record import Training
from circssm_jax.sensors.calibration import Calibration
from circssm_jax.sensors.monitor import Monitor, Standing
from circssm_jax.sensors.stillness import Recent
from circssm_jax.sensors.survey import Survey, sensor_names
from circssm_jax.sensors.watching import Beliefs

Arrays = dict[str, np.ndarray]

_CALIBRATED = ("noise", "wander", "bends", "tempering", "changes", "apart")
_MONITORED = ("times", "offsets", "built_in")


def monitor_as_stored(monitor: Monitor) -> tuple[dict[str, Any], Arrays]:
    """Its part of the header, and its arrays."""
    known = monitor.known
    header = {name: getattr(known, name) for name in ("names", "reference_noise", "hours")}
    arrays = {name: getattr(known, name) for name in _CALIBRATED}
    arrays |= {name: getattr(monitor, name) for name in _MONITORED}
    return header | {"follows": monitor.follows}, arrays


def monitor_from(header: Mapping[str, Any], arrays: Arrays) -> Monitor:
    """What `monitor_as_stored` gave."""
    learned = {name: arrays[name] for name in _CALIBRATED}
    known = Calibration(
        tuple(header["names"]), header["reference_noise"], header["hours"], **learned
    )
    return Monitor(known, **{name: arrays[name] for name in _MONITORED}, follows=header["follows"])


def standing_as_stored(standing: Standing) -> Arrays:
    """Its arrays by name."""
    own = standing._asdict()
    angle, sensors, recent = own.pop("beliefs")
    own |= {"angle": angle, "beliefs": sensors, **recent._asdict()}
    return {f"sensors.{name}": values for name, values in own.items()}


def standing_from(arrays: Arrays) -> Standing:
    """What `standing_as_stored` gave."""
    own = {name.removeprefix("sensors."): values for name, values in arrays.items()}
    recent = Recent(**{name: own[name] for name in Recent._fields})
    rest = {name: own[name] for name in Standing._fields[1:]}
    return Standing(Beliefs(own["angle"], own["beliefs"], recent), **rest)


def worked_out(
    levels: Mapping[str, float],
    model: Model,
    training: Training,
    series: Series,
    timeline: Timeline,
) -> tuple[Monitor | None, Standing | None]:
    """From its rows, for a tracker of format 2, which kept only each sensor's last level."""
    lone, stop = len(sensor_names(series, model)[0]) == 1, timeline.rows[training.rows - 1] + 1
    events = None if training.searched and not lone else model.events or ()
    survey = Survey.of(series, timeline.part(0, stop), model, events)
    if survey is None:
        return None, None
    kept = np.array([levels.get(name, 0.0) for name in survey.known.names])
    monitor = Monitor.of(survey, training.searched)
    monitor = monitor._replace(built_in=monitor.offsets_at(timeline.times[[stop - 1]])[:, 0] - kept)
    return monitor, monitor.through(monitor.begin(), timeline, 0)[1]._replace(level=kept)
