"""`backtest`: how well a model forecasts, beside the usual methods."""

from typing import Any

from circssm_jax.api.planning import check_memory, make_plan
from circssm_jax.api.progress import progress_bar
from circssm_jax.data.series import as_series
from circssm_jax.errors import whole_number
from circssm_jax.evaluation.rolling import Backtest, choose_origins, run_backtest
from circssm_jax.model.problem import pose
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import lay_out
from circssm_jax.results.forecast import check_horizon


def backtest(
    series: Any,
    model: Model | None = None,
    *,
    horizon: int = 6,
    origins: int = 40,
    train: int | None = None,
    chains: int = 2,
    warmup: int = 150,
    draws: int = 250,
    seed: int = 0,
    progress: bool = True,
    units: Any = None,
    times: Any = None,
    covariates: Any = None,
) -> Backtest:
    """Refit at rolling origins and score the forecasts against four baselines.

    Args:
        series, model, units, times, covariates, seed, progress: as in `fit`. Covariates are taken
            as known over the horizon; nothing else after an origin reaches its forecast.
        horizon: steps forecast from each origin.
        origins: how many, spread evenly over the series.
        train: steps before each origin that are fitted; 200, or half a shorter series.
        chains, warmup, draws: the run at each origin. It is short and is not diagnosed, as
            forecasts settle much sooner than parameters.
    """
    data, model = as_series(series, units, times, covariates), as_model(model)
    timeline = lay_out(data, model)
    train = min(200, len(timeline) // 2) if train is None else whole_number("train", train)
    horizon = check_horizon(horizon)
    starts = choose_origins(timeline, train, horizon, whole_number("origins", origins))
    problem = pose(model, timeline.part(0, train))
    plan = make_plan(
        problem, chains=chains, warmup=warmup, draws=whole_number("draws", draws), seed=seed
    )._replace(may_use_smc=False)
    check_memory(plan, [problem] * min(len(starts), 64))
    with progress_bar(progress, "backtesting") as show:
        return run_backtest(data, model, timeline, starts, train, horizon, plan, show)
