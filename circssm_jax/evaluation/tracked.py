"""Backtests of a trained filter: learned once, then run through the later readings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.series import Series
from circssm_jax.data.signals import resolution_of
from circssm_jax.evaluation import informed
from circssm_jax.evaluation.baselines import BASELINES, MOST_LAGS, History
from circssm_jax.evaluation.rolling import Backtest, overlap_of
from circssm_jax.evaluation.scores import score
from circssm_jax.filtering import hmm
from circssm_jax.habits.cycles import DAY, followed_over
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.tables import time_column
from circssm_jax.running.hardware import on_cores
from circssm_jax.sensors.monitor import Corrected, Monitor
from circssm_jax.tracker import forecasting, online, sharpness
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.online import Checkpoint

METHODS = ("uniform", "climatology", "persistence", *informed.NAMES)

_SETTLING = 500  # steps after which the filter has long forgotten where it began
ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Replay:
    """A filter's forecasts of the first channel from some origins, each as it was then known.

    `timeline` starts with the checkpoint `start`, if there is one. `series` lends its units.
    """

    trained: GridModel
    monitor: Monitor | None
    series: Series
    timeline: Timeline
    origins: np.ndarray
    start: Checkpoint | None = None

    @cached_property
    def _start(self) -> Checkpoint:
        return self.start or online.blank(self.trained, self.monitor, self.timeline)

    @cached_property
    def _corrected(self) -> Corrected:
        if self.monitor and self._start.sensors:
            return self.monitor.through(self._start.sensors, self.timeline, int(bool(self.start)))[
                0
            ]
        return Corrected(self.timeline, {})

    @property
    def sound(self) -> np.ndarray:
        """At each step, whether the first channel gave a reading and seemed to be working."""
        taken = np.pad(self._passed[0].channels[0].readings.observed, (int(bool(self.start)), 0))
        return taken & np.logical_not(self._corrected.frozen)

    @cached_property
    def _passed(self) -> tuple[FilterInputs, np.ndarray, np.ndarray, np.ndarray]:
        """The filter's inputs; and at each origin its belief, its level and whether it decoded."""
        trained, start, skip = self.trained, self._start, int(bool(self.start))
        seen, levels, _ = self._corrected
        level = levels.get(seen.name, np.zeros(len(seen)))
        inputs, rows = trained.lay(seen, start.memory, skip)[0], self.origins - skip
        first = max(rows[0] - _SETTLING, 0)
        beliefs = hmm.filtered(trained.chain(inputs.take(np.arange(first, rows[-1])), start.belief))
        return (
            inputs,
            beliefs[rows - 1 - first],
            level[self.origins - 1],
            inputs.decoded(start.decoded)[rows - 1],
        )

    def densities(
        self, which: np.ndarray, leads: np.ndarray, without: tuple[str, ...] = ()
    ) -> np.ndarray:
        """(origin, lead, cell): from the origins in these places, before rounding."""
        (inputs, beliefs, level, decoded), trained = self._passed, self.trained
        origins = self.origins[which] - bool(self.start)
        own = forecasting.predict(
            trained, inputs, origins, beliefs[which], leads, decoded[which], without
        )
        rows = (origins[:, None] + leads - 1).ravel()
        emission = trained.emission(inputs, 0).take(rows, origins.repeat(len(leads)) - 1)
        density = own.reading_density(emission, level[which].repeat(len(leads)), trained.lone)
        return density.reshape(len(which), len(leads), -1)

    def _baselines(
        self, cut: int, horizon: int, methods: Sequence[str]
    ) -> dict[str, informed.Forecasts]:
        trained, timeline = self.trained, self.timeline
        angles, times = timeline.angles, timeline.times
        day = (float(DAY / timeline.step),) if trained.cycles.daily else ()
        periods = (*trained.cycles.periods, *day, *trained.model.evolution.periods)
        learned = History(
            angles[:cut], times[: cut + horizon], periods, resolution_of(angles[:cut])
        )
        latest = np.maximum.accumulate(np.where(np.isfinite(angles), np.arange(len(angles)), 0))

        def history(origin: int) -> History:
            start = max(latest[origin - 1] - MOST_LAGS, 0)
            return learned._replace(
                angles=angles[start:origin], times=times[start : origin + horizon]
            )

        def in_batches(forecaster: Callable) -> informed.Forecasts:
            return lambda origins, leads: np.array(
                [forecaster(history(o))[leads - 1] for o in origins]
            )

        found = {
            name: in_batches(BASELINES[name](learned))
            for name in methods
            if name not in informed.NAMES
        }
        if names := tuple(name for name in methods if name in informed.NAMES):
            followed = followed_over(trained.cycles, timeline.stamps[:cut])
            followed = followed._replace(
                periods=(*followed.periods, *trained.model.evolution.periods)
            )
            found |= informed.baselines(
                timeline, followed, trained.timezone, cut, horizon, learned.rounding, names
            )
        return found

    def score(
        self,
        cut: int,
        leads: np.ndarray,
        methods: Sequence[str] = METHODS,
        report: Callable[[float], Any] = lambda share: None,
        powers: np.ndarray | None = None,
    ) -> Backtest:
        """Beside the baselines in `methods`, which learn from the steps before `cut`.

        The (origin, lead) `powers` sharpen the filter's forecasts.
        """
        timeline, series, resolution = self.timeline, self.series, self.series.resolution
        baselines, _ = self._baselines(cut, int(leads.max()), methods), self._passed
        count = len(self.origins)

        def scored(which: np.ndarray) -> pd.DataFrame:
            origins = self.origins[which]
            origin, truth = (
                origins.repeat(len(leads)),
                timeline.angles[origins[:, None] + leads - 1],
            )
            stamps, seen = (
                time_column(timeline.stamps[origin - 1], series.timezone),
                np.isfinite(truth),
            )
            labels = pd.DataFrame(
                {"origin": origin, "time": stamps, "horizon": np.tile(leads, len(which))}
            )[seen.ravel()]
            own = self.densities(which, leads)
            densities = {
                "model": own if powers is None else sharpness.sharpened(own, powers[which])
            }
            densities |= {name: own(origins, leads) for name, own in baselines.items()}
            frames = {
                name: labels.assign(**score(own[seen], truth[seen], resolution))
                for name, own in densities.items()
            }
            report((which[-1] + 1) / count)
            return pd.concat(frames, names=["method"]).reset_index(0)

        batches = np.array_split(
            np.arange(count), min(count * len(leads) // ROWS_AT_ONCE + 1, count)
        )
        scores = pd.concat(on_cores(scored, batches), ignore_index=True)
        return Backtest(scores, series.units, overlap_of(self.origins, int(leads.max())))
