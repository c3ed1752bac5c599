"""What was found about the sensors, in sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from circssm_jax import tuned
from circssm_jax.data.units import Units
from circssm_jax.sensors.monitor import Monitor, Standing
from circssm_jax.sensors.survey import Survey

_MOST_LISTED = 6
_SURE = 0.95
_LEAST_STEP = np.radians(tuned.SMALLEST_STEP_DEGREES)
_BRIEF_FAULT = 12  # readings; an idling turbine has several shorter ones a week


def _arc(size: float, units: Units) -> str:
    return f"{units.length(size):+.3g} {units.name}"


def _listed(weighed: list[tuple[float, str]], rest: str) -> list[str]:
    """The weightiest few in their order, and the number of the others."""
    least = sorted((weight for weight, _ in weighed), reverse=True)[:_MOST_LISTED][-1:]
    lines = [line for weight, line in weighed if weight >= least[0]][:_MOST_LISTED]
    return lines + [f"{len(weighed) - len(lines)} {rest}"] * (len(weighed) > len(lines))


def of_survey(survey: Survey, times: pd.Index, units: Units) -> list[str]:
    """The steps, drifts and faults that a user should hear of. Empty if all is well."""
    account, steps, faults, lines = survey.account, [], [], []
    for step in survey.steps:
        line = f"{step.channel!r} stepped by {_arc(step.size, units)} at {times[step.at]}"
        if step.probability < _SURE:
            line += f", or else the others did (probability {1 - step.probability:.0%})"
        steps.append((abs(step.size), line + "."))
    for sensor, name in enumerate(survey.known.names):
        drift = account.drifts[sensor]
        if survey.known.apart[sensor]:
            lines.append(
                f"{name!r} does not read the same angle as the others, and has no say in it."
            )
        elif np.ptp(drift) > 2 * _LEAST_STEP:
            size = np.ptp(drift) * np.sign(drift.argmax() - drift.argmin())
            lines.append(f"{name!r} drifted by {_arc(size, units)} against the others.")
    for fault in sorted(survey.faults, key=lambda one: one.start):
        first, last = np.searchsorted(
            account.timeline.times, [fault.start - 1e-6, fault.end + 1e-6]
        )
        if last - first >= _BRIEF_FAULT:
            state = "at fault" if fault.kind == "given" else fault.kind
            line = f"{fault.channel!r} was {state} from {times[first]} to {times[last - 1]}."
            faults.append((last - first, line))
    lines += _listed(steps, "smaller steps are in the table of steps.")
    return lines + _listed(faults, "shorter faults are in the table of faults.")


def _troubles(monitor: Monitor, now: Standing) -> Iterator[tuple[int, str]]:
    known, recent = monitor.known, now.beliefs.recent
    ignored = ", and is set aside" * (not known.lone)
    stuck = f"the sensor may be stuck{ignored}"
    for sensor in np.flatnonzero(~known.apart).tolist():
        name, still, same = known.names[sensor], recent.still[sensor], recent.repeated[sensor]
        if now.frozen[sensor] > 0.5 and 2 * same > max(still, _BRIEF_FAULT // 2):
            yield (
                sensor,
                f"{name!r} has read the same value {same + 1} times running: {stuck}",
            )
        elif now.frozen[sensor] > 0.5:
            yield sensor, f"{name!r} barely moves: the sensor may be iced or parked{ignored}"
        elif now.astray[sensor] > 0.5 and not known.lone:
            yield sensor, f"{name!r} disagrees with the other sensors{ignored * monitor.follows}"


def _shift(monitor: Monitor, now: Standing, sensor: int, units: Units) -> str:
    known = monitor.known
    doubt = " (or the other sensor has moved)" * bool(
        (~known.apart).sum() == 2 and not known.is_reference[0]
    )
    action = (
        "forecasts allow for it"
        if monitor.follows
        else "as the events were given, this is not followed"
    )
    size = _arc(now.shift[sensor], units)
    return f"{known.names[sensor]!r} has moved by {size} since training{doubt}: {action}"


def present(monitor: Monitor | None, now: Standing | None, units: Units) -> list[str]:
    """What is wrong after the last row, and which offsets have moved since training."""
    if monitor is None or now is None:
        return []
    moved = np.flatnonzero((np.abs(now.shift) >= _LEAST_STEP) & ~monitor.known.apart).tolist()
    return [line for _, line in _troubles(monitor, now)] + [
        _shift(monitor, now, s, units) for s in moved
    ]


def news(
    monitor: Monitor | None, before: Standing | None, now: Standing | None, units: Units
) -> list[str]:
    """What an update should say: present faults, those that came and went, and fresh steps."""
    if monitor is None or before is None or now is None:
        return []
    known, lines = monitor.known, dict(_troubles(monitor, now))
    for sensor in np.flatnonzero(
        (count := now.set_aside - before.set_aside) >= _BRIEF_FAULT
    ).tolist():
        name = known.names[sensor]
        lines.setdefault(
            sensor, f"{count[sensor]:.0f} readings of {name!r} were set aside as faulty"
        )
    notches = [np.trunc(one.shift / _LEAST_STEP) for one in (before, now)]
    fresh = np.abs(now.shift - before.shift) >= _LEAST_STEP / 2
    moved = (notches[0] != notches[1]) & (fresh | (notches[0] == 0)) & (notches[1] != 0)
    shifts = [
        _shift(monitor, now, sensor, units)
        for sensor in np.flatnonzero(moved & ~known.apart).tolist()
    ]
    return [line for sensor, line in lines.items() if not known.apart[sensor]] + shifts
