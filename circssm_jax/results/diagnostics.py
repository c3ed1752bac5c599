"""Whether a fit can be trusted: R-hat and ESS of every quantity, and what they amount to."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from circssm_jax.circular.summaries import resultant
from circssm_jax.inference.forecasting import simulate_futures
from circssm_jax.inference.mixing import MAX_RHAT, MIN_ESS, mixing
from circssm_jax.inference.runner import Health
from circssm_jax.model.problem import Problem
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.posterior import Result
from circssm_jax.results.tables import angle_row

HORIZON = 6
"""How many steps of the forecast are diagnosed."""

_UNIFORM_RESULTANT = 0.1
_ALIASED_SD = 0.5  # below this prior sd, no alias of a coefficient has any mass
_UNITLESS = {"time_scale": "steps", "tails": "ratio - 1", "volatility": "ratio"}


class Quantity(NamedTuple):
    """One unknown parameter and its draws, (chain, draw)."""

    name: str
    draws: np.ndarray
    circular: bool

    @property
    def unit(self) -> str | None:
        """Its unit, or None if that is the unit of the angles."""
        return _UNITLESS.get(self.name.rsplit("_", 1)[0])


def parameters(result: Result) -> Iterator[Quantity]:
    """Every parameter that is not fixed. One that is aliased modulo 2π counts as an angle."""
    regressions = result.problem().regressions
    for (letter, equation), regression in zip(
        result.model.equations.items(), regressions, strict=True
    ):
        for index, prior in enumerate(equation.coefficients):
            if prior.sd > 0:
                aliased = index < 2 and regression.form.aliased[index] and prior.sd >= _ALIASED_SD
                draws = result.draws[f"beta_{letter}"][..., index]
                yield Quantity(f"beta_{letter}[{index}]", draws, aliased)
    for name in result.model.learned_scales:
        yield Quantity(name, result.draws[name], False)
    if result.model.volatility:
        yield Quantity("volatility_now", np.exp(result.draws["volatility"][..., -1]), False)
    yield Quantity("x0", result.draws["states"][..., 0], True)


def checked_future(result: Result) -> Problem:
    """The steps whose forecast is diagnosed, with covariates held at their last values."""
    timeline: Timeline = result.timeline
    names = result.model.covariate_names
    held = {name: np.full(HORIZON, result.series.covariates[name][-1]) for name in names}
    return result.problem(timeline.ahead(HORIZON, held))


def _rows(group: str, names: list[str], draws: np.ndarray, circular: bool) -> pd.DataFrame:
    rhat, ess = mixing(draws, circular)
    return pd.DataFrame({"group": group, "r_hat": rhat, "ess": ess}, index=names)


def _parameter_rows(result: Result) -> pd.DataFrame:
    return pd.concat(
        _rows("parameter", [name], draws[..., None], circular)
        for name, draws, circular in parameters(result)
    )


def _failing(table: pd.DataFrame) -> pd.DataFrame:
    return table[~((table["r_hat"] <= MAX_RHAT) & (table["ess"] >= MIN_ESS))]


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
        table: R-hat and ESS of every parameter, state and forecast step.
        sharpness: the mean resultant length of the next reading's forecast.
        chains: how many independent chains were compared.
        method: the sampler.
    """

    table: pd.DataFrame
    sharpness: float
    chains: int
    method: str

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
            lines = [f"Converged: largest R-hat {rhat:.3f}, smallest ESS {ess:.0f}."]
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
        if self.method == "paper":
            return "The paper's algorithm keeps the winding that it starts in: use method='auto'."
        if 1.1 < self.table["r_hat"].max() < np.inf:
            return (
                "The chains disagree. If a longer run (fit.extend(), or --resume) does not help, "
                "they sit in different modes: use Model.tracking(), or tighter priors."
            )
        return "Run longer: fit.extend(), or --resume at the command line."


def diagnose(result: Result) -> Diagnostics:
    """Check every quantity."""
    futures = simulate_futures(result.draws, checked_future(result), result.run.plan.seed)
    steps = range(1, HORIZON + 1)
    times = range(1, len(result.timeline) + 1)
    table = pd.concat(
        [
            _parameter_rows(result),
            _rows("state", [f"x[{t}]" for t in times], result.draws["states"][..., 1:], True),
            _rows("state", [f"x[T+{h}]" for h in steps], np.asarray(futures.x), True),
            _rows("forecast", [f"y[T+{h}]" for h in steps], np.asarray(futures.y), True),
        ]
    )
    sharpness = float(np.abs(resultant(futures.y[..., 0])))
    return Diagnostics(table, sharpness, len(futures.y), result.run.plan.method)


def health(result: Result) -> Health:
    """The runner's judge. States are many, so they are checked only once parameters pass."""
    table = _parameter_rows(result)
    if _failing(table).empty:
        table = diagnose(result).table
    return Health(_failing(table).empty, float(table["r_hat"].max()))


def summary_table(result: Result, diagnostics: Diagnostics) -> pd.DataFrame:
    """Every free parameter and the last state, in the series' units."""
    units, rows = result.series.units, {}
    terms = {
        f"beta_{letter}[{index}]": term
        for letter, equation in result.model.equations.items()
        for index, term in enumerate(equation.terms)
    }
    last = Quantity(f"x[{len(result.timeline)}]", result.draws["states"][..., -1], True)
    for quantity in (*parameters(result), last):
        (name, draws, circular), unit = quantity, quantity.unit
        if circular:
            row = angle_row(draws, units)
        else:
            values = draws if unit else units.length(draws)
            lower, upper = np.quantile(values, [0.025, 0.975])
            row = {"mean": values.mean(), "sd": values.std(), "lower": lower, "upper": upper}
        labels = {"unit": unit or units.name, "angle": circular, "term": terms.get(name, "")}
        rows[name] = row | diagnostics.table.loc[name, ["r_hat", "ess"]].to_dict() | labels
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
