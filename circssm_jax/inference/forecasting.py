"""Posterior predictive simulation: every kept draw is run forward from the last step."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from circssm_jax.errors import NumericalError
from circssm_jax.inference.batch import prepare, run_jobs
from circssm_jax.inference.run import Draws
from circssm_jax.inference.seeds import Stream, seed_key, typed
from circssm_jax.model import knots
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Parameters
from circssm_jax.model.simulation import Future, Position, sample_future
from circssm_jax.model.specification import SCALE_NAMES
from circssm_jax.xla import light_key

_BLOCK = 500  # draws a compiled call, fixed so that any number of draws reuses it


def log_scales_of(draws: Draws, problem: Problem) -> np.ndarray:
    """(chain, draw, 2, 4): every log scale, fixed ones included."""
    values = np.empty((*draws["states"].shape[:2], 2, 4))
    for i, (letter, regression) in enumerate(zip("fg", problem.regressions, strict=True)):
        values[..., i, :] = regression.scale_prior.centre
        for j, name in enumerate(SCALE_NAMES[letter]):
            if name in draws:
                values[..., i, j] = np.log(draws[name])
    return values


def _futures(key: Array, ahead: Problem, ends: Position) -> Future:
    keys = jax.random.split(light_key(typed(key)), _BLOCK)
    return jax.vmap(sample_future, (0, None, 0))(keys, ahead, ends)


def prepare_futures(ahead: Problem) -> None:
    """Start compiling `simulate_futures`."""
    parameters = (
        Parameters(*(np.zeros((_BLOCK, *shape)) for shape in shapes))  # type: ignore[arg-type]
        for regression in ahead.regressions
        for shapes in [(regression.beta_mean.shape, (knots.WINDOW * regression.form.gp, 2), (4,))]
    )
    ends = Position(np.zeros(_BLOCK), *parameters, np.zeros((_BLOCK, int(ahead.volatile))))  # type: ignore[arg-type, call-arg]
    prepare(_futures, (seed_key(0), ahead, ends))


def simulate_futures(draws: Draws, ahead: Problem, seed: int, repeats: int = 1) -> Future:
    """`repeats` futures for each draw, as arrays over (chain, draw · repeats, step, ...)."""
    shape = draws["states"].shape[:2]
    log_scales = log_scales_of(draws, ahead)
    no_window = np.zeros((*shape, 0, 2))
    parameters = (
        Parameters(draws[f"beta_{c}"], draws.get(f"window_{c}", no_window), log_scales[..., i, :])  # type: ignore[arg-type]
        for i, c in enumerate("fg")
    )
    spells = draws.get("volatility", no_window[..., 0])[..., -1:]
    ends = Position(draws["states"][..., -1], *parameters, spells)  # type: ignore[arg-type, call-arg]
    total = shape[0] * shape[1] * repeats
    source = np.minimum(np.arange(total + -total % _BLOCK), total - 1) // repeats

    def block(rows: np.ndarray) -> Position:
        where = np.unravel_index(rows, shape)
        return jax.tree.map(lambda values: values[where].astype(float), ends)

    jobs: Sequence[tuple] = [
        (seed_key(seed, Stream.FORECAST, index), ahead, block(rows))
        for index, rows in enumerate(source.reshape(-1, _BLOCK))
    ]
    futures = jax.tree.map(
        lambda *parts: np.concatenate(parts)[:total].reshape(shape[0], -1, *parts[0].shape[1:]),
        *run_jobs(_futures, jobs),
    )
    if not all(np.isfinite(values).all() for values in futures):
        raise NumericalError("the forecast is not finite: look for extreme scales or covariates")
    return futures
