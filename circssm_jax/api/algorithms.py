"""The sweeps and their blocks as pure functions, to jit, scan and vmap by hand."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.api.planning import check_precision, prepare_model
from circssm_jax.circular.angles import wrap
from circssm_jax.data.series import as_series
from circssm_jax.errors import InputError, one_of, whole_number
from circssm_jax.kernels import sweep
from circssm_jax.kernels.blocks import Block
from circssm_jax.model.position import Position
from circssm_jax.model.problem import rounding_width
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.running import hardware
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.running.targets import ChainState, Target, in_parallel, make_target, problem_in

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

PublicBlock = Callable[[Array, Any], tuple[Any, Any]]

_OWN_STREAMS = 100  # past those of the library's blocks


def _posed(
    series: Any, model: Model | None, method: str, units: Any, parallel: bool | None
) -> tuple[Target, Timeline]:
    data, model, timeline = prepare_model(as_series(series, units), model)
    one_of("parallel_in_time", parallel, (None, True, False))
    parallel = hardware.accelerator() is not None if parallel is None else parallel
    target = make_target(model, timeline, rounding_width(model, data), method)
    return in_parallel(target, parallel), timeline


def _on_device(target: Target, method: str) -> Target:
    """The target in the precision in force, which is known only when a sweep is traced."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        check_precision(problem_in(target), method, "use float64, inside `with jax.enable_x64():`")
    return jax.tree.map(jnp.asarray, target)


def blocks(
    series: Any,
    model: Model | None = None,
    method: str = "auto",
    *,
    units: Any = None,
    parallel_in_time: bool | None = None,
) -> dict[str, PublicBlock]:
    """The blocks of a sweep by name, in their order.

    Each is a pure function `block(key, state) -> (state, info)` that leaves the posterior as it
    is. `state` is what `algorithm(series, model, method).init` gives, and `info` holds the
    acceptance rates of the block's moves. The paper's "f" must be followed by its "last_f".
    """
    target, _ = _posed(series, model, method, units, parallel_in_time)

    def public(block: Block) -> PublicBlock:
        def run(key: Array, state: ChainState) -> tuple[ChainState, dict[str, Array]]:
            return block(key, state, _on_device(target, method))

        run.__name__, run.__doc__ = block.name, block.update.__doc__
        return run

    return {block.name: public(block) for block in SAMPLERS[method].blocks(target)}


def _own_update(
    function: PublicBlock, name: str, key: Array, state: ChainState, _: Target
) -> tuple[ChainState, dict[str, Any]]:
    # A user's draws come from JAX's usual generator, which all its distributions support.
    result = function(
        jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32"), state
    )
    if not (type(result) is tuple and len(result) == 2 and type(result[0]) is type(state)):
        raise InputError(f"block {name!r} must return (state, info)")
    return result[0], result[1] if isinstance(result[1], dict) else {name: result[1]}


def _chosen(wanted: Sequence[str | PublicBlock], usual: tuple[Block, ...]) -> tuple[Block, ...]:
    named, chosen = {block.name: block for block in usual}, []
    if isinstance(wanted, str) or not isinstance(wanted, Sequence) or not wanted:
        raise InputError(f"blocks must be a list of functions, or of names from {list(named)}")
    for place, item in enumerate(wanted):
        stream = (_OWN_STREAMS + place,)
        if callable(item):
            name = getattr(item, "__name__", f"block {place}")
            chosen.append(Block(name, stream, functools.partial(_own_update, item, name)))
        else:
            one_of("a block's name", item, named)
            repeated = item in wanted[:place]
            chosen.append(named[item]._replace(stream=stream) if repeated else named[item])
    return tuple(chosen)


def _is_key(value: Any) -> bool:
    if not isinstance(value, jax.Array):
        return False
    raw = value.dtype == jnp.uint32 and value.shape == (2,)
    return raw or jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _first_states(angles: Any, timeline: Timeline, steps: int) -> Array:
    """x_0, ..., x_steps from an angle for each row, for each step, or for x_0 and each step."""
    values, count = (
        jnp.asarray(np.asarray(angles) if hasattr(angles, "iloc") else angles),
        len(timeline),
    )
    places = {len(timeline.rows): 1 + timeline.rows, count: 1 + np.arange(count)}
    places[count + 1] = np.arange(count + 1)
    if values.ndim != 1 or len(values) not in places:
        raise InputError(
            f"to start from, give {' or '.join(map(str, places))} angles in radians, not an "
            f"array of shape {values.shape}"
        )
    x = jnp.full(steps + 1, jnp.nan).at[places[len(values)]].set(wrap(values * 1.0))
    return x.at[0].set(wrap(values[0] * 1.0))


def algorithm(
    series: Any,
    model: Model | None = None,
    method: str = "auto",
    *,
    warmup: int = 500,
    units: Any = None,
    blocks: Sequence[str | PublicBlock] | None = None,
    parallel_in_time: bool | None = None,
) -> "SamplingAlgorithm":
    """One sweep as a blackjax `SamplingAlgorithm` of pure functions.

    `init(rng_key=key)` draws a dispersed state, and `init(angles, key)` starts the hidden states
    at these radians instead. `step(key, state)` returns the next state and its info. With
    `method="auto"` the state tunes itself during its first `warmup` steps, which must be
    discarded. Use it inside `with jax.enable_x64():`, entered outside `jit`.

    Args:
        blocks: the sweep, as names from `cs.blocks` or functions like those; all by default.
            With `method="auto"`, what a function returns as its info joins `info.acceptance`.
        parallel_in_time: whether recursions over time take their parallel form; by default, only
            on an accelerator.
    """
    from blackjax.base import SamplingAlgorithm  # slow to import

    target, timeline = _posed(series, model, method, units, parallel_in_time)
    sampler, warmup = SAMPLERS[method], whole_number("warmup", warmup, least=0)
    chosen = None if blocks is None else _chosen(blocks, sampler.blocks(target))

    def init(position: Any = None, rng_key: Array | None = None) -> ChainState:
        if rng_key is None and _is_key(position):
            position, rng_key = None, position
        key = jax.random.key(0) if rng_key is None else rng_key
        if isinstance(position, ChainState):
            return position
        x = position.x if isinstance(position, Position) and method == "auto" else None
        if not isinstance(position, Position | None):
            x = _first_states(position, timeline, problem_in(target).steps)
        state = sampler.init(key, _on_device(target, method), jnp.int32(warmup), x)
        if isinstance(position, Position) and isinstance(state, sweep.State):
            return state._replace(position=position)
        return state

    def step(rng_key: Array, state: ChainState) -> tuple[ChainState, tuple]:
        return sampler.step(rng_key, state, _on_device(target, method), chosen)

    return SamplingAlgorithm(init, step)
