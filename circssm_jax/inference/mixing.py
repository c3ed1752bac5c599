"""R-hat and effective sample size, for many quantities at once and for angles.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021): split chains and rank
normalisation. ArviZ's versions take one quantity at a time and know nothing of the circle.
Arrays here are (chain, draw, quantity).
"""

import numpy as np
from scipy import fft, special, stats

from circssm_jax.circular.summaries import resultant

MAX_RHAT = 1.01
MIN_ESS = 400

_BATCH_VALUES = 1_000_000


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Split each chain of (quantity, chain, draw) in two, and rank-normalise."""
    half = values.shape[2] // 2
    halves = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    count = halves[0].size
    ranks = stats.rankdata(halves.reshape(len(halves), count), axis=1)
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))
    return scores[(2 * ranks - 2).astype(int)].reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / scores.shape[2]) + scores.mean(axis=2).var(axis=1, ddof=1)


def _rhat(scores: np.ndarray) -> np.ndarray:
    within, pooled = _variances(scores)
    return np.sqrt(np.where(within > 1e-20, pooled / np.maximum(within, 1e-20), np.inf))


def _ess(scores: np.ndarray) -> np.ndarray:
    _, chains, draws = scores.shape
    size = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(scores - scores.mean(axis=2, keepdims=True), size)
    autocovariance = fft.irfft((np.abs(spectrum) ** 2).mean(axis=1), size)[:, :draws] / draws
    within, pooled = _variances(scores)
    correlation = 1 - (within[:, None] - autocovariance) / np.maximum(pooled, 1e-20)[:, None]
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence.
    pairs = correlation[:, : draws - draws % 2].reshape(len(scores), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))


def mixing(draws: np.ndarray, circular: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS of each quantity. Too few draws give an infinite R-hat and no ESS.

    An angle is judged by the worse of the sine and cosine of its deviation from its mean, so
    the verdict does not depend on where the seam lies.
    """
    chains, length, quantities = draws.shape
    rhat, ess = np.full(quantities, np.inf), np.zeros(quantities)
    if length < 8:
        return rhat, ess
    width = max(_BATCH_VALUES // (chains * length), 1)
    for start in range(0, quantities, width):
        batch = slice(start, start + width)
        values = np.ascontiguousarray(draws[..., batch].transpose(2, 0, 1), dtype=float)
        if circular:
            deviation = values - np.angle(resultant(values, (1, 2)))[:, None, None]
            views = np.sin(deviation), np.cos(deviation)
        else:
            views = values, np.abs(values - np.median(values, axis=(1, 2), keepdims=True))
        location, spread = map(_normal_scores, views)
        rhat[batch] = np.maximum(_rhat(location), _rhat(spread))
        ess[batch] = np.minimum(_ess(location), _ess(spread)) if circular else _ess(location)
    return rhat, ess
