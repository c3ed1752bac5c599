"""The one place that touches ArviZ, whose 0.x and 1.x generations differ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax

from circssm_jax.data.series import Series
from circssm_jax.results.posterior import SAMPLE

_LEAST_DRAWS = 25


def _arviz() -> tuple[Any, bool]:
    """ArviZ, which is slow to import, and whether it is of the `DataTree` generation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz, not arviz.__version__.startswith("0.")


def export(
    posterior: xr.Dataset, series: Series, log_likelihood: Mapping[str, np.ndarray] | None = None
) -> Any:
    """An `InferenceData` (ArviZ 0.x) or `DataTree` (1.x).

    `log_likelihood` is (chain, draw, row) by channel, with NaN where a reading does not count.
    """
    for axis in ("time", "filled_time"):  # ArviZ looks values up by their labels
        if axis in posterior.dims and not posterior.indexes[axis].is_unique:
            stamps, rows = posterior[axis].to_numpy(), np.arange(posterior.sizes[axis])
            posterior = posterior.assign_coords({axis: rows, f"{axis}_stamp": (axis, stamps)})
    observed, terms = {}, {}
    for name, signal in series.signals.items():
        label, axis = ("y", "reading") if name == series.name else (f"y_{name}", f"reading_{name}")
        seen = np.isfinite(signal.values)
        if log_likelihood and name in log_likelihood:
            seen = np.isfinite(log_likelihood[name][0, 0])
            coords = {own: posterior[own].to_numpy() for own in SAMPLE} | {
                axis: np.flatnonzero(seen)
            }
            terms[label] = xr.DataArray(log_likelihood[name][..., seen], coords, (*SAMPLE, axis))
        observed[label] = xr.DataArray(signal.values[seen], {axis: np.flatnonzero(seen)}, axis)
    groups = {"posterior": posterior, "observed_data": xr.Dataset(observed)}
    groups |= {"log_likelihood": xr.Dataset(terms)} if terms else {}
    arviz, trees = _arviz()
    return xr.DataTree.from_dict(groups) if trees else arviz.InferenceData(**groups)


def trusted_pareto_k(draws: int) -> float:
    """The largest Pareto k at which this many draws can be relied on, as ArviZ has it."""
    return min(1 - 1 / np.log10(max(draws, 2)), 0.7)


def pareto_smooth(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave-one-out log weights, (point, draw), and each point's Pareto k."""
    arviz, trees = _arviz()
    log_weights = log_softmax(-log_likelihood, axis=1)
    shapes = np.full(len(log_weights), -np.inf)
    # Nearly equal weights have no tail to fit, and need no smoothing.
    uneven = np.exp(log_weights).max(axis=1) * log_weights.shape[1] > 2
    if log_weights.shape[1] < _LEAST_DRAWS:  # too few to fit a tail to, so none is trusted
        shapes[uneven] = np.inf
    elif uneven.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if trees:
                from arviz_stats.base import array_stats

                smoothed = array_stats.psislw(log_likelihood[uneven])
            else:
                smoothed = arviz.psislw(-log_likelihood[uneven])
        log_weights[uneven], shapes[uneven] = smoothed
    return log_weights, np.nan_to_num(shapes, nan=np.inf, posinf=np.inf, neginf=0)
