"""`circssm fit` and `circssm forecast`."""

from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import options
from circssm_jax.errors import InputError


@click.command()
@options.data
@click.option("--group", help="Fit one series for each value in this column, in one batch.")
@options.model
@options.sampling
@options.horizon
@options.future
@options.output(required=True)
@click.option("--resume", is_flag=True, help="Finish the run in --out, or extend a finished one.")
def fit(out: Path, horizon: int, **given: Any) -> None:
    """Fit FILE, and write the hidden states, a forecast and plots."""
    options.use_compilation_cache()
    from circssm_jax.cli import outputs
    from circssm_jax.results.forecast import check_horizon

    model, settings = options.model_of(given), {name: given[name] for name in options.SAMPLING}
    check_horizon(horizon, max(given["chains"], 1) * (given["draws"] or 1500))
    if given["group"]:
        _fit_groups(model, settings, out, horizon, given)
        return
    series = options.series_of(given)
    future = outputs.future_covariates(model, given["future"], horizon)
    checkpoint, replace = out / outputs.CHECKPOINT, given["overwrite"] or given["resume"]
    outputs.claim(out, (checkpoint.name, *outputs.FIT_FILES), replace, "--resume or --overwrite")
    earlier = next((path for path in (checkpoint, out / "fit.nc") if path.exists()), None)
    if given["resume"] and earlier:
        fitted = _resume(earlier, checkpoint, series, model)
    else:
        if given["resume"]:  # nothing to resume, so nothing else may be replaced
            outputs.claim(out, outputs.FIT_FILES, given["overwrite"])
        checkpoint.unlink(missing_ok=True)
        fitted = cs.fit(series, model, given["method"], checkpoint=checkpoint, **settings)
    click.echo(outputs.write_fit(fitted, out, horizon, future))
    click.echo(f"\nResults are in {out}")
    if not fitted.finished:
        raise click.Abort
    checkpoint.unlink()


def _resume(path: Path, checkpoint: Path, series: "cs.Series", model: "cs.Model") -> "cs.Fit":
    from circssm_jax.api.fitted import warn_if_doubtful

    stored = cs.load(path)
    if stored.model != model or not stored.series.equals(series):
        raise InputError(f"{path} was fitted to other data or with another model: cannot resume")
    if path == checkpoint and stored.finished:  # it was stopped while writing its results
        warn_if_doubtful(stored)
        return stored
    return stored.extend(checkpoint=checkpoint)


def _fit_groups(
    model: "cs.Model", settings: dict[str, Any], out: Path, horizon: int, given: dict[str, Any]
) -> None:
    import pandas as pd

    from circssm_jax.cli import outputs
    from circssm_jax.results.files import write_csv

    if given["resume"] or given["method"] != "auto" or model.covariate_names:
        raise InputError("--group cannot be combined with --resume, --method paper or covariates")
    path, reading = options.reading_of(given)
    groups = cs.read_groups(path, given["group"], **reading)
    folders = dict(zip(groups, outputs.folder_names(groups), strict=True))
    outputs.claim(out, ["groups.csv"], given["overwrite"])
    for folder in folders.values():
        outputs.claim(out / folder, outputs.FIT_FILES, given["overwrite"])
    fits = cs.fit_many(groups, model, **settings)
    for label, fitted in fits.items():
        outputs.write_fit(fitted, out / folders[label], horizon, None)
    rows = [(label, folders[label], len(one.series), one.converged) for label, one in fits.items()]
    table = pd.DataFrame(rows, columns=["group", "folder", "rows", "converged"]).set_index("group")
    write_csv(table, out / "groups.csv")
    click.echo(f"{table.to_string()}\n\nResults are in {out}")
    if not all(fitted.finished for fitted in fits.values()):
        raise click.Abort


@click.command()
@click.argument("saved", metavar="FIT", type=options.PATH)
@options.horizon
@options.future
@options.seed
@options.output(required=False)
def forecast(
    saved: Path, horizon: int, future: Path | None, seed: int, out: Path | None, overwrite: bool
) -> None:
    """Forecast from a saved FIT: a fit.nc, or the folder that holds one."""
    options.use_compilation_cache()
    from circssm_jax.api.fitted import warn_if_doubtful
    from circssm_jax.cli import outputs

    fitted = options.saved_fit(saved)
    if out:
        outputs.claim(out, outputs.FORECAST_FILES, overwrite)
    covariates = outputs.future_covariates(fitted.model, future, horizon)
    result = fitted.forecast(horizon, covariates=covariates, seed=seed)
    warn_if_doubtful(fitted)
    if out:
        outputs.write_forecast(fitted, result, out)
    click.echo(result)
