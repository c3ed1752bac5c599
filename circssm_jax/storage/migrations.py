"""Bringing the content of a file from each released format to the next.

Each spells out the names of its own day, so that later changes to the code cannot alter it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Header = dict[str, Any]
Groups = dict[str, dict[str, np.ndarray]]


def _from_format_1(kind: str, header: Header, groups: Groups) -> None:
    """Format 1 had one channel, and kept a chain's state under the sampler's field names."""
    header["series"] |= {"signals": [], "has_angles": True, "timezone": None}
    renamed = {
        "position.observation.": "f.",
        "position.evolution.": "g.",
        "position.": "",
        "tuning.log_steps.": "log_step.",
        "tuning.": "scale_",
    }
    sampler = groups["sampler"]
    for old, new in renamed.items():
        for name in [name for name in sampler if name.startswith(old)]:
            sampler[new + name.removeprefix(old)] = sampler.pop(name)


def _name_features(header: Header, memory: dict[str, np.ndarray]) -> list[str]:
    """Name the running means and lags that format 2 kept by position; and list its features."""
    daily, yearly, periods = header["cycles"].values()
    cycles = ["day"] * daily + [f"period {n + 1}" for n in range(len(periods))]
    rotations = [f"{cycle} {way}" for cycle in cycles for way in ("onward", "backward")]
    vectors = [f"direction mean {h}" for h in (1, 3, 8, 24, 100)]
    vectors += [f"flow mean {h}" for h in (0.7, 3, 12)]
    vectors += [f"direction mean {h} with {own}" for own in rotations for h in (16, 150)]
    restless = [f"excess change mean {h}" for h in (1, 4, 16, 64)]
    speeds = ["log speed mean 6", "log speed mean 48"]
    for name, (real, imaginary) in zip(
        vectors + restless + speeds, memory.pop("means"), strict=True
    ):
        memory[name] = np.array([real + 1j * imaginary if name in vectors else real])
    memory["flow mean 12 unturned"] = memory["flow mean 12"]
    cos, sin, reading, speed, unseen = memory.pop("tail").T
    memory |= {"last reading": reading[-1:], "last speed": speed[-1:], "steps unseen": unseen[-1:]}
    directions = {f"direction lag {k}": (cos + 1j * sin)[-k:] for k in (1, 2, 3)}
    log_speeds = {f"log speed lag {k}": np.log(speed + 0.15)[-k:] for k in (1, 2)}
    memory |= directions | log_speeds
    return [
        *(*directions, *vectors, "north", "north twice", "north thrice", "north by speed"),
        *(*rotations, "flow mean 12 unturned"),
        *(f"{cycle} harmonic {k}" for cycle in cycles for k in (1, 2)),
        *["year"] * yearly,
        *(*restless, "change", "log speed", *log_speeds, *speeds, "seen"),
    ]


def _from_format_2(kind: str, header: Header, groups: Groups) -> None:
    """Format 2 noted a fit's SMC starts, and kept several of a tracker's fields by position."""
    if kind == "fit":
        del header["plan"]["may_use_smc"], header["progress"]["used_smc"]
        return
    fields = (
        "rows",
        "iterations",
        "converged",
        "held_out",
        "searched",
        "seed",
        "device",
        "reading",
    )
    header["training"] = {name: header[name] for name in fields}
    header["series"]["reading"] = {n: own for n, own in header["reading"].items() if n != "label"}
    header["cycles"] = dict(zip(("daily", "yearly", "periods"), header["cycles"], strict=True))
    header["shared_error"] = dict(zip(("tempering", "sd", "drift"), header["sharing"], strict=True))
    header["levels"] = {name: level for name, (*_, level) in header["watches"].items()}
    header["features"] = _name_features(header, groups["memory"]) if "memory" in groups else []
    groups["coefficients"] = groups.pop("terms")
    state = {"rows": len(groups["data"]["angles"]), "decoded": False}
    state |= {name: header[name] for name in ("unanchored", "log_likelihood")}
    groups["state"] |= {name: np.array(value) for name, value in state.items()}
    groups["state"] |= {f"memory.{name}": own for name, own in groups.get("memory", {}).items()}


MIGRATIONS: dict[int, Callable[[str, Header, Groups], None]] = {
    1: _from_format_1,
    2: _from_format_2,
}
"""By the format that each starts from."""
