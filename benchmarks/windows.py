"""`Model.paper()` on windows drawn at random from real records, each fitted with two seeds."""

import time

import numpy as np

import circssm_jax as cs
from benchmarks.common import in_fresh_process, shown
from benchmarks.real_series import RECORDS, find
from circssm_jax.model.timeline import lay_out

DRAW = 2026  # picks the records and their rows
SUDDEN_TURNS = ("Dublin Airport", 500)


def read(name, folder):
    pattern, options = RECORDS[name]
    return cs.read_series(find(pattern, folder), **options)


def drawn(folder, count, length, seed):
    """(record, first row) pairs. A window with over 30% of its steps missing is drawn again."""
    rng, windows = np.random.default_rng(seed), []
    names = [name for name, (pattern, _) in RECORDS.items() if find(pattern, folder)]
    for name in rng.permutation(names)[:count].tolist():
        series = read(name, folder)
        while True:
            first = int(rng.integers(len(series) - length))
            part = series[first : first + length]
            if np.isfinite(part.angles).sum() > 0.7 * len(lay_out(part, cs.Model.paper())):
                break
        windows.append((name, first))
    return windows


def measure(name, first, length, seed, folder):
    """From a cold start. `means` has each parameter's mean and Monte Carlo error."""
    series, fit = read(name, folder)[first : first + length], cs.fit
    start = time.perf_counter()
    fitted = fit(series, cs.Model.paper(), seed=seed, progress=False)
    row = {"record": name, "first": first, "length": length, "seed": seed}
    row |= {"seconds": time.perf_counter() - start, "converged": fitted.converged}
    row |= {"r_hat": fitted.diagnostics.table["r_hat"].max(), "sweeps": fitted.run.sweeps}
    beta = fitted.draws["beta_f"]
    values = [np.log(fitted.draws[scale]) for scale in fitted.model.learned_scales]
    values += [np.cos(beta[..., 0]), np.sin(beta[..., 0]), beta[..., 3]]
    return row | {"means": [(v.mean(), v.std() / np.sqrt(cs.mixing(v)[1])) for v in values]}


def largest_disagreement(first, second):
    """In standard errors."""
    (a, a_error), (b, b_error) = (np.transpose(row["means"]) for row in (first, second))
    return float((np.abs(a - b) / np.hypot(a_error, b_error)).max())


def run(settings):
    folder, rows = str(settings.data), []
    cases = [(*window, 100) for window in drawn(settings.data, 12, 100, DRAW)]
    cases += [(*SUDDEN_TURNS, 100)] * bool(find(RECORDS[SUDDEN_TURNS[0]][0], settings.data))
    cases += [(*window, 400) for window in drawn(settings.data, 2, 400, DRAW + 1)]
    for case in cases[: 1 if settings.quick else None]:
        pair = [in_fresh_process(__name__, "measure", *case, s, folder, cold=True) for s in (0, 1)]
        rows += [shown(row | {"means": None, "z": largest_disagreement(*pair)}) for row in pair]
    return rows
