"""`Problem`: a model and one series as arrays, which is all that a sampler sees."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import wrap
from circssm_jax.circular.summaries import distance, interpolate
from circssm_jax.data.series import Series
from circssm_jax.model.regression import Regression, lay_regression
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline


class Problem(NamedTuple):
    """The posterior to sample. Steps from `length` on are padding and count for nothing."""

    observation: Regression
    evolution: Regression
    y: Array  # (T,), with a placeholder where missing
    observed: Array  # (T,)
    length: Array
    x0_mean: Array
    x0_concentration: Array
    volatility: Array  # its sd and time scale, or empty
    guide: Array  # (T + 1,): where the readings put x_0..x_T, if the state is anchored
    guide_width: Array  # (T + 1,) in (0, 1]: how loosely; 1 is the whole circle

    @property
    def active(self) -> Array:
        """Which steps are part of the series."""
        return jnp.arange(self.y.shape[-1]) < self.length

    @property
    def seen(self) -> Array:
        """Which steps have a reading that counts."""
        return self.observed & self.active

    @property
    def anchored(self) -> bool:
        """Whether the readings are ±x plus noise, so that they show where the state is."""
        return self.observation.form.bare and self.observation.form.degree != 0

    @property
    def volatile(self) -> bool:
        """Whether the noises vary by an unknown volatility."""
        return self.volatility.shape[-1] > 0

    @property
    def learned(self) -> np.ndarray:
        """(2, 4): which of each equation's scales have priors."""
        return np.array([regression.form.learned for regression in self.regressions])

    @property
    def regressions(self) -> tuple[Regression, Regression]:
        """The observation, then the evolution."""
        return self.observation, self.evolution


def rounding_width(model: Model, series: Series) -> float:
    """The model's rounding width for this series."""
    return series.resolution if model.rounding == "auto" else float(model.rounding)


def pose(model: Model, timeline: Timeline, rounding: float = 0.0) -> Problem:
    """Lay `model` over `timeline`."""
    observed = np.isfinite(timeline.angles)
    arrays = (
        np.where(observed, timeline.angles, 0),
        observed,
        np.int32(len(timeline)),
        model.x0_mean,
        model.x0_concentration,
        np.array(dataclasses.astuple(model.volatility) if model.volatility else [], float),
        *_guide(timeline, model.observation.degree),
    )
    return Problem(
        lay_regression(model.observation, timeline, evolves=False, rounding=rounding),
        lay_regression(model.evolution, timeline, evolves=True),
        *jax.tree.map(np.asarray, arrays),
    )


def _guide(timeline: Timeline, degree: int) -> tuple[np.ndarray, np.ndarray]:
    times = np.concatenate([timeline.times[:1] - 1, timeline.times])
    observed = np.isfinite(timeline.angles)
    if observed.sum() < 2:
        return np.zeros_like(times), np.ones_like(times)
    readings, known_times = timeline.angles[observed], timeline.times[observed]
    typical_turn = max(float(distance(readings[1:], readings[:-1]).mean()), 0.02)
    after = np.minimum(np.searchsorted(known_times, times), len(known_times) - 1)
    before = np.maximum(after - 1, 0)
    away = np.minimum(np.abs(known_times[after] - times), np.abs(known_times[before] - times))
    width = np.minimum(0.4 * typical_turn * np.sqrt(1 + 2 * away), 1)
    return wrap(degree * interpolate(times, known_times, readings)), width


def pad(problem: Problem, steps: int) -> Problem:
    """Lengthen a problem with inactive steps, so that unequal series share compiled code."""
    extra = steps - len(problem.y)

    def longer(owner: Any, *names: str) -> dict[str, Any]:
        rows = np.arange(len(getattr(owner, names[0])) + extra)
        return {name: getattr(owner, name).take(rows, axis=0, mode="clip") for name in names}

    def padded(old: Regression) -> Regression:
        times: Any = np.append(old.times, old.times[-1] + np.arange(1, extra + 1))
        per_step = ("features", "pace") if len(old.span) == 1 else ("features", "pace", "span")
        return dataclasses.replace(old, times=times, **longer(old, *per_step))

    return problem._replace(
        observation=padded(problem.observation),
        evolution=padded(problem.evolution),
        **longer(problem, "y", "observed"),
        **longer(problem, "guide", "guide_width"),
    )
