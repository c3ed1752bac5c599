"""The time-varying paths a(t) and b(t) as moving averages of independent knots.

A Gaussian process with correlation exp(-Δt²/2ℓ²) is white noise smoothed by a Gaussian bump.
Knots 0.64ℓ apart, of which only the `WINDOW` nearest matter at any time, reproduce that
correlation to 1e-4, for every ℓ and any spacing of the times. The knots in the window are
then a Markov state: that is what makes the solver linear in T, and what a forecast needs.

When ℓ is so short that such knots would outnumber the steps, there is one knot a step, and
the white part of the process is split off. Since cos² + sin² = 1 it acts as plain noise, so
the samplers can integrate it out instead of letting it pin the states.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

WINDOW = 10
_SPACING = 0.64
_FREQUENCIES = (np.arange(32) + 0.5) * (math.pi / 32)
_LAGS = np.arange(1, 33)  # 11 would do, but so short a loop is unrolled into slow code
_SLOTS = np.arange(WINDOW, dtype=np.int32)
_CYCLE = (_SLOTS - _SLOTS[:, None]) % WINDOW  # each slot's place in turn, at one knot a step


class Basis(NamedTuple):
    """path(t) = Σ_slot weight[t, slot] · knots[knot[t, slot]], plus the `white_share`.

    Knot j keeps the slot `j % WINDOW` for as long as it is in the window.
    """

    knot: Array  # (T, WINDOW)
    weight: Array  # (T, WINDOW)


def _is_rough(time_scale: Array, regular: bool) -> Array:
    """Whether knots would outnumber the steps."""
    return regular & (_SPACING * time_scale < 1)


def knot_count(steps: int, regular: bool) -> int:
    """The most knots that `steps` times can reach, whatever the time scale."""
    return steps + WINDOW if regular else steps * WINDOW


@functools.partial(jax.jit, static_argnames=("regular", "learned"))
def basis(times: Array, time_scale: Array, regular: bool, learned: bool = False) -> Basis:
    """The unit-variance basis at `times`, which are whole numbers a step apart if `regular`."""
    rough = _is_rough(time_scale, regular)
    position = times / jnp.where(rough, 1, _SPACING * time_scale)
    whole = jnp.floor(position)
    if regular:
        first = (whole - whole[0]).astype(jnp.int32)[:, None]
    else:  # knots that no window reaches get no index
        advance = jnp.minimum(jnp.diff(whole, prepend=whole[:1]), WINDOW)
        first = jnp.cumsum(advance.astype(jnp.int32), dtype=jnp.int32)[:, None]
    place = (_SLOTS - first) % WINDOW

    def bumps() -> Array:
        offset = (place - (WINDOW // 2 - 1) - (position - whole)[:, None]) * _SPACING
        return math.sqrt(_SPACING * math.sqrt(2 / math.pi)) * jnp.exp(-(offset**2))

    def taps() -> Array:
        return jnp.resize(_rough_taps(time_scale)[_CYCLE], place.shape)

    # A fixed basis is the same in every block, and XLA shares it only if there is no branch.
    weight = jax.lax.cond(rough, taps, bumps) if learned else jnp.where(rough, taps(), bumps())
    return Basis(first + place, weight)


def _rough_correlation(time_scale: Array) -> Array:
    return jnp.exp(-0.5 * (_LAGS / jnp.minimum(time_scale, 1 / _SPACING)) ** 2)


@functools.partial(jax.jit, static_argnames="regular")
def white_share(time_scale: Array, regular: bool) -> Array:
    """The share of the variance that is split off: a rough process's lowest spectral value."""
    lowest = 1 + 2 * (_rough_correlation(time_scale) * (-1.0) ** _LAGS).sum()
    return jnp.where(_is_rough(time_scale, regular), jnp.maximum(lowest, 0), 0)


def _rough_taps(time_scale: Array) -> Array:
    """The filter whose spectrum is the process's, less its lowest value."""
    rises = np.cos(np.outer(_FREQUENCIES, _LAGS)) - (-1.0) ** _LAGS
    excess = 2 * (_rough_correlation(time_scale) * rises).sum(axis=1)
    # The root changes sign at the highest frequency, so the taps sit at half steps.
    waves = np.cos(np.outer(np.arange(WINDOW) - (WINDOW - 1) / 2, _FREQUENCIES))
    return (jnp.sqrt(jnp.maximum(excess, 1e-30)) * waves).mean(axis=1)


def evaluate(basis: Basis, knots: Array) -> Array:
    """Both paths, (T, 2), from their knots, (count, 2)."""
    return (basis.weight[..., None] * knots[basis.knot]).sum(axis=1)


def window_at(basis: Basis, knots: Array, step: Array | int) -> Array:
    """The knots in the window at one step, oldest first."""
    return knots[basis.knot[step].min() + jnp.arange(WINDOW)]
