"""Effective samples a second against chains and length, on the CPU and on any accelerator."""

import pandas as pd

import circssm_jax as cs
from benchmarks.common import shown, timed, wind_like
from circssm_jax.running import hardware


def measure(device, length, chains, warmup):
    series = wind_like(length)
    options = {
        "chains": chains,
        "groups": 8 if chains >= 64 else None,
        "device": device,
        "progress": False,
    }
    draws = max(10 * warmup // chains, 10)
    cs.fit(series, warmup=1, draws=10, **options)  # compiles
    seconds, fit = timed(cs.fit, series, warmup=warmup, draws=draws, **options)
    table = fit.diagnostics.table
    row = {"device": device, "length": length, "chains": chains, "seconds": seconds}
    return shown(
        row | {"r_hat": table["r_hat"].max(), "ess_per_second": table["ess"].min() / seconds}
    )


def run(settings):
    counts = {"cpu": (4, 64)} | ({name: (4, 64, 1024)} if (name := hardware.accelerator()) else {})
    cases = [
        (device, n, chains, 400)
        for device in counts
        for n in (100, 1000)
        for chains in counts[device]
    ]
    rows = [measure(*case) for case in ([("cpu", 40, 4, 10)] if settings.quick else cases)]
    print(
        pd.DataFrame(rows).pivot(
            index="length", columns=["device", "chains"], values="ess_per_second"
        )
    )
    return rows
