import os
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from scipy.signal import lfilter

# One compilation cache for this run's workers and subprocesses, and none of the user's.
if "CIRCSSM_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="circssm-tests-")
    os.environ["CIRCSSM_TEST_CACHE"] = _cache.name
os.environ["CIRCSSM_CACHE"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ[
    "CIRCSSM_TEST_CACHE"
]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
os.environ["MPLBACKEND"] = "Agg"

import circssm_jax as cs
from circssm_jax.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def quick_fit(*arguments, **options):
    """A run that is too short to converge, without the warning that says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ConvergenceWarning)
        return cs.fit(*arguments, **{"warmup": 50, "draws": 60, "chains": 2} | options)


def wandering(length=40, seed=1):
    """A direction that drifts across north, read with noise to the nearest degree."""
    rng = np.random.default_rng(seed)
    truth = np.cumsum(rng.normal(0, 8, length)) - 10
    return np.round(truth + rng.normal(0, 5, length)) % 360


@pytest.fixture(scope="session")
def hourly():
    """38 rows over 40 hours: one reading is missing and two rows are absent."""
    degrees = wandering()
    degrees[7] = np.nan
    times = np.datetime64("2024-03-01T00") + np.arange(40).astype("m8[h]")
    rows = np.delete(np.arange(40), [20, 21])
    return cs.Series.from_values(degrees[rows], units="degrees", times=times[rows], name="wind")


@pytest.fixture(scope="session")
def tracked(hourly):
    return cs.fit(hourly, seed=1)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


def valley(days, seed=0):
    """Hourly wind that blows from 60° by night and 240° by day, more steadily when strong."""
    rng, count = np.random.default_rng(seed), 24 * days
    times = pd.date_range("2024-01-01", periods=count, freq="h")
    daytime = (times.hour + rng.normal(0, 1, days).repeat(24) - 8) % 24 < 11
    speed = np.exp(lfilter([0.3], [1, -0.8], rng.normal(size=count)) + 1).round(1)
    weather = lfilter([7], [1, -0.85], rng.normal(size=count)) + rng.normal(0, 10 / speed)
    degrees = (60 + 180 * daytime + weather).round() % 360
    degrees[rng.random(count) < 0.02] = np.nan
    return pd.DataFrame({"time": times, "dir": degrees, "speed": speed})


@pytest.fixture(scope="session")
def station():
    return cs.read_series(valley(70), speed="speed")


@pytest.fixture(scope="session")
def tracker(station):
    return cs.train(station[:1200])


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


def farm(rows=1500, seed=0, noise=2):
    """The true direction, and three vanes at 0°, 20° and -5°, noisier in light wind."""
    rng = np.random.default_rng(seed)
    truth, speed = np.cumsum(rng.normal(0, 7, rows)), np.exp(rng.normal(1.5, 0.5, rows))
    errors = rng.standard_t(5, (rows, 3)) * noise * 4.5 / speed[:, None]
    frame = pd.DataFrame(truth[:, None] + [0, 20, -5] + errors, columns=list("abc"))
    return np.radians(truth), frame.assign(
        speed=speed, time=pd.date_range("2024-01-01", periods=rows, freq="10min")
    )


def vanes(frame, names="abc"):
    frame = frame.assign(**{name: frame[name].round(1) % 360 for name in "abc"})
    return cs.read_series(frame, column=list(names), speed="speed")


OPTIONS = {
    "column": "dir",
    "speed": "speed",
    "neighbours": [("up_dir", "up_speed")],
    "past_covariates": ["noise"],
    "guide": ("nwp_dir", "nwp_speed"),
}


def region(count, seed=0):
    """Hourly weather that reaches a neighbour three hours early, and a model that is 25° out."""
    rng = np.random.default_rng(seed)

    def lasting(sd, memory):
        return lfilter(
            [sd * (1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(count + 3, 2)) @ [1, 1j]
        )

    flow = -1.5 - 1.5j + lasting(4, 0.95)
    columns = {"": flow[:-3] + lasting(0.3, 0)[3:], "up_": flow[3:]}
    columns["nwp_"] = (flow + lasting(1.3, 0.8))[:-3] * np.exp(1j * np.radians(25))
    frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=count, freq="h")})
    for name, own in columns.items():
        frame[f"{name}dir"], frame[f"{name}speed"] = (
            np.angle(own, deg=True).round() % 360,
            np.abs(own).round(1) + 0.1,
        )
    return frame.assign(noise=lasting(1, 0.9).real[3:])
