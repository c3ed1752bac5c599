"""`circssm simulate` and `circssm reproduce`."""

from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import flags
from circssm_jax.errors import InputError
from circssm_jax.model.presets import PRESETS


@click.command()
@flags.model
@click.option("--study", is_flag=True, help="Use the generator of the paper's simulation study.")
@click.option("--length", type=int, default=100, show_default=True)
@click.option("--units", default="degrees", show_default=True, help="The units to write.")
@flags.seed
@click.option("--out", type=flags.PATH, required=True, help="The CSV file to write.")
@flags.overwrite
def simulate(study: bool, length: int, units: str, seed: int, out: Path, **given: Any) -> None:
    """Write a series drawn from a model's prior, with its hidden states."""
    import pandas as pd

    from circssm_jax.data.units import parse_units
    from circssm_jax.storage.writing import check_writable, write_csv

    if study and given["model"]:
        raise InputError("give either --study or --model")
    scale = parse_units(units)
    check_writable(out, given["overwrite"], "--overwrite")
    simulation = cs.simulate("study" if study else flags.model_of(given), length, seed)
    columns = {
        scale.label("angle"): scale.from_radians(simulation.y),
        "state": scale.from_radians(simulation.x),
    }
    write_csv(pd.DataFrame(columns, pd.RangeIndex(1, length + 1, name="time")), out)
    click.echo(f"Wrote {length} rows to {out}")


@click.command()
@click.argument("study", type=click.Choice(list(PRESETS)))
@click.option("--data", type=flags.PATH, help="The whale's track, or the spawning data.")
@click.option("--units", help="The units of the spawning data, if its header does not say.")
@click.option("--full", is_flag=True, help="Use the paper's sweep counts.")
@click.option("--quick", is_flag=True, help="Run far too briefly, to see what is written.")
@flags.seed
@flags.output(required=True)
def reproduce(
    study: str,
    data: Path | None,
    units: str | None,
    full: bool,
    quick: bool,
    seed: int,
    out: Path,
    overwrite: bool,
) -> None:
    """Rerun one of the paper's studies, with its figures and a table of checks."""
    from circssm_jax.cli import outputs
    from circssm_jax.studies import datasets, reproduction

    if full and quick:
        raise InputError("give either --full or --quick")
    loaded = datasets.study_data(study, data, units, seed)
    figures = [
        path.name
        for kind in ("paper", "default", "learned", "known")
        for path in out.glob(f"{kind}_*.png")
    ]
    outputs.claim(out, ("table.csv", "data.png", *figures), overwrite)
    level = "full" if full else "quick" if quick else "default"
    table = reproduction.reproduce(
        study, loaded, out, level, seed, lambda text: click.echo(text, err=True)
    )
    click.echo(f"{table.to_string()}\n\nResults are in {out}")
