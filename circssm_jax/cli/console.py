"""What commands print, and the status with which they end."""

import os
import sys
from typing import Any

import click


def show(text: Any) -> None:
    """Print. A reader that has closed the pipe, as `head` does, stops no work and is no error."""
    try:
        click.echo(text)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def status(*batches: Any) -> int:
    """3 if any station of these `Survivors` failed, and otherwise 0."""
    return 3 * any(getattr(batch, "failed", None) for batch in batches)
