"""A long table's series, one for each sensor, as the channels of one series."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from circssm_jax.circular.summaries import direction, resultant
from circssm_jax.data.inputs import concatenated
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.errors import InputError


def side_by_side(each: Mapping[str, Series], by: str) -> Series:
    """Over all their times. Of what is not an angle, each row has the sensors' middle value."""
    first = next(iter(each.values()))
    if first.times is None:
        raise InputError("the by option needs times, to line the sensors up: name the time column")
    if any(one.kind == "angle" for one in first.others.values()):
        raise InputError("the by option takes one column of angles, which becomes several")
    stamps = [pd.Series(one.times) for one in each.values()]
    # A sensor's second row at one time goes with the others' second rows.
    keys = [pd.MultiIndex.from_arrays([own, own.groupby(own).cumcount()]) for own in stamps]
    every = keys[0].append(keys[1:]).unique().sort_values()
    places = [every.get_indexer(own) for own in keys]

    def spread(columns: Iterable[np.ndarray | None]) -> np.ndarray:
        values = np.full((len(each), len(every)), np.nan)
        for row, place, column in zip(values, places, columns, strict=True):
            row[place] = column
        return values

    def middle(values: np.ndarray, circular: bool = False) -> np.ndarray:
        if circular:
            return direction(resultant(values, axis=0))
        return pd.DataFrame(values).quantile(0.5, interpolation="lower").to_numpy()

    def shared(name: str) -> np.ndarray:
        """An input is the same for all sensors, so each row takes any that knows it."""
        table = concatenated([one.inputs[name].table for one in each.values()])
        whole, known = (
            np.full((len(every), *table.shape[1:]), np.nan),
            np.isfinite(table).any(axis=(1, 2)),
        )
        whole[np.concatenate(places)[known]] = table[known]
        return whole

    (name, angles), *rest = zip(each, spread(one.angles for one in each.values()), strict=True)
    others = {label: Signal("angle", values) for label, values in rest}
    for label, signal in first.others.items():
        values = spread(one.others[label].values for one in each.values())
        others[label] = signal._replace(values=middle(values, signal.circular))
    notes = dict.fromkeys(note for one in each.values() for note in one.notes)
    return replace(
        first,
        angles=angles,
        times=every.get_level_values(0).to_numpy(),
        name=name,
        speed=None if first.speed is None else middle(spread(one.speed for one in each.values())),
        covariates={
            n: middle(spread(one.covariates[n] for one in each.values())) for n in first.covariates
        },
        others=others,
        notes=(*notes, f"each value of {by!r} is one channel of {first.name!r}"),
        inputs={name: one._replace(table=shared(name)) for name, one in first.inputs.items()},
    )
