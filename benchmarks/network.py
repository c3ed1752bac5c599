"""The rival: an ensemble of mixture-density networks with no hidden state.

Each network sees a station's recent readings in the frame of the last one, and gives a mixture of
von Mises densities for the change over each of the next six hours.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy.signal import lfilter

HORIZON, PEAKS, WIDTH, MEMBERS, ITERATIONS = 6, 5, 64, 4, 1200


def smoothed(values, half_life):
    keep = 0.5 ** (1 / half_life)
    return lfilter([1 - keep], [1, -keep], values)


def inputs_of(angles, speed):
    """(step, input), and the last reading at each step."""
    last, speed = (pd.Series(values).ffill().fillna(1).to_numpy() for values in (angles, speed))
    unit, back = np.nan_to_num(np.exp(1j * angles)), np.exp(-1j * last)
    day = np.exp(2j * np.pi * np.arange(len(angles)) / 24)
    log_speed, change = np.log(speed + 0.15), np.abs(np.diff(back, prepend=back[0]))
    seen_from_last = [np.roll(unit, lag) for lag in (0, 1, 2, 3, 19, 22)]
    seen_from_last += [smoothed(unit, half_life) for half_life in (1, 3, 8, 24, 100)]
    seen_from_last += [smoothed(unit * speed, half_life) for half_life in (0.7, 3, 12)]
    seen_from_last += [1, back, back**2, day, day.conj()]
    turning = [value * back for value in seen_from_last] + [day, day**2]
    level = [np.log(smoothed(change, half_life) + 0.05) for half_life in (1, 4, 16)]
    level += [np.roll(log_speed, lag) for lag in range(3)] + [
        smoothed(log_speed, h) for h in (6, 48)
    ]
    return np.column_stack([*np.real(turning), *np.imag(turning), *level]), last


def log_scores(weights, inputs, changes, rounding):
    """(row, horizon): the log of the mean density over each reading's cell, above uniform."""
    hidden = jax.nn.gelu(inputs @ weights["first"] + weights["first_bias"])
    out = jnp.einsum("rw,wkhp->krhp", hidden, weights["last"]) + weights["last_bias"][:, None]
    centre = jnp.arctan2(out[0], out[1] + np.array([1, 1, 1, 0.3, 0.01]))
    kappa = jnp.exp(jnp.clip(out[2] + np.linspace(3.5, -1, PEAKS), -5, 7))
    log_height = jax.nn.log_softmax(out[3]) - jnp.log(jax.scipy.special.i0e(kappa))
    points = changes[..., None] + rounding * np.array([-1, 0, 1])[:, None, None, None] / 3
    return jax.nn.logsumexp(log_height + kappa * (jnp.cos(points - centre) - 1), (0, 3)) - np.log(3)


def scores(angles, speed, rounding, cut, origins, iterations=ITERATIONS):
    """Train on the steps before `cut`; score the six steps from each origin. NaN is missing."""
    inputs, last = inputs_of(angles, speed)
    inputs = jnp.asarray((inputs - inputs[:cut].mean(0)) / (inputs[:cut].std(0) + 1e-6))
    changes = np.stack([np.roll(angles, -step) - last for step in range(1, HORIZON + 1)], axis=1)
    seen, changes = jnp.asarray(np.isfinite(changes)), jnp.asarray(np.nan_to_num(changes))
    optimiser = optax.adamw(optax.cosine_decay_schedule(4e-3, iterations), weight_decay=2.0)

    def loss(weights, key):
        row_key, noise_key = jax.random.split(key)
        rows = jax.random.randint(row_key, (128,), 24, cut - HORIZON)
        noisy = inputs[rows] + 0.4 * jax.random.normal(noise_key, (128, inputs.shape[1]))
        return -(log_scores(weights, noisy, changes[rows], rounding) * seen[rows]).mean()

    def descend(carry, key):
        changes, moments = optimiser.update(jax.grad(loss)(carry[0], key), carry[1], carry[0])
        return (optax.apply_updates(carry[0], changes), moments), None

    @jax.jit
    def member(key):
        first, last, batches = jax.random.split(key, 3)
        weights = {
            "first": 0.1 * jax.random.normal(first, (inputs.shape[1], WIDTH)),
            "first_bias": jnp.zeros(WIDTH),
            "last": 0.01 * jax.random.normal(last, (WIDTH, 4, HORIZON, PEAKS)),
            "last_bias": jnp.zeros((4, HORIZON, PEAKS)),
        }
        start = weights, optimiser.init(weights)
        weights = jax.lax.scan(descend, start, jax.random.split(batches, iterations))[0][0]
        return log_scores(weights, inputs[origins - 1], changes[origins - 1], rounding)

    each = np.array([member(key) for key in jax.random.split(jax.random.key(0), MEMBERS)])
    return np.where(seen[origins - 1], np.logaddexp.reduce(each) - np.log(MEMBERS), np.nan)
