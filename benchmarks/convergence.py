"""How long `cs.fit` takes to converge with its defaults, from a cold start."""

import time

import numpy as np

from benchmarks import real_series
from benchmarks.common import in_fresh_process, shown
from circssm_jax.circular.angles import signed

WINDS = ("DWD wind", "KNMI wind", "Jena wind")


def measure(name, model_name, length, folder, seed=0):
    import circssm_jax as cs

    if name == "simulation":
        series = cs.simulate("study", length).series
    elif name in ("milwaukee", "greensboro"):
        series = cs.load_sample(name)[:length]
    else:
        series = real_series.read(name, folder)[0][:length]
    makers = {"tracking": cs.Model.tracking, "paper": cs.Model.paper}
    model, fit = makers.get(model_name, lambda: cs.Model.preset(model_name))(), cs.fit
    start = time.perf_counter()
    fitted = fit(series, model, seed=seed)
    seconds, table = time.perf_counter() - start, fitted.diagnostics.table
    row = {"series": name, "model": model_name, "length": len(series), "seed": seed}
    row |= {"seconds": seconds, "converged": fitted.converged, "r_hat": table["r_hat"].max()}
    row |= {"ess": table["ess"].min(), "forecast_reliable": fitted.diagnostics.forecast_reliable}
    row |= {"sweeps": fitted.run.sweeps}
    for scale in model.learned_scales if model_name == "paper" else ():
        values = np.log(fitted.draws[scale])
        error = values.std() / np.sqrt(table.loc[scale, "ess"])
        row[f"log_{scale}"] = [round(values.mean(), 3), round(error, 3)]
    if model_name == "whale":
        slope = np.abs(signed(fitted.draws["beta_g"][..., 1]))
        # With no slope the state rests near π/4 or opposite; with a slope of π it cycles.
        near = np.cos(fitted.draws["states"] - np.pi / 4).mean(axis=-1) > 0
        modes = [(slope < 0.1) & near, (slope < 0.1) & ~near, slope > np.pi - 0.1]
        row["weights_resting_opposite_cycling"] = [round(mode.mean(), 3) for mode in modes]
    return row


def run(settings):
    cases = [("milwaukee", "wind", 20, 0)]
    if not settings.quick:
        cases += [("simulation", "simulation", 100, 0), ("greensboro", "tracking", 200, 0)]
        cases += [(name, "tracking", 200, 0) for name in WINDS]
        cases += [("DWD wind", "tracking", 8760, 0)]
        cases += [("whale", "whale", 100, seed) for seed in (0, 1)]
        cases += [("whale", "paper", 100, 0)]
    absent = set(real_series.SERIES) - set(real_series.available(settings.data))
    folder, cold = str(settings.data), not settings.quick
    return [
        shown(in_fresh_process(__name__, "measure", name, model, length, folder, seed, cold=cold))
        for name, model, length, seed in cases
        if name not in absent
    ]
