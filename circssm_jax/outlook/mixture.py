"""A network that gives the angle at any lead as a mixture of von Mises densities.

Some of its peaks start from the last reading, some from the expected flow, and some from north.
Vectors are given to it both as they are and turned to the last reading. It is written for NumPy
and JAX alike, so a forecast compiles nothing.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import i0e

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU
from circssm_jax.habits.memory import Past
from circssm_jax.outlook.setting import Setting, Situation, Target, parts

Weights = dict[str, Any]
"""One network's weights by their stored names; or several networks', along a first axis."""

_BASE = np.array([0, 0, 0, 1, 1, 2, 3, 3, 3])  # of each peak: the last reading, two flows, north
_TURN = np.array([0, 0, 0, 0, 0, 0, 0, 2.1, 4.2])
_SILENT = np.array(
    [np.cos(_TURN), np.sin(_TURN), [4.2, 3, 1.5, 0.4, -0.7, 1.5, 1, 1, 1], 1.0 * (_BASE == 1)],
    np.float32,
)
_SHARPEST = 8.0
_PADDING = 32  # columns come in multiples of this, so that like stations share compiled code


class Seen(NamedTuple):
    """What the network reads."""

    origin: Any  # (origin, column)
    target: Any  # (origin, lead, column)
    sharpness: Any  # (origin, lead, peak): the log κ from which the peaks start
    bases: Any  # (origin, lead, peak): the unit vectors from which the peaks start


def _soft(vectors: np.ndarray) -> np.ndarray:
    """With the root of their speed, since direction matters more."""
    return vectors / np.sqrt(np.abs(vectors) + np.float32(1e-3))


def _joined(columns: list[np.ndarray]) -> np.ndarray:
    blank = np.zeros((*columns[0].shape[:-1], -sum(one.shape[-1] for one in columns) % _PADDING))
    return np.concatenate([*columns, blank], axis=-1, dtype=np.float32).clip(
        -tuned.FURTHEST_FEATURE, tuned.FURTHEST_FEATURE
    )


def seen(
    setting: Setting,
    scales: np.ndarray,
    past: Past,
    situation: Situation,
    target: Target,
    forecast: tuple[np.ndarray, np.ndarray],
    leads: np.ndarray,
    horizon: int,
) -> Seen:
    """From each origin's standardised past and situation, its targets, and the linear `forecast`.

    A reading older than the horizon is forgotten.
    """
    owner, circular, reads_angle = setting.columns
    gap, fresh = np.minimum(situation.gap, horizon + 1)[:, None], situation.gap[:, None] <= horizon
    anchor = np.exp(1j * past.anchor[:, None] * fresh).astype(np.complex64)
    there = np.column_stack([situation.present, fresh])[:, owner] & (fresh | ~reads_angle)
    values = situation.values * (there / scales).astype(np.float32)
    vectors = np.float32(2**0.5) * _soft(values[:, circular])
    origin = [
        past.features * fresh,
        np.log1p(gap),
        situation.present * 2.0 - 1,
        values[:, ~circular].real,
    ]
    origin += [
        parts(vectors),
        parts(vectors * anchor.conj()),
        np.abs(values[:, circular][:, ::3]) - 0.9,
    ]

    linear, covariance = forecast
    signal = 2 * np.abs(linear) ** 2 / (covariance[..., 0, 0] + covariance[..., 1, 1])
    log_kappa = 0.5 * np.log(signal**2 + np.pi / 2 * signal + 0.01)  # of about the same shape
    round_ones = [setting.sources[place].circular for place in setting.ahead]
    flows = np.stack([linear, target.expected, target.harmonic], -1)
    flows = np.concatenate([flows, target.values[..., round_ones]], -1, dtype=np.complex64)
    guide = target.values[..., 0] if setting.has_guide else 0 * linear
    units = np.stack(
        [anchor + 0 * linear, linear, np.where(guide != 0, guide, target.expected), 1 + 0 * linear],
        -1,
    )
    units = (units + 1e-9) / np.abs(units + 1e-9)
    ahead = np.float32(2**0.5) * _soft(
        np.concatenate([flows, target.around[..., : 2 * setting.has_guide]], -1)
    )
    reach = np.minimum(leads + gap, horizon + 1).clip(1)
    numbers = [
        np.log(reach) - 2,
        3 / reach - 1,
        np.log1p(leads) - 2,
        np.log1p(target.age) / 2,
        log_kappa - 1,
    ]
    later = [np.stack(numbers, -1), 1.4 * target.waves[..., 1:], target.present * 2.0 - 1]
    later += [target.values[..., np.logical_not(round_ones)].real, 2 * np.log(np.abs(flows) + 0.3)]
    later += [parts(ahead), parts(ahead * anchor.conj()[..., None]), parts(units[..., 1:3] ** 2)]
    sharpness = np.stack(
        [-0.6 * np.log(reach), log_kappa, 0 * reach, 0 * reach], -1, dtype=np.float32
    )
    return Seen(_joined(origin), _joined(later), sharpness[..., _BASE], units[..., _BASE])


def initial(rng: np.random.Generator, origin: int, target: int) -> Weights:
    """Small random first weights, for so many columns."""
    width, outputs = tuned.OUTLOOK_WIDTH, _SILENT.size
    shapes: dict[str, Any] = {
        "origin": (0.06, origin, width),
        "target": (0.1, target, width),
        "hidden": (0.05, width, width),
        "output": (0.01, width, outputs),
        "first_bias": (0, width),
        "hidden_bias": (0, width),
        "output_bias": (0, outputs),
    }
    return {
        name: (sd * rng.standard_normal(own)).astype(np.float32)
        for name, (sd, *own) in shapes.items()
    }


def _activated(values: Any, xp: ModuleType) -> Any:
    """A smooth ramp that needs no exponential."""
    return 0.5 * values * (1 + values / xp.sqrt(values * values + 0.8))


def peaks(
    weights: Weights, origin: Any, target: Any, sharpness: Any, xp: ModuleType = np
) -> tuple[Any, ...]:
    """(origin, lead, peak): each one's turn from its base as cos and sin, its κ, and its share."""
    first = (origin @ weights["origin"] + weights["first_bias"])[:, None]
    each = (target.reshape(-1, target.shape[-1]) @ weights["target"]).reshape(*target.shape[:2], -1)
    hidden = _activated(first + each, xp).reshape(-1, first.shape[-1])
    hidden = hidden + _activated(hidden @ weights["hidden"] + weights["hidden_bias"], xp)
    output = hidden @ weights["output"] + weights["output_bias"] + _SILENT.ravel()
    cos, sin, log_kappa, log_share = xp.split(output.reshape(*target.shape[:2], -1), 4, axis=-1)
    length, share = xp.sqrt(cos**2 + sin**2 + 1e-4), xp.exp(xp.clip(log_share, -15, 15))
    kappa = xp.exp(xp.clip(log_kappa + sharpness, -5, _SHARPEST))
    return cos / length, sin / length, kappa, share / share.sum(axis=-1, keepdims=True)


def density(weights: Weights, read: Seen, angles: np.ndarray) -> np.ndarray:
    """(origin, lead, angle): one network's, at angles that are shared or given for each."""
    cos, sin, kappa, share = peaks(weights, *read[:3])
    pull = (cos + 1j * sin) * read.bases
    pull *= kappa / np.abs(pull)
    terms = np.stack([pull.real, pull.imag, -kappa], -1, dtype=np.float32)
    rays = np.stack([np.cos(angles), np.sin(angles), 1 + 0 * angles], -2, dtype=np.float32)
    heights = np.exp(np.maximum(terms @ rays, -60))
    return ((share / (TAU * i0e(kappa)))[..., None, :].astype(np.float32) @ heights)[..., 0, :]
