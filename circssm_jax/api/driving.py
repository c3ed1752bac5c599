"""Driving runs to their end, with a progress bar, checkpoints, and Ctrl-C."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from circssm_jax.analysis.forecasting import prepare_futures
from circssm_jax.api.progress import progress_bar
from circssm_jax.errors import ConvergenceWarning
from circssm_jax.results import storage
from circssm_jax.results.diagnostics import checked_future, health
from circssm_jax.results.posterior import Result
from circssm_jax.running.runner import advance

CHECKPOINT_SECONDS = 10.0
"""The least time between checkpoints. It grows so that they take under 5% of a run."""

SomeResult = TypeVar("SomeResult", bound=Result)


def drive(
    results: Sequence[SomeResult], progress: bool, checkpoint: Path | None = None
) -> list[SomeResult]:
    """Run each result's chains to the end of its plan, or until Ctrl-C once there are draws."""
    runs = [result.run for result in results]
    due = time.monotonic()

    def save() -> None:
        if checkpoint and runs[0].states:
            storage.write(replace(results[0], run=runs[0]), checkpoint)

    with progress_bar(progress, "compiling") as show:
        chunks = advance(
            runs,
            judge=lambda index, run: health(replace(results[index], run=run))[0],
            report_smc=lambda share: show(share, "searching for modes"),
            while_compiling=lambda: prepare_futures(
                checked_future(results[0]), runs[0].plan.precision
            ),
        )
        try:
            for runs in chunks:
                share = sum(run.sweeps for run in runs) / sum(run.planned_sweeps for run in runs)
                show(share, "sampling" if any(run.kept for run in runs) else "warming up")
                if (began := time.monotonic()) >= due:
                    save()
                    due = began + max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
        except KeyboardInterrupt:
            if not all(run.kept for run in runs):
                save()
                raise
            message = f"interrupted with {runs[0].kept} draws a chain: fit.extend() carries on"
            warnings.warn(message, ConvergenceWarning, 3)
    save()
    return [replace(result, run=run) for result, run in zip(results, runs, strict=True)]
