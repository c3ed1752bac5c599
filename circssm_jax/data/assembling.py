"""From a table to a `Series`: its times, its readings, its other inputs, and what that settled."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from circssm_jax import limits
from circssm_jax.data import joining
from circssm_jax.data.files.table import Table, as_number
from circssm_jax.data.inputs import AHEAD, VALUE, Input
from circssm_jax.data.options import ROLES, Options
from circssm_jax.data.quantities import columns, further, tracks
from circssm_jax.data.quantities.columns import Angles
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.data.times import order, time_columns, zones
from circssm_jax.data.times.steps import calendar_of, usual_step
from circssm_jax.data.times.time_columns import Times
from circssm_jax.data.units import RADIANS
from circssm_jax.errors import InputError, positive_number, warn


class Places(NamedTuple):
    """A table's columns: those of each role, of the times, and of a guide's issue times."""

    at: dict[str, list[int]]
    when: list[int]
    issued: int | None
    used: set[int]


def _locate(table: Table, settings: Options) -> dict[str, list[int]]:
    """The columns that each option names."""
    at = {
        role: [table.find(name, "a covariate" if "covar" in role else role) for name in named]
        for role in ROLES
        if (named := settings.named(role))
    }
    signals = [i for role in ("column", "state", "linear", "counts") for i in at.get(role, ())]
    for index, count in Counter(signals).items():
        if count > 1:
            raise InputError(f"column {table.names[index]!r} is named twice: each is one channel")
    return at


def _without_own_codes(
    table: Table, settings: Options, at: dict[str, list[int]], times: list[int]
) -> Table:
    """Apply the `missing` option. A code such as 0 or 360 is an angle's, and a real count."""
    plain = {i for role in ("speed", "linear", "counts", "input numbers") for i in at.get(role, ())}
    numbers = {code: as_number(str(code)) for code in settings.missing}
    anywhere = [
        c for c, n in numbers.items() if n is None or n < 0 or columns.is_code(np.array([n]))
    ]
    if not (settings.ways or "state" in at) and at.keys() & {"linear", "counts"}:
        anywhere = list(numbers)
    return table.blanked(lambda i: [] if i in times else anywhere if i in plain else list(numbers))


def _angle_columns(
    table: Table, settings: Options, at: dict[str, list[int]], notes: list[str]
) -> list[Angles]:
    if "latitude" in at or "northing" in at:
        notes.append("each bearing carries the time at which its step ends")
        north, east = at.get("latitude", at.get("northing")), at.get("longitude", at.get("easting"))
        return [tracks.read_track(table, *north, *east, plane="northing" in at, notes=notes)]  # type: ignore[misc]
    if "u" in at:
        return [columns.read_components(table, at["u"][0], at["v"][0], settings.convention)]
    return [_angles(table, index, settings, notes) for index in at.get("column", ())]


def _angles(table: Table, index: int, settings: Options, notes: list[str]) -> Angles:
    return columns.read_angles(
        table, index, settings.units, notes, settings.language, settings.day_first, settings.wrap
    )


def _signals(
    table: Table, settings: Options, at: dict[str, list[int]], notes: list[str]
) -> tuple[Series, np.ndarray]:
    """The readings of every row, with no times yet; and why each first angle is missing."""
    speeds = [columns.read_numbers(table, index) for index in at.get("speed", ())]
    sensors = _angle_columns(table, settings, at, notes)
    if not at.keys() & {"latitude", "northing"}:
        own = speeds if speeds[1:] else [next(iter(speeds), None) for _ in sensors]
        sensors = [
            columns.mark_calm(table, *pair, notes) for pair in zip(sensors, own, strict=True)
        ]
    others = {one.name: Signal("angle", one.values) for one in sensors[1:]}
    blank = Angles(np.full(len(table), np.nan), np.full(len(table), ""), RADIANS, "hidden angle")
    for index in at.get("state", ()):
        known = _angles(table, index, settings, notes)
        noise = positive_number("state_noise", settings.state_noise, or_zero=True)
        others[known.name] = Signal("state", known.values, noise / float(known.units.length(1)))
        blank = blank._replace(units=known.units)
    for role, kind in (("linear", "linear"), ("counts", "count")):
        for index in at.get(role, ()):
            values = table.numbers(index)
            others[table.names[index]] = Signal(kind, columns.read_numbers(table, index))
            if lost := int(
                np.isnan(others[table.names[index]].values).sum() - np.isnan(values).sum()
            ):
                notes.append(f"{lost} values of {table.names[index]!r} are codes, and are missing")
    first = sensors[0] if sensors else blank
    speed = (
        pd.DataFrame(np.transpose(speeds)).median(axis=1).to_numpy()
        if speeds[1:]
        else speeds[0]
        if speeds
        else first.speed
    )
    more = {"speed": speed, "others": others, "has_angles": bool(sensors)}
    return Series(first.values, None, first.units, first.name, **more), first.reasons  # type: ignore[arg-type]


def _places(table: Table, settings: Options, taken: set[int]) -> Places:
    at, inputs = _locate(table, settings), settings.inputs()
    for role, named in inputs:
        found = [table.find(name, role.replace("_", " ")) for name in named]
        if role != "neighbours" and found[0] in at.get("column", ()):
            raise InputError(
                f"{table.names[found[0]]!r} is what is forecast, so it cannot be in {role}"
            )
        linear = role in ("past_covariates", "covariates")
        at.setdefault("input angles", []).extend(found[: not linear])
        at.setdefault("input numbers", []).extend(found[not linear :])
    taken = taken | {index for indices in at.values() for index in indices}
    named_time = (
        settings.time is not None and settings.time is not False and settings.time != "none"
    )
    when = time_columns.named_columns(table, settings.time) if named_time else []
    has_guide = settings.guide is not None or settings.issued is not None
    issued = further.issue_column(table, settings, taken | {*when}) if has_guide else None
    taken |= {issued} - {None}  # type: ignore[arg-type]
    if settings.time is None:
        when = time_columns.detect_columns(table, taken)
    return Places(at, when, issued, taken | {*when})


def _in_time_order(
    table: Table, settings: Options, places: Places, notes: list[str]
) -> tuple[Table, Times | None]:
    if not places.when:
        if settings.time is None:
            time_columns.doubt_unread(table, places.used, notes)
        return table, None
    times = time_columns.read_times(
        table, places.when, settings.day_first, settings.timezone, notes
    )
    if times.zone is None and places.issued is None:
        zones.doubt_repeated_hour(times.values, notes)
    rows = order.believable(table, times.values, notes)
    rows = rows[order.oldest_first(times.values[rows], notes if places.issued is None else [])]
    return table.subset(rows), times._replace(values=times.values[rows])


def _with_inputs(series: Series, inputs: dict[str, Input]) -> Series:
    """Covariates that do not come in runs stay plain columns."""
    plain = {n: one for n, one in inputs.items() if one.role == "covariates" and not one.has_runs}
    return replace(
        series,
        covariates={name: one.table[:, 0, VALUE] for name, one in plain.items()},
        circular_covariates=tuple(name for name, one in plain.items() if one.circular),
        inputs={name: one for name, one in inputs.items() if name not in plain},
    )


def _one_row_a_time(
    series: Series, inputs: dict[str, Input], ages: np.ndarray
) -> tuple[Series, dict[str, Input], np.ndarray]:
    """Rows that share a time as one, with their runs side by side; and the first row of each."""
    assert series.times is not None
    _, firsts, rows = np.unique(series.times, True, True)

    def first_known(values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "M":
            return values[firsts]
        return (
            pd.DataFrame(values.reshape(len(rows), -1))
            .groupby(rows)
            .first()
            .to_numpy()
            .reshape(-1, *values.shape[1:])
        )

    merged = {
        name: joining.as_runs(further.with_ages(one, ages), rows, len(firsts))
        if one.role in AHEAD
        else one._replace(table=first_known(one.table))
        for name, one in inputs.items()
    }
    return series.from_columns(lambda take: first_known(take(series))), merged, firsts


def _bridged(column: Input, times: np.ndarray | None) -> Input:
    """What is known ahead at a longer interval than the rows', interpolated to every row."""
    if (
        column.role not in AHEAD
        or times is None
        or (known := column.known[:, 0]).all()
        or known.sum() < 2
    ):
        return column
    coarser = usual_step(times[known]) > 1.5 * usual_step(times)
    return joining.laid_over(column, times, times) if coarser else column


def _settled(
    table: Table, settings: Options, places: Places, times: Times | None, series: Series
) -> dict[str, Any]:
    """The options, with all that this table settled: a later one may have a single row."""

    def names(indices: list[int]) -> list[Any]:
        return [
            table.names[i] if table.names.count(table.names[i]) == 1 else i + 1 for i in indices
        ]

    found = {
        "time": names(places.when) or "none",
        "timezone": series.timezone,
        "day_first": times and times.day_first,
    }
    found |= {"column": names(places.at["column"])} if places.at.get("column") else {}
    found |= {} if places.issued is None else {"issued": names([places.issued])[0]}
    return (
        settings.for_later_files()
        | {n: own for n, own in found.items() if own is not None}
        | {"settled": table.settled}
    )


def settle_units(table: Table, settings: Options, notes: list[str], taken: set[int]) -> None:
    """Have the table note the units of its angles, for any part of it to use."""
    places = _places(table, settings, taken)
    if settings.missing:
        table = _without_own_codes(table, settings, places.at, places.when)
    for index in (
        places.at.get("column", ())
        if settings.ways
        else [columns.detect_column(table, places.used)]
    ):
        _angles(table, index, settings, notes)


def assemble(
    table: Table, settings: Options, notes: list[str], taken: set[int], readings: bool = True
) -> Series:
    """The series in a table, whole and not yet resampled.

    Without `readings`, no angles are sought.
    """
    places = _places(table, settings, taken)
    at = places.at
    if settings.missing:
        table = _without_own_codes(table, settings, at, places.when)
    if readings and not (settings.ways or at.keys() & {"linear", "counts"}):
        at["column"] = [columns.detect_column(table, places.used)]
        places.used.add(at["column"][0])
    table, times = _in_time_order(table, settings, places, notes)
    series, reasons = _signals(table, settings, at, notes)
    inputs = {}
    for role, named in settings.inputs():
        name = (
            str(named[0])
            if role.endswith("covariates") and role != "past_covariates"
            else table.names[table.find(named[0], role)]
        )
        if name in inputs:
            raise InputError(f"column {name!r} is named twice among the inputs")
        inputs[name] = further.read_input(table, role, named, settings, notes)
    stamps, keep = None if times is None else times.values, np.ones(len(table), bool)
    if calendar := calendar_of(stamps):
        notes.append(f"the times are plain numbers, which look like {calendar.name}")
    series = replace(
        series, times=stamps, timezone=times and times.zone, naive=bool(times and times.naive)
    )
    if at.keys() & {"latitude", "northing"}:
        order.doubt_several_tracks(table, stamps, places.used, notes)
        keep[0] = False
    elif stamps is not None and places.issued is not None:
        notes.append(f"{table.names[places.issued]!r} tells the guide's runs apart")
        series, inputs, firsts = _one_row_a_time(
            series, inputs, further.ages(table, places.issued, stamps, settings)
        )
        reasons, keep = np.where(np.isnan(series.angles), reasons[firsts], ""), keep[firsts]
    elif stamps is not None:
        further.refuse_unnamed_runs(inputs, stamps)
        values = [one.values for one in series.signals.values()]
        keep = order.first_of_repeats(
            table, stamps, values or [one.table[:, 0, VALUE] for one in inputs.values()], notes
        )
    inputs = {name: _bridged(one, series.times) for name, one in inputs.items()}
    series = replace(_with_inputs(series, inputs), notes=tuple(notes))[keep]
    if (
        settings.timezone is not None
        and series.timezone is None
        and str(settings.timezone) != "UTC"
    ):
        series = series.dated(settings.timezone)
    reasons = reasons[keep]
    if settings.start is not None or settings.end is not None:
        series = series.dated_for(settings.start, settings.end)
        span = series.rows_between(settings.start, settings.end, times and times.day_first)
        series, reasons = series[span], reasons[span]
    missing = dict(Counter(reasons[reasons.astype(bool)].tolist()))
    return replace(
        series, missing=missing, reading=_settled(table, settings, places, times, series)
    )


def with_joined(series: Series, other: Series, ends: bool) -> Series:
    """The series with another's inputs and known state.

    Unless it `ends`, it gains rows for their future.
    """
    if series.times is None or other.times is None:
        raise InputError("joining needs times in both tables: name the time column")
    if "M" in (series.times.dtype.kind, other.times.dtype.kind):
        series = series.dated()
        other = other.dated(series.timezone).on_clock_of(series)
    assert series.times is not None and other.times is not None
    (first, last), own, step = series.times[[0, -1]], other.times, usual_step(series.times)
    if own[0] > last + (0 if ends else 1000) * step or own[-1] < first - usual_step(own):
        warn(f"the joined table spans {own[0]} to {own[-1]}, which the readings do not reach")
    ahead = [one.known[:, 0] for one in other.all_inputs.values() if one.role in AHEAD]
    if (
        ahead
        and not ends
        and (count := int((own[np.any(ahead, axis=0)].max(initial=last) - last) // step))
    ):
        blank = series[np.zeros(count := min(count, limits.HORIZON), int)].blanked()
        series = replace(
            series.joined(replace(blank, times=last + step * np.arange(1, count + 1))),
            missing=series.missing,
        )
    assert series.times is not None
    others, times = dict(series.others), series.times
    for name, state in other.others.items():
        vectors = joining.means(np.exp(1j * state.values), joining.nearest(own, times), len(times))
        others[name] = state._replace(values=np.angle(vectors))
    inputs = {name: joining.laid_over(one, own, times) for name, one in other.all_inputs.items()}
    for one in (one for one in inputs.values() if one.role not in AHEAD):
        one.table[series.rows_read :] = np.nan  # or it would move the origin past the last reading
    notes = (*series.notes, *(f"joined: {note}" for note in other.notes))
    return _with_inputs(replace(series, others=others, notes=notes), series.all_inputs | inputs)
