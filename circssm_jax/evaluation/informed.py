"""Baselines that have a tracker's speed and other inputs: regressions of the flow (u, v)."""

from collections.abc import Callable

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.evaluation.baselines import FLOOR
from circssm_jax.habits import cycles
from circssm_jax.habits.cycles import Cycles
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook import linear, setting
from circssm_jax.outlook.persistence import error_density
from circssm_jax.outlook.sources import Source

NAMES = ("var", "harmonic", "corrected guide", "raw guide")

Forecasts = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From first steps and leads to (origin, lead, cell) densities."""


def _covariance(misses: np.ndarray) -> np.ndarray:
    known = setting.parts(misses[np.isfinite(misses), None]).astype(float)
    return (known.T @ known + np.eye(2)) / (len(known) + 1)


def baselines(
    timeline: Timeline,
    followed: Cycles,
    timezone: str | None,
    cut: int,
    horizon: int,
    rounding: float,
    names: tuple[str, ...],
) -> dict[str, Forecasts]:
    """Those of `names` that the series allows, learned from the steps before `cut`."""
    early, waves = (
        timeline.part(0, cut),
        followed.waves(cycles.phases_of(followed, timeline, timezone), len(timeline)),
    )
    offered = (
        Source.of(name, one, early.step)
        for name, one in early.inputs.items()
        if "var" in names or one.role == "guide"
    )
    flow = setting.flow_of(early.angles, early.speed)
    own, unseen = setting.fit(
        tuple(one for one in offered if one), early, waves[:cut], flow, followed, cut
    )
    prospect, grid = own.prospect(timeline, waves), grids.centres()
    now = own.at_present(unseen)
    plain, corrected = (
        _covariance(flow - now.harmonic),
        _covariance((flow - now.expected)[now.guided]),
    )

    def target(origins: np.ndarray, leads: np.ndarray) -> setting.Target:
        before = origins[:, None] - 1
        return own.target(
            prospect, before, before + leads, np.ones(len(own.sources), bool), before + leads.max()
        )

    def projected(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        density = linear.projected_normal(mean, covariance, grid).astype(float) + 1e-30
        return (1 - FLOOR) * density / (TAU * density.mean(axis=-1, keepdims=True)) + FLOOR / TAU

    def corrected_guide(origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        seen = target(origins, leads)
        return projected(seen.expected, np.where(seen.guided[..., None, None], corrected, plain))

    def raw_guide(origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        seen = target(origins, leads)
        cells = np.arange(grids.CELLS) - grids.cell_of(np.angle(seen.values[..., :1]))
        return np.where(seen.guided[..., None], error[cells % grids.CELLS], 1 / TAU)

    found: dict[str, Forecasts] = {}
    if "var" in names:
        situation = own.recall({}, timeline, prospect, timeline.angles)[0]
        model = linear.fit(
            own, own.recall({}, early, unseen, early.angles)[0], unseen, flow, horizon
        )[0]
        found["var"] = lambda origins, leads: projected(
            *model.predict(
                own,
                situation.take(origins - 1),
                target(origins, leads),
                leads + 0 * origins[:, None],
            )
        )
    if len(own.harmonics.frequencies) > 1:
        found["harmonic"] = lambda origins, leads: projected(target(origins, leads).harmonic, plain)
    if own.has_guide:
        error = error_density((early.angles - np.angle(now.values[:, 0]))[now.guided], rounding)
        found |= {"corrected guide": corrected_guide, "raw guide": raw_guide}
    return {name: one for name, one in found.items() if name in names}
