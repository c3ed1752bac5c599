"""Trackers in a saved file. The names here are part of the format."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError
from circssm_jax.filtering.passes import Grid
from circssm_jax.habits import features
from circssm_jax.habits.cycles import Cycles
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import lay_out
from circssm_jax.results.training_record import Training
from circssm_jax.sensors.monitor import Monitor, Standing
from circssm_jax.storage import container, sensor_file
from circssm_jax.tracker.coefficients import Coefficients
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.online import FilterState, whole_timeline
from circssm_jax.tracker.shared_error import SharedError


def write(
    path: Path,
    trained: GridModel,
    training: Training,
    state: FilterState,
    monitor: Monitor | None,
    series: Series,
) -> None:
    """Write a tracker in one atomic step."""
    shared, last = trained.shared._asdict(), state.last_step
    loadings = shared.pop("loadings")
    header: dict[str, Any] = {
        "training": training._asdict(),
        "seed": training.seed,
        "model": trained.model.to_dict(),
        "rounding": trained.rounding,
        "cells": trained.grid.cells,
        "cycles": trained.cycles._asdict(),
        "features": [feature.name for feature in trained.features],
        "shared_error": shared,
        "scales": {"usual_speed": last.usual_speed, "covariates": last.standards},
        "unanchored": state.unanchored,
        "log_likelihood": state.log_likelihood,
    }
    coefficients = {
        f"{label}.{name}": values
        for label, own in zip(trained.model.equations, trained.coefficients, strict=True)
        for name, values in own._asdict().items()
    }
    groups: dict[str, Any] = {
        "coefficients": coefficients | ({} if loadings is None else {"loadings": loadings}),
        "habits": trained.members,
        "standards": trained.standards,
        "memory": state.memory,
        "state": {"belief": state.belief},
    }
    if monitor and state.sensors:
        header["sensors"], groups["sensors"] = sensor_file.monitor_as_stored(monitor)
        groups["state"] |= sensor_file.standing_as_stored(state.sensors)
    datasets = {name: container.plain(arrays) for name, arrays in groups.items() if arrays}
    container.write(path, "tracker", series, header, datasets)


def rebuild(stored: container.Stored) -> tuple[GridModel, Training, FilterState, Monitor | None]:
    """What `write` stored."""
    header, series = stored.header, stored.series()
    groups: dict[str, Any] = stored.groups
    model, learned = Model.from_dict(header["model"]), groups["coefficients"]
    cycles = Cycles(**header["cycles"] | {"periods": tuple(header["cycles"]["periods"])})
    declared = {feature.name: feature for feature in features.table(cycles)}
    if unknown := set(header["features"]) - declared.keys():
        raise InputError(
            f"the feature {min(unknown)!r} is newer than this version: upgrade circssm_jax"
        )
    trained = GridModel(
        model,
        header["rounding"],
        Grid(header["cells"]),
        cycles,
        series.timezone,
        tuple(
            Coefficients(**{name: learned[f"{label}.{name}"] for name in Coefficients._fields})
            for label in model.equations
        ),
        groups["habits"] if model.habits else None,
        tuple(declared[name] for name in header["features"]),
        groups.get("standards", {}),
        SharedError(**header["shared_error"], loadings=learned.get("loadings")),
    )
    training = Training(**header["training"])
    first = lay_out(series[: training.rows], model, most=limits.TRACKER_STEPS)
    if scales := header.get("scales"):
        standards = {name: tuple(own) for name, own in scales["covariates"].items()}
        first = replace(first, usual_speed=scales["usual_speed"], standards=standards)
    timeline = whole_timeline(trained, series, first)
    monitor: Monitor | None
    sensors: Standing | None
    if "sensors" in header:
        monitor = sensor_file.monitor_from(header["sensors"], groups["sensors"])
        sensors = sensor_file.standing_from(groups["state"])
    else:
        monitor, sensors = sensor_file.worked_out(
            header.get("levels", {}), model, training, series, timeline
        )
    state = FilterState(
        (series,),
        timeline.part(len(timeline) - 1, len(timeline)),
        np.asarray(groups["state"]["belief"]),
        groups.get("memory", {}),
        sensors,
        header["unanchored"],
        header["log_likelihood"],
    )
    return trained, training, state, monitor
