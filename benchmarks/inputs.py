"""Forecasts out to 48 steps with other inputs, beside baselines that have the same.

Each record is learned on its first two thirds, and forecast from origins spread over the rest.
"""

import numpy as np
import pandas as pd

import circssm_jax as cs
from benchmarks.common import shown
from benchmarks.real_series import STATIONS, find

BANDS = {"1 to 6": np.arange(1, 7), "9 to 48": np.array([9, 12, 18, 24, 36, 48])}
GUIDED = {"column": "obs_dir", "speed": "obs_speed", "guide": ("nwp_dir", "nwp_speed")}


def with_neighbours(path, station="dublin_airport"):
    frame = pd.read_csv(path)
    pairs = {name[:-4]: (name, f"{name[:-4]}_kt") for name in frame if name.endswith("_dir")}
    direction, speed = pairs.pop(station)
    return cs.read_series(frame, direction, speed=speed, neighbours=[*pairs.values()])


def reader(**options):
    return lambda path: cs.read_series(path, **options)


def on_the_hour(path):
    frame = pd.read_csv(path)
    return cs.read_series(
        frame[frame["time_utc"].str.endswith(":00")], covariates="nwp_ghi", **GUIDED
    )


RECORDS = {
    "Dublin Airport": ("network_ireland_2017.csv", with_neighbours),
    "PVOD": ("nwp_pvod_station00.csv", on_the_hour),
    "Heathrow": ("nwp_gfs_heathrow.csv", reader(**GUIDED)),
    "Barcelona": ("nwp_gfs_barcelona.csv", reader(**GUIDED)),
    "Beijing": (
        "nwp_beijing_rmaps.csv",
        lambda path: cs.read_groups(path, "station", **GUIDED)["90001"],
    ),
    "Mauna Loa": ("wind_mauna_loa_*", reader(**STATIONS["Mauna Loa"][1], end="2013-12-31")),
    "Ellbögen": (
        "wind_ellboegen.csv",
        reader(column="dd", speed="ff", start="2014-01-01", end="2016-12-31"),
    ),
    "Dome C": ("wind_antarctic_dome_c.csv", reader(column="dir", speed="speed", end="2012-12-31")),
    "Foreman's current": ("current_foreman_1972.csv", reader(column="dir", speed="speed")),
    "tidal current": ("ndbc_44029.adcp", reader(column="DIR01", speed="SPD01")),
}


def skill(name, series, tracker=None, origins=300):
    options = {"engine": "train", "horizon": 48, "origins": origins, "progress": False}
    table = cs.backtest(series, tracker, **options).table
    scores, row = table["log_score"].unstack(), {"series": name}
    for band, leads in BANDS.items():
        row |= {
            f"{method}, {band}": float(own)
            for method, own in scores[leads].mean(axis=1).items()
            if method != "uniform"
        }
    if "harmonic" in scores.index:
        row["least ahead of harmonic"] = float((scores.loc["model"] - scores.loc["harmonic"]).min())
    return shown(
        row | {"coverage_90": table.loc["model", "coverage_90"][[1, 6, 24, 48]].round(3).tolist()}
    )


def run(settings):
    if settings.quick:
        return [skill("Greensboro", cs.load_sample(), origins=5)]
    found = {
        name: (find(pattern, settings.data), read) for name, (pattern, read) in RECORDS.items()
    }
    return [skill(name, read(path)) for name, (path, read) in found.items() if path]
