"""`Problem`: a model and one series as arrays, which is all that a sampler sees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import wrap
from circssm_jax.circular.summaries import distance, interpolate, resultant
from circssm_jax.data.series import Series
from circssm_jax.model.channels import Readings, lay_channel
from circssm_jax.model.regression import EVOLUTION, Regression, lay_regression
from circssm_jax.model.scales import NOISE
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline


class Problem(NamedTuple):
    """The posterior to sample. Steps from `length` on are padding and count for nothing."""

    channels: tuple[Readings, ...]
    evolution: Regression
    length: Array
    x0_mean: Array
    x0_concentration: Array
    volatility: Array  # its sd and time scale, or empty
    guide: Array  # (T + 1,): where the readings put x_0..x_T, if they do
    guide_width: Array  # (T + 1,) in (0, 1]: how loosely; 1 is the whole circle

    @property
    def steps(self) -> int:
        """The number of steps, padding included."""
        return self.evolution.times.shape[-1]

    @property
    def active(self) -> Array:
        """Which steps are part of the series."""
        return jnp.arange(self.steps) < self.length

    @property
    def regressions(self) -> tuple[Regression, ...]:
        """Each channel's, then the evolution; `form.slot` indexes them."""
        return (*(channel.regression for channel in self.channels), self.evolution)

    @property
    def lone_angle(self) -> Readings | None:
        """The only channel, if it is an angle. Some moves and shortcuts need that."""
        first, *others = self.channels
        return None if others or first.regression.form.kind != "angle" else first

    @property
    def guided(self) -> bool:
        """Whether some readings show roughly where the state is."""
        return any(_guides(channel, self.lone_angle is not None) for channel in self.channels)

    @property
    def anchored(self) -> bool:
        """Whether every channel does, so that the state is never far from the guide."""
        lone, kinds = self.lone_angle is not None, {c.regression.form.kind for c in self.channels}
        return "angle" in kinds and all(_guides(channel, lone) for channel in self.channels)

    @property
    def volatile(self) -> bool:
        """Whether the noises vary by an unknown volatility."""
        return self.volatility.shape[-1] > 0

    @property
    def parallel(self) -> bool:
        """Whether recursions over time take their parallel form."""
        return self.evolution.form.parallel

    @property
    def learned(self) -> np.ndarray:
        """(equations, 4): which of each equation's scales have priors."""
        return np.array([regression.form.learned for regression in self.regressions])

    def seen(self, channel: Readings) -> Array:
        """At which steps a channel has a reading that counts."""
        return channel.observed & self.active

    def data(self, slot: int, x: Array) -> tuple[Array, Array, Array]:
        """An equation's inputs and outputs given the states, and the steps at which they count."""
        if slot == EVOLUTION:
            return x[:-1], x[1:], self.active
        return x[1:], self.channels[slot].y, self.seen(self.channels[slot])

    def changed(self, change: Callable[[Regression], Regression]) -> "Problem":
        """The problem with `change` applied to every regression."""
        channels = tuple(one._replace(regression=change(one.regression)) for one in self.channels)
        return self._replace(channels=channels, evolution=change(self.evolution))

    def blurred(self, factor: Any) -> "Problem":
        """The problem with the readings' noise variance multiplied by `factor`."""
        changed = self.changed(lambda old: dataclasses.replace(old, span=old.span * factor))
        return changed._replace(evolution=self.evolution)

    def reformed(self, **changes: Any) -> "Problem":
        """The problem with these changes to every regression's form."""
        return self.changed(lambda old: dataclasses.replace(old, form=old.form._replace(**changes)))


def _guides(channel: Readings, lone: bool) -> bool:
    """With no other channel to hold the state, a bent reading could follow any path."""
    form = channel.regression.form
    return form.follows and (form.bare or not lone)


def rounding_width(model: Model, series: Series) -> float:
    """The model's rounding width for this series."""
    return series.resolution if model.rounding == "auto" else float(model.rounding)


def pose(model: Model, timeline: Timeline, rounding: float = 0.0) -> Problem:
    """Lay `model` over `timeline`. `rounding` is the observation's; other channels state theirs."""
    widths = [rounding] * (model.observation is not None)
    widths += [0.0 if one.rounding == "auto" else float(one.rounding) for one in model.channels]
    channels = tuple(
        lay_channel(channel, slot, timeline, widths[slot], model.events or ())
        for slot, channel in enumerate(model.readers(timeline.name))
    )
    arrays = (
        np.int32(len(timeline)),
        model.x0_mean,
        model.x0_concentration,
        np.array(dataclasses.astuple(model.volatility) if model.volatility else [], float),
        *_guide(timeline.times, channels),
    )
    evolution = lay_regression(model.evolution, timeline)
    return Problem(channels, evolution, *jax.tree.map(np.asarray, arrays))


def rough_states(channels: tuple[Readings, ...]) -> np.ndarray:
    """The state that the readings suggest at each step, under the priors' offsets; or NaN."""
    votes = {"angle": [np.full(len(channels[0].y), np.nan)], "state": []}
    for regression, y, observed in channels:
        if regression.form.follows:
            offset = regression.features @ (regression.beta_mean * regression.carriers[:, 0])
            vote = np.where(observed, regression.form.degree * (y - offset), np.nan)
            votes[regression.form.kind].append(vote)
    angles = votes["angle"][-1]
    if len(votes["angle"]) > 2:
        mean = resultant(votes["angle"], axis=0)
        angles = np.where(mean == 0, np.nan, np.angle(mean))
    for known in votes["state"]:
        angles = np.where(np.isnan(known), angles, known)
    return angles


def _guide(steps: np.ndarray, channels: tuple[Readings, ...]) -> tuple[np.ndarray, np.ndarray]:
    times, angles = np.concatenate([steps[:1] - 1, steps]), rough_states(channels)
    observed = np.isfinite(angles)
    if not observed.any() or (observed.sum() < 2 and len(channels) == 1):
        return np.zeros_like(times), np.ones_like(times)
    readings, known_times = angles[observed], steps[observed]
    turns = distance(readings[1:], readings[:-1])
    typical_turn = max(float(turns.mean()), 0.02) if len(turns) else np.pi
    after = np.minimum(np.searchsorted(known_times, times), len(known_times) - 1)
    before = np.maximum(after - 1, 0)
    away = np.minimum(np.abs(known_times[after] - times), np.abs(known_times[before] - times))
    width = np.minimum(0.4 * typical_turn * np.sqrt(1 + 2 * away), 1)
    for regression, _, known in channels:
        if regression.form.kind == "state":
            noise = np.exp(regression.scale_prior.centre[NOISE]) + regression.rounding
            width = np.where(np.append(False, known), np.minimum(width, noise), width)
    return wrap(interpolate(times, known_times, readings)), width


def pad(problem: Problem, steps: int) -> Problem:
    """Lengthen a problem with inactive steps, so that unequal series share compiled code."""
    extra = steps - problem.steps

    def longer(owner: Any, *names: str) -> dict[str, Any]:
        rows = np.arange(len(getattr(owner, names[0])) + extra)
        return {name: getattr(owner, name).take(rows, axis=0, mode="clip") for name in names}

    def padded(old: Regression) -> Regression:
        times: Any = np.append(old.times, old.times[-1] + np.arange(1, extra + 1))
        constant = old.form.slot == EVOLUTION and old.form.regular
        per_step = ("features", "pace") if constant else ("features", "pace", "span")
        return dataclasses.replace(old, times=times, **longer(old, *per_step))

    problem = problem.changed(padded)
    channels = tuple(one._replace(**longer(one, "y", "observed")) for one in problem.channels)
    return problem._replace(channels=channels, **longer(problem, "guide", "guide_width"))
