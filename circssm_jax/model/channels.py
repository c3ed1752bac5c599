"""`Readings`: one channel laid over the steps of a series.

A channel gives the log density of its readings at any candidate states. The lattice step, the
grid filter, leave-one-out and forecasts add channels up, and need know no more about them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.errors import InputError
from circssm_jax.model.events import Channel, Fault, Step
from circssm_jax.model.noise import log_density_about, sample_outputs
from circssm_jax.model.regression import Curve, Regression, lay_regression, mean_at
from circssm_jax.model.timeline import Timeline


class Readings(NamedTuple):
    """One channel's regression on the state, and its data."""

    regression: Regression
    y: Array  # (T,), with a placeholder where missing
    observed: Array  # (T,)

    def log_density(self, curve: Curve, states: Array) -> Array:
        """At candidate `states`, whose last axis is time; 0 where there is no reading."""
        mean = mean_at(self.regression.form, curve, states)
        each = log_density_about(self.regression, curve.variances, mean, self.y)
        return jnp.where(self.observed, each, 0)

    def sample(self, key: Array, curve: Curve, states: Array) -> Array:
        """Draw a reading of each state."""
        return sample_outputs(key, self.regression, curve, states)


def standardised(channel: Channel, values: np.ndarray) -> np.ndarray:
    """Readings on the scale of the channel's regression."""
    if channel.kind != "linear":
        return values
    if channel.shift is not None:
        # A later reading may lie below any that the shift was chosen for.
        values = np.log(np.maximum(values + channel.shift, np.exp(channel.centre - 9)))
    return (values - channel.centre) / channel.scale


def as_read(channel: Channel, values: np.ndarray) -> np.ndarray:
    """The inverse of `standardised`."""
    if channel.kind != "linear":
        return values
    values = channel.centre + channel.scale * values
    return values if channel.shift is None else np.exp(values) - channel.shift


def faulty(name: str, times: np.ndarray, events: Sequence[Step | Fault]) -> np.ndarray:
    """At which of the model times a channel has a fault."""
    inside = np.zeros(len(times), bool)
    for event in events:
        if isinstance(event, Fault) and event.channel == name:
            first, last = np.searchsorted(times, [event.start - 1e-6, event.end + 1e-6])
            inside[first:last] = True
    return inside


def steps_of(name: str, events: Sequence[Step | Fault]) -> list[Step]:
    """A channel's steps, in the order of their coefficients, which end its β."""
    own = (event for event in events if isinstance(event, Step) and event.channel == name)
    return sorted(own, key=lambda step: step.time)


def lay_channel(
    channel: Channel, slot: int, timeline: Timeline, rounding: float, events: Sequence[Step | Fault]
) -> Readings:
    """The arrays of `channel` over `timeline`."""
    if channel.name not in timeline.readings:
        raise InputError(f"the model has a channel {channel.name!r}, which the series lacks")
    values = standardised(channel, timeline.readings[channel.name])
    observed = np.isfinite(values) & ~faulty(channel.name, timeline.times, events)
    steps = steps_of(channel.name, events)
    regression = lay_regression(channel.equation, timeline, slot, channel.kind, rounding, steps)
    return Readings(regression, np.where(observed, values, 0), observed)  # type: ignore[arg-type]


def typical_reading(channel: Channel, beta: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A channel's reading at these states, from the terms of β that do not change in time."""
    equation = channel.equation
    waves = {"intercept": np.ones_like(angles), "cos": np.cos(angles), "sin": np.sin(angles)}
    for k in range(2, equation.harmonics + 1):
        waves |= {f"cos {k}z": np.cos(k * angles), f"sin {k}z": np.sin(k * angles)}
    terms = zip(equation.terms, beta, strict=False)
    mean = equation.degree * angles + sum(value * waves.get(term, 0) for term, value in terms)
    return np.exp(mean) if channel.kind == "count" else as_read(channel, mean)
