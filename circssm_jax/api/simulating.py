"""`simulate`: series whose hidden states are known."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from circssm_jax import limits
from circssm_jax.circular.angles import wrap
from circssm_jax.data.series import Series
from circssm_jax.errors import whole_number
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem, pose
from circssm_jax.model.simulation import sample_prior, study_series
from circssm_jax.model.specification import Model, as_model, scale_names
from circssm_jax.model.timeline import lay_out
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.seeds import Stream, seed_key, typed
from circssm_jax.xla import light_key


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


def _draw(key: Array, problem: Problem) -> tuple[Position, Array]:
    return sample_prior(light_key(typed(key)), problem)


def simulate(
    model: Model | str | None = None,
    length: int = 100,
    seed: int = 0,
    *,
    times: Any = None,
    covariates: Any = None,
) -> Simulation:
    """Draw a series from a model's prior; or, for "study", from the paper's simulation study.

    Readings are rounded only if the model states a rounding width.
    """
    length = whole_number("length", length, most=limits.SERIES_STEPS)
    seed = whole_number("seed", seed, least=0)
    if model == "study":
        x, y = study_series(np.random.default_rng(seed), length)
        return Simulation(Series(y, name="y"), x, {"sigma_eps": 0.1, "sigma_eta": 0.1})
    model = as_model(model)
    blank = Series.from_values(np.full(length, np.nan), times=times, covariates=covariates)
    timeline = lay_out(blank, model)
    job = (seed_key(seed, Stream.SIMULATION), pose(model, timeline))
    ((position, (y,)),) = run_jobs(_draw, [job])
    if isinstance(model.rounding, float) and model.rounding > 0:
        y = wrap(np.round(y / model.rounding) * model.rounding)
    truth = {"x0": float(position.x[0])}
    for (letter, equation), own in zip(model.equations.items(), position.parameters, strict=True):
        truth[f"beta_{letter}"] = own.beta
        scales = zip(scale_names(letter), equation.scales, np.exp(own.log_scales), strict=True)
        truth |= {name: float(value) for name, scale, value in scales if scale is not None}
    series = Series(y[timeline.rows], blank.times, name="y", covariates=blank.covariates)
    return Simulation(series, position.x[1:][timeline.rows], truth)
