"""Options that several commands share, and the objects that they describe."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import option

import circssm_jax as cs
from circssm_jax.errors import InputError
from circssm_jax.model.presets import PRESETS, SIGMAS

PATH = click.Path(path_type=Path)

_READING = {
    "column": option(
        "--column", multiple=True, help="The angles: a name, or a number from 1. Repeat for more."
    ),
    "time": option("--time", help="The time column, several joined by commas, or 'none'."),
    "units": option("--units", help="degrees, radians, hours, hhmm, day_of_year, or a full turn."),
    "by": option("--by", help="In a long table, the column that names each row's sensor."),
    "speed": option("--speed", multiple=True, help="The speeds, whose zeros mark calm."),
    "u": option("--u", help="The eastward component, in place of --column."),
    "v": option("--v", help="The northward component."),
    "convention": option(
        "--convention", type=click.Choice(["from", "to"]), help="For --u and --v."
    ),
    "latitude": option("--latitude", help="For bearings, in place of --column."),
    "longitude": option("--longitude", help="For bearings."),
    "easting": option("--easting", help="For bearings in plane coordinates."),
    "northing": option("--northing", help="For bearings in plane coordinates."),
    "linear": option("--linear", multiple=True, help="Other readings that depend on the angle."),
    "counts": option("--counts", multiple=True, help="Counts that depend on the angle."),
    "state": option("--state", help="The hidden angle itself, where it is known."),
    "state_noise": option("--state-noise", type=float, help="The sd of its error, in its units."),
    "missing": option("--missing", multiple=True, help="Your own code for a missing value."),
    "language": option("--language", help="That of compass points, such as de."),
    "timezone": option("--timezone", help="That of local clock times, such as Europe/Berlin."),
    "point": option(
        "--point", multiple=True, metavar="NAME=VALUE", help="A place in a netCDF grid."
    ),
    "covariates": option(
        "--covariates", "--covariate", "covariates", multiple=True, help="A number known ahead."
    ),
    "circular_covariates": option(
        "--circular-covariates",
        "--circular-covariate",
        "circular_covariates",
        multiple=True,
        help="An angle known ahead.",
    ),
    "neighbours": option(
        "--neighbours",
        multiple=True,
        metavar="DIR[,SPEED]",
        help="Another station, or its u,v. Repeat for more.",
    ),
    "past_covariates": option("--past-covariates", multiple=True, help="A number known up to now."),
    "guide": option(
        "--guide", metavar="DIR[,SPEED]", help="A weather model's forecast, or its u,v."
    ),
    "issued": option("--issued", help="When each of its runs was issued, or their leads in hours."),
    "join": option(
        "--join", multiple=True, type=PATH, help="A further file that holds inputs or a state."
    ),
    "wrap": option(
        "--wrap", is_flag=True, default=None, help="Wrap angles that pass a whole turn."
    ),
    "day_first": option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    "start": option("--start", help="The first time to keep."),
    "end": option("--end", help="The last time to keep."),
    "resample": option("--resample", help="Take circular means over this step, such as 1h."),
    "delimiter": option("--delimiter", help="One character, 'tab' or 'space'."),
    "encoding": option("--encoding", help="Such as cp1250, if it is not UTF."),
    "sheet": option("--sheet", help="The sheet of an xlsx workbook."),
}
SAMPLING = (
    "chains",
    "groups",
    "warmup",
    "draws",
    "thin",
    "max_sweeps",
    "precision",
    "seed",
    "device",
    "parallel_in_time",
)


def _together(*decorators: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


reading = _together(*_READING.values())
data = _together(
    click.argument("file", required=False, type=PATH),
    option(
        "--sample",
        type=click.Choice(["greensboro", "milwaukee"]),
        help="A bundled real series, in place of FILE.",
    ),
    reading,
)
period = option("--period", type=float, multiple=True, help="A known period, in time steps.")
step = option("--step", help="The length of a time step, such as 1h; or 'row' for one a row.")
device = option("--device", help="cpu, gpu or tpu; by default the one that should be quickest.")
channel = option("--channel", help="The channel to forecast; by default the first.")
model = _together(
    option(
        "--model",
        type=click.Choice(["tracking", "paper", *PRESETS]),
        help="The default is tracking; the last four are the paper's settings.",
    ),
    period,
    step,
    *(
        option(f"--{name.replace('_', '-')}", type=float, help="Fix this σ, in radians.")
        for name in SIGMAS
    ),
)
seed = option("--seed", type=int, default=0, show_default=True)
horizon = option("--horizon", type=int, default=6, show_default=True, help="Steps to forecast.")
future = option(
    "--future", type=PATH, help="A file with the guide and covariates over the horizon."
)
sector = option(
    "--sector",
    type=(float, float),
    multiple=True,
    metavar="FROM TO",
    help="Add the probability of this arc to the table.",
)
sampling = _together(
    option("--method", type=click.Choice(["auto", "paper"]), default="auto", show_default=True),
    option("--chains", type=int, help="4 on a CPU, and on an accelerator as many as fit."),
    option(
        "--chain-groups", "groups", type=int, help="Judge many short chains in this many groups."
    ),
    device,
    option("--parallel-in-time/--sequential", default=None, help="The form of the recursions."),
    option("--warmup", type=int, help="Sweeps to discard."),
    option("--draws", type=int, help="Draws a chain. By default, until the diagnostics pass."),
    option("--thin", type=int, help="Sweeps between kept draws."),
    option("--max-sweeps", type=int, help="The budget of a chain when --draws is not given."),
    option("--precision", type=click.Choice(["float64", "float32"]), default="float64"),
    seed,
)
overwrite = option("--overwrite", is_flag=True, help="Replace earlier results.")


def output(required: bool) -> Callable:
    """The folder for results, and the permission to replace what is there."""
    return _together(
        option("--out", type=PATH, required=required, help="Results folder."), overwrite
    )


def reading_options(given: dict[str, Any]) -> dict[str, Any]:
    """Those of `read_series` that were given."""
    chosen = {name: given[name] for name in _READING if given[name] not in (None, ())}
    if not all("=" in pair for pair in chosen.get("point", ())):
        raise InputError("--point takes NAME=VALUE, such as latitude=52")
    if "point" in chosen:
        chosen["point"] = dict(pair.split("=", 1) for pair in chosen["point"])
    if not chosen.get("wrap", True):
        del chosen["wrap"]
    if "neighbours" in chosen:
        chosen["neighbours"] = [pair.split(",") for pair in chosen["neighbours"]]
    if "guide" in chosen:
        chosen["guide"] = chosen["guide"].split(",")
    return chosen


def reading_of(given: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """The file to read, and the options for it."""
    from circssm_jax.data.bundled import SAMPLES, sample_path

    chosen = reading_options(given)
    if (given["file"] is None) == (given["sample"] is None):
        raise InputError("give either a FILE or --sample")
    if given["sample"]:
        return sample_path(given["sample"]), SAMPLES[given["sample"]] | chosen
    return given["file"], chosen


def series_of(given: dict[str, Any]) -> "cs.Series":
    """Read the series, and say on stderr how it was read."""
    path, chosen = reading_of(given)
    series = cs.read_series(path, **chosen)
    click.echo(series.describe(), err=True)
    return series


def model_of(given: dict[str, Any]) -> "cs.Model":
    """The model that the options describe."""
    name = given["model"] or ("paper" if given.get("method") == "paper" else "tracking")
    features = {
        "periods": given["period"],
        "covariates": given.get("covariates", ()),
        "circular_covariates": given.get("circular_covariates", ()),
    }
    step = {} if given["step"] is None else {"step": given["step"]}
    fixed = {sigma: given[sigma] for sigma in SIGMAS if given[sigma] is not None}
    if name == "tracking":
        if "sigma_f" in fixed:
            raise InputError("the tracking model has no σ_f: leave out --sigma-f")
        return cs.Model.tracking(**features, **step).with_scales(**fixed)
    if any(features.values()):
        raise InputError("periods and covariates need --model tracking")
    chosen = cs.Model.paper(**step) if name == "paper" else cs.Model.preset(name, **step)
    return chosen.with_scales(**fixed)


def station_of(given: dict[str, Any]) -> "cs.Model":
    """The model to train, with the options' periods and step."""
    return cs.Model.station(given["period"] or None, step=given["step"])


def saved_file(path: Path) -> Path:
    """A saved fit or tracker, or the one in a folder."""
    found = [path / name for name in ("fit.nc", "tracker.nc") if (path / name).exists()]
    if len(found) > 1:
        raise InputError(f"{path} holds both a fit and a tracker: name fit.nc or tracker.nc")
    return found[0] if found else path / "fit.nc" if path.is_dir() else path
