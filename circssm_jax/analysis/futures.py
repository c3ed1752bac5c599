"""Posterior predictive simulation: every kept draw is run forward from the last step."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from circssm_jax.analysis.draws import log_scales_of
from circssm_jax.errors import NumericalError
from circssm_jax.model import knots
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Parameters
from circssm_jax.model.simulation import Future, sample_future
from circssm_jax.randomness import light_key
from circssm_jax.running.batch import prepare, run_jobs
from circssm_jax.running.run import Draws
from circssm_jax.running.seeds import Stream, seed_key, typed

_BLOCK = 500  # draws a compiled call, fixed so that any number of draws reuses it


def _futures(key: Array, ahead: Problem, ends: Position) -> Future:
    keys = jax.random.split(light_key(typed(key)), _BLOCK)
    return jax.vmap(sample_future, (0, None, 0))(keys, ahead, ends)


def _ends(draws: Draws, ahead: Problem) -> Position:
    """The last step of every draw."""
    log_scales, no_window = (
        log_scales_of(draws, ahead),
        np.zeros((*draws["states"].shape[:2], 0, 2)),
    )
    parameters: list[Any] = [
        Parameters(draws[f"beta_{c}"], draws.get(f"window_{c}", no_window), log_scales[..., i, :])  # type: ignore[arg-type]
        for i, c in enumerate(regression.form.label for regression in ahead.regressions)
    ]
    spells = draws.get("volatility", no_window[..., 0])[..., -1:]
    return Position.of(draws["states"][..., -1], parameters, spells)  # type: ignore[arg-type]


def prepare_futures(ahead: Problem, precision: str) -> None:
    """Start compiling `simulate_futures`."""
    blank = {"states": np.zeros((1, _BLOCK, 1))}
    blank["volatility"] = np.zeros((1, _BLOCK, int(ahead.volatile)))
    for regression in ahead.regressions:
        label, window = regression.form.label, knots.WINDOW * regression.form.gp
        blank[f"beta_{label}"] = np.zeros((1, _BLOCK, len(regression.beta_mean)))
        blank[f"window_{label}"] = np.zeros((1, _BLOCK, window, 2))
    ends = jax.tree.map(lambda values: values[0], _ends(blank, ahead))
    prepare(_futures, (seed_key(0), ahead, ends), precision)


def simulate_futures(
    draws: Draws,
    ahead: Problem,
    seeds: tuple[int, int],
    repeats: int = 1,
    precision: str = "float64",
) -> Future:
    """`repeats` futures for each draw, as arrays over (chain, draw · repeats, step, ...).

    `seeds` are the fit's and the forecast's.
    """
    shape, ends = draws["states"].shape[:2], _ends(draws, ahead)
    total = shape[0] * shape[1] * repeats
    source = np.minimum(np.arange(total + -total % _BLOCK), total - 1) // repeats

    def block(rows: np.ndarray) -> Position:
        where = np.unravel_index(rows, shape)
        return jax.tree.map(lambda values: values[where].astype(float), ends)

    jobs: Sequence[tuple] = [
        (seed_key(seeds[0], Stream.FORECAST, seeds[1], index), ahead, block(rows))
        for index, rows in enumerate(source.reshape(-1, _BLOCK))
    ]
    futures = jax.tree.map(
        lambda *parts: np.concatenate(parts)[:total].reshape(shape[0], -1, *parts[0].shape[1:]),
        *run_jobs(_futures, jobs, precision),
    )
    if not all(np.isfinite(values).all() for values in futures):
        raise NumericalError("the forecast is not finite: look for extreme scales or covariates")
    return futures
