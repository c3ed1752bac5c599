"""The steps of a forecast, with what is known of them in advance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from circssm_jax.data import joining
from circssm_jax.data.inputs import AHEAD, VALUE, Input, newest_first
from circssm_jax.data.series import Series
from circssm_jax.data.values import as_numbers
from circssm_jax.errors import InputError
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook.sources import newest
from circssm_jax.tracker.grid_model import GridModel


def _placed(rows: Series, stamps: np.ndarray) -> dict[str, Input]:
    """What is known ahead in these rows, at the steps after the first of `stamps`."""
    inputs = {name: one for name, one in rows.all_inputs.items() if one.role in AHEAD}
    if rows.times is None:
        return {
            n: joining.as_runs(
                one._replace(table=one.table[: len(stamps) - 1]),
                1 + np.arange(len(rows))[: len(stamps) - 1],
                len(stamps),
            )
            for n, one in inputs.items()
        }
    steps, placed = joining.nearest(rows.times, stamps), {}
    for name, one in inputs.items():
        table = np.full((len(stamps), *one.table.shape[1:]), np.nan)
        table[steps[steps >= 0]] = one.table[steps >= 0]
        placed[name] = one._replace(table=table)
    return placed


def timeline_ahead(
    last: Timeline,
    horizon: int,
    pending: Series,
    future: Series | None,
    covariates: Mapping[str, Any],
) -> Timeline:
    """The `last` step and those after it. `covariates` overrule `future`, and that `pending`."""
    stamps = last.stamps[-1] + np.arange(horizon + 1) * last.step
    known = {
        name: one._replace(
            table=np.pad(one.table, [(0, horizon), (0, 0), (0, 0)], constant_values=np.nan)
        )
        for name, one in last.inputs.items()
        if one.role in AHEAD
    }
    given = {
        name: as_numbers(values, f"future {name!r}", horizon) for name, values in covariates.items()
    }
    bare = {
        name: Input.of("covariates", np.append(np.nan, values)) for name, values in given.items()
    }
    for layer in (
        *(_placed(rows, stamps) for rows in (pending, future) if rows is not None and len(rows)),
        bare,
    ):
        for name, one in layer.items():
            tables = [one.table, known[name].table] if name in known else [one.table]
            known[name] = known.get(name, one)._replace(
                table=newest_first(np.concatenate(tables, axis=1))
            )
    if (
        strangers := given.keys() - last.inputs.keys() - last.covariates.keys()
        if last.inputs
        else ()
    ):
        raise InputError(f"the tracker was trained with no covariate {min(strangers)!r}")
    required = {name: known[name].table[1:, 0, VALUE] for name in last.covariates if name in known}
    timeline = last.ahead(horizon, required)
    return replace(timeline, inputs=known)


def checked(future: Any, own: Series) -> Series:
    """A user's `future`, on the clock of the tracker's rows."""
    if not isinstance(future, Series):
        raise InputError(
            "future must be a Series: rows of one, or what read_series makes of a file"
        )
    if future.times is None or not len(future):
        return future
    if own.times is None:
        return replace(future, times=None)
    if own.times.dtype.kind == "M":
        return future.dated(own.timezone).on_clock_of(own)
    if future.times.dtype.kind == "M":
        raise InputError("the tracker's times are plain numbers, and the future has dates")
    return future


def lacking(trained: GridModel, timeline: Timeline, offered: bool) -> list[str]:
    """What a user should hear about inputs that a forecast has to do without, or cannot use."""
    sources = [
        one for one in (trained.outlook.setting.sources if trained.outlook else ()) if one.ahead
    ]
    if offered and not (timeline.inputs or timeline.covariates):
        return [
            "the future is not used, as the tracker was trained with nothing that is known ahead"
        ]
    leads = timeline.times - timeline.times[0]
    counts = {
        one.name: int(np.isnan(newest(*one.runs(timeline), leads)[0][1:]).sum()) for one in sources
    }
    if not (names := [name for name, count in counts.items() if count]):
        return []
    advice = "" if offered else ": give it as future= (--future FILE)"
    return [
        f"the future of {', '.join(map(repr, names))} is not known for {max(counts.values())} of "
        f"{len(leads) - 1} steps, so those are forecast without it{advice}"
    ]
