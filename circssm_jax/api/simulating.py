"""`simulate`: series whose hidden states are known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from circssm_jax import limits
from circssm_jax.api.trained import Tracker
from circssm_jax.circular.angles import wrap
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.errors import InputError, whole_number
from circssm_jax.model.channels import as_read
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem, pose
from circssm_jax.model.simulation import sample_prior, study_series
from circssm_jax.model.specification import Model, as_model, scale_names
from circssm_jax.model.timeline import lay_out
from circssm_jax.randomness import light_key
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.seeds import Stream, seed_key, typed
from circssm_jax.tracker.generating import run_forward
from circssm_jax.tracker.online import whole_timeline


class Simulation(NamedTuple):
    """A simulated series and the truth behind it.

    Attributes:
        series: the readings, ready for `fit`.
        x: the hidden state at each row.
        parameters: the true values, under their names in a posterior.
    """

    series: Series
    x: np.ndarray
    parameters: dict[str, Any]

    @property
    def y(self) -> np.ndarray:
        """The readings."""
        return self.series.angles


def _draw(key: Array, problem: Problem) -> tuple[Position, tuple[Array, ...]]:
    return sample_prior(light_key(typed(key)), problem)


def simulate(
    model: Model | Tracker | str | None = None,
    length: int = 100,
    seed: int = 0,
    *,
    times: Any = None,
    covariates: Any = None,
) -> Simulation:
    """Draw a series from a model's prior; or, for "study", from the paper's simulation study.

    A `Tracker` gives a series from what it learned, at the usual speed, by default from its own
    first time on. Readings are rounded only if the model states a rounding width, or learned one.
    """
    length = whole_number("length", length, most=limits.SERIES_STEPS)
    seed = whole_number("seed", seed, least=0)
    if model == "study":
        x, y = study_series(np.random.default_rng(seed), length)
        return Simulation(Series(y, name="y"), x, {"sigma_eps": 0.1, "sigma_eta": 0.1})
    if isinstance(model, Tracker):
        return _from_tracker(model, length, seed, times, covariates)
    model = as_model(model)
    if model.habits:
        raise InputError(
            "a station's habits have no prior to draw from: simulate a trained Tracker"
        )
    blank = _blank(model, length, "y", times, covariates)
    timeline = lay_out(blank, model)
    job = (seed_key(seed, Stream.SIMULATION), pose(model, timeline))
    ((position, readings),) = run_jobs(_draw, [job])
    truth = {"x0": float(position.x[0])}
    for (letter, equation), own in zip(model.equations.items(), position.parameters, strict=True):
        truth[f"beta_{letter}"] = own.beta
        scales = zip(scale_names(letter), equation.scales, np.exp(own.log_scales), strict=True)
        truth |= {name: float(value) for name, scale, value in scales if scale is not None}
    rows = timeline.rows
    series = _with_readings(blank, model, [values[rows] for values in readings])
    return Simulation(series, position.x[1:][rows], truth)


def _blank(model: Model, length: int, name: str, times: Any, covariates: Any) -> Series:
    """A series with the model's signals, all missing."""
    series = Series.from_values(
        np.full(length, np.nan), times=times, covariates=covariates, name=name
    )
    others = {channel.name: Signal(channel.kind, series.angles) for channel in model.channels}
    return replace(series, others=others, has_angles=model.observation is not None)


def _with_readings(blank: Series, model: Model, readings: Sequence[np.ndarray]) -> Series:
    values = {}
    for channel, own in zip(model.readers(blank.name), readings, strict=True):
        width = 0 if channel.rounding == "auto" else float(channel.rounding)
        values[channel.name] = (
            wrap(np.round(own / width) * width) if width else as_read(channel, own)
        )
    others = {name: one._replace(values=values[name]) for name, one in blank.others.items()}
    return replace(blank, angles=values.get(blank.name, blank.angles), others=others)


def _from_tracker(
    tracker: Tracker, length: int, seed: int, times: Any, covariates: Any
) -> Simulation:
    trained, own, like = tracker._trained, tracker.series, tracker._state.now.last_step
    if times is None and own.times is not None:
        times = own.times[0] + np.arange(length) * like.step
    blank = _blank(trained.model, length, own.name, times, covariates)
    blank = replace(blank, units=own.units, timezone=own.timezone)
    timeline = whole_timeline(trained, blank, like)
    x, readings = run_forward(
        trained, timeline, np.random.default_rng(seed_key(seed, Stream.SIMULATION))
    )
    rounded = replace(trained.model, rounding=trained.rounding)
    series = _with_readings(blank, rounded, readings[:, timeline.rows])  # type: ignore[arg-type]
    return Simulation(series, x[timeline.rows], tracker.parameters)
