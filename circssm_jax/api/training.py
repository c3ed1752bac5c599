"""`train`: a long history learned in seconds."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.api.progress import progress_bar
from circssm_jax.api.trained import Tracker
from circssm_jax.data.series import Series, as_series, with_calendar
from circssm_jax.errors import ConvergenceWarning, InputError, one_of, warn, whole_number
from circssm_jax.evaluation.tracked import held_out_figures
from circssm_jax.filtering.passes import Grid
from circssm_jax.learning import lessons, stages
from circssm_jax.model.priors import Habits
from circssm_jax.model.specification import Model, as_model
from circssm_jax.results import findings
from circssm_jax.results.tables import time_column
from circssm_jax.results.training_record import Training
from circssm_jax.running import hardware
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.running.seeds import Stream, derived_seed, seed_key
from circssm_jax.tracker import online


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

    @classmethod
    def checked(cls, model: Model | None, given: Mapping[str, Any]) -> "Settings":
        """A user's settings."""
        settings = cls(model, **given)
        one_of("parallel_in_time", settings.parallel_in_time, (None, True, False))
        return settings._replace(seed=whole_number("seed", settings.seed, least=0))

    def devices(self) -> tuple[Any, ...]:
        """Those that were named, or this process's CPU."""
        return hardware.local() if self.device is None else hardware.find(self.device)


def _train(series: Series, settings: Settings, report: Callable[[float], Any]) -> Tracker:
    given, platform = _trainable(settings.model, settings.periods), hardware.devices()[0].platform
    series = with_calendar(series).dated_for(given.step)
    rng = np.random.default_rng(seed_key(settings.seed, Stream.TRAINING))
    parallel = platform != "cpu" if settings.parallel_in_time is None else settings.parallel_in_time
    with one_blas_thread():
        whole, early = lessons.of(given, series)
        learned = stages.train(whole, early, parallel, rng, report)
        state = online.begin(learned.trained, whole.monitor, whole.series, whole.timeline)
        held_out = held_out_figures(learned.blind, early, whole.timeline)
    times, survey = time_column(whole.timeline.stamps, series.timezone), whole.survey
    training = Training(
        rows=len(series),
        iterations=learned.iterations,
        converged=learned.converged,
        held_out=held_out,
        searched=given.events is None,
        seed=settings.seed,
        device=platform,
        reading={},
        findings=findings.of_survey(survey, times, series.units) if survey else [],
    )
    # Updates are a few steps at a time on the CPU, where one after another is quickest.
    trained = dataclasses.replace(learned.trained, grid=Grid(learned.trained.grid.cells))
    tracker = Tracker(trained, training, state, whole.monitor)
    if survey and not survey.known.lone:
        vars(tracker)["_survey"] = survey  # what the cached property would find
    return tracker


def warn_if_doubtful(tracker: Tracker, label: str = "") -> None:
    """Warn, at the user's line, of an optimiser that had not converged, or of a failed sensor."""
    if not tracker.converged:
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


def train_many(
    series: Mapping[Any, Any] | Sequence[Any], model: Model | None = None, **settings: Any
) -> Any:
    """`train` for each of many stations, spread over this machine's cores and devices.

    Returns a dict of `Tracker` for a dict and a list for a list. `settings` are those of `train`.
    """
    named = dict(series) if isinstance(series, Mapping) else dict(enumerate(series))
    if not named:
        raise InputError("there are no series to train on")
    shared = Settings.checked(model, settings)
    devices = shared.devices()
    if shared.device is None and hardware.accelerator() and len(named) > hardware.cores():
        devices += hardware.find(hardware.accelerator())

    def one(index: int, name: Any) -> Tracker:
        try:
            with hardware.using((devices[index % len(devices)],)):
                own = shared._replace(seed=derived_seed(shared.seed, Stream.SERIES, index))
                return _train(as_series(named[name], own.units), own, lambda _: None)
        except InputError as error:
            raise InputError(f"series {name!r}: {error}") from error

    pool, trackers = ThreadPoolExecutor(max(hardware.cores(), len(devices))), {}
    try:
        jobs = [pool.submit(one, *pair) for pair in enumerate(named)]
        with progress_bar(shared.progress, "training") as show:
            for name, job in zip(named, jobs, strict=True):
                trackers[name] = job.result()
                show(len(trackers) / len(named))
    finally:
        pool.shutdown(cancel_futures=True)
    for name, tracker in trackers.items():
        warn_if_doubtful(tracker, f"series {name!r}: ")
    return trackers if isinstance(series, Mapping) else list(trackers.values())
