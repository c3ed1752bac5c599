"""Advancing chains by one chunk, in the form that suits the devices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.running import batch
from circssm_jax.running.run import Draws
from circssm_jax.running.samplers import CHUNK, Sampler
from circssm_jax.running.targets import ChainState, Target

SHORT_SCAN = 3
"""A chunk of one draw after at most so many sweeps is scanned as it is, and not padded."""


class Schedule(NamedTuple):
    """A chunk's first sweep, its number of draws, and the sweeps between them."""

    first: int
    draws: int
    thin: int


def prepare_chunks(
    sampler: Sampler, key: Any, state: ChainState, target: Target, precision: str
) -> None:
    """Start compiling what `run_chunks` will need for jobs like this."""
    batch.prepare(sampler.loop, (key, state, target, *np.zeros(3, np.int32)), precision)


def run_chunks(
    sampler: Sampler, jobs: Sequence[tuple[Any, Any, Any, Schedule]], precision: str
) -> list[tuple[Any, Draws]]:
    """For each key, state, target and schedule: the last state, and the draws in the first rows."""
    if not batch.vectorised():
        looped = [(*job[:3], *np.array(job[3], np.int32)) for job in jobs]
        return batch.run_jobs(sampler.loop, looped, precision)

    keys, states, targets, schedules = map(list, zip(*jobs, strict=True))
    longest, kept = max(one.draws * one.thin for one in schedules), [[] for _ in jobs]  # type: ignore[var-annotated]
    length = longest if set(schedules) == {(0, 1, longest)} and longest <= SHORT_SCAN else CHUNK
    for done in range(0, longest, length):
        places = done + np.arange(length, dtype=np.int32)
        numbers = [np.where(places < n * thin, first + places, -1) for first, n, thin in schedules]
        scanned = list(zip(keys, states, targets, numbers, strict=True))
        for i, (states[i], records) in enumerate(batch.run_jobs(sampler.scan, scanned, precision)):
            wanted = (numbers[i] >= 0) & ((places + 1) % schedules[i].thin == 0)
            kept[i].append({name: values[wanted] for name, values in records.items()})
    return [
        (state, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        for state, parts in zip(states, kept, strict=True)
    ]
