"""How many operations one sweep runs in sequence, counted from its jaxpr, in either form."""

import jax
import jax.extend
import numpy as np

import circssm_jax as cs
from benchmarks.common import shown, timed


def in_sequence(jaxpr):
    """Operations and loop iterations, with each loop unrolled and the longer side of a branch."""
    total = np.zeros(2, int)
    for equation in jaxpr.eqns:
        inner = [in_sequence(own) for own in jax.extend.core.jaxprs_in_params(equation.params)]
        if equation.primitive.name == "scan":
            total += equation.params["length"] * (inner[0] + [0, 1])
        elif equation.primitive.name == "cond":
            total += np.max(inner, axis=0)
        else:
            total += np.sum(inner, axis=0) if inner else [1, 0]
    return total


def measure(name, model, length, parallel, compiled=False):
    angles = np.cumsum(np.random.default_rng(0).normal(0, 20, length)).round(-1) % 360
    algorithm = cs.algorithm(angles, model, units="degrees", parallel_in_time=parallel)
    keys = jax.random.split(jax.random.key(0), 4)
    with jax.enable_x64():
        traced = jax.jit(jax.vmap(algorithm.step)).trace(
            keys, jax.eval_shape(jax.vmap(algorithm.init), keys)
        )
        operations, iterations = in_sequence(traced.jaxpr.jaxpr)
        row = {"model": name, "length": length, "parallel": parallel}
        row |= {"operations": int(operations), "iterations": int(iterations)}
        if compiled:
            row["compile_seconds"] = timed(traced.lower().compile)[0]
    return shown(row)


def run(settings):
    tracking, forms = cs.Model.tracking(), (False, True)
    if settings.quick:
        return [measure("tracking", tracking, 20, True)]
    rows = [
        measure("tracking", tracking, n, form, n == 8000) for n in (80, 800, 8000) for form in forms
    ]
    return rows + [
        measure("paper", cs.Model.paper(), n, form) for n in (100, 1000) for form in forms
    ]
