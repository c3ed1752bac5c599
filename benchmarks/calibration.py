"""Simulation-based calibration (Talts et al., 2018), with learned scales.

If the sampler is right, the rank of each true value among its posterior draws is uniform over
data sets drawn from the prior.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import circssm_jax as cs
from benchmarks.common import shown

DRAWS, BINS = 99, 10
CASES = {
    "paper": (cs.Model.paper(), 10, 12),
    "tracking": (cs.Model.tracking(rounding=np.radians(10)), 40, 8),
}


def quantities(values, x, model):
    named = {name: values[name] for name in model.learned_scales}
    letter = "g" if model.observation.degree else "f"
    named[f"beta_{letter}[3]"] = values[f"beta_{letter}"][..., 3]
    return named | {
        "sin x[5] (missing)": np.sin(x[..., 4]),
        "cos(x[T] - x[1])": np.cos(x[..., -1] - x[..., 0]),
    }


def ranks_for(model, length, thin, count):
    simulations = [cs.simulate(model, length, seed) for seed in range(count)]
    gappy = [np.where(np.arange(length) == 4, np.nan, one.y) for one in simulations]
    fits = cs.fit_many(gappy, model, chains=1, warmup=199, draws=DRAWS + 10, thin=thin)
    ranks = {}
    for truth, fit in zip(simulations, fits, strict=True):
        draws = {name: values.to_numpy()[0, -DRAWS:] for name, values in fit.posterior.items()}
        drawn = quantities(draws, draws["x"], model)
        for name, value in quantities(truth.parameters, truth.x, model).items():
            ranks.setdefault(name, []).append((drawn[name] < value).sum())
    return ranks


def run(settings):
    count = 4 if settings.quick else 250
    cases = {"tracking": CASES["tracking"]} if settings.quick else CASES
    ranks = {name: ranks_for(*case, count) for name, case in cases.items()}
    columns = max(map(len, ranks.values()))
    figure, grid = plt.subplots(
        len(ranks),
        columns,
        figsize=(1.8 * columns, 2 * len(ranks)),
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    rows = []
    for axes, (case, named) in zip(grid, ranks.items(), strict=True):
        for ax, (name, values) in zip(axes, named.items(), strict=False):
            ax.axhspan(*stats.binom.interval(0.99, count, 1 / BINS), color="0.9")
            counts, *_ = ax.hist(
                values, np.linspace(0, DRAWS + 1, BINS + 1), histtype="step", lw=1.5
            )
            ax.set_title(name, fontsize=9)
            rows.append(
                shown({"model": case, "quantity": name, "p": stats.chisquare(counts).pvalue})
            )
        axes[0].set_ylabel(case)
        for ax in axes[len(named) :]:
            ax.remove()
    figure.supxlabel(
        f"rank of the true value among {DRAWS} draws, in {count} data sets", fontsize=10
    )
    figure.savefig(settings.out / "calibration.png")
    return rows
