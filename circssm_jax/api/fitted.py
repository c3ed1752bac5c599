"""`Fit`: everything that can be asked of a fitted model."""

import html
import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from circssm_jax.api.driving import drive
from circssm_jax.api.planning import MAX_SWEEPS, check_memory
from circssm_jax.api.progress import progress_bar
from circssm_jax.circular.angles import TAU
from circssm_jax.errors import ConvergenceWarning, whole_number
from circssm_jax.evaluation.leave_one_out import LeaveOneOut, leave_one_out
from circssm_jax.evaluation.pointwise import pointwise
from circssm_jax.results import arviz_bridge, container, storage
from circssm_jax.results.diagnostics import Diagnostics, diagnose, summary_table
from circssm_jax.results.files import check_writable
from circssm_jax.results.forecast import Forecast, make_forecast
from circssm_jax.results.posterior import Result
from circssm_jax.results.tables import state_table
from circssm_jax.running.smc import run_smc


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
class Fit(Result):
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

    def states(self) -> pd.DataFrame:
        """Each hidden state's mean, spread and regions, with gaps filled, in the series' units."""
        return state_table(self)

    def forecast(self, horizon: int = 6, *, covariates: Any = None, seed: int = 0) -> Forecast:
        """Forecast `horizon` steps. `covariates` maps each of the model's to its future."""
        return make_forecast(self, horizon, covariates, whole_number("seed", seed, least=0))

    def loo(self, *, exact: bool = False, max_refits: int = 100) -> LeaveOneOut:
        """Leave each reading out in turn.

        Readings whose Pareto k is above 0.7 are refitted, the worst `max_refits` of them;
        `exact=True` refits every one.
        """
        return leave_one_out(self, exact, max_refits)

    def log_evidence(
        self, *, particles: int = 128, populations: int = 4, seed: int = 0, progress: bool = True
    ) -> Evidence:
        """Estimate the marginal likelihood by SMC, to compare models on the same series."""
        with progress_bar(progress, "estimating the evidence") as show:
            everyone = run_smc(
                self.problem(),
                populations=whole_number("populations", populations, least=2),
                particles=whole_number("particles", particles, least=2),
                seed=whole_number("seed", seed, least=0),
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
        if not log_likelihood:
            return arviz_bridge.export(self, None)
        terms = pointwise(self.draws, self.problem(), self.run.plan.seed).log_likelihood
        return arviz_bridge.export(self, terms.reshape(self.run.plan.chains, self.run.kept, -1))

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the draws, model, data and seed as netCDF, for `cs.load`."""
        check_writable(Path(path), overwrite)
        storage.write(self, Path(path))

    def extend(
        self,
        draws: int | None = None,
        *,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
    ) -> "Fit":
        """A new fit that carries this one's chains on, by `draws` more draws a chain.

        With no number, an unfinished run is completed, an open-ended one that has not converged
        gets a fresh budget, and any other doubles its draws. `checkpoint` is overwritten.
        """
        run, plan = self.run, self.run.plan
        if draws is not None or run.finished:
            if draws is None and plan.draws is None and not self.converged:
                plan = plan._replace(max_sweeps=run.sweeps + MAX_SWEEPS)
            else:
                more = run.kept if draws is None else whole_number("draws", draws)
                plan = plan._replace(draws=run.kept + more)
            plan = plan._replace(may_use_smc=False)
            run = replace(run, plan=plan, goal=plan.draws or run.kept, finished=False)
        check_memory(plan, [run.problem])
        path = None if checkpoint is None else Path(checkpoint)
        if path:
            check_writable(path, overwrite=True)
        (longer,) = drive([replace(self, run=run)], progress, path)
        warn_if_doubtful(longer)
        return longer

    def _heading(self) -> str:
        run = self.run
        return (
            f"Fit of {self.series.name}: {len(self.series)} rows, {run.plan.chains} chains × "
            f"{run.kept} draws, method {run.plan.method!r}" + " with SMC starts" * run.used_smc
        )

    def __repr__(self) -> str:
        if not self.run.kept:
            return f"{self._heading()}\nStopped during warm-up: extend() carries on."
        table = self.summary().drop(columns="angle").round({"ess": 0, "r_hat": 3})
        return f"{self._heading()}\n{self.diagnostics}\n{table.to_string(float_format='%.5g')}"

    def _repr_html_(self) -> str | None:
        if not self.run.kept:
            return None
        lines = [self._heading(), *repr(self.diagnostics).splitlines()]
        table = self.summary().round({"ess": 0, "r_hat": 3}).to_html(float_format="{:.5g}".format)
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{table}"


def warn_if_doubtful(fit: Fit, label: str = "") -> None:
    """Warn, at the user's line, of a fit that has not converged."""
    if not fit.converged:
        warnings.warn(f"{label}{fit.diagnostics}", ConvergenceWarning, 3)


def load(path: str | os.PathLike) -> Fit:
    """Open a fit or a checkpoint written by any release so far."""
    result = container.read(Path(path), storage.rebuild)
    return Fit(result.series, result.model, result.timeline, result.run)
