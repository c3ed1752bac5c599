"""NumPyro's NUTS on the same posterior, with every advantage that we could give it.

Wraps, noise components and the white part of each GP are summed out. β, the paths and the
volatility are non-centred. The states are non-centred too: as the readings' errors where those
anchor them, and otherwise as the evolution's innovations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from circssm_jax.circular import von_mises
from circssm_jax.kernels.density import curves, log_scale_prior, step_log_densities
from circssm_jax.model import knots, volatility
from circssm_jax.model.position import Position
from circssm_jax.model.regression import Parameters, mean_at
from circssm_jax.running.seeds import typed
from circssm_jax.xla import marking_loops


def shapes(problem):
    steps = problem.steps
    sizes = {"x0": (), "x": (steps,), "volatility": (steps * problem.volatile,), "scales": (2, 4)}
    for letter, regression in zip("fg", problem.regressions, strict=True):
        sizes[f"beta_{letter}"] = regression.beta_mean.shape
        sizes[f"knots_{letter}"] = (knots.knot_count(steps, True) * regression.form.gp, 2)
    return sizes


def position_and_log_density(free, problem):
    learned = problem.learned
    centres = jnp.stack([regression.scale_prior.centre for regression in problem.regressions])
    log_scales = centres + learned * free["scales"]
    observation, evolution = (
        Parameters(r.beta_mean + r.beta_sd * free[f"beta_{c}"], free[f"knots_{c}"], log_scales[i])
        for i, (c, r) in enumerate(zip("fg", problem.regressions, strict=True))
    )
    spells = volatility.from_shocks(free["volatility"], problem)
    position = Position(free["x"], (observation,), evolution, spells)
    both = reading, motion = curves(position, problem)
    standard = [free[name] for name in free if name not in ("x0", "x", "scales")]
    total = log_scale_prior(log_scales, problem)
    total -= 0.5 * sum((values**2).sum() for values in [*standard, ~learned * free["scales"]])
    # A wide normal, divided by its wrapped form, makes x_0 proper on the line.
    centre = problem.guide[0] if problem.anchored else problem.x0_mean
    images = free["x0"] + 2 * np.pi * np.arange(-4, 5)
    total += -0.5 * free["x0"] ** 2 - jax.nn.logsumexp(-0.5 * images**2)
    x0 = centre + free["x0"]
    if problem.anchored:
        sd = jnp.sqrt(reading.variances[1] + problem.channels[0].regression.rounding ** 2 / 12)
        x = jnp.append(x0, problem.channels[0].y + sd * free["x"])
        total += (
            step_log_densities(x, both, problem).sum() + (jnp.log(sd) * jnp.ones(len(x) - 1)).sum()
        )
    else:

        def step(state, row):
            state = (
                mean_at(problem.evolution.form, row[0], state)
                + jnp.sqrt(row[0].variances[0]) * row[1]
            )
            return state, state

        rows = jax.tree.map(jnp.transpose, motion.spelled_out()), free["x"]
        x = jnp.append(x0, jax.lax.scan(step, x0, rows)[1])
        total += step_log_densities(x, both, problem)[0, 1:].sum() - 0.5 * (free["x"] ** 2).sum()
        total += von_mises.log_density(x0, problem.x0_mean, problem.x0_concentration)
    return position._replace(x=x), total


def chain(warmup, draws):
    """A function from a key and a problem to one chain's positions."""

    def run(key, problem):
        with marking_loops(False):
            sizes = shapes(problem)
            key, *keys = jax.random.split(typed(key), len(sizes) + 1)
            start = {
                n: 0.5 * jax.random.normal(k, s)
                for (n, s), k in zip(sizes.items(), keys, strict=True)
            }
            kernel = NUTS(potential_fn=lambda free: -position_and_log_density(free, problem)[1])

            def step(state, _):
                state = kernel.sample(state, (), {})
                return state, position_and_log_density(state.z, problem)[0]

            positions = jax.lax.scan(step, kernel.init(key, warmup, start), length=warmup + draws)[
                1
            ]
        return jax.tree.map(lambda values: values[warmup:], positions)

    return run
