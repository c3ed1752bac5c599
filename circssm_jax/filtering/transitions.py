"""How the state moves over one step of the grid, in a form that is cheap to apply."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.grids import centres

_LARGEST_MATRIX = 96  # above this many cells the FFT is quicker than a product with its matrix


def _waves(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The real Fourier transform as a matrix, and the matrix that undoes it."""
    harmonic = np.arange(cells // 2 + 1)
    phases = centres(cells)[:, None] * harmonic
    forward = np.hstack([np.cos(phases), -np.sin(phases)])
    return forward, (forward * np.tile(2 - (2 * harmonic % cells == 0), 2) / cells).T


def transform(values: Array) -> Array:
    """The Fourier coefficients along the last axis: real parts, then imaginary."""
    if values.shape[-1] > _LARGEST_MATRIX:
        spectrum = jnp.fft.rfft(values)
        return jnp.concatenate([spectrum.real, spectrum.imag], axis=-1)
    return jnp.matmul(values, _waves(values.shape[-1])[0].astype(values.dtype), precision="highest")


def _convolve(values: Array, spectrum: Array, backward: bool) -> Array:
    (a, b), (c, d) = jnp.split(transform(values), 2, -1), jnp.split(spectrum, 2, -1)
    d, cells = -d if backward else d, values.shape[-1]
    real, imaginary = a * c - b * d, a * d + b * c
    if cells > _LARGEST_MATRIX:
        result = jnp.fft.irfft(jax.lax.complex(real, imaginary), cells)
    else:
        inverse = _waves(cells)[1].astype(values.dtype)
        result = jnp.matmul(jnp.concatenate([real, imaginary], -1), inverse, precision="highest")
    return jnp.maximum(result, 0)


class TiltedWalk(NamedTuple):
    """A step of one shape from anywhere, which tilts toward some directions; or else a jump.

        p(to | from) = (1 - chance) · shape(to - from) · tilt(to) / total(from) + chance · jump(to)

    The last two axes are the members of a mixture, and the cells.
    """

    spectrum: Array  # of the shape
    tilt: Array
    leave: Array  # (1 - chance) / total
    jump: Array  # with its chance

    @classmethod
    def of(cls, shape: Array, tilt: Array, chance: Array, jump: Array) -> "TiltedWalk":
        """From the parts in the formula. `shape` and `jump` each sum to 1."""
        spectrum = transform(shape)
        return cls(spectrum, tilt, (1 - chance) / _convolve(tilt, spectrum, True), chance * jump)

    def push(self, belief: Array) -> Array:
        """The probabilities after the step."""
        belief = belief[..., None, :]
        stepped = self.tilt * _convolve(belief * self.leave, self.spectrum, False)
        return (stepped + self.jump * belief.sum(axis=-1, keepdims=True)).mean(axis=-2)

    def pull(self, later: Array) -> Array:
        """The mean of `later` after the step, from each cell."""
        later = later[..., None, :]
        stepped = self.leave * _convolve(later * self.tilt, self.spectrum, True)
        return (stepped + (self.jump * later).sum(axis=-1, keepdims=True)).mean(axis=-2)


class TransitionMatrix(NamedTuple):
    """Any step at all, as p(to | from) on the last two axes."""

    chances: Array

    def push(self, belief: Array) -> Array:
        """The probabilities after the step."""
        return (self.chances * belief[..., None, :]).sum(axis=-1)

    def pull(self, later: Array) -> Array:
        """The mean of `later` after the step, from each cell."""
        return (self.chances * later[..., None]).sum(axis=-2)


Transition = TiltedWalk | TransitionMatrix


def random_walk(shape: Array) -> TiltedWalk:
    """Steps that follow `shape`, over (..., 1, cell), from anywhere."""
    even = jnp.ones_like(shape)
    return TiltedWalk.of(shape / shape.sum(axis=-1, keepdims=True), even, 0 * even, even)
