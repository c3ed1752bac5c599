"""Several signals of one angle, on real data: steps, faults, filled gaps and decoding."""

import dataclasses

import numpy as np
import pandas as pd

import circssm_jax as cs
from benchmarks.common import shown, timed
from benchmarks.real_series import find
from circssm_jax.circular import grids, summaries
from circssm_jax.circular.angles import signed
from circssm_jax.model.timeline import lay_out
from circssm_jax.sensors.audit import audit

TURBINES = ["R80711", "R80721", "R80736", "R80790"]
VANES = ["Dir78mS", "Dir58mS", "Dir38mS"]
POLLUTANTS = ["nox", "no2", "o3", "pm10"]


def records(table):
    return [shown(row) for row in table.astype({"start": str, "end": str}).to_dict("records")]


def judged(density, truth):
    """The mean error in degrees, and how often the 90% regions hold the truth."""
    mean = np.angle(density @ np.exp(1j * grids.centres(density.shape[1])))
    inside = grids.at(grids.highest_cells(density, 0.9), truth)
    return {
        "error": np.degrees(summaries.distance(mean, truth).mean()),
        "coverage_90": inside.mean(),
    }


def steps_found(series):
    """Each step's channel, row, and size with its interval, without training the dynamics."""
    found = audit(series, lay_out(series, cs.Model.station()), None, cs.Model.station())
    return [
        (name, at, *np.degrees([signed(offset - own.offsets[0]), error]))
        for name, own in found.sensors.items()
        for at, offset, error in zip(own.starts[1:], own.offsets[1:], own.errors[1:], strict=True)
    ]


def flasc_steps(frame):
    """FLASC's detector on the same columns, if it is installed."""
    try:
        from flasc.data_processing.northing_offset_change_hoger import homogenize_hoger
    except ImportError:
        return "FLASC is not installed"
    columns = {f"wd_{i:03}": frame[f"Wa_{name}"] for i, name in enumerate(TURBINES)}
    scada = pd.DataFrame({"time": pd.to_datetime(frame["time_utc"]), **columns})
    seconds, (_, steps) = timed(homogenize_hoger, scada, var="wd", threshold=100, reference="last")
    return shown({"seconds": seconds, "steps": steps.astype(str).to_dict("records")})


def farm(path):
    frame = pd.read_csv(path)
    options = {"column": [f"Wa_{name}" for name in TURBINES], "speed": "Ws_R80711"}
    seconds, offsets = timed(
        lambda: cs.train(cs.read_series(frame, **options), progress=False).offsets()
    )
    planted = frame.copy()
    planted.loc[12_000:, "Wa_R80711"] = (planted.loc[12_000:, "Wa_R80711"] + 20) % 360
    row = {"seconds": seconds, "planted_in_first": steps_found(cs.read_series(planted, **options))}
    return shown(row) | {"offsets": records(offsets), "flasc": flasc_steps(frame)}


def planted_steps(series, trials=40):
    rng, found, held, false = np.random.default_rng(0), 0, 0, 0
    for _ in range(trials):
        name, at, size = (
            rng.choice(VANES),
            rng.integers(1500, len(series) - 1500),
            rng.choice([-10, 10]),
        )
        signals = series.signals
        moved = signals[name].values + np.radians(size) * (np.arange(len(series)) >= at)
        signals[name] = signals[name]._replace(values=moved)
        steps = steps_found(
            dataclasses.replace(series, angles=signals.pop(VANES[0]).values, others=signals)
        )
        right = [step for step in steps if step[0] == name and abs(step[1] - at) <= 72]
        found, false = found + bool(right), false + len(steps) - len(right)
        held += any(abs(step[2] - size) <= step[3] for step in right)
    return shown({"trials": trials, "found": found, "interval_holds": held, "other_steps": false})


def mast(path):
    frame, options = pd.read_csv(path), {"column": VANES, "speed": "Spd80mN"}
    faults = cs.train(cs.read_series(frame, **options), progress=False).faults()
    early, hidden = frame[:17_000].copy(), np.arange(17_000) // 36 % 5 == 4
    truth, speed = np.radians(early["Dir58mS"].to_numpy()), early["Spd80mN"].to_numpy()
    steps = planted_steps(cs.read_series(early, **options))
    early.loc[hidden, "Dir58mS"] = np.nan
    density = (
        cs.train(cs.read_series(early, **options), progress=False).density("Dir58mS").to_numpy()
    )
    apart = signed(truth - np.radians(early["Dir78mS"].to_numpy()))
    neighbour = np.degrees(np.abs(signed(apart - np.median(apart[~hidden])))[hidden].mean())
    bands = {
        "all": speed >= 0,
        "under 2": speed < 2,
        "2 to 5": (speed >= 2) & (speed < 5),
        "above 5": speed >= 5,
    }
    filled = [
        shown({"speed": band} | judged(density[hidden & rows], truth[hidden & rows]))
        for band, rows in bands.items()
    ]
    long = faults[faults["end"] - faults["start"] > pd.Timedelta("6h")]
    return shown({"neighbour_error": neighbour}) | {
        "faults": records(long),
        "planted": steps,
        "filled": filled,
    }


def decoded(frame, state, **options):
    """Train with the second half of `state` hidden."""
    truth, half = np.radians(frame[state].to_numpy()), len(frame) // 2
    frame = frame.assign(**{state: frame[state].where(frame.index < half)})
    series = cs.read_series(frame, state=state, units="degrees", **options)
    seconds, density = timed(lambda: cs.train(series, progress=False).density().to_numpy())
    rows = np.isfinite(truth) & (frame.index >= half)
    return shown({"state": state, "seconds": seconds} | judged(density[rows], truth[rows]))


def growth(rows, channels):
    """Seconds to train and decode simulated counts, once everything is compiled."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.normal(0, 0.15, rows)) % (2 * np.pi)
    counts = rng.poisson(np.exp(np.cos(x[:, None] - rng.uniform(0, 7, channels))))
    frame = (
        pd.DataFrame(counts)
        .add_prefix("n")
        .assign(x=np.where(np.arange(rows) < rows // 2, x, np.nan))
    )
    series = cs.read_series(frame, counts=list(frame)[:-1], state="x", units="radians")
    seconds = [timed(lambda: cs.train(series, progress=False).density())[0] for _ in range(2)]
    return shown({"rows": rows, "channels": channels, "seconds": seconds[1]})


def run(settings):
    if settings.quick:
        return {"growth": [growth(150, 2)]}
    results = {}
    if path := find("scada_lhb_*", settings.data):
        results["farm"] = farm(path)
    if path := find("mast_brightwind.csv", settings.data):
        results["mast"] = mast(path)
    if path := find("head_direction.csv", settings.data):
        frame = pd.read_csv(path)
        results["head"] = decoded(frame, "head_deg", counts=list(frame)[2:], time="none")
    if path := find("air_marylebone.csv", settings.data):
        results["pollutants"] = decoded(pd.read_csv(path), "wd", linear=POLLUTANTS)
    return results | {"growth": [growth(*size) for size in ((2000, 4), (20_000, 4), (2000, 40))]}
