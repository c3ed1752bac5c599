"""R-hat and effective sample size, for many quantities at once and for angles.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021): split chains and rank
normalisation. ArviZ's versions take one quantity at a time and know nothing of the circle.
Many short chains are judged by nested R-hat (Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari
and Gelman, 2024) instead.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, special

from circssm_jax.circular.angles import signed
from circssm_jax.errors import InputError, whole_number

_BATCH_VALUES = 1_000_000


def _halves(values: np.ndarray) -> np.ndarray:
    """Split each chain of (quantity, chain, draw) in two."""
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Rank-normalise each quantity. Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered, place = np.take_along_axis(flat, order, 1), np.arange(count)
    changes = np.diff(ordered, axis=1, prepend=-np.inf, append=np.inf) != 0
    first = np.maximum.accumulate(np.where(changes[:, :-1], place, 0), axis=1)
    last = np.minimum.accumulate(np.where(changes[:, 1:], place, count)[:, ::-1], axis=1)[:, ::-1]
    table = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores.reshape(values.shape)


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


def _nested_rhat(scores: np.ndarray, groups: int) -> np.ndarray:
    nested = scores.reshape(len(scores), groups, -1, scores.shape[2])
    within = nested.mean(axis=3).var(axis=2, ddof=1).mean(axis=1)
    if scores.shape[2] > 1:
        within += nested.var(axis=3, ddof=1).mean(axis=(1, 2))
    between = nested.mean(axis=(2, 3)).var(axis=1, ddof=1)
    return np.sqrt(np.where(within > 1e-20, 1 + between / np.maximum(within, 1e-20), np.inf))


def _ess_between(scores: np.ndarray) -> np.ndarray:
    """With many chains, the spread of their means shows the error directly."""
    spread, between = scores.var(axis=(1, 2)), scores.mean(axis=2).var(axis=1, ddof=1)
    return scores.shape[1] * np.minimum(spread / np.maximum(between, 1e-20), scores.shape[2])


def _batches(draws: Any, groups: int | None) -> Iterator[tuple[slice, np.ndarray]]:
    """A few quantities at a time, as (quantity, chain, draw); none if the chains are too short."""
    if draws.ndim < 2 or draws.dtype.kind not in "fiub":
        raise InputError(f"draws must be numbers over (chain, draw, ...), not {draws.shape}")
    chains, length = draws.shape[:2]
    if groups and (chains % whole_number("groups", groups, least=2) or chains < 2 * groups):
        raise InputError(f"{chains} chains do not make {groups} equal groups of two or more")
    flat = draws.reshape(chains, length, int(np.prod(draws.shape[2:])))
    width = max(_BATCH_VALUES // max(chains * length, 1), 1)
    for start in range(0, flat.shape[2] * (length >= (1 if groups else 8)), width):
        values = np.ascontiguousarray(flat[..., start : start + width].transpose(2, 0, 1), float)
        if not np.isfinite(values).all():
            raise InputError("the draws hold NaN or infinity")
        yield slice(start, start + width), values


def _deviation(angles: np.ndarray) -> np.ndarray:
    single = angles.astype(np.float32)  # NumPy's sines are many times quicker in it
    centre = np.arctan2(np.sin(single).sum((1, 2), float), np.cos(single).sum((1, 2), float))
    return signed(angles - centre[:, None, None])


def mixing(
    draws: Any, circular: bool = False, *, groups: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS of each quantity in `draws`, which are over (chain, draw, ...).

    An angle (`circular`, in radians) is judged by the worse of the sine and cosine of its
    deviation from its mean, so the verdict does not depend on where the seam lies. With `groups`,
    consecutive chains form that many groups, each begun at one point, and R-hat is nested. Too
    few draws give an infinite R-hat and no ESS.
    """
    draws = np.asarray(draws)
    rhat, ess = np.full(draws.shape[2:], np.inf).ravel(), np.zeros(draws.shape[2:]).ravel()
    for batch, values in _batches(draws, groups):
        if circular:
            # Only ranks matter, and these rank as the deviation's sine and cosine do.
            deviation = _deviation(values)
            arc = np.abs(deviation)
            views = np.copysign(np.minimum(arc, np.pi - arc), deviation), -arc
        else:
            views = values, np.abs(values - np.median(values, axis=(1, 2), keepdims=True))
        scores = [_normal_scores(view if groups else _halves(view)) for view in views]
        rhat[batch] = np.max([_nested_rhat(s, groups) if groups else _rhat(s) for s in scores], 0)
        ess[batch] = np.min([*map(_ess_between if groups else _ess, scores[: 1 + circular])], 0)
    return rhat.reshape(draws.shape[2:])[()], ess.reshape(draws.shape[2:])[()]


def tail_ess(draws: np.ndarray, circular: bool = False, groups: int | None = None) -> np.ndarray:
    """The smaller ESS of the 5% and 95% quantiles of (chain, draw, quantity)."""
    ess = np.zeros(draws.shape[2])
    for batch, values in _batches(draws, groups):
        values = _deviation(values) if circular else values
        edges = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
        below = ((values <= edge).astype(np.float32) for edge in edges)
        ess[batch] = np.min([_ess_between(v) if groups else _ess(_halves(v)) for v in below], 0)
    return ess
