"""Time and peak memory against the length of the series, the chains and the cores."""

import os

import matplotlib.pyplot as plt

import circssm_jax as cs
from benchmarks.common import in_fresh_process, shown, sweeper, timed, wind_like
from circssm_jax.running import batch


def measure(length, chains, site_sweeps, vmap=False):
    if vmap:
        batch.vectorised = lambda: True
    compiling, sweep = sweeper(wind_like(length), cs.Model.tracking(), chains=chains)
    count = min(max(site_sweeps // (length * chains), 20), 1000) // 20 * 20
    seconds = min(timed(sweep, count)[0] for _ in range(2))
    row = {"length": length, "chains": chains, "vmap": vmap, "compile_seconds": compiling}
    return row | {"ms_per_sweep": 1e3 * seconds / (count * chains)}


def run(settings):
    def one(length, chains, vmap=False, one_core=False):
        work = 1000 if settings.quick else 300_000
        row = in_fresh_process(__name__, "measure", length, chains, work, vmap, one_core=one_core)
        return shown(row | {"one_core": one_core})

    results = {
        "length": [one(length, 4) for length in ([40] if settings.quick else [100, 1000, 10_000])],
        "chains": [one(100, n) for n in ([] if settings.quick else [1, 32, 1024])],
    }
    if not settings.quick and hasattr(os, "sched_setaffinity"):
        results["one_core"], results["vmap"] = one(100, 4, one_core=True), one(100, 4, vmap=True)
    figure, axes = plt.subplots(2, 2, figsize=(8, 5), layout="constrained")
    for column, name in zip(axes.T, ("length", "chains"), strict=True):
        for ax, measured in zip(column, ("ms_per_sweep", "peak_gb"), strict=True):
            ax.plot(*([row[key] for row in results[name]] for key in (name, measured)), "o-")
            ax.set(xlabel=name, ylabel=measured.replace("_", " "), xscale="log")
    axes[0, 0].set_yscale("log")
    figure.savefig(settings.out / "scaling.png")
    return results
