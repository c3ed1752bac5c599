"""What every saved file shares: netCDF with checksums, a format version, a header and a series.

Nothing is pickled. `docs/files.md` gives the layout.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from circssm_jax.data.inputs import Input
from circssm_jax.data.series import Series
from circssm_jax.data.signals import Signal
from circssm_jax.data.units import Units
from circssm_jax.errors import InputError
from circssm_jax.storage.migrations import MIGRATIONS
from circssm_jax.storage.writing import atomically
from circssm_jax.version import __version__

FORMAT_VERSION = 3

_COMPLEX = ".complex"

Opened = TypeVar("Opened")


class Stored(NamedTuple):
    """A file's content: whether it is a "fit" or a "tracker", its header, and arrays by group."""

    kind: str
    header: dict[str, Any]
    groups: dict[str, dict[str, np.ndarray]]

    def series(self, name: str | None = None) -> Series:
        """The data, or the rows that were set aside for this reason."""
        about, data = self.header[name or "series"], self.groups[name or "data"]
        inputs = enumerate(about.get("inputs", ()))
        circular = about.get("circular_covariates")
        signals = enumerate(about["signals"])
        return Series(
            data["angles"],
            data.get("times"),
            Units(**about["units"]),
            about["name"],
            {name: data[f"covariate_{i}"] for i, name in enumerate(about["covariates"])},
            tuple(about["notes"]),
            about["missing"],
            data.get("speed"),
            {name: Signal(kind, data[f"signal_{i}"], noise) for i, (name, kind, noise) in signals},
            about["has_angles"],
            about["timezone"],
            about.get("reading", {}),
            {name: Input(role, angle, data[f"input_{i}"]) for i, (name, role, angle) in inputs},
            None if circular is None else tuple(circular),
        )


def plain(arrays: Mapping[str, Any], *leading: str) -> xr.Dataset:
    """A group of arrays whose axes have no meaning beyond the `leading` ones."""

    def axes(name: str, rank: int) -> tuple[str, ...]:
        return (*leading, *(f"{name}_{axis}" for axis in range(rank - len(leading))))

    # netCDF has no complex numbers, so those get a last axis of two, and a mark in their name.
    real = {
        name + _COMPLEX * np.iscomplexobj(one): np.stack([one.real, one.imag], -1)
        if np.iscomplexobj(one)
        else one
        for name, one in arrays.items()
    }
    return xr.Dataset({name: (axes(name, np.ndim(one)), one) for name, one in real.items()})


def packed(arrays: Mapping[str, Any]) -> tuple[list[Any], np.ndarray]:
    """Many small arrays as their layout and one vector, since netCDF is slow over each."""
    own = {name: np.asarray(values) for name, values in arrays.items()}
    layout = [(name, one.dtype.name, one.shape) for name, one in own.items()]
    real = (
        np.ravel([one.real, one.imag] if one.dtype.kind == "c" else one) for one in own.values()
    )
    return layout, np.concatenate([*real], dtype=float)


def unpacked(layout: list[Any], vector: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays that `packed` took."""
    arrays = {}
    for name, kind, shape in layout:
        halves = 1 + kind.startswith("complex")
        own, vector = np.split(vector, [halves * int(np.prod(shape))])
        real, *imaginary = own.reshape(halves, *shape)
        arrays[name] = np.asarray(real + 1j * imaginary[0] if imaginary else real).astype(kind)
    return arrays


def _arrays(group: Any) -> dict[str, np.ndarray]:
    arrays = {str(name): values.to_numpy() for name, values in group.data_vars.items()}
    return {
        name.removesuffix(_COMPLEX): one @ np.array([1, 1j]) if name.endswith(_COMPLEX) else one
        for name, one in arrays.items()
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def series_as_stored(series: Series) -> tuple[dict[str, Any], xr.Dataset]:
    """Its part of the header, and its group."""
    about = {
        "name": series.name,
        "units": vars(series.units),
        "notes": series.notes,
        "missing": dict(series.missing),
        "covariates": list(series.covariates),
        "signals": [(name, one.kind, one.noise) for name, one in series.others.items()],
        "has_angles": series.has_angles,
        "timezone": series.timezone,
        "reading": dict(series.reading),
        "inputs": [(name, one.role, one.circular) for name, one in series.inputs.items()],
        "circular_covariates": series.circular_covariates,
    }
    data = {"angles": series.angles, "times": series.times, "speed": series.speed}
    data |= {f"covariate_{i}": values for i, values in enumerate(series.covariates.values())}
    data |= {f"signal_{i}": one.values for i, one in enumerate(series.others.values())}
    data |= {f"input_{i}": one.table for i, one in enumerate(series.inputs.values())}
    return about, plain({k: v for k, v in data.items() if v is not None}, "row")


def write(
    path: Path, kind: str, series: Series, header: dict[str, Any], groups: dict[str, xr.Dataset]
) -> None:
    """Write a file in one atomic step."""
    about, data = series_as_stored(series)
    groups = {"data": data, **groups}
    # Checksums turn a damaged number into an error instead of a wrong answer.
    encoding = {
        f"/{group}": {name: {"fletcher32": True} for name in dataset.data_vars}
        for group, dataset in groups.items()
    }
    text = json.dumps(header | {"series": about})
    attributes = {"format": f"circssm_jax {kind}", "format_version": FORMAT_VERSION}
    attributes |= {"written_by": __version__, "seed": str(header["seed"])}
    root = xr.Dataset(attrs=attributes | {"header": text, "header_sha256": _digest(text)})
    with atomically(path) as scratch:
        tree = xr.DataTree.from_dict({"/": root, **groups})
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def _content(path: Path) -> Stored:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        attributes = tree.attrs
        if attributes.get("format") not in ("circssm_jax fit", "circssm_jax tracker"):
            raise InputError(f"{path} is netCDF, but not a circssm_jax fit or tracker")
        if (version := int(attributes["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, newer than this version's {FORMAT_VERSION}: "
                "upgrade circssm_jax"
            )
        checked = version > 1 or "header_sha256" in attributes
        if checked and attributes["header_sha256"] != _digest(attributes["header"]):
            raise ValueError("its header does not match its checksum")
        groups = {name: _arrays(group) for name, group in tree.children.items()}
    stored = Stored(attributes["format"].split()[1], json.loads(attributes["header"]), groups)
    for earlier in range(version, FORMAT_VERSION):
        MIGRATIONS[earlier](*stored)
    return stored


def read(path: Path, rebuild: Callable[[Stored], Opened]) -> Opened:
    """`rebuild` of what any release so far wrote. Anything else is an `InputError`."""
    if not path.is_file():
        raise InputError(f"no such file: {path}")
    try:
        return rebuild(_content(path))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a saved fit ({error})") from error


def is_saved(path: Path) -> bool:
    """Whether a file is meant to be a saved fit or tracker, rather than data."""
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False) as root:
            return str(root.attrs.get("format")).startswith("circssm_jax")
    except (OSError, ValueError, KeyError):
        return False
