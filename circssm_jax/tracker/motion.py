"""What moves the state on the grid: an evolution equation, or a station's habits in its place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from circssm_jax.circular.grids import centres
from circssm_jax.filtering.transitions import Transition, TransitionMatrix, random_walk
from circssm_jax.habits import network
from circssm_jax.habits.network import NetworkInputs, Weights
from circssm_jax.model.noise import noise_density
from circssm_jax.model.regression import Regression, mean_at
from circssm_jax.model.scales import NOISE
from circssm_jax.tracker.coefficients import Coefficients, curve_on_grid


class EquationMotion(NamedTuple):
    """The transitions of an evolution equation over some steps."""

    evolution: Regression
    learned: Coefficients

    def on_grid(self, cells: int) -> Transition:
        """Each step's."""
        evolution, grid = self.evolution, jnp.asarray(centres(cells))
        curve = curve_on_grid(evolution, self.learned, cells)
        variances = curve.variances[..., None, None]
        if evolution.form.bare and evolution.form.degree == 1:
            return random_walk(noise_density(evolution, variances, grid))
        means = mean_at(evolution.form, curve, grid[:, None] * jnp.ones_like(curve.offset)).T
        density = noise_density(evolution, variances, grid[:, None] - means[:, None])
        return TransitionMatrix(density / density.sum(axis=-2, keepdims=True))


class HabitMotion(NamedTuple):
    """The transitions that several networks give. `learned` holds the usual size of a step."""

    members: Weights
    inputs: NetworkInputs
    learned: Coefficients

    def on_grid(self, cells: int) -> Transition:
        """Each step's."""
        members = jax.tree.map(lambda weight: weight.astype(self.inputs.span.dtype), self.members)
        noise = jnp.exp(self.learned.log_scales[NOISE])
        return network.transitions(members, self.inputs, noise, cells)
