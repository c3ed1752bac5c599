"""One study: its fits side by side, with the paper's figures and a table of checks."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import circssm_jax as cs
from circssm_jax.circular import grids, summaries
from circssm_jax.circular.angles import TAU
from circssm_jax.data.signals import Signal
from circssm_jax.evaluation.leave_one_out import LeaveOneOut
from circssm_jax.model.presets import SIGMAS
from circssm_jax.plots import style
from circssm_jax.storage.writing import write_csv
from circssm_jax.studies.datasets import StudyData

PAPER_WARMUP = {"simulation": 200_000, "wind": 300_000, "spawning": 200_000, "whale": 200_000}
"""The sweeps that the paper discards. It then keeps 50,000."""


class Effort(NamedTuple):
    """How long each part of a study runs."""

    paper: dict[str, Any]
    auto: dict[str, Any]
    refits: int
    estimators: tuple[str, ...]


def effort_for(study: str, level: str) -> Effort:
    """The settings for "quick" (a smoke test), "default" or "full" (the paper's counts)."""
    if level == "quick":
        short = {"chains": 2, "warmup": 50, "draws": 100}
        return Effort(short, short, 0, ())
    estimation = ("ml", "annealing")
    if level == "full":
        return Effort(
            {"warmup": PAPER_WARMUP[study], "draws": 2500, "thin": 20}, {}, 200, estimation
        )
    return Effort({"warmup": 5000, "draws": 1000, "thin": 5}, {}, 15, estimation)


def _state_recovery(fit: cs.Fit, truth: np.ndarray) -> dict[str, float]:
    known = np.isfinite(truth)
    draws = fit.posterior["x"].to_numpy().reshape(-1, len(truth)).T[known]
    density = np.array([grids.smooth(values) for values in draws])
    error = summaries.distance([summaries.median(values) for values in draws], truth[known])
    return {
        "state error, degrees (chance 90)": float(np.degrees(error.mean())),
        "state log score (chance 0)": float(np.log(grids.at(density, truth[known]) * TAU).mean()),
    }


def _half_known(data: StudyData, settings: dict[str, Any], stem: Path) -> dict[str, Any]:
    """`Model.paper()` given every other state, scored on the rest."""
    assert data.states is not None
    truth, given = data.states[:-1], np.arange(len(data.states) - 1) % 2 == 0
    known = Signal("state", np.where(given, truth, np.nan))
    fit = cs.fit(
        replace(data.series[:-1], others={"known state": known}), cs.Model.paper(), **settings
    )
    style.save(cs.plots.states(fit, truth), Path(f"{stem}_states.png"))
    return _mixing(fit) | _state_recovery(fit, np.where(given, np.nan, truth))


def _mixing(fit: cs.Fit) -> dict[str, Any]:
    table = fit.diagnostics.table
    return {
        "converged": fit.converged,
        "largest R-hat": table["r_hat"].max(),
        "smallest ESS": round(table["ess"].min()),
    }


def _checks(
    fit: cs.Fit, forecast: cs.Forecast, loo: LeaveOneOut, data: StudyData
) -> dict[str, Any]:
    row = _mixing(fit)
    for of, actual in (("y", data.series.angles), ("x", data.states)):
        (region,) = forecast.regions(0.95, of)
        if actual is not None and np.isfinite(actual[-1]):
            row[f"{of}[T+1] in its 95% region"] = region.contains(actual[-1])
        row[f"share of circle in that of {of}"] = region.share
    row["leave-one-out log score (uniform 0)"] = loo.score
    row["unrefitted with too high a Pareto k"] = int(
        ((loo.pareto_k > loo.pareto_limit) & ~loo.refitted).sum()
    )
    if data.states is not None:
        row |= _state_recovery(fit, data.states[:-1])
    return row | {name: float(fit.posterior[name].median()) for name in SIGMAS}


def _loo_figures(loo: LeaveOneOut, truth: np.ndarray | None, stem: Path) -> None:
    style.save(cs.plots.loo(loo, "y"), Path(f"{stem}_y.png"))
    style.save(cs.plots.loo(loo, "x", truth), Path(f"{stem}_x.png"))


def _figures(
    fit: cs.Fit, forecast: cs.Forecast, loo: LeaveOneOut, data: StudyData, stem: Path
) -> None:
    truth = None if data.states is None else data.states[:-1]
    style.save(cs.plots.parameters(fit), Path(f"{stem}_parameters.png"))
    if truth is None:
        medians = fit.series.units.to_radians(fit.states()["median"])
        heat_map = cs.plots.states(fit, medians, truth_label="posterior median")
    else:
        heat_map = cs.plots.states(fit, truth)
    style.save(heat_map, Path(f"{stem}_states.png"))
    figure, axes = style.panels(2, 2, (5.5, 3.2))
    for ax, of, actual in zip(axes, "yx", (data.series.angles, data.states), strict=True):
        cs.plots.predictive(forecast, 1, of, None if actual is None else actual[-1], ax)
    style.save(figure, Path(f"{stem}_predictive.png"))
    _loo_figures(loo, truth, Path(f"{stem}_loo"))


def _data_figure(data: StudyData, out: Path) -> None:
    shown = [data.series]
    if data.states is not None:
        shown.append(replace(data.series, angles=data.states, name="true state"))
    figure, axes = style.panels(len(shown), 1, (9, 3))
    for ax, series in zip(axes, shown, strict=True):
        cs.plots.series(series, ax)
    style.save(figure, out / "data.png")


def reproduce(
    study: str,
    data: StudyData,
    out: Path,
    level: str = "default",
    seed: int = 0,
    say: Callable[[str], Any] = lambda text: None,
) -> pd.DataFrame:
    """Run a study, write its figures and `table.csv` into `out`, and return the table."""
    effort, preset, past = effort_for(study, level), cs.Model.preset(study), data.series[:-1]
    fits = {
        "paper": (preset, {"method": "paper", **effort.paper}),
        "default": (preset, effort.auto),
        "learned": (cs.Model.paper(), effort.auto),
    }
    _data_figure(data, out)
    columns = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ConvergenceWarning)  # the table reports it
        for name, (model, settings) in fits.items():
            say(f"{study}: the {name} fit")
            fit = cs.fit(past, model, seed=seed, **settings)
            forecast, loo = fit.forecast(1), fit.loo(max_refits=effort.refits)
            _figures(fit, forecast, loo, data, out / name)
            columns[name] = _checks(fit, forecast, loo, data)
        if data.states is not None:
            say(f"{study}: the fit with half of the states known")
            columns["half known"] = _half_known(data, {"seed": seed, **effort.auto}, out / "known")
        if study == "simulation" and data.states is not None:
            for length in (25, 50):
                say(f"{study}: leave-one-out at T = {length}")
                fit = cs.fit(past[:length], preset, seed=seed, **effort.auto)
                loo = fit.loo(max_refits=effort.refits)
                _loo_figures(loo, data.states[:length], out / f"default_loo_T{length}")
        free = cs.Model.preset(study, **dict.fromkeys(SIGMAS))
        for method in effort.estimators:
            say(f"{study}: estimating σ by {method}")
            columns[method] = cs.estimate_scales(past, free, method, seed=seed)
    table = pd.DataFrame({name: pd.Series(row, dtype=object) for name, row in columns.items()})
    table = table.loc[list(columns["paper"])].fillna("").rename_axis("check")
    table = table.map(lambda cell: round(cell, 3) if isinstance(cell, float) else cell)
    write_csv(table, out / "table.csv")
    return table
