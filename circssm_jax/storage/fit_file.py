"""Fits and checkpoints in a saved file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from circssm_jax.kernels.supplement.state import Setup
from circssm_jax.model.problem import pad, rounding_width
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.results.diagnostics import Diagnostics, of_run
from circssm_jax.results.posterior import SAMPLE, Result
from circssm_jax.running import pooling
from circssm_jax.running.run import Draws, Plan, Run
from circssm_jax.running.targets import in_parallel, make_target
from circssm_jax.storage import chain_state, container

_PROGRESS = ("sweeps", "thin", "goal", "finished")
_CHECKS = ("r_hat", "ess", "tail_ess")
_LATENT = {"paths": ("step", "wave"), "window": ("knot", "wave"), "volatility": ("step",)}


def _latent_axes(name: str) -> tuple[str, ...] | None:
    return _LATENT.get(name.split("_")[0])


def write(result: Result, path: Path, diagnostics: Diagnostics | None = None) -> None:
    """Write a fit, finished or not, in one atomic step."""
    run = result.run
    header: dict[str, Any] = {
        "model": result.model.to_dict(),
        "plan": run.plan._asdict(),
        "seed": run.plan.seed,
        "progress": {name: getattr(run, name) for name in _PROGRESS},
        "steps": run.problem.steps,
        "lookup_size": len(run.target.grid_times) if isinstance(run.target, Setup) else None,
    }
    chains = [chain_state.to_arrays(state, run.target) for state in run.states]
    stacked = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    groups = {"sampler": container.plain(stacked, "chain")}
    if run.kept:
        groups["posterior"] = result.posterior
        groups["latent"] = xr.Dataset(
            {
                name: ((*SAMPLE, *axes), values)
                for name, values in result.draws.items()
                if (axes := _latent_axes(name))
            }
        )
    if diagnostics:
        table = diagnostics.table
        header["diagnostics"] = {
            "sharpness": diagnostics.sharpness,
            "group": table["group"].to_dict(),
        }
        groups["diagnostics"] = container.plain(
            {c: table[c].to_numpy() for c in _CHECKS}, "quantity"
        )
    container.write(path, "fit", result.series, header, groups)


def rebuild(stored: container.Stored) -> tuple[Result, Diagnostics | None]:
    """What `write` stored."""
    header, series = stored.header, stored.series()
    model, plan = Model.from_dict(header["model"]), Plan(**header["plan"])
    timeline = lay_out(series, model)
    rounding = rounding_width(model, series)
    target = make_target(model, timeline, rounding, plan.method, header["lookup_size"])
    if not isinstance(target, Setup):
        target = pad(target, header["steps"])
    target, sampler = in_parallel(target, plan.parallel_in_time), stored.groups["sampler"]
    states = [
        chain_state.from_arrays({name: own[chain, ...] for name, own in sampler.items()}, target)
        for chain in range(plan.chains)
    ]
    chunks = (_draws(stored, model, timeline),) if "posterior" in stored.groups else ()
    run = pooling.with_archive(Run(plan, target, states, chunks, **header["progress"]))
    result = Result(series, model, timeline, run)
    if "diagnostics" not in header:
        return result, None
    table = pd.DataFrame({"group": header["diagnostics"]["group"]})
    table = table.assign(**{name: stored.groups["diagnostics"][name] for name in _CHECKS})
    return result, of_run(run, table, header["diagnostics"]["sharpness"])


def _draws(stored: container.Stored, model: Model, timeline: Timeline) -> Draws:
    posterior = stored.groups["posterior"]
    states = np.empty((*posterior["x0"].shape, len(timeline) + 1), posterior["x0"].dtype)
    states[..., 0], states[..., 1 + timeline.rows] = posterior["x0"], posterior["x"]
    if len(timeline.filled):
        states[..., 1 + timeline.filled] = posterior["x_filled"]
    wanted = (*model.learned_scales, *(f"beta_{c}" for c in model.equations), "x_next", "y_next")
    kept = {name: values for name, values in posterior.items() if name in wanted}
    return kept | stored.groups["latent"] | {"states": states}
