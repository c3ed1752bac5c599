"""`circssm train` and `circssm update`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import flags
from circssm_jax.errors import InputError, warn

_PATIENCE_SECONDS = 600
_OTHER_WAYS = ("column", "by", "u", "latitude", "northing")


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Hold a tracker's folder, so that two commands cannot each lose the other's rows."""
    import filelock

    try:
        with filelock.FileLock(folder / ".tracker.lock", timeout=_PATIENCE_SECONDS):
            yield
    except filelock.Timeout as error:
        raise InputError(f"another command has held {folder} for {_PATIENCE_SECONDS} s") from error
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from error


def _read(path: Path, reading: dict[str, Any]) -> dict[str, "cs.Series"]:
    """Each group's series, or the only one under ""."""
    own = {name: value for name, value in reading.items() if name not in ("group", "label")}
    group = reading.get("group")
    groups = cs.read_groups(path, group, **own) if group else {"": cs.read_series(path, **own)}
    # The last interval may still be filling, and its mean would be contradicted later.
    return {label: one[:-1] if "resample" in own else one for label, one in groups.items()}


def _for_later_files(reading: dict[str, Any], series: "cs.Series") -> dict[str, Any]:
    """The options, with what was worked out from this file: a later one may have a single row."""
    known = {name: value for name, value in reading.items() if name not in ("start", "end")}
    derived = series.name == "bearing" or series.name.startswith(("direction from", "direction to"))
    if series.has_angles and not derived and not known.keys() & set(_OTHER_WAYS):
        known["column"] = series.name
    units = series.units
    known.setdefault(
        "units", units.name if not units.name.startswith(("period", "tens")) else units.period
    )
    for order in ("day", "month"):
        if f"dates have the {order} first" in series.notes:
            known["day_first"] = order == "day"
    return known


@click.command()
@flags.data
@click.option("--group", help="Train one tracker for each value in this column.")
@flags.period
@flags.step
@flags.device
@flags.seed
@flags.horizon
@flags.output(required=True)
def train(out: Path, horizon: int, overwrite: bool, **given: Any) -> None:
    """Learn the whole of FILE, and write a tracker, its forecast and a report."""
    from circssm_jax.cli import outputs
    from circssm_jax.results.forecast import check_horizon

    check_horizon(horizon)
    if given["covariates"] or given["circular_covariates"]:
        raise InputError("train takes no covariates: use --speed, or --linear for other readings")
    path, reading = flags.reading_of(given)
    reading |= {"group": given["group"]} if given["group"] else {}
    groups, folders = _read(path, reading), {"": out}
    model, settings = flags.station_of(given), {name: given[name] for name in ("seed", "device")}
    if given["group"]:
        folders = outputs.claim_groups(out, groups, outputs.TRACKER_FILES, overwrite)
        trackers = cs.train_many(groups, model, **settings)
    else:
        click.echo(groups[""].describe(), err=True)
        outputs.claim(out, outputs.TRACKER_FILES, overwrite)
        trackers = {"": cs.train(groups[""], model, **settings)}
    for label, tracker in trackers.items():
        later = _for_later_files(reading, tracker.series) | {"label": label}
        with _alone_in(folders[label]):
            tracker = replace(tracker, training=tracker.training._replace(reading=later))
            report = outputs.write_results(tracker, folders[label], horizon, None)
    click.echo(outputs.write_groups(out, trackers, folders) if given["group"] else report)
    click.echo(f"\nResults are in {out}")


@click.command()
@click.argument("saved", metavar="DIR", type=flags.PATH)
@click.argument("file", type=flags.PATH)
@flags.reading
@flags.horizon
@flags.future
def update(saved: Path, file: Path, horizon: int, future: Path | None, **given: Any) -> None:
    """Give the tracker in DIR the rows of FILE that are new, and rewrite its forecast.

    FILE is read as the training file was, unless options say otherwise.
    """
    from circssm_jax.cli import outputs
    from circssm_jax.results.forecast import check_horizon

    check_horizon(horizon)
    read: dict[str, dict[str, cs.Series]] = {}
    labels = set()
    for source in outputs.group_folders(saved) or [saved]:
        path = source / "tracker.nc" if source.is_dir() else source
        if not path.is_file():
            raise InputError(f"{source} holds no tracker: make one with `circssm train`")
        with _alone_in(path.parent):
            tracker = cs.load(path)
            if not isinstance(tracker, cs.Tracker):
                raise InputError(
                    f"{path} holds a fit, which takes no new rows: use `circssm train`"
                )
            reading = {**(tracker.training.reading or _as_trained(tracker.series))}
            label, reading = reading.pop("label", ""), reading | flags.reading_options(given)
            if repr(reading) not in read:
                read[repr(reading)] = _read(file, reading)
            labels.add(label)
            later, before = read[repr(reading)].get(label), len(tracker.series)
            tracker = tracker if later is None else tracker.update(later)
            if len(tracker.series) > before:
                tracker.save(path, overwrite=True)
            click.echo(f"{label}{': ' * bool(label)}{len(tracker.series) - before} new rows")
            if future or not tracker.model.covariate_names:
                covariates = outputs.future_covariates(tracker.model, future, horizon)
                forecast = tracker.forecast(horizon, covariates=covariates)
                if source.is_dir():
                    outputs.write_forecast(tracker, forecast, source)
                click.echo(forecast)
    if strangers := {label for groups in read.values() for label in groups} - labels:
        warn(f"groups {sorted(strangers)[:10]} have no tracker, and were skipped")


def _as_trained(series: "cs.Series") -> dict[str, Any]:
    """How to read files for a tracker that was trained in Python."""
    roles = {"column": "angle", "linear": "linear", "counts": "count"}
    named: dict[str, Any] = {
        role: [n for n, one in series.signals.items() if one.kind == kind]
        for role, kind in roles.items()
    }
    named["state"] = next((n for n, one in series.others.items() if one.kind == "state"), None)
    return named if series.others else {}
