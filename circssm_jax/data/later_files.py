"""The options with which a series' later files are read."""

import ast
import re
from collections.abc import Mapping
from typing import Any

from circssm_jax.data.options import Options
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError

_WAYS = ("column", "u", "latitude", "northing")
_AHEAD_OPTIONS = ("guide", "covariates", "circular_covariates")


def _named(series: Series) -> dict[str, Any]:
    """The options that its columns' names give."""
    roles = {"column": "angle", "linear": "linear", "counts": "count", "state": "state"}
    named: dict[str, Any] = {
        role: [n for n, one in series.signals.items() if one.kind == kind]
        for role, kind in roles.items()
    }
    made_up = series.name in ("angle", "bearing") or series.name.startswith(
        ("direction from", "direction to")
    )
    named |= {
        "state": next(iter(named["state"]), None),
        "column": [] if made_up else named["column"],
    }
    circular = series.circular_covariates or ()
    named["covariates"] = [name for name in series.covariates if name not in circular]
    return {role: own for role, own in (named | {"circular_covariates": circular}).items() if own}


def worked_out(series: Series, given: Mapping[str, Any]) -> dict[str, Any]:
    """For rows that came with no settled options: what they and their notes still show."""
    options, notes = {**(given or _named(series))}, "\n".join(series.notes)
    own: dict[str, Any] = {"units": vars(series.units)}
    if scale := re.search(r"its heading makes each unit (\S+) degrees", notes):
        own["scale"] = float(scale[1])
    if series.speed is not None and (calm := int((series.speed == 0).sum())):
        own["zero_is_calm"] = True if series.missing.get("calm", 0) > calm else "unknown"
    settled = {series.name: own}
    if listed := re.search(r"^times from (.*)$", notes, re.MULTILINE):
        options.setdefault("time", list(ast.literal_eval(listed[1] + ",")))
        if (
            series.times is not None
            and series.times.dtype.kind == "M"
            and isinstance(options["time"], list)
        ):
            settled[options["time"][-1]] = {
                "hhmm": bool((series.times != series.times.astype("M8[h]")).any())
            }
    if order := re.search("dates have the (day|month) first", notes):
        options.setdefault("day_first", order[1] == "day")
    if series.timezone is not None:
        options.setdefault("timezone", series.timezone)
    return options | {"settled": settled}


def settled_by(series: Series) -> dict[str, Any]:
    """The options that read a file as this series' own was read."""
    return {**series.reading} if "settled" in series.reading else worked_out(series, series.reading)


def options_of(given: Mapping[str, Any]) -> Options:
    """A user's options, over those that `like` settled."""
    options = dict(given)
    if (like := options.pop("like", None)) is not None:
        series = like._state.parts[0] if hasattr(like, "_state") else getattr(like, "series", like)
        if not isinstance(series, Series):
            raise InputError(f"like must be a series or a tracker, not {type(like).__name__}")
        options = overruled(settled_by(series), options)
    if "settled" in options:
        options.pop("group", None)
    return Options.checked(options)


def overruled(settled: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The settled options, without what the `given` ones replace."""
    options = dict(settled)
    if given.keys() & set(_WAYS):
        options = {
            name: own
            for name, own in options.items()
            if name not in (*_WAYS, "v", "longitude", "easting")
        }
    if given.keys() & {"units", "language", "delimiter"}:
        kept = ("zero_is_calm", "hhmm", "names", "finished")
        options["settled"] = {
            n: {k: v for k, v in own.items() if k in kept} for n, own in options["settled"].items()
        }
    return options | dict(given)


def options_for_future(series: Series) -> Options:
    """Those that name the series' inputs that are known ahead."""
    settled = settled_by(series)
    if not series.knows_ahead:
        raise InputError(
            "a future is for a model with a guide or covariates, and this one has none"
        )
    names = (*_AHEAD_OPTIONS, "issued", "convention", "timezone", "missing", "language", "wrap")
    return Options.checked({name: settled[name] for name in names if name in settled})
