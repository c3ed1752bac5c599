"""The entry point, which turns errors into messages and exit statuses."""

import atexit
import gc
import os
import sys
import warnings
from typing import Any

import click

from circssm_jax.api.progress import speaking
from circssm_jax.cli import (
    check_commands,
    clean_command,
    fit_commands,
    study_commands,
    tracker_commands,
)
from circssm_jax.errors import ConvergenceWarning, DataWarning, InputError, NumericalError
from circssm_jax.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="circssm")
def circssm() -> None:
    """Bayesian state-space models for circular time series.

    Exit status: 0 done (a convergence warning goes to stderr), 1 numerical failure, 2 bad input,
    3 done but for some groups, 130 interrupted.
    """


for _command in (
    fit_commands.fit,
    tracker_commands.train,
    tracker_commands.update,
    fit_commands.forecast,
    clean_command.clean,
    check_commands.inspect,
    check_commands.loo,
    check_commands.backtest,
    study_commands.simulate,
    study_commands.reproduce,
):
    circssm.add_command(_command)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit."""
    if arguments is None:  # the process is ours
        # Imports and tracing make many objects and little garbage, and an exit need free none.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    os.environ["MPLBACKEND"] = "Agg"  # a notebook passes on its own, which may not be installed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may not be able to show σ or °
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(), speaking():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", ConvergenceWarning)
            warnings.simplefilter("default", DataWarning)
            status = circssm.main(arguments, "circssm", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except click.Abort:
        click.echo("Interrupted. A fit carries on from where it stopped with --resume.", err=True)
        status = 130
    except (InputError, NumericalError) as error:
        click.echo(f"Error: {error}", err=True)
        status = 2 if isinstance(error, InputError) else 1
    sys.exit(status or 0)
