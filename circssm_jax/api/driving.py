"""Driving runs to their end, with progress, checkpoints, and Ctrl-C."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import jax

from circssm_jax.analysis.futures import prepare_futures
from circssm_jax.api.progress import duration, progress_bar, say
from circssm_jax.errors import ConvergenceWarning, InputError, warn
from circssm_jax.results.diagnostics import checked_future, health, of_run
from circssm_jax.results.posterior import Result
from circssm_jax.running import costs, hardware
from circssm_jax.running.run import Run
from circssm_jax.running.runner import Health, advance
from circssm_jax.storage import fit_file

CHECKPOINT_SECONDS = 10.0
"""The least time between checkpoints. It grows so that they take under 5% of a run."""

_RETRY_SECONDS = (0.2, 1.0)
_LONG_SERIES = 1000

SomeResult = TypeVar("SomeResult", bound=Result)


def _announce(runs: Sequence[Run]) -> None:
    problem, plan = max((run.problem for run in runs), key=lambda one: one.steps), runs[0].plan
    if plan.device == "cpu":
        seconds = costs.cpu_seconds(problem, plan, hardware.cores(), len(runs))
    else:
        seconds = costs.accelerator_seconds(problem, plan, len(hardware.devices()), len(runs))
    say(f"Sampling on the {plan.device.upper()}: expect about {duration(seconds)}.")
    if problem.length > _LONG_SERIES:
        say(f"{problem.length:,} steps are many for fit: `circssm train` takes seconds.")


def _write_checkpoint(result: Result, path: Path) -> None:
    """A full disk, or a file that another program holds open, must not cost the run."""
    for pause in (*_RETRY_SECONDS, None):
        try:
            fit_file.write(result, path)
            return
        except (InputError, OSError, RuntimeError) as error:
            if pause is None:
                warn(
                    f"the checkpoint was not written, but the draws are kept: {error}", UserWarning
                )
            else:
                time.sleep(pause)


def drive(
    results: Sequence[SomeResult], progress: bool, checkpoint: Path | None = None
) -> list[SomeResult]:
    """Run each result's chains to the end of its plan, or until Ctrl-C once there are draws."""
    runs = [result.run for result in results]
    due, verdicts = time.monotonic(), {}
    writes = checkpoint and (jax.process_index() == 0 or len(hardware.devices()) == 1)

    def save() -> None:
        if checkpoint and writes and runs[0].states:
            _write_checkpoint(replace(results[0], run=runs[0]), checkpoint)

    def judge(index: int, run: Run) -> Health:
        with hardware.using(hardware.local()):
            verdict, diagnostics = health(replace(results[index], run=run))
        verdicts[index] = run.chunks, diagnostics
        return verdict

    def share_done() -> float:
        wanted = (max(r.planned_sweeps, costs.expected_sweeps(r.problem, r.plan)) for r in runs)
        totals = [run.sweeps if run.finished else n for run, n in zip(runs, wanted, strict=True)]
        return sum(run.sweeps for run in runs) / sum(totals)

    if progress:
        _announce(runs)
    with progress_bar(progress, "compiling") as show:
        chunks = advance(
            runs,
            judge=judge,
            while_compiling=lambda: prepare_futures(
                checked_future(results[0]), runs[0].plan.precision
            ),
        )
        try:
            for runs in chunks:
                show(share_done(), "sampling" if any(run.kept for run in runs) else "warming up")
                if (began := time.monotonic()) >= due:
                    save()
                    due = began + max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
        except KeyboardInterrupt:
            if not all(run.kept for run in runs):
                save()
                raise
            message = f"interrupted with {runs[0].kept} draws a chain: fit.extend() carries on"
            warn(message, ConvergenceWarning)
    save()
    done = [replace(result, run=run) for result, run in zip(results, runs, strict=True)]
    for index, (judged, diagnostics) in verdicts.items():
        if diagnostics and judged is runs[index].chunks:
            # What the cached property would find.
            found = of_run(runs[index], diagnostics.table, diagnostics.sharpness)
            vars(done[index])["diagnostics"] = found
    return done
