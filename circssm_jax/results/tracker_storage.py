"""Trackers in a saved file. The names here are part of the format."""

from pathlib import Path
from typing import Any

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.filtering.cycles import Cycles
from circssm_jax.filtering.engine import Filter, Sharing
from circssm_jax.filtering.passes import Grid
from circssm_jax.filtering.terms import Terms
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import lay_out
from circssm_jax.results import container
from circssm_jax.results.progression import Progress, Training, Watch, whole_timeline

_TERMS = ("beta", "log_scales", "speed")
_TRAINING = ("rows", "iterations", "converged", "held_out", "searched", "seed", "device", "reading")


def write(
    path: Path, engine: Filter, training: Training, progress: Progress, series: Series
) -> None:
    """Write a tracker in one atomic step."""
    trust, loadings, blur, drift = engine.sharing
    header: dict[str, Any] = dict(zip(_TRAINING, training, strict=True)) | {
        "model": engine.model.to_dict(),
        "rounding": engine.rounding,
        "cells": engine.grid.cells,
        "cycles": list(engine.cycles),
        "sharing": [trust, blur, drift],
        "watches": {name: list(watch) for name, watch in progress.watches.items()},
        "unanchored": progress.unanchored,
        "log_likelihood": progress.log_likelihood,
    }
    terms = {
        f"{label}.{name}": values
        for label, own in zip(engine.model.equations, engine.terms, strict=True)
        for name, values in zip(_TERMS, own, strict=True)
    }
    groups: dict[str, Any] = {
        "terms": terms | ({} if loadings is None else {"loadings": loadings}),
        "habits": engine.members,
        "standards": engine.standards,
        "memory": progress.memory,
        "state": {"belief": progress.belief},
    }
    datasets = {name: container.plain(arrays) for name, arrays in groups.items() if arrays}
    container.write(path, "tracker", series, header, datasets)


def rebuild(stored: container.Stored) -> tuple[Filter, Training, Progress]:
    """What `write` stored."""
    header, series = stored.header, stored.series()
    groups: dict[str, Any] = stored.groups
    model, (daily, yearly, periods) = Model.from_dict(header["model"]), header["cycles"]
    trust, blur, drift = header["sharing"]
    engine = Filter(
        model,
        header["rounding"],
        Grid(header["cells"]),
        Cycles(daily, yearly, tuple(periods)),
        series.timezone,
        tuple(Terms(*(groups["terms"][f"{c}.{name}"] for name in _TERMS)) for c in model.equations),
        groups["habits"] if model.habits else None,
        groups.get("standards", {}),
        Sharing(trust, groups["terms"].get("loadings"), blur, drift),
    )
    training = Training(*(header[name] for name in _TRAINING))
    trained = lay_out(series[: training.rows], model, most=limits.TRACKER_STEPS)
    timeline = whole_timeline(engine, series, trained)
    progress = Progress(
        (series,),
        timeline.part(len(timeline) - 1, len(timeline)),
        np.asarray(groups["state"]["belief"]),
        groups.get("memory", {}),
        {name: Watch(*values) for name, values in header["watches"].items()},
        header["unanchored"],
        header["log_likelihood"],
    )
    return engine, training, progress
