"""`circssm train` and `circssm update`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax import limits, tuned
from circssm_jax.cli import console, flags
from circssm_jax.errors import InputError, Survivors, warn

_PATIENCE_SECONDS = 600


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Hold a tracker's folder, so that two commands cannot each lose the other's rows."""
    import filelock

    lock = filelock.FileLock(folder / ".tracker.lock", timeout=_PATIENCE_SECONDS)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(f"another command has held {folder} for {_PATIENCE_SECONDS} s") from error
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def _finished_intervals(groups: dict[str, "cs.Series"], step: str) -> dict[str, "cs.Series"]:
    """Resample each group in place. Returns the raw rows that a later file may add to."""
    from circssm_jax.tracker.intervals import finished

    latest = {}
    for label, rows in groups.items():
        means, latest[label] = finished(rows, step)
        groups[label] = replace(means, reading={**rows.reading, "resample": step})
    return latest


@click.command()
@flags.data
@click.option("--group", help="Train one tracker for each value in this column.")
@click.option("--group-neighbours", is_flag=True, help="Make the groups one another's neighbours.")
@flags.period
@flags.step
@flags.device
@flags.seed
@flags.horizon
@flags.future
@flags.sector
@flags.output(required=True)
def train(out: Path, horizon: int, overwrite: bool, group: str | None, **given: Any) -> int:
    """Learn the whole of FILE, and write a tracker, its forecast and a report."""
    from circssm_jax.cli import outputs
    from circssm_jax.results.forecast import check_horizon

    check_horizon(horizon)
    path, reading = flags.reading_of(given)
    if given["group_neighbours"]:
        if not group or "neighbours" in reading:
            raise InputError(
                "--group-neighbours needs --group, and takes the place of --neighbours"
            )
        reading["neighbours"] = True
    step = reading.pop("resample", None)
    groups = (
        cs.read_groups(path, group, **reading) if group else {"": cs.read_series(path, **reading)}
    )
    raw, folders = _finished_intervals(groups, step) if step else {}, {"": out}
    model, settings = flags.station_of(given), {name: given[name] for name in ("seed", "device")}
    settings["horizon"] = min(max(horizon, tuned.HORIZON), limits.TRAINED_HORIZON)
    futures = {
        label: outputs.future_of(model, one, given["future"], horizon, label)
        for label, one in groups.items()
    }
    if group:
        folders = outputs.claim_groups(out, groups, outputs.TRACKER_FILES, overwrite)
        trackers = cs.train_many(groups, model, **settings)
    else:
        click.echo(groups[""].describe(), err=True)
        outputs.claim(out, outputs.TRACKER_FILES, overwrite)
        trackers = {"": cs.train(groups[""], model, **settings)}
    for label, tracker in trackers.items():
        training = tracker.training._replace(reading={**tracker.series.reading, "label": label})
        state = replace(tracker._state, aside={"raw": raw[label]} if raw else {})
        stored = replace(tracker, training=training, _state=state)
        vars(stored).update(
            vars(tracker) | {"training": training, "_state": state}
        )  # keep its survey
        with _alone_in(folders[label]):
            report = outputs.write_results(
                stored, folders[label], horizon, futures[label], given["sector"]
            )
    console.show(outputs.write_groups(out, trackers, folders) if group else report)
    console.show(f"\nResults are in {out}")
    return console.status(groups, trackers)


def _opened(source: Path) -> tuple[Path, "cs.Tracker"]:
    path = source / "tracker.nc" if source.is_dir() else source
    if not path.is_file():
        raise InputError(f"{source} holds no tracker: make one with `circssm train`")
    if not isinstance(tracker := cs.load(path), cs.Tracker):
        raise InputError(f"{path} holds a fit, which takes no new rows: use `circssm train`")
    return path, tracker


class _Later:
    """The later file, opened once however many trackers read it."""

    def __init__(self, file: Path, given: dict[str, Any]) -> None:
        self.file, self.given, self.labels = file, given, set[str]()
        self.groups: Any = None

    def rows_for(self, tracker: "cs.Tracker") -> "cs.Series | None":
        """Those of the tracker's station, if there are any."""
        from circssm_jax.data import later_files
        from circssm_jax.data.reading import LaterGroups

        own = later_files.settled_by(tracker.series)
        options = later_files.overruled(own, self.given) | {"resample": None}
        if "resample" in self.given and "resample" not in own:
            options["resample"] = self.given["resample"]
        if "group" not in options:
            return cs.read_series(self.file, **options)
        self.labels.add(label := tracker.training.reading.get("label", ""))
        self.groups = self.groups or LaterGroups(self.file, options)
        return self.groups.read(label, options)


def _update(source: Path, later: _Later, strict: bool, horizon: int, given: dict[str, Any]) -> str:
    from circssm_jax.cli import outputs

    with (
        _alone_in(source if source.is_dir() else source.parent)
        if source.exists()
        else contextlib.nullcontext()
    ):
        path, before = _opened(source)
        label, rows = before.training.reading.get("label", ""), later.rows_for(before)
        tracker, revision = before._revised(before.series[:0] if rows is None else rows, strict)
        tracker = tracker._checked(before, revision, f"{label}: " * bool(label))
        if revision.first < sum(map(len, revision.parts)) or tracker._state.aside:
            tracker.save(path, overwrite=True)
        said = f"{label}: " * bool(label) + f"{revision.added} new rows"
        said += f", and {revision.changed} earlier rows changed" * bool(revision.changed)
        if given["future"] or not tracker.model.covariate_names:
            future = outputs.future_of(
                tracker.model, tracker.series, given["future"], horizon, label
            )
            forecast = tracker.forecast(horizon, **future)
            if source.is_dir():
                outputs.write_forecast(tracker, forecast, source, given["sector"])
            said += f"\n{outputs.shown(forecast, given['sector'])}"
    return said


@click.command()
@click.argument("saved", metavar="DIR", type=flags.PATH)
@click.argument("file", type=flags.PATH)
@flags.reading
@click.option("--strict", is_flag=True, help="Refuse corrected rows, and skip late ones.")
@flags.horizon
@flags.future
@flags.sector
def update(saved: Path, file: Path, strict: bool, horizon: int, **given: Any) -> int:
    """Give the tracker in DIR the rows of FILE that are new or changed, and rewrite its forecast.

    FILE is read as the training file was, unless options say otherwise.
    """
    from circssm_jax.cli import outputs
    from circssm_jax.results.forecast import check_horizon

    check_horizon(horizon)
    later, done = _Later(file, flags.reading_options(given)), Survivors("group")
    for source in (folders := outputs.group_folders(saved)) or [saved]:
        with done.attempt(source.name) if folders else contextlib.nullcontext():
            done[source.name] = _update(source, later, strict, horizon, given)
            console.show(done[source.name])
    done.report()
    if (
        folders
        and later.groups
        and (strangers := later.groups.tables.keys() - later.labels)
        and not done.failed
    ):
        warn(f"groups {sorted(strangers)[:10]} have no tracker, and were skipped")
    return console.status(done)
