"""The data of each study: readings, and the true states where the paper knows them."""

import hashlib
import http.client
import urllib.request
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

import circssm_jax as cs
from circssm_jax.storage.writing import atomically, check_writable

WHALE_URL = (
    "https://raw.githubusercontent.com/robertodealmeida/notebooks/"
    "21221931f71eeec1bd35ed2dbecfc08869ffbeb3/earth_day_data_challenge/traj.csv"
)
WHALE_SHA256 = "f3a14c9d0052625e0e51197bcb372b22f495fc54867a3feaee298163e74bb924"

_LARGEST_DOWNLOAD = 1_000_000
_WHALE_BEARINGS = 101


class StudyData(NamedTuple):
    """Every reading, the last of which is held out; and the true states, or None."""

    series: cs.Series
    states: np.ndarray | None


def download(url: str, sha256: str, path: Path) -> Path:
    """Fetch a small file once, and keep it only if its checksum is right."""
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return path
    advice = "fetch it by other means and pass it with --data"
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            content = response.read(_LARGEST_DOWNLOAD)
    except (OSError, http.client.HTTPException) as error:
        raise cs.InputError(f"cannot download {url} ({error}): {advice}") from error
    if hashlib.sha256(content).hexdigest() != sha256:
        raise cs.InputError(f"the download from {url} has the wrong checksum: {advice}")
    check_writable(path, overwrite=True)
    with atomically(path) as scratch:
        scratch.write_bytes(content)
    return path


def study_data(name: str, path: Path | None = None, units: Any = None, seed: int = 0) -> StudyData:
    """The data of one study, with rows counted as steps as the paper counts them."""
    if path is not None and name in ("simulation", "wind"):
        raise cs.InputError(f"the {name} study brings its own data: leave out --data")
    if name == "simulation":
        simulation = cs.simulate("study", 101, seed)
        return StudyData(simulation.series, simulation.x)
    if name == "wind":
        morning = cs.load_sample("milwaukee", column="morning")
        return StudyData(cs.load_sample("milwaukee"), morning.angles)
    if name == "whale":
        cached = platformdirs.user_cache_path("circssm_jax") / "whale_track.csv"
        track = cs.read_series(
            path or download(WHALE_URL, WHALE_SHA256, cached), latitude=2, longitude=3
        )
        return StudyData(replace(track[:_WHALE_BEARINGS], times=None), None)
    if path is None:
        raise cs.InputError(
            "the spawning data (Lund 1999) are not public, so this study needs your copy: pass "
            "--data FILE, with spawning times in its first column and low tides in its second"
        )
    spawning, tide = (cs.read_series(path, column, "none", units) for column in (1, 2))
    return StudyData(spawning, tide.angles)
