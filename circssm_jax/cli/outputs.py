"""The files that commands write."""

import functools
import importlib
import re
import threading
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import circssm_jax as cs
from circssm_jax.cli.report import write_report
from circssm_jax.data.reading import read_covariates, read_future
from circssm_jax.errors import InputError
from circssm_jax.results.forecast import Sectors
from circssm_jax.storage.writing import atomically, check_writable, write_csv

CHECKPOINT = "checkpoint.nc"
FORECAST_FILES = ("forecast.csv", "forecast.png", "predictive.png")
_SHARED_FILES = (
    *("summary.csv", "states.csv", "report.txt", "report.html", "states.png", "rose.png"),
    *("offsets.csv", "steps.csv", "faults.csv", "cleaned.csv", "sensors.png", "tuning.png"),
    *FORECAST_FILES,
)
FIT_FILES = ("fit.nc", "parameters.png", "traces.png", *_SHARED_FILES)
TRACKER_FILES = ("tracker.nc", "usual.png", "skill.png", *_SHARED_FILES)

CLEANING_FILES = (
    *("cleaned.csv", "offsets.csv", "steps.csv", "faults.csv"),
    *("sensors.png", "report.txt", "report.html"),
)

_DEVICE_NAMES = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9¹²³]", re.IGNORECASE)  # on Windows
_STEPS_SHOWN = 1000


def claim(folder: Path, names: Iterable[str], overwrite: bool, flag: str = "--overwrite") -> None:
    """Make sure now, before any sampling, that these files can be written."""
    for name in names:
        check_writable(folder / name, overwrite, flag)


def folder_names(labels: Iterable[str]) -> list[str]:
    """A distinct and harmless folder name for each group."""
    names = [re.sub(r"[^\w-]+", "_", label)[:60] for label in labels]
    names = [f"{name}_" if _DEVICE_NAMES.fullmatch(name) else name for name in names]
    if len({name.casefold() for name in names}) < len(names):
        return [f"{number}_{name}" for number, name in enumerate(names, 1)]
    return names


def future_of(
    model: cs.Model, series: cs.Series, path: Path | None, horizon: int, label: str = ""
) -> dict[str, Any]:
    """The arguments of `forecast` that the file of --future gives."""
    if not model.covariate_names:
        if path and not (model.habits and series.knows_ahead):
            raise InputError(
                "--future is for a model with covariates or a guide, and this one has none"
            )
        return {"future": read_future(path, series, label)} if path else {}
    if path is None:
        raise InputError(
            f"forecasting needs the future of {model.covariate_names}: pass --future FILE"
        )
    circular = [name for one in model.equations.values() for name in one.circular_covariates]
    values = read_covariates(
        path, [n for n in model.covariate_names if n not in circular], circular
    )
    if not all(np.isfinite(column[:horizon]).sum() == horizon for column in values.values()):
        raise InputError(f"{path} must give every covariate for each of the next {horizon} steps")
    return {"covariates": {name: column[:horizon] for name, column in values.items()}}


def claim_groups(
    out: Path, labels: Iterable[str], names: Iterable[str], overwrite: bool
) -> dict[str, Path]:
    """Each group's folder, once it is sure that its files can be written."""
    labels = list(labels)
    folders = {label: out / name for label, name in zip(labels, folder_names(labels), strict=True)}
    claim(out, ["groups.csv"], overwrite)
    for folder in folders.values():
        claim(folder, names, overwrite)
    return folders


def write_groups(
    out: Path, results: Mapping[str, cs.Fit | cs.Tracker], folders: Mapping[str, Path]
) -> str:
    """List the groups in `groups.csv`, and return the list as text."""
    rows = [
        (label, folders[label].name, len(one.series), one.converged)
        for label, one in results.items()
    ]
    table = pd.DataFrame(rows, columns=["group", "folder", "rows", "converged"]).set_index("group")
    write_csv(table, out / "groups.csv")
    return table.to_string()


def group_folders(out: Path) -> list[Path]:
    """The folders that `write_groups` listed, or none."""
    if not (out / "groups.csv").is_file():
        return []
    try:
        names = pd.read_csv(out / "groups.csv", dtype=str, keep_default_na=False)["folder"]
    except (KeyError, ValueError) as error:
        raise InputError(f"{out / 'groups.csv'} is damaged ({error})") from error
    return [out / Path(name.removeprefix("'")).name for name in names]


def prepare_to_draw() -> None:
    """Import matplotlib in the background, while the sampler is loaded or compiled."""
    threading.Thread(target=importlib.import_module, args=("matplotlib.pyplot",)).start()


def _draw(figures: Mapping[str, Callable], folder: Path) -> list[Path]:
    from circssm_jax.plots.style import save  # matplotlib is slow to import

    for name, make in figures.items():
        save(make(), folder / name)
    return [folder / name for name in figures]


def shown(forecast: cs.Forecast, sectors: Sectors) -> str:
    """A forecast as text."""
    return forecast._as_text(forecast.summary(sectors))


def write_forecast(
    result: cs.Fit | cs.Tracker, forecast: cs.Forecast, folder: Path, sectors: Sectors = ()
) -> list[Path]:
    """The forecast's table and figures. Returns the figures."""
    write_csv(forecast.summary(sectors), folder / "forecast.csv")
    of = "y" if forecast.channel.circular else "x"
    figures = {
        "forecast.png": lambda: cs.plots.forecast(result, forecast),
        "predictive.png": lambda: cs.plots.predictive(forecast, of=of),
    }
    return _draw(figures, folder)


def _figures(result: cs.Fit | cs.Tracker) -> dict[str, Callable]:
    plots, fitted = cs.plots, isinstance(result, cs.Fit)
    wanted = {
        "states.png": (True, lambda one: plots.states(one, last=None if fitted else _STEPS_SHOWN)),
        "usual.png": (result.model.habits, plots.usual),
        "skill.png": (isinstance(result, cs.Tracker) and result.training.by_lead, plots.skill),
        "sensors.png": (result.model.channels and len(result.offsets()), plots.sensors),
        "tuning.png": (result.model.channels, plots.tuning),
        "rose.png": (result.series.has_angles, lambda one: plots.rose(one.series)),
        "parameters.png": (fitted, plots.parameters),
        "traces.png": (fitted, plots.traces),
    }
    return {
        name: functools.partial(plot, result) for name, (shown, plot) in wanted.items() if shown
    }


def _sensor_tables(result: cs.Fit | cs.Tracker | cs.Cleaning) -> dict[str, pd.DataFrame]:
    return {"steps": result.steps(), "faults": result.faults(), "offsets": result.offsets()}


def _write_text(result: cs.Fit | cs.Tracker | cs.Cleaning, report: str, folder: Path) -> None:
    with atomically(folder / "report.txt") as scratch:
        scratch.write_text(f"{result.series}\n\n{report}\n", encoding="utf-8")


def write_cleaning(result: cs.Cleaning, folder: Path) -> None:
    """`CLEANING_FILES`."""
    tables = _sensor_tables(result)
    for name, table in (tables | {"cleaned": result.cleaned()}).items():
        write_csv(table, folder / f"{name}.csv")
    figures = _draw({"sensors.png": lambda: cs.plots.sensors(result)}, folder)
    titled = {name.title(): table for name, table in tables.items()}
    write_report(folder / "report.html", result, None, titled, figures)
    _write_text(result, str(result), folder)


def write_results(
    result: cs.Fit | cs.Tracker,
    folder: Path,
    horizon: int,
    future: Mapping[str, Any],
    sectors: Sectors = (),
) -> str:
    """`FIT_FILES` or `TRACKER_FILES`, the saved result first. Returns the report in text."""
    saved, *others = FIT_FILES if isinstance(result, cs.Fit) else TRACKER_FILES
    result.save(folder / saved, overwrite=True)
    forecast, tables = result.forecast(horizon, **future), {"summary": result.summary()}
    tables["states"] = result.states()
    titled = {"What was estimated": tables["summary"]}
    if result.model.channels:
        tables |= (own := _sensor_tables(result)) | {"cleaned": result.cleaned()}
        titled = {name.title(): table for name, table in own.items()} | titled
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    figures = write_forecast(result, forecast, folder, sectors) + _draw(_figures(result), folder)
    write_report(folder / "report.html", result, forecast, titled, figures, sectors)
    _write_text(result, report := f"{result}\n\n{shown(forecast, sectors)}", folder)
    written = {
        "forecast.csv",
        "report.html",
        "report.txt",
        *(f"{n}.csv" for n in tables),
        *(f.name for f in figures),
    }
    for name in set(others) - written:  # left by an earlier result with other channels
        (folder / name).unlink(missing_ok=True)
    return report
