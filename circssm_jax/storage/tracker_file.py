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
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.results.training_record import Training
from circssm_jax.sensors.monitor import Monitor
from circssm_jax.storage import container, outlook_file, sensor_file
from circssm_jax.tracker.coefficients import Coefficients
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.online import Checkpoint, FilterState, whole_timeline
from circssm_jax.tracker.shared_error import SharedError

_PLAIN = ("rows", "belief", "unanchored", "decoded", "log_likelihood")
_PACKED = ("coefficients", "habits", "standards", "sensors", "outlook")


def _checkpoint_as_stored(own: Checkpoint) -> dict[str, Any]:
    arrays = {name: getattr(own, name) for name in _PLAIN}
    arrays |= {f"memory.{name}": values for name, values in own.memory.items()}
    return arrays | (sensor_file.standing_as_stored(own.sensors) if own.sensors else {})


def _checkpoint(arrays: dict[str, Any], timeline: Timeline, watched: bool) -> Checkpoint:
    plain = {
        name: arrays[name] if name == "belief" else np.asarray(arrays[name]).item()
        for name in _PLAIN
    }
    step = timeline.rows[plain["rows"] - 1]
    memory = {
        n.removeprefix("memory."): own for n, own in arrays.items() if n.startswith("memory.")
    }
    sensors = sensor_file.standing_from(arrays) if watched else None
    return Checkpoint(
        last_step=timeline.part(step, step + 1), memory=memory, sensors=sensors, **plain
    )


def write(
    path: Path,
    trained: GridModel,
    training: Training,
    state: FilterState,
    monitor: Monitor | None,
    series: Series,
) -> None:
    """Write a tracker in one atomic step."""
    shared, last = trained.shared._asdict(), state.now.last_step
    loadings = shared.pop("loadings")
    layouts, vectors = zip(
        *(container.packed(_checkpoint_as_stored(one)) for one in state.checkpoints), strict=True
    )
    step = last.step / np.timedelta64(1, "ns") if last.stamps.dtype.kind == "M" else last.step
    header: dict[str, Any] = {
        "training": training._asdict(),
        "seed": training.seed,
        "model": trained.model.to_dict(),
        "rounding": trained.rounding,
        "cells": trained.grid.cells,
        "cycles": trained.cycles._asdict(),
        "features": [feature.name for feature in trained.features],
        "shared_error": shared,
        "scales": {
            "step": float(step),
            "usual_speed": last.usual_speed,
            "covariates": last.standards,
        },
        "checkpoints": layouts,
        "aside": list(state.aside),
        "recent": dict(state.recent),
        "outcomes": [[block, own.tolist()] for block, own in state.outcomes.items()],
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
        "state": {"checkpoints": np.concatenate(vectors), "sizes": np.array([*map(len, vectors)])},
    }
    if monitor:
        header["sensors"], groups["sensors"] = sensor_file.monitor_as_stored(monitor)
    if trained.outlook:
        header["outlook"], groups["outlook"] = outlook_file.as_stored(trained.outlook)
    # One vector a group is several times quicker to write and to read.
    header["layouts"] = {}
    for name in _PACKED:
        if groups.get(name):
            header["layouts"][name], vector = container.packed(groups[name])
            groups[name] = {"values": vector}
    datasets = {name: container.plain(arrays) for name, arrays in groups.items() if arrays}
    for reason, rows in state.aside.items():
        header[reason], datasets[reason] = container.series_as_stored(rows)
    container.write(path, "tracker", series, header, datasets)


def _timeline(header: dict[str, Any], trained: GridModel, series: Series, rows: int) -> Timeline:
    """That of all the rows, with the scales of training.

    Format 2 took them from its first `rows`.
    """
    if not (scales := header.get("scales")):
        return whole_timeline(
            trained, series, lay_out(series[:rows], trained.model, most=limits.TRACKER_STEPS)
        )
    like = lay_out(series[:1], trained.model)
    step = (
        np.timedelta64(int(scales["step"]), "ns")
        if like.stamps.dtype.kind == "M"
        else scales["step"]
    )
    standards = {name: tuple(own) for name, own in scales["covariates"].items()}
    like = replace(
        like,
        step=1 if series.times is None else step,
        usual_speed=scales["usual_speed"],
        standards=standards,
    )
    return whole_timeline(trained, series, like)


def rebuild(stored: container.Stored) -> tuple[GridModel, Training, FilterState, Monitor | None]:
    """What `write` stored."""
    header, series = stored.header, stored.series()
    groups: dict[str, Any] = stored.groups
    for name, layout in header.get("layouts", {}).items():
        groups[name] = container.unpacked(layout, groups[name]["values"])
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
        outlook_file.rebuild(header["outlook"], groups["outlook"]) if "outlook" in header else None,
    )
    training = Training(**header["training"])
    timeline = _timeline(header, trained, series, training.rows)
    monitor = (
        sensor_file.monitor_from(header["sensors"], groups["sensors"])
        if "sensors" in header
        else None
    )
    if "checkpoints" in header:
        vectors = np.split(groups["state"]["checkpoints"], np.cumsum(groups["state"]["sizes"])[:-1])
        each = map(container.unpacked, header["checkpoints"], vectors)
        checkpoints = [_checkpoint(arrays, timeline, bool(monitor)) for arrays in each]
    else:  # format 2 kept the present alone
        monitor, sensors = sensor_file.worked_out(
            header["levels"], model, training, series, timeline
        )
        checkpoints = [_checkpoint(groups["state"], timeline, False)._replace(sensors=sensors)]
    aside = {reason: stored.series(reason) for reason in header.get("aside", ())}
    outcomes = {block: np.array(own) for block, own in header.get("outcomes", ())}
    state = FilterState((series,), tuple(checkpoints), aside, header.get("recent", {}), outcomes)
    return trained, training, state, monitor
