"""The paper's four runs at their full length, beside the times that it reports.

The comparison is across machines: the paper used a 1.2 GHz server. The spawning data are not
public, so that run has only the right size; so has the whale's if its file is not at hand.
"""

import circssm_jax as cs
from benchmarks import real_series
from benchmarks.common import shown, sweeper, timed

# study: T, sweeps, and the paper's minutes
RUNS = {
    "simulation": (100, 250_000, 25 * 60 + 34),
    "wind": (20, 350_000, 11 * 60 + 47),
    "spawning": (85, 250_000, 18 * 60 + 54),
    "whale": (100, 250_000, 25 * 60 + 31),
}


def run(settings):
    rows = []
    for study, (length, sweeps, minutes) in RUNS.items():
        if settings.quick and study != "simulation":
            continue
        series, real = cs.simulate("study", length).series, False
        if study == "wind":
            series, real = cs.load_sample("milwaukee")[:length], True
        if study in real_series.available(settings.data):
            series, real = real_series.read(study, settings.data)[0][:length], True
        compiling, sweep = sweeper(series, cs.Model.preset(study), "paper", lookup_size=100)
        sweeps = 200 if settings.quick else sweeps
        row = {"study": study, "real_data": real, "sweeps": sweeps, "compile_seconds": compiling}
        rows.append(
            shown(row | {"seconds": timed(sweep, sweeps)[0], "paper_seconds": 60 * minutes})
        )
    return rows
