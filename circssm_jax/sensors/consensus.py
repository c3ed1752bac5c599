"""What the sensors other than each one make the angle."""

import numpy as np

from circssm_jax.circular.angles import signed
from circssm_jax.sensors import robust
from circssm_jax.sensors.calibration import Comparison
from circssm_jax.tuned import WILD_READINGS

_SUREST = 1 - 1e-6


class Consensus:
    """Running sums over the sensors, of readings weighed by how well they fit a rough `angle`.

    Attributes:
        misses: (sensor, step): each corrected reading less that angle; NaN where missing.
        sound: the probability that it is neither wild nor at fault.
    """

    def __init__(
        self, angle: np.ndarray, variance: np.ndarray, sizes: np.ndarray, voters: np.ndarray
    ) -> None:
        self.angle, self.variance, self.sizes, self._voters = angle, variance, sizes, voters
        self.misses, self.sound = np.full(sizes.shape, np.nan), np.zeros(sizes.shape)
        self._sums = np.zeros((4, len(angle)))

    def _terms(self, sensor: int) -> np.ndarray:
        misses, size = self.misses[sensor], self.sizes[sensor]
        sound = self.sound[sensor] * self._voters[sensor]
        weights = sound * robust.weights(misses, size)
        doubts = np.log1p(-np.minimum(sound, _SUREST))
        return np.stack([weights * np.nan_to_num(misses), weights, sound / size**2, doubts])

    def put(self, sensor: int, corrected: np.ndarray, working: np.ndarray) -> None:
        """Take a sensor's readings, and its chance of working at each, in place of any before."""
        self._sums -= self._terms(sensor)
        self.misses[sensor] = misses = signed(corrected - self.angle)
        size = np.sqrt(self.sizes[sensor] ** 2 + self.variance)
        prior = working * (1 - WILD_READINGS)
        fit = prior * np.nan_to_num(robust.student(misses, size))
        self.sound[sensor] = fit / (fit + 1 - prior)
        self._sums += self._terms(sensor)

    def without(self, sensor: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The others' angle, its variance, and the probability that any of them is sound."""
        pull, weight, precision, doubts = self._sums - self._terms(sensor)
        witnessed = np.where(weight > 1e-4, -np.expm1(np.minimum(doubts, 0)), 0)
        shift = np.where(witnessed > 0, pull / np.maximum(weight, 1e-4), 0)
        return self.angle + shift, np.minimum(witnessed / np.maximum(precision, 1e-4), 1), witnessed

    def comparison(self) -> Comparison:
        """Of every sensor with the others."""
        residuals, variances = np.empty_like(self.misses), np.empty_like(self.misses)
        for sensor, misses in enumerate(self.misses):
            others, variances[sensor], witnessed = self.without(sensor)
            sound = (witnessed > 0.5) & (self.sound[sensor] > 0.5)
            residuals[sensor] = np.where(sound, signed(misses + self.angle - others), np.nan)
        return Comparison(residuals, variances, self.angle)
