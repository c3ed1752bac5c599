"""Opening what was saved."""

import os
from pathlib import Path

from circssm_jax.api.fitted import Fit
from circssm_jax.api.trained import Tracker
from circssm_jax.errors import InputError
from circssm_jax.storage import container, fit_file, tracker_file


def _rebuild(stored: container.Stored) -> Fit | Tracker:
    if stored.kind == "tracker":
        return Tracker(*tracker_file.rebuild(stored))
    result, diagnostics = fit_file.rebuild(stored)
    fit = Fit(result.series, result.model, result.timeline, result.run)
    if diagnostics:
        vars(fit)["diagnostics"] = diagnostics
    return fit


def load(path: str | os.PathLike) -> Fit | Tracker:
    """Open a fit, a checkpoint or a tracker written by any release so far."""
    return container.read(Path(path), _rebuild)


def load_fit(path: Path) -> Fit:
    """`load`, where a tracker will not do."""
    if not isinstance(opened := load(path), Fit):
        raise InputError(f"{path} holds a tracker, and this needs a fit")
    return opened
