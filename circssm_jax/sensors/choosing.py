"""Completing a model for a series: a channel for each signal that it does not describe."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax.circular.angles import signed
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal, resolution_of
from circssm_jax.errors import InputError, warn
from circssm_jax.model.equation import Equation
from circssm_jax.model.events import Channel
from circssm_jax.model.priors import LogNormal, Normal
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors.survey import Survey, sensor_names

EXACT = 1e-4
"""The noise, in radians, that stands for none in a known state."""

_FEW_KNOWN = 10


def _harmonics(anchors: int) -> int:
    return int(np.searchsorted([60, 400, 2000], anchors, "right")) + 1


def _angle_equation(survey: Survey, name: str, has_speed: bool, rows: int) -> Equation:
    size, speed_power = survey.noise(name)
    equation = Equation(
        LogNormal(1.5 * size, 0.8), degree=1, tails=2, speed_power=speed_power * has_speed
    )
    if name == survey.known.names[0]:
        return equation
    bend, offset = Normal(0, 0.05), Normal(float(signed(survey.levels[name][0])), 0.2)
    more = {"harmonics": 1 if rows < 2000 else 6, "harmonic_sd": 0.05}
    return dataclasses.replace(equation, intercept=offset, cos=bend, sin=bend, **more)  # type: ignore[arg-type]


def _linear_channel(name: str, values: np.ndarray, harmonics: int) -> Channel:
    shift = None
    if values.min() >= 0 and scipy.stats.skew(values) > 0.75:  # concentrations, and the like
        shift = 0.05 * float(values.mean())
        values = np.log(values + shift)
    wide = Normal(0, 1)
    equation = Equation(
        LogNormal(0.5, 1), intercept=wide, cos=wide, sin=wide, harmonics=harmonics, harmonic_sd=0.6
    )
    return Channel(name, equation, "linear", 0.0, shift, float(values.mean()), float(values.std()))


def _count_channel(name: str, values: np.ndarray, harmonics: int) -> Channel:
    level, wide = Normal(float(np.log(values.mean())), 2), Normal(0, 2)
    equation = Equation(
        LogNormal(0.4, 1), intercept=level, cos=wide, sin=wide, harmonics=harmonics, harmonic_sd=1.5
    )
    return Channel(name, equation, "count")


def _usable(name: str, signal: Signal, say: Callable[[str], None]) -> bool:
    values = signal.values[np.isfinite(signal.values)]
    if not len(values):
        raise InputError(f"channel {name!r} is empty, as all its values are missing: leave it out")
    constant = signal.kind != "state" and len(values) > 1 and np.ptp(values) == 0
    if constant or (len(values) == 1 and not signal.circular):
        say(f"channel {name!r} is constant, so it says nothing of the angle and is left out")
        return False
    return True


def _check_identified(model: Model, series: Series, say: Callable[[str], None]) -> None:
    readers = model.readers(series.name)
    if any(channel.kind == "angle" for channel in readers):
        return
    known = sum(
        np.isfinite(series.others[c.name].values).sum() for c in readers if c.kind == "state"
    )
    bends = (abs(term.mean) for c in readers for term in (c.equation.cos, c.equation.sin))
    gp = any(channel.equation.amplitude is not None for channel in readers)
    if known >= _FEW_KNOWN or any(bends):
        return
    message = "no angle is read, and the curves of the other channels are not known"
    advice = "Give an angle column, or the state at some times"
    if not (known or gp):
        raise InputError(f"nothing identifies the hidden angle: {message}. {advice}")
    say(
        f"the hidden angle is barely identified, and may be turned or mirrored: {message}. {advice}"
    )


def _survey(
    model: Model, series: Series, timeline: Timeline, judge_lone: bool, say: Callable[[str], None]
) -> Survey | None:
    # A lone sensor's long runs may be a steady wind, and nothing else could take its place.
    lone = len(sensor_names(series, model)[0]) == 1 and not judge_lone
    survey = Survey.of(series, timeline, model, (model.events or ()) if lone else model.events)
    if survey and (apart := np.array(survey.known.names)[survey.known.apart].tolist()):
        say(
            f"{', '.join(map(repr, apart))} does not read the same angle as the other columns, so "
            "it has no say in that angle. For another station, use the neighbours option"
        )
    return survey


def complete(
    model: Model,
    series: Series,
    timeline: Timeline,
    say: Callable[[str], None] = warn,
    judge_lone: bool = False,
) -> tuple[Series, Model, Survey | None]:
    """The series without its useless signals; the model with all its channels and events; a survey.

    Beside other sensors, an observation left as `tracking` or `station` made it is chosen anew.
    """
    for event in model.events or ():
        if event.channel not in series.signals:
            raise InputError(
                f"an event names the channel {event.channel!r}, which the series lacks"
            )
    if not (series.others or model.channels):
        return series, model, _survey(model, series, timeline, judge_lone, say)
    given = {channel.name: channel for channel in model.channels}
    for name, channel in given.items():
        if name not in series.others or series.others[name].kind != channel.kind:
            raise InputError(
                f"the model has the {channel.kind} channel {name!r}, which the series lacks"
            )
    if series.has_angles and model.observation is None:
        raise InputError(f"the model has no observation for the series' angles {series.name!r}")
    if (
        series.has_angles
        and np.nanmin(series.angles) == np.nanmax(series.angles)
        and len(series) > 1
    ):
        raise InputError(f"channel {series.name!r} is constant: put a working sensor first")
    others = {
        name: one for name, one in series.others.items() if name in given or _usable(name, one, say)
    }
    series = dataclasses.replace(series, others=others)
    found = _survey(model, series, timeline, judge_lone, say)
    anchors = (
        np.isfinite([one.values for one in series.signals.values() if one.circular]).any(0).sum()
    )
    several = found is not None and not found.known.lone

    def angle_equation(name: str) -> Equation:
        assert found is not None
        return _angle_equation(found, name, series.speed is not None, len(series))

    def channel_for(name: str, signal: Signal) -> Channel:
        values = signal.values[np.isfinite(signal.values)]
        if name in given:
            automatic = given[name].rounding == "auto"
            return (
                dataclasses.replace(given[name], rounding=resolution_of(values))
                if automatic
                else given[name]
            )
        if signal.kind == "state":
            return Channel(name, Equation(max(signal.noise, EXACT), degree=1), "state")
        if signal.kind == "angle":
            return Channel(name, angle_equation(name), "angle", resolution_of(values))
        return (_linear_channel if signal.kind == "linear" else _count_channel)(
            name, values, _harmonics(int(anchors))
        )

    channels = tuple(channel_for(name, signal) for name, signal in others.items())
    observation = model.observation if series.has_angles else None
    if (
        observation
        and several
        and observation in (Model.tracking().observation, Model.station().observation)
    ):
        observation = angle_equation(series.name)
    if not (observation or channels):
        raise InputError("no channel is left that says anything of the angle")
    events = found.events if found else model.events or ()
    model = dataclasses.replace(model, observation=observation, channels=channels, events=events)
    _check_identified(model, series, say)
    return series, model, found
