"""Fits and checkpoints as netCDF. Nothing is pickled. `docs/files.md` gives the layout."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from circssm_jax.data.series import Series
from circssm_jax.data.units import Units
from circssm_jax.errors import InputError
from circssm_jax.inference.algorithms import make_target
from circssm_jax.inference.run import Draws, Plan, Run, blank_state
from circssm_jax.model.problem import pad, rounding_width
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.results.files import atomically
from circssm_jax.results.posterior import SAMPLE, Result
from circssm_jax.version import __version__

FORMAT_VERSION = 1

_PROGRESS = ("sweeps", "thin", "goal", "used_smc", "finished")
_LATENT = {
    "paths_f": ("step", "wave"),
    "paths_g": ("step", "wave"),
    "window_f": ("knot", "wave"),
    "window_g": ("knot", "wave"),
    "volatility": ("step",),
}


def _named_leaves(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _groups(result: Result) -> dict[str, xr.Dataset]:
    series, run = result.series, result.run
    header = {
        "model": result.model.to_dict(),
        "plan": run.plan._asdict(),
        "progress": {name: getattr(run, name) for name in _PROGRESS},
        "steps": len(run.problem.y),
        "lookup_size": len(run.target.grid_times) if run.plan.method == "paper" else None,
        "series": {
            "name": series.name,
            "units": vars(series.units),
            "notes": series.notes,
            "missing": dict(series.missing),
            "covariates": list(series.covariates),
        },
    }
    attributes = {"format": "circssm_jax fit", "format_version": FORMAT_VERSION}
    attributes |= {"written_by": __version__, "seed": str(run.plan.seed)}
    data = {"angles": series.angles} | ({} if series.times is None else {"times": series.times})
    data |= {f"covariate_{i}": values for i, values in enumerate(series.covariates.values())}
    chains = [_named_leaves(state) for state in run.states]
    sampler = {
        name: (("chain", *(f"{name}_{axis}" for axis in range(leaf.ndim))), stacked)
        for name, leaf in chains[0].items()
        if (stacked := np.stack([chain[name] for chain in chains])).size
    }
    groups = {
        "/": xr.Dataset(attrs=attributes | {"header": json.dumps(header)}),
        "data": xr.Dataset({name: ("row", values) for name, values in data.items()}),
        "sampler": xr.Dataset(sampler),
    }
    if run.kept:
        groups["posterior"] = result.posterior
        groups["latent"] = xr.Dataset(
            {
                name: ((*SAMPLE, *_LATENT[name]), values)
                for name, values in result.draws.items()
                if name in _LATENT
            }
        )
    return groups


def write(result: Result, path: Path) -> None:
    """Write a fit, finished or not, in one atomic step."""
    groups = _groups(result)
    # Checksums turn a damaged number into an error instead of a wrong answer.
    encoding = {
        f"/{group}": {name: {"fletcher32": True} for name in dataset.data_vars}
        for group, dataset in groups.items()
        if group != "/"
    }
    with atomically(path) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def read(path: Path) -> Result:
    """Read what `write` wrote. Anything else is an `InputError`."""
    if not path.is_file():
        raise InputError(f"no such file: {path}")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            if tree.attrs.get("format") != "circssm_jax fit":
                raise InputError(f"{path} is netCDF, but not a circssm_jax fit")
            if (version := int(tree.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, newer than this version's {FORMAT_VERSION}: "
                    "upgrade circssm_jax"
                )
            return _rebuild(tree.load())
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a saved fit ({error})") from error


def _rebuild(tree: xr.DataTree) -> Result:
    header = json.loads(tree.attrs["header"])
    about, data = header["series"], tree["data"].to_dataset()
    series = Series(
        data["angles"].to_numpy(),
        data["times"].to_numpy() if "times" in data else None,
        Units(**about["units"]),
        about["name"],
        {name: data[f"covariate_{i}"].to_numpy() for i, name in enumerate(about["covariates"])},
        tuple(about["notes"]),
        about["missing"],
    )
    model, plan = Model.from_dict(header["model"]), Plan(**header["plan"])
    timeline = lay_out(series, model)
    rounding = rounding_width(model, series)
    target = make_target(model, timeline, rounding, plan.method, header["lookup_size"])
    if plan.method != "paper":
        target = pad(target, header["steps"])
    blank = blank_state(Run(plan, target))
    stored = {
        name: tree["sampler"][name].to_numpy() if leaf.size else np.stack([leaf] * plan.chains)
        for name, leaf in _named_leaves(blank).items()
    }
    states = [
        jax.tree.unflatten(jax.tree.structure(blank), [own[chain, ...] for own in stored.values()])
        for chain in range(plan.chains)
    ]
    chunks = (_draws(tree, model, timeline),) if "posterior" in tree.children else ()
    return Result(series, model, timeline, Run(plan, target, states, chunks, **header["progress"]))


def _draws(tree: xr.DataTree, model: Model, timeline: Timeline) -> Draws:
    stored: dict[Any, np.ndarray] = {
        name: values.to_numpy()
        for group in ("posterior", "latent")
        for name, values in tree[group].data_vars.items()
    }
    states = np.empty((*stored["x0"].shape, len(timeline) + 1), stored["x0"].dtype)
    states[..., 0], states[..., 1 + timeline.rows] = stored["x0"], stored["x"]
    if len(timeline.filled):
        states[..., 1 + timeline.filled] = stored["x_filled"]
    wanted = (*model.learned_scales, "beta_f", "beta_g", "x_next", "y_next")
    kept = {name: v for name, v in stored.items() if name in wanted or name in _LATENT}
    return kept | {"states": states}
