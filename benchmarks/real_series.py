"""The real series that the benchmarks use. `docs/forecasting.md` says where they come from."""

import dataclasses
from pathlib import Path

import numpy as np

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
# The long hourly records. Each is cut to 13,200 hours from the start given.
STATIONS = {
    "Ellbögen": ("wind_ellboegen.csv", {"column": "dd", "speed": "ff", "start": "2015-01-01"}),
    "Mauna Loa": ("wind_mauna_loa_*", {"column": 6, "speed": 7, "time": "2,3,4,5"}),
    "Marylebone": ("air_marylebone.csv", {"column": "wd", "speed": "ws"}),
    "DWD": ("dwd_produkt_ff_stunde_*", {"column": "D", "speed": "F"}),
    "KNMI": ("knmi_uurgeg_*", {"column": "DD", "speed": "FF"}),
}


def find(pattern, folder):
    """The first file that matches, or None."""
    return min(Path(folder).glob(pattern), default=None) if folder else None


def available(folder):
    """The names whose files the folder holds."""
    return [name for name in SERIES if find(SERIES[name][0], folder)]


def read(name, folder):
    """A series and its periods. The whale's rows count as steps, as in the paper."""
    pattern, options, periods = SERIES[name]
    series = cs.read_series(find(pattern, folder), **options)
    return (dataclasses.replace(series, times=None) if name == "whale" else series), periods


def stations(folder):
    """The stations whose files the folder holds."""
    found = {}
    for name, (pattern, options) in STATIONS.items():
        if path := find(pattern, folder):
            series = cs.read_series(path, **options)
            found[name] = series[series.times < series.times[0] + np.timedelta64(13_200, "h")]
    return found
