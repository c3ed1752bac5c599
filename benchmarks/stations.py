"""`cs.train` on long records: its forecasts beside a neural network's, and what it costs.

Each series is learned on its first two thirds, and forecast 1 to 6 steps on from every later step.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import circssm_jax as cs
from benchmarks import network, real_series
from benchmarks.common import in_fresh_process, shown, timed
from circssm_jax.evaluation.scores import standard_error
from circssm_jax.model.timeline import lay_out

OTHERS = ("tidal current", "buoy wind", "Jena wind")


def skill(name, series, rival=True, **options):
    result = cs.backtest(series, engine="train", progress=False, **options)
    table = result.summary()
    row = {"series": name, "origins": result.scores["origin"].nunique(), **table["log_score"]}
    row["coverage_90"] = table.loc["model", "coverage_90"]
    if rival:
        own = result.scores[result.scores["method"] == "model"]
        ours = own.pivot(index="origin", columns="horizon", values="log_score")
        timeline, origins = lay_out(series, cs.Model.station()), ours.index.to_numpy()
        arguments = (timeline.angles, timeline.speed, series.resolution, 2 * len(timeline) // 3)
        ahead = (ours - network.scores(*arguments, origins)).mean(axis=1).to_numpy()
        row |= {"network": row["model"] - ahead.mean(), "ahead": ahead.mean()}
        row["ahead_se"] = standard_error(ahead, 24)
    return shown(row)


def few_rows(name, series, origins=6, following=24):
    """Trained on 200 rows and updated for a day, beside the tracking model refitted on 200."""
    scores = []
    for start in np.linspace(len(series) // 2, len(series) - 240, origins).astype(int):
        part = series[start : start + 200 + following + 5]
        tracker = cs.train(part[:200], progress=False)
        options = {"origins": 4, "train": len(tracker.timeline), "progress": False}
        pair = (
            cs.backtest(part, model, **options) for model in (tracker, cs.Model.tracking((24,)))
        )
        scores.append([one.summary().loc["model", "log_score"] for one in pair])
    ours, theirs = np.transpose(scores)
    row = {"series": name, "tracker": ours.mean(), "tracking": theirs.mean()}
    return shown(row | {"difference_se": standard_error(ours - theirs, 0)})


def cost(path, rows):
    """In a fresh process: training with its compilation, then updates by one row."""
    series = cs.read_series(path, column="dd", speed="ff")[: rows + 50]
    seconds, tracker = timed(lambda: cs.train(series[:-50], progress=False))
    laps = []
    for row in range(len(series) - 50, len(series)):
        later, start = series[row : row + 1], time.perf_counter()
        tracker = tracker.update(later)
        tracker.forecast(6).density()
        laps.append(time.perf_counter() - start)
    with tempfile.TemporaryDirectory() as folder:
        tracker.save(Path(folder) / "tracker.nc")
        size = (Path(folder) / "tracker.nc").stat().st_size
    row = {"rows": tracker.training.rows, "train_seconds": seconds}
    return row | {"update_and_forecast_ms": 1e3 * np.median(laps), "file_mb": size / 1e6}


def run(settings):
    if settings.quick:
        return {"skill": [skill("Greensboro", cs.load_sample())]}
    stations, path = (
        real_series.stations(settings.data),
        real_series.find("wind_ell*", settings.data),
    )
    others = [name for name in OTHERS if name in real_series.available(settings.data)]
    lengths = (8760, 10**6) if path else ()
    return {
        "skill": [skill(name, series) for name, series in stations.items()],
        "others": [skill(name, real_series.read(name, settings.data)[0], False) for name in others],
        "few_rows": [few_rows(name, series) for name, series in stations.items()],
        "cost": [
            shown(in_fresh_process(__name__, "cost", str(path), n, cold=True)) for n in lengths
        ],
    }
