"""The two samplers behind one interface, with the compiled chunks that advance either."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import wrap
from circssm_jax.circular.elementary import density_floor
from circssm_jax.kernels import density
from circssm_jax.kernels import sweep as collapsed
from circssm_jax.kernels.blocks import Block
from circssm_jax.kernels.metropolis import select
from circssm_jax.kernels.supplement import paper_sweep as paper
from circssm_jax.kernels.supplement.state import PaperState, Setup
from circssm_jax.model import knots
from circssm_jax.model.noise import log_density_about
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import gp_basis, mean_at
from circssm_jax.model.specification import scale_names
from circssm_jax.running.seeds import typed

CHUNK = 25
"""The most draws that one compiled call keeps."""

Draw = dict[str, Array]


State = TypeVar("State", collapsed.State, PaperState)
Target = TypeVar("Target", Problem, Setup)


@dataclass(frozen=True)
class Sampler(Generic[State, Target]):
    """Pure functions of a key, a state and a target."""

    method: str
    init: Callable[..., State] = field(repr=False)
    blocks: Callable[[Target], tuple[Block, ...]] = field(repr=False)
    step: Callable[..., tuple[State, tuple]] = field(repr=False)
    record: Callable[[Array, State, Target], Draw] = field(repr=False)

    def start(self, key: Array, target: Target, warmup: Array) -> State:
        """A dispersed first state."""
        return self.init(jax.random.split(typed(key))[0], target, warmup)

    def _sweep_and_record(self, key: Array, target: Target) -> tuple[Callable, Callable]:
        """Each key depends on the sweep's number alone, so chunks may be cut anywhere."""
        root = jax.random.split(typed(key))[1]

        def sweep(number: Array, state: State) -> State:
            return self.step(jax.random.fold_in(root, 2 * number), state, target)[0]

        @jax.jit  # so that finding its shapes does not trace it a second time
        def record(number: Array, state: State) -> Draw:
            return self.record(jax.random.fold_in(root, 2 * number + 1), state, target)

        return sweep, record

    def scan(self, key: Array, state: State, target: Target, numbers: Array) -> tuple[State, Draw]:
        """Make the sweeps with these `numbers`, and record each. A negative one is skipped.

        No loop waits for a count, so this is the form for chains stacked on an accelerator.
        """
        sweep, record = self._sweep_and_record(key, target)

        def step(state: State, number: Array) -> tuple[State, Draw]:
            state = select(number >= 0, sweep(number, state), state)
            return state, record(number + 1, state)

        return jax.lax.scan(step, state, numbers)

    def loop(
        self, key: Array, state: State, target: Target, first: Array, count: Array, thin: Array
    ) -> tuple[State, Draw]:
        """Keep `count` draws, `thin` sweeps apart, in the first rows of a chunk.

        It makes no idle sweep and no unwanted record, so this is the form for a chain on a core.
        """
        sweep, record = self._sweep_and_record(key, target)

        def keep(index: Array, carry: tuple[State, Draw]) -> tuple[State, Draw]:
            begin = first + index * thin
            state = jax.lax.fori_loop(begin, begin + thin, sweep, carry[0])
            draw = record(begin + thin, state)
            return state, {name: rows.at[index].set(draw[name]) for name, rows in carry[1].items()}

        shapes = jax.eval_shape(record, first, state)
        blank = jax.tree.map(lambda leaf: jnp.zeros((CHUNK, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(jnp.int32(0), count, keep, (state, blank))


def _record(position: Position, problem: Problem, last: Array) -> Draw:
    """What later analysis needs of a position whose last step with data has index `last`."""
    draw = {"states": position.x}
    if problem.volatile:
        draw["volatility"] = position.volatility.astype(jnp.float32)
    for regression, parameters in zip(problem.regressions, position.parameters, strict=True):
        letter = regression.form.label
        draw[f"beta_{letter}"] = parameters.beta
        for index, name in enumerate(scale_names(letter)):
            if regression.form.learned[index]:
                draw[name] = jnp.exp(parameters.log_scales[index])
        if regression.form.gp:
            basis = gp_basis(regression, parameters.log_scales)
            draw[f"paths_{letter}"] = knots.evaluate(basis, parameters.knots).astype(jnp.float32)
            draw[f"window_{letter}"] = knots.window_at(basis, parameters.knots, last)
    return draw


def _record_collapsed(key: Array, state: collapsed.State, problem: Problem) -> Draw:
    position = state.position
    lowest = jnp.zeros(())
    for regression, curve in zip(
        problem.regressions, density.curves(position, problem), strict=True
    ):
        if regression.form.wrapped and not regression.form.heavy:
            inputs, outputs, counts = problem.data(regression.form.slot, position.x)
            mean = mean_at(regression.form, curve, inputs)
            each = log_density_about(regression, curve.variances, mean, outputs)
            lowest = jnp.minimum(lowest, jnp.where(counts, each, 0).min())
    underflow = lowest < jnp.log(2 * density_floor(lowest))
    return _record(position, problem, problem.length - 1) | {"underflow": underflow}


def _record_paper(key: Array, state: PaperState, setup: Setup) -> Draw:
    path_key, noise_key = jax.random.split(key)
    position = paper.as_position(path_key, state, setup)
    y_next = wrap(state.f[-1] + state.sigma_eps * jax.random.normal(noise_key))
    draw = _record(position, setup.problem, setup.problem.length - 2)
    return draw | {"x_next": state.x[-1], "y_next": y_next}


SAMPLERS: dict[str, Sampler] = {
    "auto": Sampler(
        "auto", collapsed.init, collapsed.blocks_for, collapsed.step, _record_collapsed
    ),
    "paper": Sampler("paper", paper.init, paper.blocks_for, paper.step, _record_paper),
}
