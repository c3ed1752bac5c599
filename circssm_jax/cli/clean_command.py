"""`circssm clean`."""

from pathlib import Path
from typing import Any

import click

import circssm_jax as cs
from circssm_jax.cli import console, flags


@click.command()
@flags.data
@flags.step
@flags.output(required=True)
def clean(out: Path, overwrite: bool, **given: Any) -> None:
    """Find the offsets, steps and faults of the sensors in FILE, and write it cleaned."""
    from circssm_jax.cli import outputs

    series = flags.series_of(given)
    outputs.claim(out, outputs.CLEANING_FILES, overwrite)
    outputs.prepare_to_draw()
    result = cs.clean(series, cs.Model.station(step=given["step"]))
    outputs.write_cleaning(result, out)
    console.show(f"{result}\n\nResults are in {out}")
