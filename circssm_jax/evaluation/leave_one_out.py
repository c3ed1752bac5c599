"""The paper's leave-one-out posteriors of y_t and x_t, for every t."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.data.series import Series
from circssm_jax.errors import ConvergenceWarning, InputError, whole_number
from circssm_jax.evaluation.pointwise import Pointwise, grid_size, pointwise
from circssm_jax.evaluation.scores import standard_error
from circssm_jax.results.arviz_bridge import pareto_smooth, trusted_pareto_k
from circssm_jax.results.posterior import Result
from circssm_jax.results.tables import time_column, write_regions
from circssm_jax.running.run import Draws, Run, is_per_step, new_run
from circssm_jax.running.runner import complete
from circssm_jax.running.seeds import Stream, derived_seed
from circssm_jax.running.targets import with_problem

_MOST_DRAWS = 2000
_CELLS = 720
_REFIT_BATCH = 16


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """What the model says of each row when that row's reading is withheld.

    Attributes:
        log_density: log p(y_t | all other y) per radian; NaN where y_t is missing.
        pareto_k: how far the importance weights could be trusted; NaN where y_t is missing.
        refitted: whether the row's figures come from a refit without it.
        y_density, x_density: (row, cell) densities at the angles `2π·arange(cells)/cells`.
        series: the data.
        times: the time of each row.
        pareto_limit: the largest k that this many draws can be trusted at.
    """

    log_density: np.ndarray
    pareto_k: np.ndarray
    refitted: np.ndarray
    y_density: np.ndarray
    x_density: np.ndarray
    series: Series
    times: np.ndarray
    pareto_limit: float = 0.7

    @property
    def score(self) -> float:
        """The mean log density, in nats above a uniform forecast."""
        return float(np.nanmean(self.log_density) + np.log(TAU))

    @property
    def error(self) -> float:
        """The standard error of `score`. Neighbouring terms are alike, so it allows for that."""
        return standard_error(self.log_density, int(np.sqrt(np.isfinite(self.log_density).sum())))

    def summary(self) -> pd.DataFrame:
        """One row for each row of the series, in its units."""
        units = self.series.units
        regions = [grids.highest_region(row, 0.95) for row in self.y_density]
        pairs = zip(regions, self.series.angles, strict=True)
        columns = {
            "observed": units.from_radians(self.series.angles),
            "log_density": self.log_density,
            "region_95": write_regions(self.y_density, 0.95, units)[0],
            "share_95": [region.share for region in regions],
            "inside_95": [np.nan if np.isnan(y) else float(arcs.contains(y)) for arcs, y in pairs],
            "pareto_k": self.pareto_k,
            "refitted": self.refitted,
        }
        return pd.DataFrame(columns, time_column(self.times, self.series.timezone))

    def __repr__(self) -> str:
        count = int(np.isfinite(self.log_density).sum())
        return (
            f"Leave-one-out log score: {self.score:.3f} ± {self.error:.3f} nats above uniform "
            f"({count} readings, {self.refitted.sum()} by exact refits)"
        )


def _refit_without(result: Result, step: int) -> Run:
    """A short run from where the fit's chains stand, with one reading withheld."""
    run, problem = result.run, result.run.problem
    first, *others = problem.channels
    first = first._replace(observed=first.observed & (np.arange(problem.steps) != step))
    target = with_problem(run.target, problem._replace(channels=(first, *others)))
    states = run.states[:: max(len(run.states) // 4, 1)][:4]
    seed = derived_seed(result.seed, Stream.REFIT, step)
    plan = run.plan._replace(
        chains=len(states),
        warmup=100,
        draws=600 // len(states),
        thin=2,
        seed=seed,
        groups=0,
    )
    return new_run(plan, target, states)


def _at_step(result: Result, draws: Draws, step: int, size: int) -> Pointwise:
    """`pointwise` for one step, which needs only its neighbours."""
    start, stop = max(step - 1, 0), min(step + 2, len(result.timeline))
    near = {
        name: values[:, :, start : stop + (name == "states")] if is_per_step(name) else values
        for name, values in draws.items()
    }
    problem = result.problem(result.timeline.part(start, stop))
    local = pointwise(near, problem, derived_seed(result.seed, Stream.POINTWISE, step), size)
    return Pointwise(*(values[:, step - start] for values in local))


def leave_one_out(result: Result, exact: bool, max_refits: int) -> LeaveOneOut:
    """Importance sampling where the Pareto k allows, and refits where it does not."""
    if not result.series.has_angles:
        raise InputError("leave-one-out is for angles: for other channels use to_arviz()")
    max_refits = whole_number("max_refits", max_refits, least=0)
    problem, rows, seed = result.problem(), result.timeline.rows, result.seed
    chains, length = result.draws["states"].shape[:2]
    stride = min(-(-chains * length // _MOST_DRAWS), length)
    size = grid_size(result.draws, problem)
    thinned = {name: values[:, ::stride] for name, values in result.draws.items()}
    local = Pointwise(*(values.T[rows] for values in pointwise(thinned, problem, seed, size)))
    seen = np.asarray(problem.channels[0].observed)[rows]
    log_weights, pareto_k = pareto_smooth(np.where(seen[:, None], local.log_likelihood, 0))

    def summarise(one: Pointwise, log_weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        weights = softmax(log_weights)
        y, x = (grids.smooth(angles, weights, _CELLS) for angles in (one.y, one.x))
        return logsumexp(one.log_likelihood, b=weights), y, x

    summaries = [
        summarise(Pointwise(*(values[row] for values in local)), log_weights[row])
        for row in range(len(rows))
    ]
    limit = trusted_pareto_k(log_weights.shape[1])
    doubtful = np.flatnonzero(seen & (exact | (pareto_k > limit)))
    chosen = doubtful if exact else doubtful[np.argsort(-pareto_k[doubtful])][:max_refits]
    for start in range(0, len(chosen), _REFIT_BATCH):
        batch = chosen[start : start + _REFIT_BATCH]
        refits = complete([_refit_without(result, rows[row]) for row in batch])
        for row, refit in zip(batch, refits, strict=True):
            own = _at_step(result, refit.draws, rows[row], size)
            summaries[row] = summarise(own, np.zeros(len(own.x)))
    if left := len(doubtful) - len(chosen):
        message = f"{left} readings have Pareto k above {limit:.2f} and were not refitted"
        warnings.warn(f"{message}: raise max_refits", ConvergenceWarning, 3)

    log_density, y_density, x_density = map(np.array, zip(*summaries, strict=True))
    return LeaveOneOut(
        np.where(seen, log_density, np.nan),
        np.where(seen, pareto_k, np.nan),
        np.isin(np.arange(len(rows)), chosen),
        y_density,
        x_density,
        result.series,
        result.timeline.stamps[rows],
        limit,
    )
