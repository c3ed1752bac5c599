"""The one place that touches ArviZ, whose 0.x and 1.x generations differ."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from circssm_jax.results.posterior import SAMPLE, Result


def _arviz() -> tuple[Any, bool]:
    """ArviZ, which is slow to import, and whether it is of the `DataTree` generation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz, not arviz.__version__.startswith("0.")


def export(result: Result, log_likelihood: np.ndarray | None) -> Any:
    """An `InferenceData` (ArviZ 0.x) or `DataTree` (1.x). `log_likelihood` is over all steps."""
    seen = np.isfinite(result.timeline.angles)
    coords = {"reading": np.flatnonzero(np.isfinite(result.series.angles))}
    groups = {
        "posterior": result.posterior,
        "observed_data": xr.Dataset({"y": ("reading", result.timeline.angles[seen])}, coords),
    }
    if log_likelihood is not None:
        coords |= {name: result.posterior[name].to_numpy() for name in SAMPLE}
        terms = {"y": ((*SAMPLE, "reading"), log_likelihood[..., seen])}
        groups["log_likelihood"] = xr.Dataset(terms, coords)
    arviz, trees = _arviz()
    return xr.DataTree.from_dict(groups) if trees else arviz.InferenceData(**groups)


def pareto_smooth(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave-one-out log weights, (point, draw), and each point's Pareto k."""
    arviz, trees = _arviz()
    log_weights = -log_likelihood - np.log(np.exp(-log_likelihood).sum(axis=1, keepdims=True))
    shapes = np.full(len(log_weights), -np.inf)
    # Nearly equal weights have no tail to fit, and need no smoothing.
    uneven = np.exp(log_weights).max(axis=1) * log_weights.shape[1] > 2
    if uneven.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if trees:
                from arviz_stats.base import array_stats

                smoothed = array_stats.psislw(log_likelihood[uneven])
            else:
                smoothed = arviz.psislw(-log_likelihood[uneven])
        log_weights[uneven], shapes[uneven] = smoothed
    return log_weights, np.nan_to_num(shapes, nan=np.inf, posinf=np.inf, neginf=0)
