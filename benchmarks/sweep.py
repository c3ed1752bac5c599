"""One sweep of the paper's algorithm at T = n = 100, against two yardsticks in the same run."""

import numpy as np
from threadpoolctl import threadpool_limits

import circssm_jax as cs
from benchmarks.common import shown, sweeper, timed
from benchmarks.numpy_sweep import NumpySweep


def run(settings):
    # At the simulation's σ_f the matrix A_f is diagonal to rounding; at the whale's it is not.
    return [measure(preset, settings) for preset in ("simulation", "whale")]


def measure(preset, settings):
    series, model = cs.simulate("study", 100).series, cs.Model.preset(preset)
    compiling, sweep = sweeper(series, model, "paper")
    setup = sweep(1)[0].target
    plain = NumpySweep(series.angles, model, setup.grid_times, setup.grid_angles)
    factor = np.random.default_rng(0).standard_normal((101, 101))
    matrix = factor @ factor.T + np.eye(101)

    def choleskys(count):
        for _ in range(count):
            np.linalg.cholesky(matrix)

    tasks = {"ours": (sweep, 2000), "numpy": (plain.sweep, 10), "cholesky": (choleskys, 5000)}
    with threadpool_limits(1):
        # The three alternate, so that a busy spell of the machine touches them all.
        rounds = [
            [timed(task, count)[0] / count for task, count in tasks.values()]
            for _ in range(1 if settings.quick else 5)
        ]
    ours, numpy, cholesky = np.median(rounds, axis=0)
    times = {"sweep_ms": 1e3 * ours, "numpy_ms": 1e3 * numpy, "cholesky_ms": 1e3 * cholesky}
    ratios = {"in_choleskys": ours / cholesky, "faster_than_numpy": numpy / ours}
    return shown({"preset": preset, "compile_seconds": compiling} | times | ratios)
