"""`SampledEstimate`: a fit's draws as tables and densities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.analysis.draws import replicate
from circssm_jax.circular import summaries
from circssm_jax.circular.angles import signed
from circssm_jax.model.channels import as_read, steps_of, typical_reading
from circssm_jax.model.specification import channel_label
from circssm_jax.results import tables
from circssm_jax.results.estimate import Estimate
from circssm_jax.results.posterior import Result
from circssm_jax.running.seeds import Stream
from circssm_jax.sensors.survey import Offsets

_MOST_REPLICATES = 4000


@dataclass(frozen=True, eq=False, repr=False)
class SampledEstimate(Result, Estimate):
    """What `Estimate` asks of an engine, from draws."""

    def _draws_of(self, slot: int | None) -> np.ndarray:
        """(chain, draw, step): the states, or what a channel might have read."""
        if slot is None:
            return self.draws["states"][..., 1:]
        stride = -(-self.run.plan.chains * self.run.kept // _MOST_REPLICATES)
        some = {
            name: values[:, :: min(stride, self.run.kept)] for name, values in self.draws.items()
        }
        drawn = replicate(some, self.for_channel(slot), (self.seed, Stream.READINGS, slot))
        return as_read(self.channels[slot], drawn)[None]

    @cached_property
    def _state_density(self) -> np.ndarray:
        return tables.smoothed(self._draws_of(None))

    def _density(self, slot: int | None) -> np.ndarray:
        return self._state_density if slot is None else tables.smoothed(self._draws_of(slot))

    def _table(self, slot: int | None) -> pd.DataFrame:
        draws = self._draws_of(slot)
        if slot is not None and not self.channels[slot].circular:
            return tables.line_table(draws)
        density = self._state_density if slot is None else tables.smoothed(draws)
        return tables.angle_table(draws, self.series.units, density)

    def _offsets(self) -> dict[str, Offsets]:
        """The posterior's, widened by the survey's allowance for lasting errors and for doubt."""
        surveyed = super()._offsets()
        times, x, found = self.timeline.times, self.draws["states"][..., 1:], {}
        frame: Any = 0 if any(channel.kind == "state" for channel in self.channels) else None
        usual = summaries.resultant(x[:, ::10])
        for label, channel in zip(self.model.equations, self.channels, strict=False):
            if channel.kind != "angle" or channel.equation.degree != 1:
                continue
            steps, beta = (
                steps_of(channel.name, self.model.events or ()),
                self.draws[f"beta_{label}"],
            )
            # A bend with direction adds to the offset as much as it does at the usual directions.
            first = beta[..., 0] + beta[..., 2] * usual.real + beta[..., 3] * usual.imag
            sizes = np.concatenate([first[..., None], beta[..., beta.shape[-1] - len(steps) :]], -1)
            frame = first[..., None] if frame is None else frame
            draws = (np.cumsum(sizes, axis=-1) - frame).reshape(-1, len(steps) + 1)
            centre = np.angle(summaries.resultant(draws, axis=0))
            ends = centre + np.quantile(signed(draws - centre), [0.025, 0.975], axis=0)
            starts = np.searchsorted(times, [times[0], *(step.time for step in steps)])
            starts, wide = starts.clip(max=len(times) - 1), surveyed[channel.name]
            rows = np.searchsorted(wide.starts, starts, "right") - 1
            middle = centre + signed(wide.offsets[rows] - centre) - wide.offsets[rows]
            lower, upper = middle + wide.lower[rows], middle + wide.upper[rows]
            found[channel.name] = Offsets(
                starts, centre, np.minimum(ends[0], lower), np.maximum(ends[1], upper)
            )
        return found

    def _curve(self, slot: int, angles: np.ndarray) -> np.ndarray:
        beta = self.draws[f"beta_{channel_label(slot)}"]
        mean, circular = beta.mean(axis=(0, 1)), self.channels[slot].circular
        mean[0] = np.angle(summaries.resultant(beta[..., 0])) if circular else mean[0]
        return typical_reading(self.channels[slot], mean, angles)
