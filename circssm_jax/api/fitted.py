"""`Fit`: everything that can be asked of a fitted model."""

import html
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from circssm_jax.api.driving import drive
from circssm_jax.api.planning import MAX_SWEEPS, check_memory
from circssm_jax.api.progress import progress_bar
from circssm_jax.errors import ConvergenceWarning, InputError, warn, whole_number
from circssm_jax.evaluation.leave_one_out import LeaveOneOut, leave_one_out
from circssm_jax.evaluation.pointwise import by_channel
from circssm_jax.kernels.sweep import jumps
from circssm_jax.results import arviz_bridge, findings, mode_table
from circssm_jax.results.diagnostics import Diagnostics, diagnose, summary_table
from circssm_jax.results.fit_tables import SampledEstimate
from circssm_jax.results.forecast import Forecast
from circssm_jax.results.sampled_future import make_forecast
from circssm_jax.running import hardware
from circssm_jax.running.seeds import Stream, derived_seed
from circssm_jax.running.smc import Evidence, run_smc
from circssm_jax.storage import fit_file
from circssm_jax.storage.writing import check_writable, printable


@dataclass(frozen=True, eq=False, repr=False)
class Fit(SampledEstimate):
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
            return run_smc(
                self.run.problem if self.run.plan.method == "auto" else self.problem(),
                populations=whole_number("populations", populations, least=2),
                particles=whole_number("particles", particles, least=2),
                seed=seed,
                report=show,
            )

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Export to ArviZ, with what `az.loo` and `az.compare` need unless told not to.

        ArviZ's own R-hat and ESS are not valid for angles: use `diagnostics`.
        """
        terms = by_channel(self) if log_likelihood else {}
        return arviz_bridge.export(self.posterior, self.series, terms)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the draws, model, data and seed as netCDF, for `cs.load`."""
        check_writable(Path(path), overwrite)
        fit_file.write(self, Path(path), vars(self).get("diagnostics"))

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
        if self._doubts:
            lines += [*self._doubts, "The sampler took these steps and faults as given."]
        return "\n".join(lines)

    @property
    def _reassuring(self) -> bool:
        return self.converged and not self._doubts

    @cached_property
    def _doubts(self) -> list[str]:
        if not (self.model.events and self._survey):
            return []
        return findings.of_survey(self._survey, self._times, self.series.units)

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
