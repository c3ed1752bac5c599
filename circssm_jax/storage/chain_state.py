"""The names under which a chain's state is stored. They are part of the file format.

The samplers' own fields may be renamed freely, as only these functions know both.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from circssm_jax.kernels import sweep
from circssm_jax.kernels.paper_form.archive import Archive
from circssm_jax.kernels.supplement import state as supplement
from circssm_jax.kernels.tuning import Tuning, tuned_moves
from circssm_jax.model.position import Position
from circssm_jax.model.regression import Parameters
from circssm_jax.running.targets import ChainState, Target

# Stored name to field.
_PARAMETERS = {"beta": "beta", "knots": "knots", "log_scales": "log_scales"}
_ARCHIVE = {
    f"archive.{name}": name
    for name in ("visited", "summits", "heights", "root", "occupancy", "search", "phase")
}
_PAPER = {
    "beta_f": "beta_f",
    "beta_g": "beta_g",
    "log_scales": "log_scales",
    "f": "f",
    "reading_wraps": "reading_wraps",
    "x0": "x0",
    "first_g": "first_g",
    "table": "table",
    "x": "x",
    "state_wraps": "state_wraps",
    "time_correlation": "time_correlation",
    "f_root": "f_root",
}
_LOOKUP = {
    "lookup.root": "root",
    "lookup.cos_rows": "cos_rows",
    "lookup.sin_rows": "sin_rows",
    "lookup.design": "design",
    "lookup.squares": "squares",
    "lookup.products": "products",
}


def _taken(owner: Any, fields: Mapping[str, str], prefix: str = "") -> dict[str, Any]:
    return {prefix + name: getattr(owner, field) for name, field in fields.items()}


def _given(
    stored: Mapping[str, Any], fields: Mapping[str, str], prefix: str = ""
) -> dict[str, Any]:
    return {field: stored[prefix + name] for name, field in fields.items()}


def to_arrays(state: ChainState, target: Target) -> dict[str, Any]:
    """One chain's state under its stored names. Empty arrays are left out."""
    if isinstance(state, supplement.PaperState):
        return _taken(state, _PAPER) | _taken(state.lookup, _LOOKUP)
    assert not isinstance(target, supplement.Setup)
    position, tuning = state.position, state.tuning
    arrays = {"x": position.x, "volatility": position.volatility}
    for regression, own in zip(target.regressions, position.parameters, strict=True):
        arrays |= _taken(own, _PARAMETERS, f"{regression.form.label}.")
    arrays |= {f"log_step.{move}": value for move, value in tuning.log_steps.items()}
    arrays |= {"scale_mean": tuning.mean, "scale_root": tuning.root}
    arrays |= _taken(tuning.archive, _ARCHIVE) if tuning.archive else {}
    arrays |= {"sweeps": state.sweeps, "warmup": state.warmup}
    return {name: values for name, values in arrays.items() if np.size(values)}


def from_arrays(stored: Mapping[str, Any], target: Target) -> ChainState:
    """The inverse of `to_arrays`."""
    if isinstance(target, supplement.Setup):
        lookup = supplement.Lookup(**_given(stored, _LOOKUP))
        return supplement.PaperState(**_given(stored, _PAPER), lookup=lookup)
    forms, kind = [regression.form for regression in target.regressions], stored["x"].dtype
    empty = {f"{form.label}.knots": np.zeros((0, 2), kind) for form in forms if not form.gp}
    stored = {**empty, **stored} | ({} if target.volatile else {"volatility": np.zeros(0, kind)})
    parameters = [Parameters(**_given(stored, _PARAMETERS, f"{form.label}.")) for form in forms]
    log_steps = {move: stored[f"log_step.{move}"] for move in tuned_moves(target)}
    archive = Archive(**_given(stored, _ARCHIVE)) if "archive.root" in stored else None
    return sweep.State(
        Position.of(stored["x"], parameters, stored["volatility"]),
        Tuning(log_steps, stored["scale_mean"], stored["scale_root"], archive),
        stored["sweeps"],
        stored["warmup"],
    )
