"""Whether a fit can be trusted: R-hat and ESS of every quantity, and what they amount to."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from circssm_jax.analysis.futures import simulate_futures
from circssm_jax.analysis.rhat import mixing, tail_ess
from circssm_jax.circular.summaries import resultant
from circssm_jax.model.problem import Problem
from circssm_jax.model.specification import scale_names
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.meanings import meanings_of
from circssm_jax.results.posterior import Result
from circssm_jax.results.tables import angle_row
from circssm_jax.running.hardware import on_cores
from circssm_jax.running.run import MAX_RHAT, MIN_ESS, Run
from circssm_jax.running.runner import Health, sweeps_if_hopeless

HORIZON = 6
"""How many steps of the forecast are diagnosed."""

_STATES_AT_ONCE = 32
_UNIFORM_RESULTANT = 0.1
_ALIASED_SD = 0.5  # below this prior sd, no alias of a coefficient has any mass
_UNITLESS = {"time_scale": "steps", "tails": "ratio - 1", "volatility": "ratio"}


class Quantity(NamedTuple):
    """One unknown parameter and its draws, (chain, draw)."""

    name: str
    draws: np.ndarray
    circular: bool
    meaning: str = ""
    angular: bool = True  # whether it is measured as the angles are, unless its name says not

    @property
    def unit(self) -> str | None:
        """Its unit, or None if that is the unit of the angles."""
        return _UNITLESS.get(self.name.rsplit("_", 1)[0], None if self.angular else "standard")


def parameters(result: Result) -> Iterator[Quantity]:
    """Every parameter that is not fixed. One that is aliased modulo 2π counts as an angle."""
    meanings = meanings_of(result.model, result.series.name, result.terms)
    for regression in result.problem().regressions:
        form = regression.form
        for index in np.flatnonzero(regression.beta_sd > 0):
            aliased = index < 2 and form.aliased[index] and regression.beta_sd[index] >= _ALIASED_SD
            name, draws = f"beta_{form.label}[{index}]", result.draws[f"beta_{form.label}"]
            yield Quantity(name, draws[..., index], bool(aliased), meanings[name], form.wrapped)
    for form in (regression.form for regression in result.problem().regressions):
        for name in compress(scale_names(form.label), form.learned):
            yield Quantity(name, result.draws[name], False, meanings[name], form.wrapped)
    if result.model.volatility:
        now = np.exp(result.draws["volatility"][..., -1])
        yield Quantity("volatility_now", now, False, "restlessness now")
    yield Quantity("x0", result.draws["states"][..., 0], True, "first direction")


def checked_future(result: Result) -> Problem:
    """The steps whose forecast is diagnosed, with covariates held at their last values."""
    timeline: Timeline = result.timeline
    names = result.model.covariate_names
    held = {name: np.full(HORIZON, result.series.covariates[name][-1]) for name in names}
    return result.for_channel(0, timeline.ahead(HORIZON, held))


def _rows(
    result: Result, group: str, names: list[str], draws: np.ndarray, circular: bool
) -> pd.DataFrame:
    groups = result.run.plan.groups
    rhat, ess = mixing(draws, circular, groups=groups)
    columns = {"group": group, "r_hat": rhat, "ess": ess}
    return pd.DataFrame(columns | {"tail_ess": tail_ess(draws, circular, groups)}, index=names)


def _parameter_rows(result: Result) -> pd.DataFrame:
    return pd.concat(
        _rows(result, "parameter", [one.name], one.draws[..., None], one.circular)
        for one in parameters(result)
    )


def _failing(table: pd.DataFrame) -> pd.DataFrame:
    return table[~((table["r_hat"] <= MAX_RHAT) & (table["ess"] >= MIN_ESS))]


def shortfall(table: pd.DataFrame) -> float:
    """How many times the draws that the worst row needs. R-hat² - 1 falls as one over those."""
    by_rhat = (table["r_hat"].max() ** 2 - 1) / (MAX_RHAT**2 - 1)
    return float(max(by_rhat, MIN_ESS / max(table["ess"].min(), 1)))


def _list_worst(table: pd.DataFrame) -> str:
    worst = table.sort_values(["r_hat", "ess"], ascending=[False, True]).head(4)
    listed = [
        f"{name} (R-hat {row.r_hat:.3f}, ESS {row.ess:.0f})" for name, row in worst.iterrows()
    ]
    return ", ".join(listed) + (f" and {len(table) - 4} more" if len(table) > 4 else "")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """The checks on one fit. `print` it for the verdict in words.

    Attributes:
        table: R-hat, ESS and tail ESS of every parameter, state and forecast step.
        sharpness: the mean resultant length of the next reading's forecast.
        chains: how many independent chains were compared.
        method: the sampler.
        groups: if not 0, R-hat is nested, over this many groups of chains.
        needed_sweeps: if not 0, the run stopped early because it seemed to need so many.
    """

    table: pd.DataFrame
    sharpness: float
    chains: int
    method: str
    groups: int = 0
    needed_sweeps: float = 0

    @property
    def failing(self) -> pd.DataFrame:
        """The rows with R-hat above 1.01 or ESS below 400."""
        return _failing(self.table)

    @property
    def converged(self) -> bool:
        """Whether two or more chains pass on parameters, states and forecast alike."""
        return self.chains > 1 and self.failing.empty

    @property
    def forecast_reliable(self) -> bool:
        """Whether the forecast of the readings passes, whatever else does."""
        return self.chains > 1 and not (self.failing["group"] == "forecast").any()

    @property
    def learned_nothing(self) -> bool:
        """Whether the next reading's forecast is close to uniform."""
        return self.sharpness < _UNIFORM_RESULTANT

    def __repr__(self) -> str:
        if self.converged:
            rhat, ess = self.table["r_hat"].max(), self.table["ess"].min()
            name, tails = "nested R-hat" if self.groups else "R-hat", self.table["tail_ess"].min()
            sizes = f"smallest ESS {ess:.0f} ({tails:.0f} in the tails)"
            lines = [f"Converged: largest {name} {rhat:.3f}, {sizes}."]
        else:
            lines = [f"NOT CONVERGED. {self._trouble()}", self._advice()]
        if self.learned_nothing:
            lines.append(
                f"The forecast is close to uniform (mean resultant length {self.sharpness:.3f}): "
                "this fit has learned nothing about the next reading."
            )
        return "\n".join(lines)

    def _trouble(self) -> str:
        if self.chains == 1:
            return "One chain cannot show convergence."
        if self.forecast_reliable:
            return f"The forecast is reliable, but these are not: {_list_worst(self.failing)}."
        return f"Nothing is reliable, not even the forecast: {_list_worst(self.failing)}."

    def _advice(self) -> str:
        if self.chains == 1:
            return "Run two or more chains."
        if self.needed_sweeps:
            rounded = float(f"{self.needed_sweeps:.1g}")
            need = f"about {rounded:,.0f}" if rounded < np.inf else "endless"
            return (
                f"It stopped early: at this rate each chain needs {need} sweeps, far over "
                "max_sweeps. Fit a shorter range, fix some sigmas or tighten the priors, or use "
                "Model.tracking(); or let fit.extend() (--resume) spend a whole budget."
            )
        if self.method == "paper":
            return (
                "The paper's algorithm keeps the winding that it starts in, and with a smooth "
                "sigma_g its look-up table holds beta_g and x0 still: use method='auto'."
            )
        if 1.1 < self.table["r_hat"].max() < np.inf:
            return (
                "The chains disagree. If a longer run (fit.extend(), or --resume) does not help, "
                "they sit in different modes: use Model.tracking(), or tighter priors."
            )
        return "Run longer: fit.extend(), or --resume at the command line."


def diagnose(result: Result, parameter_rows: pd.DataFrame | None = None) -> Diagnostics:
    """Check every quantity."""
    plan, ahead = result.run.plan, checked_future(result)
    futures = simulate_futures(result.draws, ahead, (result.seed, 0), precision=plan.precision)
    x, y, wrapped = np.asarray(futures.x), np.asarray(futures.y), ahead.regressions[0].form.wrapped
    steps = range(1, HORIZON + 1)

    def state_rows(first: int) -> pd.DataFrame:
        draws = result.draws["states"][..., first : first + _STATES_AT_ONCE]
        names = [f"x[{first + t}]" for t in range(draws.shape[2])]
        return _rows(result, "state", names, draws, True)

    table = pd.concat(
        [
            _parameter_rows(result) if parameter_rows is None else parameter_rows,
            *on_cores(state_rows, range(1, len(result.timeline) + 1, _STATES_AT_ONCE)),
            _rows(result, "state", [f"x[T+{h}]" for h in steps], x, True),
            _rows(result, "forecast", [f"y[T+{h}]" for h in steps], y, wrapped),
        ]
    )
    sharpness = float(np.abs(resultant((y if wrapped else x)[..., 0])))
    return of_run(result.run, table, sharpness)


def of_run(run: Run, table: pd.DataFrame, sharpness: float) -> Diagnostics:
    """The diagnostics with this table."""
    plan, needed = run.plan, run.finished and sweeps_if_hopeless(run, shortfall(table))
    return Diagnostics(table, sharpness, plan.chains, plan.method, plan.groups, needed)


def health(result: Result) -> tuple[Health, Diagnostics | None]:
    """The runner's judge. States are many, so they are checked only once parameters pass."""
    table, whole = _parameter_rows(result), None
    if _failing(table).empty:
        whole = diagnose(result, table)
        table = whole.table
    return Health(_failing(table).empty, shortfall(table)), whole


def summary_table(result: Result, diagnostics: Diagnostics) -> pd.DataFrame:
    """Every free parameter and the last state, in the series' units."""
    units, rows = result.series.units, {}
    terms = {
        f"beta_{label}[{index}]": term
        for label, own in result.terms.items()
        for index, term in enumerate(own)
    }
    last = Quantity(
        f"x[{len(result.timeline)}]", result.draws["states"][..., -1], True, "last direction"
    )
    for quantity in (*parameters(result), last):
        (name, draws, circular, meaning, _), unit = quantity, quantity.unit
        if circular:
            row = angle_row(draws, units)
        else:
            values = draws if unit else units.length(draws)
            lower, upper = np.quantile(values, [0.025, 0.975])
            row = {"mean": values.mean(), "sd": values.std(), "lower": lower, "upper": upper}
        labels = {"unit": unit or units.name, "angle": circular, "term": terms.get(name, "")}
        rows[name] = row | diagnostics.table.loc[name, ["r_hat", "ess"]].to_dict() | labels
        rows[name] |= {"tail_ess": diagnostics.table.loc[name, "tail_ess"], "meaning": meaning}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
