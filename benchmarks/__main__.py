"""Run the benchmarks, and write JSON and plots."""

import importlib
import json
import os
import warnings
from pathlib import Path

import click

PARTS = (
    "published",
    "sweep",
    "efficiency",
    "scaling",
    "convergence",
    "windows",
    "forecasts",
    "calibration",
    "stations",
    "inputs",
    "sensors",
    "depth",
    "devices",
    "reading",
)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--quick", is_flag=True, help="Tiny runs that only show that everything works.")
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="Folder of real files.")
@click.option("--out", type=click.Path(path_type=Path), default="benchmarks/output")
def main(parts, quick, data, out):
    """Run PARTS, by default all. Those on real series use what --data holds."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    import circssm_jax as cs
    from benchmarks.common import Settings, machine

    warnings.simplefilter("ignore", cs.ConvergenceWarning)  # R-hat is part of the results
    out.mkdir(parents=True, exist_ok=True)
    for part in parts or PARTS:
        click.echo(f"== {part}")
        results = importlib.import_module(f"benchmarks.{part}").run(Settings(quick, data, out))
        record = {"machine": machine(), "quick": quick, "results": results}
        (out / f"{part}.json").write_text(json.dumps(record, indent=1, default=float) + "\n")


main()
