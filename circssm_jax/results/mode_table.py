"""A fit's modes for people: their weights, and how they differ."""

import numpy as np
import pandas as pd
from scipy import ndimage

from circssm_jax.analysis import modes
from circssm_jax.analysis.rhat import mixing
from circssm_jax.circular import summaries
from circssm_jax.results.diagnostics import Quantity, parameters
from circssm_jax.results.posterior import Result

_APART = 2.0  # sds within the modes, beyond which a quantity is said to differ
_MOST_NAMED = 3


def _typical(one: Quantity, chosen: np.ndarray) -> tuple[float, float]:
    """The centre and sd of the chosen draws."""
    values = one.draws.ravel()[chosen]
    if one.circular:
        return summaries.median(values), float(summaries.spread(values))
    return float(np.median(values)), float(values.std())


def _rewound(turns: np.ndarray, own: np.ndarray, heaviest: np.ndarray, rows: np.ndarray) -> list:
    usual = turns[heaviest][0] + np.median(modes.relative(turns[heaviest], turns[heaviest][0]), 0)
    changes = modes.relative(turns[own], np.round(usual))
    phrases = []
    for word, moved in (("higher", changes > 0), ("lower", changes < 0)):
        for (stretch,) in ndimage.find_objects(ndimage.label(moved.mean(axis=0) > 0.8)[0]):
            if stretch.stop - stretch.start >= modes.STRETCH:
                first, last = rows[stretch][[0, -1]]
                phrases.append(f"rows {first} to {last} are wound a turn {word}")
    return phrases[:_MOST_NAMED]


def mode_table(result: Result) -> pd.DataFrame:
    """A row for each mode, the heaviest first."""
    units, states = result.series.units, result.draws["states"]
    quantities = [one for one in parameters(result) if one.name not in ("x0", "volatility_now")]
    quantities.append(Quantity("mean state", np.angle(summaries.resultant(states, 2)), True))
    problem = result.problem()
    turns = modes.windings(result.draws, problem)
    labels = modes.find([(one.draws.ravel(), one.circular) for one in quantities], turns)
    rows = np.flatnonzero(np.asarray(problem.channels[0].observed)[result.timeline.rows])

    def shown(one: Quantity, value: float) -> float:
        if one.circular:
            return float(units.from_radians(value))
        return value if one.unit else float(units.length(value))

    table, first = [], [_typical(one, labels == 0) for one in quantities]
    for mode in range(labels.max() + 1):
        own, apart = labels == mode, {}
        typical = [_typical(one, own) for one in quantities]
        for one, (centre, sd), (usual, usual_sd) in zip(quantities, typical, first, strict=True):
            gap = summaries.distance(centre, usual) if one.circular else abs(centre - usual)
            if gap > _APART * np.sqrt((sd**2 + usual_sd**2) / 2):
                phrase = f"{one.name} is {shown(one, centre):.3g}, not {shown(one, usual):.3g}"
                apart[phrase] = gap / np.hypot(sd, usual_sd)
        phrases = _rewound(turns, own, labels == 0, rows) if mode else []
        phrases += sorted(apart, key=apart.__getitem__, reverse=True)[:_MOST_NAMED]
        ess = mixing(own.reshape(states.shape[:2]), groups=result.run.plan.groups)[1]
        row = {"weight": own.mean(), "error": own.std() / np.sqrt(max(float(ess), 1))}
        row["differs"] = "; ".join(phrases) or "in no one quantity" * bool(mode)
        table.append(
            row | {q.name: shown(q, t[0]) for q, t in zip(quantities, typical, strict=True)}
        )
    return pd.DataFrame(table, pd.RangeIndex(1, len(table) + 1, name="mode"))


def in_words(table: pd.DataFrame, converged: bool) -> list[str]:
    """The verdict's lines on modes; none if there is one."""
    if len(table) == 1:
        return []
    weights = ", ".join(f"{row.weight:.2f} +/- {row.error:.2f}" for row in table.itertuples())
    lines = [f"The posterior has {len(table)} modes, with weights {weights}: see modes()."]
    if not converged:
        lines = [f"The draws lie in {len(table)} modes, whose weights are not yet known."]
    return lines + [f"In mode {mode}, {text}." for mode, text in table["differs"][1:].items()]
