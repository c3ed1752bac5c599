"""Several signals of one angle, on real data: steps, faults, filled gaps and decoding."""

import itertools

import numpy as np
import pandas as pd

import circssm_jax as cs
from benchmarks.common import in_fresh_process, shown, timed
from benchmarks.real_series import find
from circssm_jax.circular import grids, summaries
from circssm_jax.circular.angles import signed

TURBINES = ["R80711", "R80721", "R80736", "R80790"]
VANES = ["Dir78mS", "Dir58mS", "Dir38mS"]
POLLUTANTS = ["nox", "no2", "o3", "pm10"]


def records(table):
    times = dict.fromkeys(table.columns.intersection(["start", "end", "time"]), str)
    return [shown(row) for row in table.astype(times).to_dict("records")]


def judged(density, truth):
    """The mean error in degrees, and how often the 90% regions hold the truth."""
    mean = np.angle(density @ np.exp(1j * grids.centres(density.shape[1])))
    inside = grids.at(grids.highest_cells(density, 0.9), truth)
    return {
        "error": np.degrees(summaries.distance(mean, truth).mean()),
        "coverage_90": inside.mean(),
    }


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


def cleaned(frame, **options):
    result = cs.clean(cs.read_series(frame, **options))
    result.offsets(), result.cleaned()
    return result


def cleaning_cost(path, turbines, copies):
    """From a cold start. A larger farm repeats the real one, each turbine with noise of its own."""
    real, rng = pd.concat([pd.read_csv(path)] * copies, ignore_index=True), np.random.default_rng(0)
    frame = pd.DataFrame({"speed": real["Ws_R80711"]})
    frame["time"] = pd.date_range("2015-01-01", periods=len(real), freq="10min")
    for place in range(turbines):
        own = real[f"Wa_{TURBINES[place if place < 4 else place % 3]}"]
        frame[f"T{place}"] = (own + (place >= 4) * rng.normal(place, 4, len(own))).round(2) % 360
    seconds, result = timed(cleaned, frame, column=list(frame)[2:], speed="speed")
    row = {"turbines": turbines, "rows": len(frame), "steps": len(result.steps())}
    return row | {"seconds": seconds}


def farm(path, reanalysis):
    frame, names = pd.read_csv(path), [f"Wa_{name}" for name in TURBINES]
    found = {
        " and ".join(own): records(cleaned(frame, column=list(own), speed="Ws_R80711").steps())
        for own in (names, *itertools.combinations(names, 2))
    }
    if reanalysis:
        both = frame.merge(pd.read_csv(reanalysis), "left", on="time_utc")
        options = {"speed": "Ws_R80711", "state": "era5_dir", "state_noise": 20}
        found["against ERA5"] = records(cleaned(both, column=names, **options).offsets())
    sizes = ((4, 1), (40, 3))
    costs = [in_fresh_process(__name__, "cleaning_cost", str(path), *s, cold=True) for s in sizes]
    return found | {"cost": [*map(shown, costs)], "flasc": flasc_steps(frame)}


def planted_steps(frame, trials=40):
    rng, found, held, false = np.random.default_rng(0), 0, 0, 0
    for _ in range(trials):
        first, name, size = (
            rng.integers(len(frame) - 4000),
            rng.choice(VANES),
            rng.choice([-10, 10]),
        )
        part, at = frame[first : first + 4000].reset_index(drop=True), rng.integers(1000, 3000)
        part.loc[at:, name] = (part.loc[at:, name] + size) % 360
        series = cs.read_series(part, column=VANES, speed="Spd80mN")
        steps = cs.clean(series).steps()
        near = abs(steps["time"] - series.times[at]) <= pd.Timedelta("12h") if len(steps) else False
        right = steps[(steps["channel"] == name) & near]
        found, false = found + bool(len(right)), false + len(steps) - len(right)
        held += ((right["lower"] <= size) & (size <= right["upper"])).any()
    return shown({"trials": trials, "found": found, "interval_holds": held, "other_steps": false})


def filled(frame, name="Dir58mS", neighbour="Dir78mS"):
    """Every row is hidden once, for six hours in every thirty."""
    truth, speed = np.radians(frame[name].to_numpy()), frame["Spd80mN"].to_numpy()
    apart = pd.Series(signed(truth - np.radians(frame[neighbour].to_numpy())))
    density, rival, sectors = np.zeros((len(frame), 360)), apart * 0, frame[neighbour] // 10
    for turn in range(5):
        hidden = np.arange(len(frame)) // 36 % 5 == turn
        gapped = frame.assign(**{name: frame[name].mask(hidden)})
        result = cs.clean(cs.read_series(gapped, column=VANES, speed="Spd80mN"))
        density[hidden] = result.density(name).to_numpy()[hidden]
        offsets = apart[~hidden].groupby(sectors[~hidden]).median()
        rival[hidden] = np.degrees(np.abs(signed(apart - sectors.map(offsets))))[hidden]
    return [
        shown(
            {"speed": [low, high], "neighbour": rival[rows].mean()}
            | judged(density[rows], truth[rows])
        )
        for low, high in ((0, 99), (0, 2), (2, 5), (5, 10), (10, 99))
        for rows in [(speed >= low) & (speed < high)]
    ]


def mast(path):
    frame = pd.read_csv(path)
    result, early = cleaned(frame, column=VANES, speed="Spd80mN"), frame[:17_000]
    found = {"faults": records(result.faults()), "steps": records(result.steps())}
    return found | {"planted": planted_steps(early), "filled": filled(early)}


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
        results["farm"] = farm(path, find("era5_lhb_*", settings.data))
    if path := find("mast_brightwind.csv", settings.data):
        results["mast"] = mast(path)
    if path := find("head_direction.csv", settings.data):
        frame = pd.read_csv(path)
        results["head"] = decoded(frame, "head_deg", counts=list(frame)[2:], time="none")
    if path := find("air_marylebone.csv", settings.data):
        results["pollutants"] = decoded(pd.read_csv(path), "wd", linear=POLLUTANTS)
    return results | {"growth": [growth(*size) for size in ((2000, 4), (20_000, 4), (2000, 40))]}
