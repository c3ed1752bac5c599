"""`estimate_scales`: maximum-likelihood values for a model's σ's."""

import warnings
from typing import Any

import numpy as np

from circssm_jax.api.planning import prepare_model
from circssm_jax.data.series import as_series
from circssm_jax.errors import ConvergenceWarning, InputError, one_of, whole_number
from circssm_jax.model.problem import pose, rounding_width
from circssm_jax.model.specification import Model, scale_names
from circssm_jax.running import estimation

_ITERATIONS = {"ml": 1000, "annealing": 150}
_FEW_EFFECTIVE_DRAWS = 10


def estimate_scales(
    series: Any,
    model: Model | None = None,
    method: str = "ml",
    *,
    iterations: int | None = None,
    samples: int = 500,
    seed: int = 0,
    units: Any = None,
) -> dict[str, float]:
    """Estimate each scale that has a prior, with everything else integrated out.

    Fix the result with `model.with_scales(**estimates)` or `Model.paper(**estimates)`. Either
    method finds a local maximum, starting from the middle of the priors.

    Args:
        series, model, seed, units: as in `fit`.
        method: "ml" for stochastic gradient ascent with optax, or "annealing" for the paper's
            simulated annealing on a Monte Carlo average over the prior.
        iterations: 1,000 for "ml" and 150 for "annealing" by default.
        samples: prior draws in the average that "annealing" maximises.
    """
    one_of("method", method, _ITERATIONS)
    data, model, timeline = prepare_model(as_series(series, units), model)
    if not model.learned_scales:
        raise InputError("the model fixes every scale, so there is nothing to estimate")
    problem = pose(model, timeline, rounding_width(model, data))
    count = _ITERATIONS[method] if iterations is None else whole_number("iterations", iterations)
    seed = whole_number("seed", seed, least=0)
    if method == "ml":
        log_scales = estimation.ascend(problem, count, chains=4, seed=seed)
    else:
        samples = whole_number("samples", samples)
        log_scales, effective = estimation.anneal(problem, count, samples, seed)
        if effective < _FEW_EFFECTIVE_DRAWS:
            warnings.warn(
                f"the integrated likelihood rests on {effective:.1f} effective prior draws, so "
                "these estimates are unreliable: use method='ml'",
                ConvergenceWarning,
                2,
            )
    names = [name for label in model.equations for name in scale_names(label)]
    scales = dict(zip(names, np.exp(log_scales).ravel().tolist(), strict=True))
    return {name: scales[name] for name in model.learned_scales}
