"""`circssm inspect`, `circssm loo` and `circssm backtest`."""

from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import console, flags
from circssm_jax.model.presets import SIGMAS

_PREVIEW = 8


@click.command()
@flags.data
@click.option("--group", help="Read one series for each value in this column.")
def inspect(group: str | None, **given: Any) -> int:
    """Show how FILE is read, without fitting."""
    path, reading = flags.reading_of(given)
    groups = (
        cs.read_groups(path, group, **reading) if group else {"": cs.read_series(path, **reading)}
    )
    for label, series in groups.items():
        first = series.units.from_radians(series.angles[:_PREVIEW])
        heading = f"group:   {label}\n" if group else ""
        console.show(f"{heading}{series}\nfirst:   {', '.join(f'{value:.6g}' for value in first)}")
    return console.status(groups)


@click.command()
@flags.data
@flags.model
@flags.sampling
@click.option("--exact", is_flag=True, help="Refit for every reading, not only where needed.")
@flags.output(required=False)
def loo(out: Path | None, exact: bool, **given: Any) -> None:
    """Leave each reading out in turn. FILE is a saved fit, its folder, or data to fit first."""
    from circssm_jax.api.fitted import warn_if_doubtful
    from circssm_jax.api.loading import load_fit
    from circssm_jax.cli.outputs import claim
    from circssm_jax.plots.style import save
    from circssm_jax.storage.container import is_saved
    from circssm_jax.storage.writing import write_csv

    if out:
        claim(out, ("loo.csv", "loo_y.png", "loo_x.png"), given["overwrite"])
    path, _ = flags.reading_of(given)
    if path.is_dir() or is_saved(path):
        fitted = load_fit(flags.saved_file(path))
        warn_if_doubtful(fitted)
    else:
        settings = {name: given[name] for name in flags.SAMPLING}
        fitted = cs.fit(flags.series_of(given), flags.model_of(given), given["method"], **settings)
    result = fitted.loo(exact=exact)
    if out:
        write_csv(result.summary(), out / "loo.csv")
        for of in "yx":
            save(cs.plots.loo(result, of), out / f"loo_{of}.png")
    console.show(result)


@click.command()
@flags.data
@flags.model
@flags.horizon
@click.option(
    "--engine",
    type=click.Choice(["fit", "train"]),
    default="fit",
    show_default=True,
    help="Refit at each origin, or train a tracker once.",
)
@click.option("--origins", help="Forecasts to make, or 'all': by default 40 refits, or all.")
@click.option("--train", type=int, help="Steps to learn from: 200 a refit, or two thirds.")
@click.option("--chains", type=int, help="Chains at each origin.")
@click.option("--warmup", type=int, help="Sweeps to discard at each origin.")
@click.option("--draws", type=int, help="Draws a chain at each origin.")
@flags.seed
@flags.output(required=False)
def backtest(out: Path | None, **given: Any) -> None:
    """Score rolling forecasts of FILE against the usual methods."""
    from circssm_jax.cli.outputs import claim
    from circssm_jax.plots.style import save
    from circssm_jax.storage.writing import write_csv

    if out:
        claim(out, ("backtest.csv", "backtest_summary.csv", "calibration.png"), given["overwrite"])
    names = ("horizon", "origins", "train", "chains", "warmup", "draws", "seed")
    settings = {name: given[name] for name in names if given[name] is not None}
    if settings.get("origins", "").isdecimal():
        settings["origins"] = int(settings["origins"])
    chosen = given["model"] or any(given[sigma] is not None for sigma in SIGMAS)
    model = flags.model_of(given) if chosen or given["engine"] == "fit" else flags.station_of(given)
    result = cs.backtest(flags.series_of(given), model, engine=given["engine"], **settings)
    if out:
        write_csv(result.table, out / "backtest.csv")
        write_csv(result.summary(), out / "backtest_summary.csv")
        save(cs.plots.calibration(result), out / "calibration.png")
    console.show(result)
