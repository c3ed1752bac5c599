"""The files that commands write."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import circssm_jax as cs
from circssm_jax.data.reading import read_covariates
from circssm_jax.errors import InputError
from circssm_jax.plots.style import save
from circssm_jax.results.files import atomically, check_writable, write_csv

CHECKPOINT = "checkpoint.nc"
FORECAST_FILES = ("forecast.csv", "forecast.png", "predictive.png")
FIT_FILES = (
    *("fit.nc", "summary.csv", "states.csv", "report.txt"),
    *("states.png", "rose.png", "parameters.png", "traces.png"),
    *FORECAST_FILES,
)


def claim(folder: Path, names: Iterable[str], overwrite: bool, flag: str = "--overwrite") -> None:
    """Make sure now, before any sampling, that these files can be written."""
    for name in names:
        check_writable(folder / name, overwrite, flag)


def folder_names(labels: Iterable[str]) -> list[str]:
    """A distinct and harmless folder name for each group."""
    names = [re.sub(r"[^\w-]+", "_", label)[:60] for label in labels]
    if len({name.casefold() for name in names}) < len(names):
        return [f"{number}_{name}" for number, name in enumerate(names, 1)]
    return names


def future_covariates(
    model: cs.Model, path: Path | None, horizon: int
) -> dict[str, np.ndarray] | None:
    """The covariates over the horizon, from the file that --future names."""
    if not model.covariate_names:
        if path:
            raise InputError("--future is for a model with covariates, and this one has none")
        return None
    if path is None:
        raise InputError(
            f"forecasting needs the future of {model.covariate_names}: pass --future FILE"
        )
    circular = model.evolution.circular_covariates + model.observation.circular_covariates
    values = read_covariates(
        path, [n for n in model.covariate_names if n not in circular], circular
    )
    if not all(np.isfinite(column[:horizon]).sum() == horizon for column in values.values()):
        raise InputError(f"{path} must give every covariate for each of the next {horizon} steps")
    return {name: column[:horizon] for name, column in values.items()}


def write_forecast(fit: cs.Fit, forecast: cs.Forecast, folder: Path) -> None:
    """The forecast's table and figures."""
    write_csv(forecast.summary(), folder / "forecast.csv")
    save(cs.plots.forecast(fit, forecast), folder / "forecast.png")
    save(cs.plots.predictive(forecast), folder / "predictive.png")


def write_fit(fit: cs.Fit, folder: Path, horizon: int, future: dict[str, np.ndarray] | None) -> str:
    """Everything in `FIT_FILES`, the draws first. Returns the report."""
    fit.save(folder / "fit.nc", overwrite=True)
    forecast = fit.forecast(horizon, covariates=future)
    write_csv(fit.summary(), folder / "summary.csv")
    write_csv(fit.states(), folder / "states.csv")
    write_forecast(fit, forecast, folder)
    save(cs.plots.states(fit), folder / "states.png")
    save(cs.plots.rose(fit.series), folder / "rose.png")
    save(cs.plots.parameters(fit), folder / "parameters.png")
    save(cs.plots.traces(fit), folder / "traces.png")
    report = f"{fit}\n\n{forecast}"
    with atomically(folder / "report.txt") as scratch:
        scratch.write_text(f"{fit.series}\n\n{report}\n", encoding="utf-8")
    return report
