"""A tracker's outlook, in a saved file. The names here are part of the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from circssm_jax.outlook.blend import Outlook
from circssm_jax.outlook.harmonics import Harmonics
from circssm_jax.outlook.linear import Linear
from circssm_jax.outlook.setting import Setting
from circssm_jax.outlook.sources import Source

_SETTING = ("terms", "longest_memory")
_LINEAR = ("scales", "gram", "cross", "ridges", "trust", "errors")
_POOL = ("scales", "own", "votes", "shares", "spreads")


def as_stored(outlook: Outlook) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its part of the header, and its arrays."""
    setting, (frequencies, amplitudes, tidal) = outlook.setting, outlook.setting.harmonics
    header = {name: getattr(setting, name) for name in _SETTING}
    header["sources"] = [one._asdict() for one in setting.sources]
    arrays = {name: getattr(outlook, name) for name in _POOL}
    arrays |= {f"linear.{name}": getattr(outlook.linear, name) for name in _LINEAR}
    arrays |= {
        f"network.{name}": np.stack([one[name] for one in outlook.networks])
        for name in outlook.networks[0]
    }
    arrays |= {"frequencies": frequencies, "amplitudes": amplitudes}
    arrays |= {} if setting.correction is None else {"correction": setting.correction}
    return header | {"horizon": outlook.horizon, "constituents": tidal}, arrays


def rebuild(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Outlook:
    """What `as_stored` gave."""
    harmonics = Harmonics(
        arrays["frequencies"], arrays["amplitudes"], tuple(header["constituents"])
    )
    sources = tuple(Source(**one) for one in header["sources"])
    weights = {
        name.removeprefix("network."): own
        for name, own in arrays.items()
        if name.startswith("network.")
    }
    return Outlook(
        Setting(
            sources,
            harmonics,
            correction=arrays.get("correction"),
            **{name: header[name] for name in _SETTING},
        ),
        header["horizon"],
        linear=Linear(**{name: arrays[f"linear.{name}"] for name in _LINEAR}),
        networks=tuple(
            {name: own[k] for name, own in weights.items()} for k in range(len(arrays["votes"]))
        ),
        **{name: arrays[name] for name in _POOL},
    )
