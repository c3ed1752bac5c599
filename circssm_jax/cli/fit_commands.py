"""`circssm fit` and `circssm forecast`."""

from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import console, flags
from circssm_jax.errors import InputError


@click.command()
@flags.data
@click.option("--group", help="Fit one series for each value in this column, in one batch.")
@flags.model
@flags.sampling
@flags.horizon
@flags.future
@flags.sector
@flags.output(required=True)
@click.option("--resume", is_flag=True, help="Finish the run in --out, or extend a finished one.")
def fit(out: Path, horizon: int, **given: Any) -> int:
    """Fit FILE, and write the hidden states, a forecast and plots."""
    from circssm_jax.cli import outputs
    from circssm_jax.results.forecast import check_horizon

    model, settings = flags.model_of(given), {name: given[name] for name in flags.SAMPLING}
    check_horizon(horizon, max(given["chains"] or 4, 1) * (given["draws"] or 1500))
    if given["group"]:
        return _fit_groups(model, settings, out, horizon, given)
    series = flags.series_of(given)
    future = outputs.future_of(model, series, given["future"], horizon)
    checkpoint, replace = out / outputs.CHECKPOINT, given["overwrite"] or given["resume"]
    outputs.claim(out, (checkpoint.name, *outputs.FIT_FILES), replace, "--resume or --overwrite")
    earlier = next((path for path in (checkpoint, out / "fit.nc") if path.exists()), None)
    if given["resume"] and earlier:
        fitted = _resume(earlier, checkpoint, series, model)
    else:
        if given["resume"]:  # nothing to resume, so nothing else may be replaced
            outputs.claim(out, outputs.FIT_FILES, given["overwrite"])
        checkpoint.unlink(missing_ok=True)
        outputs.prepare_to_draw()
        fitted = cs.fit(series, model, given["method"], checkpoint=checkpoint, **settings)
    console.show(outputs.write_results(fitted, out, horizon, future, given["sector"]))
    console.show(f"\nResults are in {out}")
    if not fitted.finished:
        raise click.Abort
    checkpoint.unlink(missing_ok=True)
    return 0


def _resume(path: Path, checkpoint: Path, series: "cs.Series", model: "cs.Model") -> "cs.Fit":
    from circssm_jax.api.fitted import warn_if_doubtful
    from circssm_jax.api.loading import load_fit
    from circssm_jax.api.planning import prepare_model

    stored = load_fit(path)
    series, model, _ = prepare_model(series, model)
    if stored.model != model or not stored.series.equals(series):
        raise InputError(f"{path} was fitted to other data or with another model: cannot resume")
    if path == checkpoint and stored.finished:  # it was stopped while writing its results
        warn_if_doubtful(stored)
        return stored
    return stored.extend(checkpoint=checkpoint)


def _fit_groups(
    model: "cs.Model", settings: dict[str, Any], out: Path, horizon: int, given: dict[str, Any]
) -> int:
    from circssm_jax.cli import outputs

    if given["resume"] or given["method"] != "auto" or model.covariate_names:
        raise InputError("--group cannot be combined with --resume, --method paper or covariates")
    path, reading = flags.reading_of(given)
    groups = cs.read_groups(path, given["group"], **reading)
    folders = outputs.claim_groups(out, groups, outputs.FIT_FILES, given["overwrite"])
    fits = cs.fit_many(groups, model, **settings)
    for label, fitted in fits.items():
        outputs.write_results(fitted, folders[label], horizon, {}, given["sector"])
    console.show(f"{outputs.write_groups(out, fits, folders)}\n\nResults are in {out}")
    if not all(fitted.finished for fitted in fits.values()):
        raise click.Abort
    return console.status(groups, fits)


@click.command()
@click.argument("saved", metavar="DIR", type=flags.PATH)
@flags.horizon
@flags.channel
@flags.future
@flags.sector
@flags.seed
@flags.output(required=False)
def forecast(
    saved: Path, horizon: int, future: Path | None, out: Path | None, overwrite: bool, **given: Any
) -> None:
    """Forecast from a saved fit or tracker, or the DIR that holds one or a group of them."""
    from circssm_jax.api import fitted, training
    from circssm_jax.cli import outputs

    groups, sectors = outputs.group_folders(saved), given.pop("sector")
    for source in groups or [saved]:
        result, folder = (
            cs.load(flags.saved_file(source)),
            out and (out / source.name if groups else out),
        )
        if folder:
            outputs.claim(folder, outputs.FORECAST_FILES, overwrite)
        label = result.training.reading.get("label", "") if isinstance(result, cs.Tracker) else ""
        known = outputs.future_of(result.model, result.series, future, horizon, label)
        ahead = result.forecast(horizon, **known, **given)
        if isinstance(result, cs.Fit):
            fitted.warn_if_doubtful(result)
        else:
            training.warn_if_doubtful(result)
        text = outputs.shown(ahead, sectors)
        if folder:
            outputs.write_forecast(result, ahead, folder, sectors)
        console.show(f"{source.name}\n{text}\n" if groups else text)
