"""The few parameters that set a winding's shape, as one vector: coefficients and log scales."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.circular import wrapped_normal
from circssm_jax.circular.angles import signed
from circssm_jax.kernels.density import log_scale_prior
from circssm_jax.kernels.paper_form import slope_proposals
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Regression


def moving(problem: Problem) -> list[Regression]:
    """The equations in the vector, the evolution last. Other channels' are held as they are."""
    return [
        one
        for one in problem.regressions
        if one.form.gp or (one.form.slot in (0, EVOLUTION) and one.form.kind != "count")
    ]


def _learned(regression: Regression) -> np.ndarray:
    return np.flatnonzero(regression.form.learned)


def vector_of(position: Position, problem: Problem, xp: ModuleType = jnp) -> Array:
    """Each moving equation's β, and then its learned log scales. On the host, `xp` is NumPy."""
    own = ((position.parameters[one.form.slot], _learned(one)) for one in moving(problem))
    return xp.concatenate([part for p, i in own for part in (p.beta, p.log_scales[i])])


def placed(vector: Array, position: Position, problem: Problem) -> Position:
    """The position with the values in `vector`."""
    for one in moving(problem):
        own, learned, terms = position.parameters[one.form.slot], _learned(one), len(one.beta_sd)
        beta, scales, vector = jnp.split(vector, [terms, terms + len(learned)])
        own = own._replace(beta=beta, log_scales=own.log_scales.at[learned].set(scales))
        position = position.replace(one.form.slot, own)
    return position


class Coordinates(NamedTuple):
    """What each entry of the vector is. An aliased coefficient counts as an angle."""

    centre: Array
    spread: Array  # about its prior's sd; 0 if it is fixed
    coefficient: np.ndarray
    aliased: np.ndarray
    slopes: np.ndarray  # the places of those that are free

    @classmethod
    def of(cls, problem: Problem, xp: ModuleType = jnp) -> "Coordinates":
        """Those of `vector_of`."""
        parts = []
        for one in moving(problem):
            prior, learned, terms = one.scale_prior, _learned(one), len(one.beta_sd)
            place = np.arange(terms + len(learned))
            scale_sd = xp.sqrt(1 / (prior.precision + prior.alpha)[learned])
            parts.append(
                (
                    xp.append(one.beta_mean, prior.centre[learned]),
                    xp.append(one.beta_sd, scale_sd),
                    place < terms,
                    np.isin(place, np.flatnonzero(one.form.aliased)),
                    (place == 1) & one.form.trend,
                )
            )
        centre, spread, *marks = zip(*parts, strict=True)
        coefficient, aliased, slope = map(np.concatenate, marks)
        joined = xp.concatenate(centre), xp.concatenate(spread)
        return cls(*joined, coefficient, aliased, np.flatnonzero(slope))

    @property
    def free(self) -> Array:
        """Which entries may change."""
        return self.spread > 0

    def difference(self, first: Any, second: Any) -> Array:
        """The shortest way from `second` to `first`, along the last axis."""
        return (
            self.aliased * signed(first - second) + ~self.aliased * (first - second)
        ) * self.free

    def _log_normal(self, vector: Array) -> Array:
        deviation, variance = vector - self.centre, jnp.where(self.free, self.spread**2, 1)
        wrapped = wrapped_normal.log_density(deviation, variance)
        return jnp.where(self.aliased, wrapped, -0.5 * deviation**2 / variance) * self.free

    def log_prior(self, position: Position, problem: Problem) -> Array:
        """The log prior of the vector's entries, up to a constant."""
        of_beta = (self._log_normal(vector_of(position, problem)) * self.coefficient).sum()
        return of_beta + log_scale_prior(position.log_scales, problem)

    def draw_wide(self, key: Array, length: Array, aimed: Array) -> Array:
        """A vector about as spread as the prior, with slopes perhaps `aimed` at their peaks."""
        normal_key, *keys = jax.random.split(key, 1 + len(self.slopes))
        vector = self.centre + self.spread * randomness.normal(normal_key, self.centre.shape)
        for place, own in zip(self.slopes, keys, strict=True):
            slope = slope_proposals.propose(own, length)
            vector = vector.at[place].set(jnp.where(aimed, slope, vector[place]))
        return vector

    def log_wide(self, vector: Array, length: Array, aimed: Array) -> Array:
        """The log density of each entry under `draw_wide`, up to a constant."""
        each = self._log_normal(vector)
        for place in self.slopes:
            density = slope_proposals.log_density(vector[place], length)
            each = each.at[place].set(jnp.where(aimed, density, each[place]))
        return each

    def with_fresh_aliases(self, key: Array, vector: Array) -> Array:
        """The vector with each angle among its coefficients put back on the line."""
        angular = self.aliased & self.free
        variance = jnp.where(angular, self.spread**2, 1)
        drawn = self.centre + wrapped_normal.unwrap(key, vector - self.centre, variance)
        return jnp.where(angular, drawn, vector)
