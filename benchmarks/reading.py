"""How long a million rows take to read."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import circssm_jax as cs
from benchmarks.common import shown, timed


def run(settings):
    count, rng = 1000 if settings.quick else 1_000_000, np.random.default_rng(0)
    frame = pd.DataFrame({"time": pd.date_range("2020-01-13", periods=count, freq="min")})
    frame = frame.assign(
        dir=rng.uniform(0, 360, count).round(1), speed=rng.gamma(3, size=count).round(1)
    )
    layouts = {
        "ISO dates": {},
        "German": {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, options in layouts.items():
            frame.to_csv(path := Path(folder) / "wind.csv", index=False, **options)
            rows.append(
                shown({"layout": name, "seconds": timed(cs.read_series, path, speed="speed")[0]})
            )
    return rows
