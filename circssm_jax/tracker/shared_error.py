"""Error that lasts, or that the linear and count channels have in common."""

from typing import Any, NamedTuple

import numpy as np

_LASTING = 10  # steps over which it builds up after an angle's reading


class SharedError(NamedTuple):
    """How much less those channels say than if their errors were independent.

    Attributes:
        tempering: the power to which their likelihood is raised.
        loadings: (channel, factor): what the linear channels' errors have in common.
        sd: that of an error in the angle that they all make, far from any angle's reading.
        drift: the variance that this error gains with each step from such a reading.
    """

    tempering: float = 1.0
    loadings: np.ndarray | None = None
    sd: float = 0.0
    drift: float = 0.0

    def variance(self, away: Any) -> np.ndarray:
        """That of the error in the angle, this many steps from an angle's reading."""
        return np.minimum(self.sd**2 * -np.expm1(-away / _LASTING) + self.drift * away, 10)


def blurred(probabilities: np.ndarray, variance: Any) -> np.ndarray:
    """The probabilities of the state plus a heavy-tailed error of about this variance."""
    variance, cells = np.reshape(variance, (-1, 1)), probabilities.shape[1]
    if variance.any():
        decay = variance * np.arange(cells // 2 + 1) ** 2
        kernel = 0.9 * np.exp(-0.5 * decay) + 0.1 * np.exp(-3 * decay)
        wider = np.maximum(np.fft.irfft(np.fft.rfft(probabilities) * kernel, cells), 0)
        probabilities = np.where(variance > 0, wider, probabilities)
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def with_common_factors(misfits: list[tuple[int, Any, Any]], loadings: np.ndarray) -> np.ndarray:
    """The log density of standardised normal misfits that share factors, by Woodbury's identity.

    Each entry is a channel's slot, where it was read, and its (step, cell) misfits.
    """
    total, pull, information = 0.0, 0.0, np.eye(loadings.shape[1])
    for slot, seen, misfit in misfits:
        own, products = 1 - (loadings[slot] ** 2).sum(), np.outer(loadings[slot], loadings[slot])
        total = total - 0.5 * seen[:, None] * (misfit**2 / own + np.log(own))
        pull = pull + (seen[:, None] * misfit / own)[:, None] * loadings[slot][:, None]
        information = information + (seen / own)[:, None, None] * products
    root = np.linalg.cholesky(information)
    white, log_size = np.linalg.solve(root, pull), np.log(np.diagonal(root, axis1=1, axis2=2))
    return total + 0.5 * (white**2).sum(axis=1) - log_size.sum(axis=1, keepdims=True)
