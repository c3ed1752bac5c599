"""Working later rows into a tracker's own: new ones, and those that fill in or correct."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax import limits
from circssm_jax.circular.summaries import distance
from circssm_jax.data.inputs import VALUE, Input, concatenated, newest_first
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.data.times import zones
from circssm_jax.errors import InputError, warn
from circssm_jax.model.timeline import Timeline
from circssm_jax.tracker.online import rows_of, rows_read

_SAME = 1e-6  # files are written again with other digits
_DISAGREEING = 0.02  # more than a change of rounding
_MANY, _MANY_BESIDE_NEW = 8, 5  # rows; a file of corrections alone may have a few more
_LONG_GAP, _LONG_HOURS, _MOST_LONE = 24, np.timedelta64(6, "h"), 3
_MOST_PARTS = 64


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


def _rescaled(later: Series, known: Series) -> Series:
    """`later` in tenths of degrees like `known`, if its few rows could not show that."""
    own, usual = (
        one.reading.get("settled", {}).get(known.name, {}).get("scale") for one in (later, known)
    )
    return (
        replace(later, angles=later.angles * usual)
        if own == 1 and usual not in (None, 1) and usual < 1
        else later
    )


def like(
    later: Series, known: Series, channels: Sequence[str], covariates: Sequence[str]
) -> Series:
    """`later` with just the columns of `known`."""
    if (known.times is None) != (later.times is None):
        had = "has no times" if known.times is None else "has times"
        raise InputError(f"the tracker {had}, and the later rows must match it in that")
    if known.times is not None and known.times.dtype.kind == "M":
        later = later.dated(known.timezone).on_clock_of(known)
    elif later.times is not None and later.times.dtype.kind == "M":
        raise InputError("the tracker's times are plain numbers, and the later rows have dates")
    later = _rescaled(_by_name(later, known), known)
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
    nothing, given = np.full(len(later), np.nan), later.all_inputs
    return replace(
        later,
        name=known.name,
        units=known.units,
        timezone=known.timezone,
        speed=None if known.speed is None else nothing if later.speed is None else later.speed,
        covariates={
            name: given[name].table[:, 0, VALUE] if name in given else nothing
            for name in known.covariates
        },
        inputs={
            name: given.get(name, Input.of("", nothing))._replace(
                role=one.role, circular=one.circular
            )
            for name, one in known.inputs.items()
        },
        circular_covariates=known.circular_covariates,
        reading=known.reading,
        others={
            name: later.others.get(name, one._replace(values=nothing))
            for name, one in known.others.items()
        },
    )


class Revision(NamedTuple):
    """A tracker's rows with later ones worked in.

    Attributes:
        first: the first row that is not as it was.
        added, changed: how many rows were read for the first time, and how many earlier ones were
            corrected, filled in or inserted.
    """

    parts: tuple[Series, ...]
    first: int
    added: int
    changed: int


def _differences(given: Series, held: Series) -> np.ndarray:
    """For pairs of rows, the most by which a reading differs; NaN if they share none."""
    each = []
    for signal, old in zip(given.signals.values(), held.signals.values(), strict=True):
        new, kept = signal.values, old.values
        each.append(
            distance(new, kept) if signal.circular else np.abs(new - kept) / (1 + np.abs(kept))
        )
    return np.fmax.reduce(each)


def _overlaid(held: Series, given: Series) -> tuple[Series, np.ndarray]:
    """Each held row with what its pair gives, and whether that changed it.

    A blank changes nothing.
    """
    changed = np.zeros(len(held), bool)

    def column(take: Callable[[Series], np.ndarray]) -> np.ndarray:
        old, new = take(held), take(given)
        if old.dtype.kind == "M":
            return old
        if old.ndim == 1:
            before, whole = old, np.where(np.isnan(new), old, new)
        else:
            # Ordering also drops blank runs, so both sides are ordered before they are compared.
            whole = newest_first(np.concatenate([new, old], axis=1))
            old, before, whole = np.split(concatenated([old, newest_first(old), whole]), 3)
        same = np.isclose(whole, before, _SAME, _SAME, equal_nan=True).all(
            axis=tuple(range(1, old.ndim))
        )
        changed[~same] = True
        whole[same] = old[same]
        return whole

    merged = held.from_columns(column)
    if given.speed is not None and held.has_angles and "by" not in held.reading:
        # A row that has its speed is whole, so its angle was withdrawn, or it was calm.
        gone = np.isfinite(given.speed) & np.isnan(given.angles) & np.isfinite(held.angles)
        merged, changed = (
            replace(merged, angles=np.where(gone, np.nan, merged.angles)),
            changed | gone,
        )
    return merged, changed


def _pairs(held: Series, later: Series) -> np.ndarray:
    """For each later row the held row of its time, or -1.

    Of several, one that agrees comes first.
    """
    assert held.times is not None and later.times is not None
    begin, end = (np.searchsorted(held.times, later.times, side) for side in ("left", "right"))
    pairs = begin + np.arange(len(later)) - np.searchsorted(later.times, later.times)
    for turn in range(int((end - begin).max()) if (end - begin > 1).any() else 0):
        rows = np.minimum(begin + turn, len(held) - 1)
        agrees = (begin + turn < end) & (_differences(later, held[rows]) <= _SAME)
        pairs = np.where(agrees & (end - begin > 1), rows, pairs)
    return np.where(pairs < end, pairs, -1)


def _refuse_strangers(
    apart: np.ndarray, where: Callable[[int], str], brings_more: bool, strict: bool
) -> None:
    compared, differing = np.isfinite(apart).sum(), apart > (_SAME if strict else _DISAGREEING)
    many = (
        differing.sum() >= (_MANY_BESIDE_NEW if brings_more else _MANY)
        and 2 * differing.sum() > compared
    )
    if many or (strict and differing.any()):
        advice = "is this another station's file? If not," if many else "give only later rows, or"
        raise InputError(
            f"{where(int(differing.argmax()))} contradicts the one that the tracker has "
            f"({differing.sum()} of {compared} do): {advice} train afresh on the corrected ones"
        )


def _untimed(parts: Sequence[Series], later: Series, strict: bool) -> Revision:
    """Only a file that has grown can be recognised."""
    count = sum(map(len, parts))
    if len(later) >= count:
        held = rows_of(parts, 0)
        apart = _differences(later[:count], held)
        if np.mean(apart > _SAME) < 0.5:
            _refuse_strangers(apart, lambda row: f"row {row + 1}", False, strict)
            merged, changed = _overlaid(held, later[:count])
            if changed.any() and not strict:
                return Revision(
                    (merged.joined(later[count:]),),
                    int(changed.argmax()),
                    len(later) - count,
                    int(changed.sum()),
                )
            later = later[count:]
    return Revision((*parts, later), count, len(later), 0)


def _worked_in(parts: Sequence[Series], later: Series, read: int, strict: bool) -> Revision:
    assert later.times is not None
    if parts[-1].times[-1] < later.times[0]:  # type: ignore[index]
        return Revision((*parts, later), sum(map(len, parts)), later.rows_read, 0)
    start = sum(
        int(np.searchsorted(part.times, later.times[0])) for part in parts if part.times is not None
    )
    held, zone = rows_of(parts, start), later.timezone
    pairs, read_held = _pairs(held, later), np.arange(len(held)) < read - start
    pairs, paired, extra = pairs[pairs >= 0], later[pairs >= 0], later[pairs < 0]
    assert held.times is not None and extra.times is not None and paired.times is not None
    times, late = paired.times, extra.times < rows_of(parts, read - 1, read).times[0]  # type: ignore[index]
    apart = np.where(read_held[pairs], _differences(paired, held[pairs]), np.nan)
    _refuse_strangers(
        apart, lambda row: f"the row at {zones.shown(times, zone)[row]}", not late.all(), strict
    )
    merged, changed = _overlaid(held[pairs], paired)
    revised = changed & read_held[pairs]
    if strict and (count := revised.sum() + late.sum()):
        when = zones.shown(np.append(times[revised], extra.times[late]), zone).min()
        warn(
            f"{count} rows from {when} on fill earlier gaps, and were skipped, as the update is "
            "strict"
        )
        changed, revised, extra, late = (
            changed & ~revised,
            revised & False,
            extra[~late],
            late[~late],
        )
    if not (changed.any() or len(extra)):
        return Revision(tuple(parts), start + len(held), 0, 0)
    assert extra.times is not None
    first = int(min([*pairs[changed][:1], *np.searchsorted(held.times, extra.times[:1], "right")]))
    rows = np.arange(len(held))
    rows[pairs[changed]] = len(held) + np.flatnonzero(changed)
    ending = held.from_columns(lambda take: concatenated([take(held), take(merged)])[rows[first:]])
    whole = (*_first_rows(parts, start + first), ending.joined(extra))
    added = rows_read(whole) - read - int(late.sum())
    return Revision(whole, start + first, max(added, 0), int(revised.sum() + late.sum()))


def _first_rows(parts: Sequence[Series], count: int) -> list[Series]:
    ends = np.cumsum([len(part) for part in parts])
    whole = int(np.searchsorted(ends, count, "right"))
    return [*parts[:whole], rows_of(parts, int(ends[whole - 1]) if whole else 0, count)]


def revise(parts: Sequence[Series], later: Series, read: int, strict: bool) -> Revision:
    """Work in rows that are `like` the parts, whose first `read` rows the filter has seen.

    Rows before the first are passed over. If `strict`, no row that was read may change.
    """
    if later.times is not None and len(later) and later.times[0] < (first := parts[0].times[0]):  # type: ignore[index]
        later = later[later.times >= first]
    if not len(later):
        return Revision(tuple(parts), sum(map(len, parts)), 0, 0)
    found = (
        _untimed(parts, later, strict)
        if later.times is None
        else _worked_in(parts, later, read, strict)
    )
    kept = [part for part in found.parts if len(part)]
    if len(kept) > _MOST_PARTS:
        kept[1:] = [kept[1].joined(*kept[2:])]
    return found._replace(parts=tuple(kept))


def _far_ahead(later: Series, last: Any, step: Any) -> np.ndarray:
    """Which rows seem to be stamped too late: a few lone ones after a long gap, and any yet to
    come.

    `last` is the time of the last row that was read.
    """
    doubted = np.zeros(len(later), bool)
    if later.times is None or later.times[-1] - last <= _LONG_GAP * step:
        return doubted
    dated, read = later.times.dtype.kind == "M", later.rows_with_readings & (later.times > last)
    gap = max(_LONG_GAP * step, _LONG_HOURS) if dated else _LONG_GAP * step
    if dated and last < (now := np.datetime64("now")):
        doubted = read & (later.times > max(now, last) + 4 * gap)
    times = later.times[read & ~doubted]
    lone = int(np.append((np.diff(times, prepend=last) > gap)[::-1], False).argmin())
    if 0 < lone <= _MOST_LONE:
        doubted |= read & (later.times >= times[-lone])
    return doubted | (~read & (later.times - np.append(last, times)[-1] > limits.HORIZON * step))


def without_far_rows(
    later: Series, doubted: Series | None, last: Timeline
) -> tuple[Series, Series]:
    """The rows to take, with any doubted ones that now fit; and those still in doubt."""
    known = 0 if doubted is None else len(doubted)
    if doubted is not None and later.times is not None:
        later = later.joined(doubted[~np.isin(doubted.times, later.times)])  # type: ignore[arg-type]
    if not (far := _far_ahead(later, last.stamps[-1], last.step)).any():
        return later, later[:0]
    held = later[far & later.rows_with_readings]
    if len(held) > known and held.times is not None:
        warn(
            f"the row at {zones.shown(held.times, held.timezone)[-1]} lies far after the others, "
            "so "
            "it is held back until rows near it arrive"
        )
    return later[~far], held
