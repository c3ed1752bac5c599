"""`train`: a long history learned in seconds."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from circssm_jax import limits, tuned
from circssm_jax.api.progress import progress_bar
from circssm_jax.api.trained import Tracker
from circssm_jax.data.series import Series, as_series, with_calendar
from circssm_jax.errors import ConvergenceWarning, InputError, Survivors, one_of, warn, whole_number
from circssm_jax.evaluation import self_checks
from circssm_jax.filtering.passes import Grid
from circssm_jax.learning import lessons, stages
from circssm_jax.model.priors import Habits
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import Timeline
from circssm_jax.results import findings
from circssm_jax.results.tables import time_column
from circssm_jax.results.training_record import Training, clearly_behind
from circssm_jax.running import hardware
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.running.seeds import Stream, derived_seed, seed_key
from circssm_jax.tracker import online
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.online import FilterState

_READINGS_FOR_INPUTS = 170  # the fewest that leave some to hold out


def _trainable(model: Model | None, periods: Any) -> Model:
    """The model, with what the filter cannot sum out replaced by what it learns instead."""
    model = Model.station() if model is None else as_model(model)
    evolution = model.evolution
    if any(one.equation.amplitude for one in model.readers()) or (
        evolution.amplitude and evolution.degree != 1
    ):
        raise InputError(
            "train cannot sum out the paper's Gaussian processes: use fit, or equations with no "
            "amplitude"
        )
    if model.volatility or evolution.amplitude:
        plain = dataclasses.replace(evolution, amplitude=None, time_scale=None)
        model = dataclasses.replace(model, evolution=plain, volatility=None)
        message = "train cannot sum out the drifting pull and the volatility, so "
        if evolution.covariates or evolution.circular_covariates or evolution.degree != 1:
            warn(message + "they are left out")
        else:
            warn(message + "a station's learned habits stand in for them, as in Model.station()")
            walk = dataclasses.replace(Model.station().evolution, noise=evolution.noise)
            model = dataclasses.replace(
                model, evolution=walk, habits=Habits(evolution.periods or None)
            )
    if periods is None:
        return model
    if model.habits is None:
        raise InputError("periods= is for a model with habits: give an Equation its own periods")
    return dataclasses.replace(model, habits=dataclasses.replace(model.habits, periods=periods))


class Settings(NamedTuple):
    """What `train` and `train_many` both take. `train` describes each."""

    model: Model | None = None
    periods: Sequence[float] | None = None
    seed: int = 0
    progress: bool = True
    units: Any = None
    device: Any = None
    parallel_in_time: bool | None = None
    horizon: int = tuned.HORIZON

    @classmethod
    def checked(cls, model: Model | None, given: Mapping[str, Any]) -> "Settings":
        """A user's settings."""
        settings = cls(model, **given)
        one_of("parallel_in_time", settings.parallel_in_time, (None, True, False))
        seed, horizon = whole_number("seed", settings.seed, least=0), settings.horizon
        return settings._replace(
            seed=seed, horizon=whole_number("horizon", horizon, most=limits.TRAINED_HORIZON)
        )

    def devices(self) -> tuple[Any, ...]:
        """Those that were named, or this process's CPU."""
        return hardware.local() if self.device is None else hardware.find(self.device)


def _unused(timeline: Timeline, trained: GridModel, say: Callable[[str], None]) -> list[str]:
    """The inputs that were screened out. If none could be used at all, that is a warning."""
    if trained.outlook:
        return [
            name
            for name in timeline.inputs
            if name not in {one.name for one in trained.outlook.setting.sources}
        ]
    if timeline.inputs:
        reason = (
            f"it takes about {_READINGS_FOR_INPUTS} readings of an angle"
            if trained.model.habits
            else "only Model.station() reads inputs that no equation names"
        )
        say(f"{', '.join(map(repr, timeline.inputs))} cannot be used, as {reason}")
    return []


def _train(
    series: Series,
    settings: Settings,
    report: Callable[[float], Any],
    say: Callable[[str], None] = warn,
) -> Tracker:
    given, platform = _trainable(settings.model, settings.periods), hardware.devices()[0].platform
    series = with_calendar(series).dated_for(given.step)
    rng = np.random.default_rng(seed_key(settings.seed, Stream.TRAINING))
    parallel = platform != "cpu" if settings.parallel_in_time is None else settings.parallel_in_time
    with one_blas_thread():
        whole, early = lessons.of(given, series, say)
        learned = stages.train(whole, early, settings.horizon, parallel, rng, report)
        # Updates are a few steps at a time on the CPU, where one after another is quickest.
        trained = dataclasses.replace(learned.trained, grid=Grid(learned.trained.grid.cells))
        parts, like = (whole.series,), whole.timeline.part(0, 1)
        checkpoints, figures = hardware.on_cores(
            lambda job: job(),
            (
                lambda: online.run(learned.trained, whole.monitor, parts, (), 0, like),
                lambda: self_checks.held_out(learned.blind, early, whole.timeline),
            ),
        )
    times, survey = time_column(whole.timeline.stamps, series.timezone), whole.survey
    training = Training(
        rows=len(series),
        iterations=learned.iterations,
        converged=learned.converged,
        searched=given.events is None,
        seed=settings.seed,
        device=platform,
        reading={},
        unused=_unused(whole.timeline, trained, say),
        **figures,
        findings=findings.of_survey(survey, times, series.units) if survey else [],
    )
    tracker = Tracker(trained, training, FilterState(parts, checkpoints), whole.monitor)
    if survey and not survey.known.lone:
        vars(tracker)["_survey"] = survey  # what the cached property would find
    return tracker


def warn_if_doubtful(tracker: Tracker, label: str = "") -> None:
    """Warn, at the user's line, of training that went badly, or of a failed sensor."""
    if not tracker.converged or clearly_behind(tracker.training.held_out):
        warn(f"{label}{tracker.verdict()}", ConvergenceWarning)
    for line in tracker._troubles:
        warn(label + line)


def train(
    series: Any,
    model: Model | None = None,
    *,
    times: Any = None,
    covariates: Any = None,
    **settings: Any,
) -> Tracker:
    """Learn a whole history, with the hidden angle summed out by a filter on a grid.

    Args:
        series, times, covariates: as in `fit`.
        model: `Model.station()` by default, sized to the data; or any model with no Gaussian
            process. Further signals get channels chosen from the data.

    Keyword Args:
        seed, progress, units: as in `fit`.
        horizon: the furthest lead that is trained, if the series is six times as long.
        periods: cycles in steps beside the day and the year, such as a tide's. None searches.
        device: as in `fit`. None is the CPU, as one station's batches are too small for more.
        parallel_in_time: whether the filter's pass takes its parallel form; by default, only on
            an accelerator.
    """
    own = Settings.checked(model, settings)
    data = as_series(series, own.units, times, covariates)
    with hardware.using(own.devices()[:1]), progress_bar(own.progress, "training") as show:
        tracker = _train(data, own, show)
    warn_if_doubtful(tracker)
    return tracker


def _train_aside(series: Any, settings: Settings, device: int) -> tuple[Tracker, list[str]]:
    """A tracker and its warnings, on any thread or machine."""
    devices, said = settings.devices(), list[str]()
    if settings.device is None and hardware.accelerator() and device >= hardware.cores():
        devices += hardware.find(hardware.accelerator())
    with hardware.using((devices[device % len(devices)],)):
        return _train(
            as_series(series, settings.units), settings, lambda _: None, said.append
        ), said


def train_many(
    series: Mapping[Any, Any] | Sequence[Any],
    model: Model | None = None,
    *,
    executor: Executor | None = None,
    **settings: Any,
) -> Any:
    """`train` for each of many stations, over this machine's cores and devices or by an `executor`.

    Returns a dict of `Tracker` for a dict and a list for a list. `settings` are those of `train`.
    A station that cannot be trained gives a warning; it is left out of the dict, whose `failed`
    holds the reason, or is None in the list.
    """
    named = dict(series) if isinstance(series, Mapping) else dict(enumerate(series))
    if not named:
        raise InputError("there are no series to train on")
    shared, trackers = Settings.checked(model, settings), Survivors()
    pool = executor or ThreadPoolExecutor(max(hardware.cores(), len(shared.devices())))
    seeds = (derived_seed(shared.seed, Stream.SERIES, index) for index in range(len(named)))
    each = zip(named.values(), seeds, strict=True)
    jobs = [
        pool.submit(_train_aside, one, shared._replace(seed=seed), index)
        for index, (one, seed) in enumerate(each)
    ]
    try:
        with progress_bar(shared.progress, "training") as show:
            for done, (name, job) in enumerate(zip(named, jobs, strict=True), 1):
                with trackers.attempt(name):
                    trackers[name], said = job.result()
                    for line in said:
                        warn(f"series {name!r}: {line}")
                show(done / len(named))
    finally:
        for job in jobs:
            job.cancel()
        if executor is None:
            pool.shutdown()
    trackers.report()
    for name, tracker in trackers.items():
        warn_if_doubtful(tracker, f"series {name!r}: ")
    return trackers if isinstance(series, Mapping) else [*map(trackers.get, named)]
