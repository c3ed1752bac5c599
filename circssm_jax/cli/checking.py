"""`circssm inspect`, `circssm loo` and `circssm backtest`."""

from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import options

_PREVIEW = 8


@click.command()
@options.data
@click.option("--group", help="Read one series for each value in this column.")
def inspect(group: str | None, **given: Any) -> None:
    """Show how FILE is read, without fitting."""
    path, reading = options.reading_of(given)
    groups = (
        cs.read_groups(path, group, **reading) if group else {"": cs.read_series(path, **reading)}
    )
    for label, series in groups.items():
        first = series.units.from_radians(series.angles[:_PREVIEW])
        heading = f"group:   {label}\n" if group else ""
        click.echo(f"{heading}{series}\nfirst:   {', '.join(f'{value:.6g}' for value in first)}")


@click.command()
@options.data
@options.model
@options.sampling
@click.option("--exact", is_flag=True, help="Refit for every reading, not only where needed.")
@options.output(required=False)
def loo(out: Path | None, exact: bool, **given: Any) -> None:
    """Leave each reading out in turn. FILE is a saved fit, its folder, or data to fit first."""
    options.use_compilation_cache()
    from circssm_jax.api.fitted import warn_if_doubtful
    from circssm_jax.cli.outputs import claim
    from circssm_jax.plots.style import save
    from circssm_jax.results.files import write_csv

    if out:
        claim(out, ("loo.csv", "loo_y.png", "loo_x.png"), given["overwrite"])
    path, _ = options.reading_of(given)
    if path.is_dir() or path.suffix == ".nc":
        fitted = options.saved_fit(path)
        warn_if_doubtful(fitted)
    else:
        settings = {name: given[name] for name in options.SAMPLING}
        fitted = cs.fit(
            options.series_of(given), options.model_of(given), given["method"], **settings
        )
    result = fitted.loo(exact=exact)
    if out:
        write_csv(result.summary(), out / "loo.csv")
        for of in "yx":
            save(cs.plots.loo(result, of), out / f"loo_{of}.png")
    click.echo(result)


@click.command()
@options.data
@options.model
@options.horizon
@click.option("--origins", type=int, default=40, show_default=True, help="Forecasts to make.")
@click.option("--train", type=int, help="Steps fitted before each origin; 200 by default.")
@click.option("--chains", type=int, help="Chains at each origin.")
@click.option("--warmup", type=int, help="Sweeps to discard at each origin.")
@click.option("--draws", type=int, help="Draws a chain at each origin.")
@options.seed
@options.output(required=False)
def backtest(out: Path | None, **given: Any) -> None:
    """Score rolling forecasts of FILE against the usual methods."""
    options.use_compilation_cache()
    from circssm_jax.cli.outputs import claim
    from circssm_jax.plots.style import save
    from circssm_jax.results.files import write_csv

    if out:
        claim(out, ("backtest.csv", "backtest_summary.csv", "calibration.png"), given["overwrite"])
    names = ("horizon", "origins", "train", "chains", "warmup", "draws", "seed")
    settings = {name: given[name] for name in names if given[name] is not None}
    result = cs.backtest(options.series_of(given), options.model_of(given), **settings)
    if out:
        write_csv(result.table, out / "backtest.csv")
        write_csv(result.summary(), out / "backtest_summary.csv")
        save(cs.plots.calibration(result), out / "calibration.png")
    click.echo(result)
