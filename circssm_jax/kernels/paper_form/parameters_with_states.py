"""Jumping between windings: new parameters, with the states and all paths summed out.

States, wrapping numbers and paths hold one another in place, so a chain that moves them in turn
keeps to one winding. With all of them summed out by a particle filter, only a few parameters are
left, and a jump between two modes of those is accepted by the modes' weights. This is particle
marginal Metropolis-Hastings. The filter's stand-in for the paths only proposes: each path that it
draws is weighed by the true model, so the step is exact.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary, von_mises
from circssm_jax.circular.angles import TAU, signed, wrap
from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.kernels.density import Rates, curves
from circssm_jax.kernels.metropolis import walk
from circssm_jax.kernels.paper_form import archive, particle_filter, short_memory
from circssm_jax.kernels.paper_form.coordinates import Coordinates, moving, placed, vector_of
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model import solver, volatility
from circssm_jax.model.noise import chosen_variance
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Parameters, Regression, curve_of, mean_at

_JUMPS = 3  # about a third are accepted, so more would gain little over a fresh sweep
# On real wind the log likelihood's variance is about 0.4·T/particles. Near 1 is most efficient.
_PARTICLES = {48: 32, 200: 64, 600: 128}  # by the most steps that they serve
_MOST_PARTICLES = 256
_POINTS = 32
_CROWDING = 0.55  # on 400 steps of wind this doubled the jumps accepted; more gained nothing


def particles_for(problem: Problem) -> int:
    """How many particles the filter has."""
    return next((n for most, n in _PARTICLES.items() if problem.steps <= most), _MOST_PARTICLES)


def _lattice(x: Array, known: archive.Archive, problem: Problem) -> lattice.Lattice:
    """Crowded about the readings' guide if there is one, or else where the states usually are."""
    if problem.guided:
        return lattice.crowded(x, problem.guide, problem.guide_width, _POINTS)
    centre, length = archive.usual_states(known)
    return lattice.crowded(x, centre, 1 - _CROWDING * length.astype(float) ** 2, _POINTS)


def _without_paths(regression: Regression) -> Regression:
    return dataclasses.replace(regression, form=regression.form._replace(gp=False))


def update(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, Rates]:
    """Metropolis on the parameters with the states and paths summed out; then Gibbs on those."""
    assert tuning.archive is not None
    known, equations, space = tuning.archive, moving(problem), Coordinates.of(problem)
    keys, aim = jax.random.split(key, 6), archive.targets(known, problem)
    points, arcs = _lattice(position.x, known, problem)
    given, every = volatility.given(problem, position.volatility), curves(position, problem)
    regressions = [given.regressions[one.form.slot] for one in equations]
    slots, place = [one.form.slot for one in regressions], np.arange(problem.steps + 1)

    # Rounding errors and noise components stay as they are drawn here; the wraps move on.
    lines = [
        solver.straightened(own, one, every[slot], *given.data(slot, points[0])[:2])
        for own, one, slot in zip(
            jax.random.split(keys[0], len(slots)), regressions, slots, strict=True
        )
    ]
    log_weights = jnp.log(arcs)
    log_weights = log_weights.at[:, 0].add(
        von_mises.log_density(points[:, 0], problem.x0_mean, problem.x0_concentration)
    )
    for channel in given.channels:
        if (slot := channel.regression.form.slot) not in slots:
            log_weights = log_weights.at[:, 1:].add(channel.log_density(every[slot], points[:, 1:]))
    log_weights -= log_weights.max(axis=0)
    occupancy = (known.occupancy[place, archive.arc_of(points)] + 1e-6) * arcs
    occupancy /= occupancy.sum(axis=0)
    cos, sin = elementary.cos(points), elementary.sin(points)

    def as_filtered(regression: Regression, own: Parameters, line: solver.Line) -> tuple:
        """An equation for the filter, and its mean at each point."""
        slot, plain = regression.form.slot, _without_paths(regression)
        inputs = slice(None, -1) if slot == EVOLUTION else slice(1, None)
        curve = curve_of(plain, own)
        mean = mean_at(plain.form, curve, points[:, inputs])
        shifted = mean - (slot != EVOLUTION) * line.outputs
        tables = [regression.pace * wave[:, inputs] for wave in (cos, sin)]
        tables.append(signed(shifted) if plain.form.wrapped else shifted)
        outputs = particle_filter.Outputs(
            short_memory.terms_of(regression, own.log_scales),
            jnp.stack([table.T for table in tables], axis=1),
            chosen_variance(curve.variances, line.component),
            given.data(slot, points[0])[2],
            line.outputs - mean[0],
        )
        return outputs, mean

    def evaluate(candidate: tuple[Array, Array]) -> tuple[Array, Any]:
        vector, number = candidate
        moved = placed(vector, position, problem)
        parameters = [moved.parameters[slot] for slot in slots]
        outputs, means = zip(*map(as_filtered, regressions, parameters, lines), strict=True)
        where, weights, near = (
            table[:, 1:].T for table in (signed(points), log_weights, occupancy)
        )
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *outputs)
        path = particle_filter.run(
            jax.random.fold_in(keys[1], number),
            log_weights[:, 0],
            particle_filter.Steps(where, weights, near, problem.active, stacked),
            [one.form.wrapped for one in regressions],
            particles_for(problem),
            number == 0,
            problem.parallel,
        )
        x, solved = points[path.cells, place], []
        true = jnp.where(jnp.append(True, problem.active), log_weights[path.cells, place], 0).sum()
        for one, own, line, mean, excess in zip(
            regressions, parameters, lines, means, path.excess, strict=True
        ):
            inputs, read, counts = given.data(one.form.slot, x)
            read = read if one.form.slot == EVOLUTION else line.outputs
            if one.form.wrapped:
                cells = given.data(one.form.slot, path.cells)[0]
                read += TAU * jnp.round((mean[cells, place[:-1]] + excess - read) / TAU)
            fixed, line = one.given_beta(own.beta), line._replace(outputs=read)
            solved.append(solver.solve(fixed, own.log_scales, inputs, line, counts))
            true += solver.log_marginal(solved[-1][1])
        height = path.log_likelihood + true - path.log_density + space.log_prior(moved, problem)
        return height, (x, solved, height)

    def propose(candidate: tuple[Array, Array], number: Array) -> tuple[tuple, Array]:
        own = jax.random.fold_in(keys[2], number)
        vector, ratio = archive.propose(own, candidate[0], known, aim, problem, number == 1)
        return (vector, number), ratio

    start, numbers = (vector_of(position, problem), jnp.int32(0)), jnp.arange(_JUMPS, dtype="i") + 1
    (vector, _), (x, solved, height), rates = walk(keys[3], evaluate, start, numbers, propose)
    alias_key, *draw_keys = jax.random.split(keys[4], 1 + len(slots))
    moved = placed(space.with_fresh_aliases(alias_key, vector), position, problem)
    for own_key, one, slot, factorised in zip(draw_keys, regressions, slots, solved, strict=True):
        own = moved.parameters[slot]
        moved = moved.replace(
            slot, solver.draw(own_key, one.given_beta(own.beta), own, *factorised)
        )
    moved, _ = lattice.update(keys[5], moved._replace(x=wrap(x)), problem, tuning)
    return moved, {"jump": rates.mean(), "log_posterior": height}
