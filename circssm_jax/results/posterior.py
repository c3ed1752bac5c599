"""`Result`: the draws of one fit with the model and data behind them, as labelled arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from circssm_jax.data.series import Series
from circssm_jax.errors import InputError
from circssm_jax.model.channels import steps_of
from circssm_jax.model.problem import Problem, pose, rounding_width
from circssm_jax.model.specification import Model, scale_names
from circssm_jax.model.timeline import Timeline
from circssm_jax.running.run import Draws, Run
from circssm_jax.running.seeds import own_seed

SAMPLE = ("chain", "draw")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The common ground of everything that is computed from a fit."""

    series: Series
    model: Model
    timeline: Timeline
    run: Run

    @cached_property
    def rounding(self) -> float:
        """The rounding width in use, in radians."""
        return rounding_width(self.model, self.series)

    @cached_property
    def draws(self) -> Draws:
        """The raw draws, as (chain, draw, ...) arrays."""
        if not self.run.kept:
            raise InputError("this run stopped during warm-up: finish it with extend() or --resume")
        return self.run.draws

    def problem(self, timeline: Timeline | None = None) -> Problem:
        """The model as arrays over the fit's timeline, or over another."""
        return pose(self.model, timeline or self.timeline, self.rounding)

    def for_channel(self, slot: int, timeline: Timeline | None = None) -> Problem:
        """`problem` with one channel alone."""
        whole = self.problem(timeline)
        return whole._replace(channels=(whole.channels[slot],))

    @cached_property
    def seed(self) -> int:
        """The root of everything that is drawn from this result."""
        return own_seed(self.run.plan.seed, *(one.values for one in self.series.signals.values()))

    @cached_property
    def terms(self) -> dict[str, list[str]]:
        """The name of each coefficient of each equation."""
        terms = {label: list(equation.terms) for label, equation in self.model.equations.items()}
        for own, channel in zip(terms.values(), self.model.readers(self.series.name), strict=False):
            own += [f"step at {s.time:g}" for s in steps_of(channel.name, self.model.events or ())]
        return terms

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The draws over (chain, draw, ...), with angles in radians in [0, 2π).

        `x` has one value for each row of the series, `x_filled` one for each step inserted into
        a gap, and `x0` is apart. Fixed coefficients and scales appear as constants.
        """
        draws, timeline = self.draws, self.timeline
        states = draws["states"][..., 1:]
        chains, length = states.shape[:2]
        coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(length)}
        variables: dict[str, Any] = {}
        for letter, equation in self.model.equations.items():
            variables[f"beta_{letter}"] = ((*SAMPLE, f"term_{letter}"), draws[f"beta_{letter}"])
            coords[f"term_{letter}"] = self.terms[letter]
            for name, scale in zip(scale_names(letter), equation.scales, strict=True):
                if scale is not None:
                    values = draws[name] if name in draws else np.full((chains, length), scale)
                    variables[name] = (SAMPLE, values)
        variables["x0"] = (SAMPLE, draws["states"][..., 0])
        coords["time"] = timeline.stamps[timeline.rows]
        if len(timeline.filled):
            coords["filled_time"] = timeline.stamps[timeline.filled]
            variables["x_filled"] = ((*SAMPLE, "filled_time"), states[..., timeline.filled])
            states = states[..., timeline.rows]
        variables["x"] = ((*SAMPLE, "time"), states)
        variables |= {name: (SAMPLE, draws[name]) for name in ("x_next", "y_next") if name in draws}
        return xr.Dataset(variables, coords)
