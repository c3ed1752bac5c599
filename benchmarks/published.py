"""The paper's four runs in full, keeping the last 50,000 draws as it did, beside its own times.

The comparison is across machines: the paper used a 1.2 GHz server. The spawning data are not
public, so that run has only the right size; so has the whale's if its file is not at hand.
"""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

import circssm_jax as cs
from benchmarks import real_series
from benchmarks.common import shown, sweeper, timed
from circssm_jax.running.hardware import cores

# study: T, sweeps, and the paper's minutes
RUNS = {
    "simulation": (100, 250_000, 25 * 60 + 34),
    "wind": (20, 350_000, 11 * 60 + 47),
    "spawning": (85, 250_000, 18 * 60 + 54),
    "whale": (100, 250_000, 25 * 60 + 31),
}


def measure(study, settings):
    length, sweeps, minutes = RUNS[study]
    series, real = cs.simulate("study", length).series, False
    if study == "wind":
        series, real = cs.load_sample("milwaukee")[:length], True
    if study in real_series.available(settings.data):
        series, real = real_series.read(study, settings.data)[0][:length], True
    compiling, sweep = sweeper(series, cs.Model.preset(study), "paper", lookup_size=100)
    sweeps = 200 if settings.quick else sweeps
    row = {"study": study, "real_data": real, "sweeps": sweeps, "compile_seconds": compiling}
    return shown(
        row
        | {
            "seconds": timed(sweep, sweeps, min(50_000, sweeps // 2))[0],
            "paper_seconds": 60 * minutes,
        }
    )


def run(settings):
    """Each run is one chain, so each has one core; two go at a time."""
    with ThreadPoolExecutor(min(cores(), 2)) as pool, threadpool_limits(1):
        studies = ["simulation"] if settings.quick else RUNS
        return list(pool.map(lambda study: measure(study, settings), studies))
