"""`train`: a long history learned in seconds."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from circssm_jax import limits
from circssm_jax.api.progress import progress_bar
from circssm_jax.api.tracker import Tracker
from circssm_jax.data.series import Series, as_series
from circssm_jax.data.steps import calendar_of, usual_step
from circssm_jax.errors import ConvergenceWarning, InputError, one_of, warn, whole_number
from circssm_jax.evaluation.rolling import choose_origins
from circssm_jax.evaluation.tracked import score_filter
from circssm_jax.filtering import training
from circssm_jax.filtering.memory import HEADS
from circssm_jax.model.priors import Habits
from circssm_jax.model.problem import rounding_width
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.results import progression
from circssm_jax.running import hardware
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.running.seeds import Stream, derived_seed, seed_key
from circssm_jax.sensors.choosing import complete

_LEAST_READINGS = 10
_CHECKED_ORIGINS = 250
_LOGGERS_MINUTES = (1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)


def with_calendar(series: Series) -> Series:
    """The series with dates, if its times are numbers that very likely are dates."""
    calendar = calendar_of(series.times)
    if calendar is None or series.times is None:
        return series
    minutes = usual_step(series.times) * calendar.seconds / 60
    # Seconds or row numbers can be as large as spreadsheet dates, but seldom step as loggers do.
    if (
        calendar.name == "spreadsheet dates"
        and not np.isclose(minutes, _LOGGERS_MINUTES, 1e-3).any()
    ):
        return series
    return series.dated()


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


def _check_enough(series: Series) -> None:
    readings = np.isfinite([one.values for one in series.signals.values()]).any(axis=0).sum()
    if readings < _LEAST_READINGS:
        raise InputError(
            f"train needs at least {_LEAST_READINGS} readings, and the series has {readings}: "
            "for so few, use fit"
        )
    if series.has_angles and np.nanmin(series.angles) == np.nanmax(series.angles):
        raise InputError(
            f"{series.name!r} is constant, as from a stuck sensor: there is nothing to learn"
        )


def _held_out(
    trained: training.Trained, series: Series, timeline: Timeline, levels: Mapping
) -> dict[str, float]:
    if trained.blind is None:
        return {}
    try:
        origins = choose_origins(timeline, trained.cut, HEADS, _CHECKED_ORIGINS)
    except InputError:
        return {}
    arguments = (series, timeline, levels, trained.cut, origins, HEADS, ["persistence"])
    table = score_filter(trained.blind, *arguments).summary()
    model, rival = table.loc["model"], table.loc["persistence"]
    figures = {"origins": len(origins), **model[["log_score", "coverage_90"]]}
    figures |= {"ahead": rival["model_ahead_by"], "error": rival["model_ahead_by_se"]}
    return {name: float(value) for name, value in figures.items()}


def _train(
    series: Series,
    model: Model | None,
    periods: Any,
    seed: int,
    parallel: bool | None,
    report: Callable[[float], Any],
) -> Tracker:
    one_of("parallel_in_time", parallel, (None, True, False))
    given, platform = _trainable(model, periods), hardware.devices()[0].platform
    series = with_calendar(series).dated_for(given.step)
    timeline = lay_out(series, given, most=limits.TRACKER_STEPS)
    series, whole, found = complete(given, series, timeline)
    if whole.habits or whole.learned_scales:
        _check_enough(series)
    levels, rounding = found.levels, rounding_width(whole, series)
    rng = np.random.default_rng(seed_key(seed, Stream.TRAINING))
    parallel = platform != "cpu" if parallel is None else parallel
    with one_blas_thread():
        trained = training.train(
            whole, timeline, rounding, levels, series.timezone, parallel, rng, report
        )
        progress = progression.begin(trained.engine, series, timeline, levels)
        held_out = _held_out(trained, series, timeline, levels)
    facts: tuple = (
        trained.iterations,
        trained.converged,
        held_out,
        given.events is None,
        seed,
        platform,
        {},
    )
    # Updates are a few steps at a time on the CPU, where one after another is quickest.
    engine = dataclasses.replace(
        trained.engine, grid=dataclasses.replace(trained.engine.grid, parallel=False)
    )
    return Tracker(engine, progression.Training(len(series), *facts), progress)


def warn_if_doubtful(tracker: Tracker, label: str = "") -> None:
    """Warn, at the user's line, of an optimiser that had not converged, or of a stuck sensor."""
    if not tracker.converged:
        warn(f"{label}{tracker.verdict()}", ConvergenceWarning)
    for line in tracker._stuck():
        warn(label + line)


def train(
    series: Any,
    model: Model | None = None,
    *,
    periods: Sequence[float] | None = None,
    seed: int = 0,
    progress: bool = True,
    units: Any = None,
    times: Any = None,
    covariates: Any = None,
    device: Any = None,
    parallel_in_time: bool | None = None,
) -> Tracker:
    """Learn a whole history, with the hidden angle summed out by a filter on a grid.

    Args:
        series, seed, progress, units, times, covariates: as in `fit`.
        model: `Model.station()` by default, sized to the data; or any model with no Gaussian
            process. Further signals get channels chosen from the data.
        periods: cycles in steps beside the day and the year, such as a tide's. None searches.
        device: as in `fit`. None is the CPU, as one station's batches are too small for more.
        parallel_in_time: whether the filter's pass takes its parallel form; by default, only on
            an accelerator.
    """
    data, seed = as_series(series, units, times, covariates), whole_number("seed", seed, least=0)
    devices = hardware.local() if device is None else hardware.find(device)
    with hardware.using(devices[:1]), progress_bar(progress, "training") as show:
        tracker = _train(data, model, periods, seed, parallel_in_time, show)
    warn_if_doubtful(tracker)
    return tracker


def train_many(
    series: Mapping[Any, Any] | Sequence[Any],
    model: Model | None = None,
    *,
    periods: Sequence[float] | None = None,
    seed: int = 0,
    progress: bool = True,
    units: Any = None,
    device: Any = None,
    parallel_in_time: bool | None = None,
) -> Any:
    """`train` for each of many stations, spread over this machine's cores and devices.

    Returns a dict of `Tracker` for a dict and a list for a list.
    """
    named = dict(series) if isinstance(series, Mapping) else dict(enumerate(series))
    if not named:
        raise InputError("there are no series to train on")
    seed = whole_number("seed", seed, least=0)
    devices = hardware.find(device) if device else hardware.local()
    if device is None and hardware.accelerator() and len(named) > hardware.cores():
        devices += hardware.find(hardware.accelerator())

    def one(index: int, name: Any) -> Tracker:
        try:
            with hardware.using((devices[index % len(devices)],)):
                own = derived_seed(seed, Stream.SERIES, index)
                return _train(
                    as_series(named[name], units),
                    model,
                    periods,
                    own,
                    parallel_in_time,
                    lambda _: None,
                )
        except InputError as error:
            raise InputError(f"series {name!r}: {error}") from error

    pool, trackers = ThreadPoolExecutor(max(hardware.cores(), len(devices))), {}
    try:
        jobs = [pool.submit(one, *pair) for pair in enumerate(named)]
        with progress_bar(progress, "training") as show:
            for name, job in zip(named, jobs, strict=True):
                trackers[name] = job.result()
                show(len(trackers) / len(named))
    finally:
        pool.shutdown(cancel_futures=True)
    for name, tracker in trackers.items():
        warn_if_doubtful(tracker, f"series {name!r}: ")
    return trackers if isinstance(series, Mapping) else list(trackers.values())
