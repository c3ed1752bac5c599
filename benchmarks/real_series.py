"""The real series that the benchmarks use. `docs/forecasting.md` says where they come from."""

import dataclasses
from pathlib import Path

import circssm_jax as cs

# name: the file, how to read it, and the periods that a user would know, in steps
SERIES = {
    "DWD wind": ("dwd_produkt_ff_stunde_*", {"column": "D"}, (24,)),
    "KNMI wind": ("knmi_uurgeg_*", {"column": "DD", "speed": "FF"}, (24,)),
    "JFK wind": ("asos_jfk.txt", {"column": "drct", "speed": "sknt", "resample": "1h"}, (24,)),
    "Jena wind": ("jena_mpi_roof.csv", {}, ()),
    "buoy wind": ("ndbc_46097*", {"column": "WDIR"}, ()),
    "buoy waves": ("ndbc_46097*", {"column": "MWD", "resample": "1h"}, ()),
    "tidal current": ("ndbc_44029.adcp", {"column": "DIR01"}, (12.42,)),
    "whale": ("whale_traj.csv", {"latitude": 2, "longitude": 3}, ()),
}


def available(folder):
    """The names whose files the folder holds."""
    return [name for name in SERIES if folder and any(Path(folder).glob(SERIES[name][0]))]


def read(name, folder):
    """A series and its periods. The whale's rows count as steps, as in the paper."""
    pattern, options, periods = SERIES[name]
    series = cs.read_series(min(Path(folder).glob(pattern)), **options)
    return (dataclasses.replace(series, times=None) if name == "whale" else series), periods
