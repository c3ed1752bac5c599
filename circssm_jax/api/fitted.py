"""`Fit`: everything that can be asked of a fitted model."""

import html
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from circssm_jax.analysis.draws import replicate
from circssm_jax.api.driving import drive
from circssm_jax.api.planning import MAX_SWEEPS, check_memory
from circssm_jax.api.progress import progress_bar
from circssm_jax.circular import summaries
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.errors import ConvergenceWarning, InputError, warn, whole_number
from circssm_jax.evaluation.leave_one_out import LeaveOneOut, leave_one_out
from circssm_jax.evaluation.pointwise import log_likelihoods
from circssm_jax.kernels.sweep import jumps
from circssm_jax.model.channels import as_read, steps_of, typical_reading
from circssm_jax.model.specification import channel_label
from circssm_jax.results import arviz_bridge, mode_table, storage, tables
from circssm_jax.results.diagnostics import Diagnostics, diagnose, summary_table
from circssm_jax.results.estimate import Estimate, Offsets
from circssm_jax.results.files import check_writable, printable
from circssm_jax.results.forecast import Forecast
from circssm_jax.results.posterior import Result
from circssm_jax.results.sampled_future import make_forecast
from circssm_jax.running import hardware
from circssm_jax.running.seeds import Stream, derived_seed
from circssm_jax.running.smc import run_smc

_MOST_REPLICATES = 4000


class Evidence(NamedTuple):
    """The marginal likelihood of a model, with densities per radian.

    Attributes:
        log_evidence: log p(y).
        log_bayes_factor: the same, less that of uniform noise.
        error: the Monte Carlo standard error of either, from independent SMC populations.
    """

    log_evidence: float
    log_bayes_factor: float
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, Estimate):
    """A fitted model. `cs.fit` and `cs.load` make one.

    Attributes:
        series: the data.
        model: the model.
        posterior: the draws, as an `xarray.Dataset`.
    """

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat and ESS of every quantity; print it for the verdict in words."""
        return diagnose(self)

    @property
    def converged(self) -> bool:
        """Whether R-hat ≤ 1.01 and ESS ≥ 400 on parameters, states and forecast."""
        return bool(self.run.kept) and self.diagnostics.converged

    @property
    def finished(self) -> bool:
        """False for a checkpoint or an interrupted run, which `extend()` completes."""
        return self.run.finished

    def summary(self) -> pd.DataFrame:
        """Mean, sd, central 95% interval, R-hat and ESS of each parameter, in the series' units."""
        return summary_table(self, self.diagnostics)

    @cached_property
    def _modes(self) -> pd.DataFrame:
        return mode_table.mode_table(self)

    def modes(self) -> pd.DataFrame:
        """The posterior's separate modes, such as two ways to wind through a sudden turn.

        Each has its `weight` with a Monte Carlo `error`, how it `differs` from the heaviest, and
        its median of each parameter in the series' units. Rows are counted from 0. The weights
        hold only if the fit has converged.
        """
        return self._modes.copy()

    def forecast(
        self, horizon: int = 6, *, covariates: Any = None, seed: int = 0, channel: str | None = None
    ) -> Forecast:
        """Forecast `horizon` steps of the first channel, or of another.

        `covariates` maps each of the model's to its future.
        """
        seed = whole_number("seed", seed, least=0)
        return make_forecast(self, self._slot(channel) or 0, horizon, covariates, seed)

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
            found[channel.name] = Offsets(starts.clip(max=len(times) - 1), centre, *ends)
        return found

    def _curve(self, slot: int, angles: np.ndarray) -> np.ndarray:
        beta = self.draws[f"beta_{channel_label(slot)}"]
        mean, circular = beta.mean(axis=(0, 1)), self.channels[slot].circular
        mean[0] = np.angle(summaries.resultant(beta[..., 0])) if circular else mean[0]
        return typical_reading(self.channels[slot], mean, angles)

    def loo(self, *, exact: bool = False, max_refits: int = 100) -> LeaveOneOut:
        """Leave each reading out in turn.

        Readings whose Pareto k is too high are refitted, the worst `max_refits` of them;
        `exact=True` refits every one.
        """
        return leave_one_out(self, exact, max_refits)

    def log_evidence(
        self, *, particles: int = 128, populations: int = 4, seed: int = 0, progress: bool = True
    ) -> Evidence:
        """Estimate the marginal likelihood by SMC, to compare models on the same series."""
        if self.model.channels:
            raise InputError("the evidence is estimated for one series of angles alone")
        seed = derived_seed(self.seed, Stream.EVIDENCE, whole_number("seed", seed, least=0))
        with progress_bar(progress, "estimating the evidence") as show:
            everyone = run_smc(
                self.run.problem if self.run.plan.method == "auto" else self.problem(),
                populations=whole_number("populations", populations, least=2),
                particles=whole_number("particles", particles, least=2),
                seed=seed,
                report=show,
            )
        estimates = np.array([population.log_evidence for population in everyone])
        value = float(logsumexp(estimates) - np.log(len(estimates)))
        uniform = -np.log(TAU) * np.isfinite(self.series.angles).sum()
        error = estimates.std(ddof=1) / np.sqrt(len(estimates))
        return Evidence(value, float(value - uniform), float(error))

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Export to ArviZ, with what `az.loo` and `az.compare` need unless told not to.

        ArviZ's own R-hat and ESS are not valid for angles: use `diagnostics`.
        """
        terms = {}
        if log_likelihood:
            problem, rows = self.problem(), self.timeline.rows
            each = log_likelihoods(self.draws, problem)
            for slot, (channel, laid) in enumerate(
                zip(self.channels, problem.channels, strict=True)
            ):
                own = np.where(laid.observed, each[:, slot], np.nan)[:, rows]
                terms[channel.name] = own.reshape(self.run.plan.chains, self.run.kept, -1)
        return arviz_bridge.export(self.posterior, self.series, terms)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the draws, model, data and seed as netCDF, for `cs.load`."""
        check_writable(Path(path), overwrite)
        storage.write(self, Path(path), vars(self).get("diagnostics"))

    def extend(
        self,
        draws: int | None = None,
        *,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
    ) -> "Fit":
        """A new fit that carries this one's chains on, by `draws` more draws a chain.

        With no number, an unfinished run is completed, an open-ended one that has not converged
        gets a fresh budget and does not give up early, and any other doubles its draws.
        `checkpoint` is overwritten.
        """
        run, plan = self.run, self.run.plan
        if draws is not None or run.finished:
            if draws is None and plan.draws is None and not self.converged:
                plan = plan._replace(max_sweeps=run.sweeps + MAX_SWEEPS, patient=True)
            else:
                more = run.kept if draws is None else whole_number("draws", draws)
                plan = plan._replace(draws=run.kept + more)
            run = replace(run, plan=plan, goal=plan.draws or run.kept, finished=False)
        check_memory(plan, [run.problem])
        path = None if checkpoint is None else Path(checkpoint)
        if path:
            check_writable(path, overwrite=True)
        with hardware.using(hardware.local(plan.device)):
            (longer,) = drive([replace(self, run=run)], progress, path)
        warn_if_doubtful(longer)
        return longer

    def _heading(self) -> str:
        run = self.run
        return (
            f"Fit of {self.series.name}: {len(self.series)} rows, {run.plan.chains} chains x "
            f"{run.kept} draws, method {run.plan.method!r}, "
            f"on the {run.plan.device.upper()}{', parallel in time' * run.plan.parallel_in_time}"
        )

    def verdict(self) -> str:
        """What was run and where, and whether it can be trusted, in words."""
        lines = [self._heading(), str(self.diagnostics)]
        if jumps(self.run.problem):
            lines += mode_table.in_words(self._modes, self.converged)
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not self.run.kept:
            return f"{self._heading()}\nStopped during warm-up: extend() carries on."
        table = (
            self.summary().drop(columns=["angle", "term", "tail_ess"]).round({"ess": 0, "r_hat": 3})
        )
        return printable(f"{self.verdict()}\n{table.to_string(float_format='%.4g')}")

    def _repr_html_(self) -> str | None:
        if not self.run.kept:
            return None
        lines = self.verdict().splitlines()
        table = (
            self.summary()
            .round({"ess": 0, "tail_ess": 0, "r_hat": 3})
            .to_html(float_format="{:.5g}".format)
        )
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{table}"


def warn_if_doubtful(fit: Fit, label: str = "") -> None:
    """Warn, at the user's line, of a fit that has not converged."""
    if not fit.converged:
        warn(f"{label}{fit.diagnostics}", ConvergenceWarning)
