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

# Every record, for drawing short windows from.
RECORDS = {name: own[:2] for name, own in SERIES.items() if name != "whale"} | {
    "Ellbögen": ("wind_ellboegen.csv", {"column": "dd"}),
    "Mauna Loa": STATIONS["Mauna Loa"],
    "Marylebone": STATIONS["Marylebone"],
    "Dublin Airport": ("network_ireland_2017.csv", {"column": "dublin_airport_dir"}),
    "Valentia": ("network_ireland_2017.csv", {"column": "valentia_observatory_dir"}),
    "mast": ("mast_brightwind.csv", {"column": "Dir78mS"}),
    "turbine": ("scada_lhb_*", {"column": "Wa_R80721"}),
    "reanalysis": ("era5_lhb_*", {"column": "era5_dir"}),
    "head direction": ("head_direction.csv", {"column": "head_deg"}),
    "PVOD": ("nwp_pvod_station00.csv", {"column": "obs_dir", "speed": "obs_speed"}),
    "Heathrow": ("nwp_gfs_heathrow.csv", {"column": "obs_dir", "speed": "obs_speed"}),
    "Barcelona": ("nwp_gfs_barcelona.csv", {"column": "obs_dir", "speed": "obs_speed"}),
    "Foreman's current": ("current_foreman_1972.csv", {"column": "dir"}),
    "Dome C": ("wind_antarctic_dome_c.csv", {"column": "dir", "speed": "speed"}),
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
