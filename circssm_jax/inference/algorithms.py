"""The sweeps as blackjax sampling algorithms, to jit, scan and vmap by hand."""

from typing import Any

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array

from circssm_jax import limits
from circssm_jax.data.series import as_series
from circssm_jax.errors import InputError, one_of, whole_number
from circssm_jax.inference.paper.state import make_setup
from circssm_jax.inference.samplers import SAMPLERS
from circssm_jax.model.problem import pose, rounding_width
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import Timeline, lay_out


def make_target(
    model: Model, timeline: Timeline, rounding: float, method: str, lookup_size: int | None = None
) -> Any:
    """What a method's sweep takes as its last argument: a `Problem`, or the paper's `Setup`."""
    one_of("method", method, SAMPLERS)
    if method != "paper":
        if lookup_size is not None:
            raise InputError("lookup_size applies to method='paper' only")
        return pose(model, timeline, rounding)
    plain = all(equation.is_papers for equation in model.equations.values())
    if rounding or model.volatility or not plain:
        raise InputError(
            "method='paper' samples the paper's own model only: use Model.paper() or "
            "Model.preset() without rounding (--model paper), or else method='auto'"
        )
    if len(timeline) > limits.PAPER_STEPS:
        raise InputError(
            f"method='paper' is limited to {limits.PAPER_STEPS:,} steps, and the series has "
            f"{len(timeline):,}: use method='auto', or select a range"
        )
    if lookup_size is not None:
        whole_number("lookup_size", lookup_size, most=limits.PAPER_STEPS)
    return make_setup(pose(model, timeline.one_longer()), lookup_size)


def algorithm(
    series: Any,
    model: Model | None = None,
    method: str = "auto",
    *,
    warmup: int = 500,
    units: Any = None,
) -> SamplingAlgorithm:
    """One sweep as a blackjax `SamplingAlgorithm` of pure functions.

    `init(rng_key=key)` draws a dispersed state and `step(key, state)` returns the next state and
    its info. With `method="auto"`, `init(position, key)` starts from a given `Position`, and the
    state tunes itself during its first `warmup` steps, which must be discarded.

    Use it inside `with jax.enable_x64():`, entered outside `jit`.
    """
    data, model = as_series(series, units), as_model(model)
    target = make_target(model, lay_out(data, model), rounding_width(model, data), method)
    sampler, warmup = SAMPLERS[method], whole_number("warmup", warmup, least=0)

    def on_device() -> Any:
        if method == "paper" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError("the paper's sampler needs float64: use `with jax.enable_x64():`")
        return jax.tree.map(jax.numpy.asarray, target)

    def init(position: Any = None, rng_key: Array | None = None) -> Any:
        if rng_key is None and isinstance(position, jax.Array):  # called as init(key)
            position, rng_key = None, position
        key = jax.random.key(0) if rng_key is None else rng_key
        state = sampler.init(key, on_device(), jax.numpy.int32(warmup))
        if position is None:
            return state
        return position if method == "paper" else state._replace(position=position)

    def step(rng_key: Array, state: Any) -> tuple[Any, Any]:
        return sampler.step(rng_key, state, on_device())

    return SamplingAlgorithm(init, step)
