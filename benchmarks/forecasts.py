"""Forecast skill on real series, and recovery of a series from noisy, gappy readings.

The default priors were chosen on the first halves of six of these series. Scores come from the
second halves, and from the whole of the whale's track and the bundled sample.
"""

import dataclasses

import numpy as np

import circssm_jax as cs
from benchmarks import real_series
from benchmarks.common import shown
from circssm_jax.circular import summaries
from circssm_jax.plots.style import save

DENOISED = ("JFK wind", "KNMI wind", "Greensboro wind", "DWD wind", "buoy wind")


def backtests(name, series, periods, settings):
    train = 100 if name == "whale" else 200
    if name not in ("whale", "Greensboro wind"):
        series = series[len(series) // 2 - train :]  # no target lies in the first half
    options = {"train": train, "origins": 50}
    if settings.quick:
        options = {"train": 40, "origins": 3, "warmup": 10, "draws": 10}
    result = cs.backtest(series, cs.Model.tracking(periods), **options)
    save(cs.plots.calibration(result), settings.out / f"calibration_{name.replace(' ', '_')}.png")
    table = result.summary()
    best = table["log_score"].drop("model").idxmax()
    row = {"series": name, "origins": result.scores["origin"].nunique(), **table["log_score"]}
    row |= {"best": best, **table.loc[best, ["model_ahead_by", "model_ahead_by_se"]]}
    row |= table.loc["model", ["coverage_50", "coverage_90", "crps"]].to_dict()
    row["best_crps"] = table.loc[best, "crps"]
    if not settings.quick:
        paper = cs.backtest(series, cs.Model.paper(), **options, chains=1, warmup=80, draws=80)
        row["paper_form"] = paper.summary().loc["model", "log_score"]
    return shown(row)


def moving_average(angles, width):
    """A circular mean with Gaussian weights, over the readings that there are."""
    steps, known = np.arange(len(angles)), np.isfinite(angles)
    exponent = 0.5 * ((steps[:, None] - steps[known]) / width) ** 2
    return np.angle(
        np.exp(exponent.min(axis=1, keepdims=True) - exponent) @ np.exp(1j * angles[known])
    )


def denoising(name, series, settings):
    """Add 20° of noise and remove a fifth. The moving average is tuned on the answer."""
    rng, original = np.random.default_rng(0), series[-40 if settings.quick else -300 :]
    noisy = original.angles + rng.normal(0, np.radians(20), len(original))
    noisy[rng.permutation(len(noisy))[: len(noisy) // 5]] = np.nan
    fit = cs.fit(dataclasses.replace(original, angles=noisy), draws=20 if settings.quick else 1000)
    medians = [summaries.median(draws) for draws in fit.posterior["x"].transpose("time", ...)]

    def error(estimate):
        return np.degrees(np.nanmean(summaries.distance(estimate, original.angles)))

    tuned = min(error(moving_average(noisy, width)) for width in np.geomspace(0.3, 20, 40))
    return shown(
        {"series": name, "readings": error(noisy), "average": tuned, "state": error(medians)}
    )


def run(settings):
    everything = {"Greensboro wind": (cs.load_sample(), (24,))}
    for name in [] if settings.quick else real_series.available(settings.data):
        everything[name] = real_series.read(name, settings.data)
    return {
        "backtests": [backtests(name, *pair, settings) for name, pair in everything.items()],
        "denoising": [
            denoising(n, everything[n][0], settings) for n in DENOISED if n in everything
        ],
    }
