"""A station's habits, as the steps of the state.

A step is a mixture of three widths that tilts toward some directions, or a jump to where the
wind usually is at that hour and season. A small network of the earlier readings sets the widths,
the tilt and the jump, with an output for each number of steps since the last reading. As it
sees only what came before, the filter stays exact. With all its weights at 0 the model is
tracking: steps follow recent restlessness, and are pulled toward the prevailing direction.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.grids import centres
from circssm_jax.filtering.passes import Grid
from circssm_jax.filtering.transitions import TiltedWalk
from circssm_jax.habits.memory import Past
from circssm_jax.tuned import MOST_TILT, TILT_HARMONICS, TRAINED_AGES, USUAL_HARMONICS, WILD_STEPS

Weights = dict[str, Array]
"""One network's weights by their stored names; or several networks', along a first axis."""

# The network's outputs, and their values when it is silent.
_OUTPUTS: dict[str, list[float]] = {
    "log_widths": [-1.0, 0, 1],
    "shares": [0, 0, -1.0],
    "turn": [0],
    "chance": [-2.5],
    "relative_tilt": [0] * 4,
    "tilt": [0.0] * 2 * TILT_HARMONICS,
    "usualness": [0.7],
    "along": [1, 0.3],
    "across": [0, 0],
    "log_sharpness": [1.5, 0],
    "jump_shares": [0, 0],
}
_SILENT = np.concatenate(list(_OUTPUTS.values()), dtype=np.float32)
LOG_WIDTHS = slice(len(_OUTPUTS["log_widths"]))
"""Where among the outputs the steps' widths are."""

_HINTS = np.array([0.6, 1.5], np.float32)  # of restlessness in the widths; of the prevailing tilt


class NetworkInputs(NamedTuple):
    """All that the habits see before each of some steps."""

    past: Past
    waves: Array  # (step, term): the cycles at the step itself
    span: Array  # its length


def initial(rng: np.random.Generator, features: int, waves: int, width: int) -> Weights:
    """Small random first weights."""
    count = len(_SILENT)
    shapes = {
        "hidden_bias": (width,),
        "output": (width, count),
        "output_by_age": (width, count),
        "output_at_age": (width, TRAINED_AGES, count),
        "bias": (count,),
        "bias_at_age": (TRAINED_AGES, count),
        "bias_long_after": (count,),
        "hints": (2,),
        "usual": (waves, 2 * USUAL_HARMONICS),
    }
    zeros: dict[str, Any] = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    zeros["hidden"] = (0.1 * rng.standard_normal((features, width))).astype(np.float32)
    return zeros


def shrinkage(readings: int) -> dict[str, float]:
    """How strongly each weight decays toward 0: the fewer the readings, the more."""
    scarcity = tuned.TYPICAL_READINGS / readings
    decay = tuned.NETWORK_DECAY * scarcity ** tuned.NETWORK_DECAY_POWERS[scarcity >= 1]
    decay *= max(tuned.FEW_READINGS / readings, 1) ** 2
    factors = dict.fromkeys(("hidden", "output", "output_by_age"), 1) | tuned.DECAY_FACTORS
    others = {name: own * scarcity**power for name, (own, power) in tuned.OTHER_DECAYS.items()}
    return {name: factor * decay for name, factor in factors.items()} | others


def _harmonics(cells: int, count: int) -> np.ndarray:
    """(2 · count, cell): cos z, sin z, cos 2z and so on."""
    grid = centres(cells)
    return np.array([wave(k * grid) for k in range(1, count + 1) for wave in (np.cos, np.sin)])


def _on_grid(coefficients: Array, cells: int) -> Array:
    waves = _harmonics(cells, coefficients.shape[-1] // 2).astype(coefficients.dtype)
    return jnp.matmul(coefficients, waves, precision="highest")


def _turned(along: Array, across: Array, cos: Array, sin: Array) -> Array:
    return jnp.stack([along * cos - across * sin, along * sin + across * cos], axis=-1)


def log_usual(weights: Weights, waves: Array, cells: int) -> Array:
    """(step, cell): the log density of the usual direction, up to a constant."""
    smoothing = np.repeat(np.arange(1, USUAL_HARMONICS + 1), 2) ** -0.5
    coefficients = jnp.matmul(waves, weights["usual"], precision="highest")
    return _on_grid(1.5 * coefficients * smoothing.astype(waves.dtype), cells)


def usual(grid: Grid, members: Weights, waves: Array) -> Array:
    """(step, cell): the probabilities of the usual direction, for several networks together."""
    each = jax.vmap(lambda weights: log_usual(weights, waves, grid.cells))(members)
    return jax.nn.softmax(each).mean(axis=0)


def outputs(weights: Weights, features: Array) -> Array:
    """(..., age, output): the network for each age, the last being `TRAINED_AGES` steps or more."""
    hidden = jax.nn.gelu(
        jnp.matmul(features, weights["hidden"], precision="highest") + weights["hidden_bias"]
    )
    slope = np.linspace(-1, 1, TRAINED_AGES, dtype=np.float32)[:, None]
    heads = (
        weights["output_at_age"]
        + weights["output"][:, None]
        + weights["output_by_age"][:, None] * slope
    )
    near = jnp.einsum("...h,hao->...ao", hidden, heads, precision="highest")
    near += weights["bias"] + weights["bias_at_age"]
    far = jnp.broadcast_to(weights["bias_long_after"], near[..., :1, :].shape)
    return jnp.concatenate([near, far], axis=-2) + _SILENT


def at_age(every: Array, age: Array | np.ndarray) -> Array:
    """Of `outputs`, those for each step's own age."""
    return jnp.where((age[..., None] == np.arange(TRAINED_AGES + 1))[..., None], every, 0).sum(
        axis=-2
    )


def parts(
    weights: Weights, output: Array, inputs: NetworkInputs, noise: Array, cells: int
) -> tuple[Array, ...]:
    """The arguments of `TiltedWalk.of` for one network. `noise` is the usual size of a step."""
    edges = np.cumsum([len(silent) for silent in _OUTPUTS.values()])[:-1]
    own = dict(zip(_OUTPUTS, jnp.split(output, edges, axis=-1), strict=True))
    (_, hints, anchor, age), span = inputs.past, inputs.span[..., None]
    near, gains = (age < TRAINED_AGES)[..., None], _HINTS + weights["hints"]
    cos, sin = jnp.cos(anchor)[..., None], jnp.sin(anchor)[..., None]

    log_widths = own["log_widths"] + jnp.log(noise) + near * gains[0] * hints[..., :1]
    variances = jnp.exp(2 * jnp.clip(log_widths, -7, 1.5)) * span + (0.3 * TAU / cells) ** 2
    turn = 0.3 * noise * span * own["turn"]
    arc = _on_grid(jnp.concatenate([jnp.cos(turn), jnp.sin(turn)], axis=-1), cells) - 1
    bumps = jnp.exp(arc[..., None, :] / variances[..., None])
    shape = ((jax.nn.softmax(own["shares"]) / bumps.sum(axis=-1))[..., None] * bumps).sum(axis=-2)

    a, b, c, d = jnp.split(near * own["relative_tilt"], 4, axis=-1)
    prevailing = near * gains[1] * hints[..., 1:]
    first = _turned(a, b, cos, sin)[..., 0, :] + prevailing
    second = 0.5 * _turned(c, d, cos**2 - sin**2, 2 * cos * sin)[..., 0, :]
    relative = jnp.concatenate([first, second, 0 * own["tilt"][..., 4:]], axis=-1)
    tilt = _on_grid(relative + 0.5 * own["tilt"], cells) / MOST_TILT
    tilt = jnp.exp(MOST_TILT * tilt * jax.lax.rsqrt(1 + tilt**2))

    along, across = own["along"], own["across"]
    sharpness = near * jnp.exp(jnp.clip(own["log_sharpness"], -5, 5))
    sharpness *= jax.lax.rsqrt(along**2 + across**2 + 1e-3)
    habitual = jax.lax.stop_gradient(log_usual(weights, inputs.waves, cells)) * own["usualness"]
    targets = _on_grid(_turned(along * sharpness, across * sharpness, cos, sin), cells)
    jumps = (
        jax.nn.softmax(targets + habitual[..., None, :])
        * jax.nn.softmax(own["jump_shares"])[..., None]
    )
    chance = -jnp.expm1(-span * jax.nn.softplus(own["chance"]))
    return (1 - WILD_STEPS) * shape + WILD_STEPS / cells, tilt, chance, jumps.sum(axis=-2)


def transitions(members: Weights, inputs: NetworkInputs, noise: Array, cells: int) -> TiltedWalk:
    """The steps of several networks together: each step is any one's, at random."""

    def of_one(weights: Weights) -> tuple[Array, ...]:
        output = at_age(outputs(weights, inputs.past.features), inputs.past.age)  # type: ignore[arg-type]
        return parts(weights, output, inputs, noise, cells)

    return TiltedWalk.of(*jax.vmap(of_one, out_axes=-2)(members))
