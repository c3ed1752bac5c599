"""What the benchmarks share: the machine's description, clocks, and fresh processes."""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import circssm_jax as cs
from circssm_jax.model.problem import rounding_width
from circssm_jax.model.timeline import lay_out
from circssm_jax.running.hardware import cores
from circssm_jax.running.run import Plan, new_run
from circssm_jax.running.runner import complete
from circssm_jax.running.targets import make_target


class Settings(NamedTuple):
    quick: bool
    data: Path | None
    out: Path


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ("circssm_jax", "jax", "blackjax", "numpy", "scipy", "numpyro")
    installed = {
        d.name.replace("-", "_").lower(): d.version for d in importlib.metadata.distributions()
    }
    return {
        "processor": name[1] if name else platform.processor(),
        "cores": cores(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "versions": {package: installed.get(package) for package in packages},
        "blas_settings": {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS")},
    }


def timed(function, *arguments, **options):
    """The seconds that a call takes until its results are ready, and those results."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def shown(row):
    """Print a row of results as it arrives."""
    print({k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}, flush=True)
    return row


def sweeper(series, model, method="auto", chains=1, lookup_size=None):
    """The seconds to compile, and a function that runs sweeps and keeps the `last`, or 25."""
    rounding = rounding_width(model, series)
    target = make_target(model, lay_out(series, model), rounding, method, lookup_size)

    def sweep(count, last=0):
        draws = last or min(25, max(count // 40, 1))
        warmup, thin = (count - last, 1) if last else (0, count // draws)
        return complete([new_run(Plan(method, chains, warmup, draws, thin, 0), target)])

    return timed(sweep, 1)[0], sweep


def wind_like(length, seed=0):
    """A simulated series with the texture of hourly wind, rounded to 10°."""
    model = cs.Model.tracking(sigma_eps=0.07, sigma_eta=0.18, rounding=np.radians(10))
    return cs.simulate(model, length, seed).series


def in_fresh_process(module, function, *arguments, one_core=False, cold=False):
    """Call a function in a new Python, and add that process's peak memory to its dict."""
    pin = "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})" if one_core else ""
    script = f"""
import importlib, json, os, resource, sys, warnings
{pin}
warnings.simplefilter("ignore")
result = getattr(importlib.import_module({module!r}), {function!r})(*json.loads(sys.argv[1]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS
if sys.platform == "linux":  # where that figure includes the parent's
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
result["peak_gb"] = peak / 1e9
print(json.dumps(result, default=float))
"""
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if cold:
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    command = [sys.executable, "-c", script, json.dumps(arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment)
    return json.loads(done.stdout.splitlines()[-1])
