"""Telling a tracker's new rows from those that it has, and from those that contradict them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from circssm_jax.circular.summaries import distance
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.data.times import zones
from circssm_jax.errors import InputError, warn

_SAME = 1e-6  # files are written again with other digits


def _by_name(later: Series, known: Series) -> Series:
    """`later` led by the same sensor as `known`. In a long table any of them may be silent."""
    signals, silent = later.signals, Signal("angle", np.full(len(later), np.nan))
    if "by" in later.reading and signals.keys() & known.signals.keys():
        signals = {
            name: silent for name, one in known.signals.items() if one.kind == "angle"
        } | signals
    if later.name == known.name or known.name not in signals or not known.has_angles:
        return replace(later, others={n: one for n, one in signals.items() if n != later.name})
    return replace(later, angles=signals.pop(known.name).values, name=known.name, others=signals)


def _like(
    later: Series, known: Series, channels: Sequence[str], covariates: Sequence[str]
) -> Series:
    """`later` with just the columns of `known`."""
    if (known.times is None) != (later.times is None):
        had = "has no times" if known.times is None else "has times"
        raise InputError(f"the tracker {had}, and the later rows must match it in that")
    if known.times is not None and known.times.dtype.kind == "M":
        later = later.dated(known.timezone)
    elif later.times is not None and later.times.dtype.kind == "M":
        raise InputError("the tracker's times are plain numbers, and the later rows have dates")
    later = _by_name(later, known)
    lacking = [name for name in channels if name not in later.others and name in known.others]
    lacking += [name for name in covariates if name not in later.covariates]
    if lacking or later.has_angles != known.has_angles:
        raise InputError(
            f"the later rows lack {(lacking or [known.name])[0]!r}: read them as before"
        )
    for name, signal in known.others.items():
        if later.others.get(name, signal).kind != signal.kind:
            raise InputError(f"{name!r} was read as {signal.kind} in training: read it so again")
    if known.speed is not None and later.speed is None:
        warn("the later rows have no speed, which the tracker learned to use")
    nothing = np.full(len(later), np.nan)
    return replace(
        later,
        name=known.name,
        units=known.units,
        timezone=known.timezone,
        speed=None if known.speed is None else nothing if later.speed is None else later.speed,
        covariates={name: later.covariates.get(name, nothing) for name in known.covariates},
        others={
            name: later.others.get(name, one._replace(values=nothing))
            for name, one in known.others.items()
        },
    )


def _compare(
    given: Series, own: np.ndarray, held: Series, theirs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of rows: whether a reading differs, and whether one is given that was missing."""
    differs = adds = np.zeros(len(own), bool)
    for signal, old in zip(given.signals.values(), held.signals.values(), strict=True):
        new, kept = signal.values[own], old.values[theirs]
        apart = distance(new, kept) if signal.circular else np.abs(new - kept) / (1 + np.abs(kept))
        differs, adds = differs | (apart > _SAME), adds | (np.isfinite(new) & np.isnan(kept))
    return differs, adds


def new_rows(
    parts: Sequence[Series], later: Series, channels: Sequence[str], covariates: Sequence[str]
) -> Series:
    """Those of `later` that come after the rows in `parts`."""
    later = _like(later, parts[0], channels, covariates)
    if later.times is None:  # only a file that has grown can be recognised
        rows = np.arange(sum(map(len, parts)))
        if len(later) < len(rows):
            return later
        differs, adds = _compare(later, rows, parts[0].joined(*parts[1:]), rows)
        if 0 < differs.mean() < 0.5:
            raise InputError(f"row {differs.argmax() + 1} contradicts the one that the tracker has")
        return later if differs.any() else later[len(rows) :]

    stamps = [part.times for part in parts if part.times is not None]
    old = np.flatnonzero((later.times >= stamps[0][0]) & (later.times <= stamps[-1][-1]))
    fresh = later.times > stamps[-1][-1]
    if not len(old):
        return later if fresh.all() else later[fresh]
    starts = (np.searchsorted(times, later.times[old[0]]) for times in stamps)
    first, *rest = (
        part[start:] for part, start in zip(parts, starts, strict=True) if start < len(part)
    )
    held, times = first.joined(*rest), later.times[old]
    assert held.times is not None
    begin, end = (np.searchsorted(held.times, times, side) for side in ("left", "right"))
    contradicts, late = begin < end, begin == end
    for turn in range(int((end - begin).max())):  # any row at the same time may be the match
        differs, adds = _compare(later, old, held, np.minimum(begin + turn, len(held) - 1))
        matches = contradicts & (begin + turn < end) & ~differs
        contradicts, late = contradicts & ~matches, late | (matches & adds)
    # A further row at the very last time is new, if it follows all those that are known.
    extra = (np.arange(len(old)) - np.searchsorted(times, times) >= end - begin) & (
        times == held.times[-1]
    )
    fresh[old[extra]] = True
    if (contradicts := contradicts & ~extra).any():
        when = zones.shown(times[contradicts], later.timezone)[0]
        raise InputError(
            f"the row at {when} contradicts the one that the tracker has ({contradicts.sum()} "
            "do in all): give only later rows, or train afresh on the corrected ones"
        )
    if (late := late & ~extra).any():
        when = zones.shown(times[late], later.timezone)[0]
        warn(
            f"{late.sum()} rows from {when} on fill earlier gaps, and were skipped: "
            "train afresh to use them"
        )
    return later[fresh]
