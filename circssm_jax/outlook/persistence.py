"""The last reading, plus an error like the record's own changes over the same lead.

It favours no direction, so it cannot mistake a few spells of weather for the climate. It is both
a member of the outlook's pool and the baseline of backtests.
"""

import numpy as np

from circssm_jax.circular import grids


def rounded_kernels(sds: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """Wrapped normal densities about 0, before and after rounding."""
    kernels = grids.normal_kernel(sds)
    return kernels, grids.convolve(kernels, grids.box_kernel(rounding))


def error_density(errors: np.ndarray, rounding: float, worth: float = 1.0) -> np.ndarray:
    """A mixture of wrapped normals of many widths and a uniform, fitted by EM.

    Against the prior, each error is `worth` so many independent ones.
    """
    sds = np.append(np.geomspace(0.01, 1.6, 9), 8)
    kernels, rounded = rounded_kernels(sds, rounding)
    prior_counts = np.append(np.full(len(sds) - 1, 0.1), 1) / worth
    cells, repeats = np.unique(grids.cell_of(errors[np.isfinite(errors)]), return_counts=True)
    likelihoods, weights = rounded[:, cells], np.full(len(sds), 1 / len(sds))
    for _ in range(50):
        counts = weights * (likelihoods @ (repeats / (weights @ likelihoods))) + prior_counts
        weights = counts / counts.sum()
    return weights @ kernels
