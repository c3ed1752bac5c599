"""What a tracker's held-out rows showed: its skill by lead, and what each kind of input added."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from circssm_jax.errors import InputError
from circssm_jax.plots import style

_LINES = {
    "model": ("tracker", style.ACCENT),
    "persistence": ("persistence", "0.55"),
    "raw guide": ("raw guide", style.TRUTH),
}


def skill(tracker: Any) -> Figure:
    """Held-out log score, error and coverage by lead, beside persistence and any guide."""
    table, worth = tracker.training.skill(), tracker.training.worth
    if table.empty:
        raise InputError("this tracker has no held-out scores by lead: it takes more rows")
    titles = {
        "log_score": "log score (nats above uniform)",
        "absolute_error": f"mean error ({tracker.series.units.name})",
        "coverage_90": "share inside the 90% region",
    }
    figure, axes = style.panels(3 + bool(worth), 2 if worth else 3, (3.9, 2.8))
    leads = [lead for lead in table.loc["model"].index if lead not in (4, 5)]
    for ax, (column, title) in zip(axes, titles.items(), strict=False):
        for method in table.index.unique("method"):
            label, colour = _LINES[method]
            ax.plot(table.loc[method, column], ".-", color=colour, label=label)
        ax.set(xscale="log", xlabel="steps ahead", xticks=leads, xticklabels=leads)
        ax.set_title(title, loc="left", fontsize=10)
        ax.minorticks_off()
    axes[2].axhline(0.9, color=style.INK, linewidth=0.6, linestyle=":")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper left", ncols=len(_LINES), frameon=False)
    if worth:
        for place, (label, colour) in enumerate((("to 6 steps", style.ACCENT), ("beyond", "0.55"))):
            gains = [own[place] if own[place:] else np.nan for own in worth.values()]
            axes[3].barh(np.arange(len(worth)) + 0.3 * place, gains, 0.3, color=colour, label=label)
        axes[3].set_yticks(np.arange(len(worth)) + 0.15, [role.replace("_", " ") for role in worth])
        axes[3].set_ylim(len(worth) + 0.1, -0.4)
        axes[3].set_title("log score that each input adds", loc="left", fontsize=10)
        axes[3].legend(frameon=False, ncols=2, loc="lower right")
    return figure
