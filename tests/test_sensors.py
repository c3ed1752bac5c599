"""Sensors with hidden offsets and health: in reports, in updates, and against brute force."""

import dataclasses
import itertools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import circssm_jax as cs
from circssm_jax.circular import grids, summaries
from circssm_jax.circular.angles import signed
from circssm_jax.learning import lessons, stages
from circssm_jax.model.timeline import lay_out
from circssm_jax.sensors import angle_walk, calibration, hidden_state, one_sensor, watching
from tests.conftest import farm, vanes

TAU = 2 * np.pi


def arc(degrees):
    return (degrees + 180) % 360 - 180


def offsets_at(result, name, times):
    own = result.offsets().query("channel == @name")
    return own.iloc[np.searchsorted(own["start"], times, "right") - 1].reset_index()


def misled(result, name, truth):
    own = offsets_at(result, name, result.series.times)
    middle, half = (own["lower"] + own["upper"]) / 2, (own["upper"] - own["lower"]) / 2
    return np.mean(np.abs(arc(truth - middle)) > half + 1)


def iced(frame, name, rows):
    frame.loc[rows, name] = frame.loc[rows[0], name] + np.random.default_rng(1).normal(
        0, 0.5, len(rows)
    )


@pytest.mark.parametrize(
    ("names", "moved", "size"),
    [("abc", "a", 12), ("abc", "c", -170), ("ab", "a", 90), ("ab", "b", 90)],
)
def test_a_step_is_charged_to_the_sensor_that_made_it(names, moved, size):
    _, frame = farm()
    frame.loc[900:, moved] += size
    (step,) = cs.clean(vanes(frame, names)).steps().itertuples()
    assert step.channel == moved and abs(step.time - frame["time"][900]) <= pd.Timedelta("20min")
    assert step.size == pytest.approx(size, abs=0.7) and step.probability > 0.9


def test_a_witness_on_an_excursion_does_not_shift_the_frame():
    _, frame = farm()
    frame.loc[900:, ["a", "b"]] += [-60, 118]
    frame.loc[895:925, "c"] += 13
    result = cs.clean(vanes(frame))
    assert misled(result, "a", -60 * (frame.index >= 900)) < 0.03


def test_wild_readings_do_not_teach_what_stands_in_for_them():
    truth, frame = farm(2400, seed=3, noise=0.5)
    rng = np.random.default_rng(0)
    frame["a"] += lfilter([1], [1, -0.9], rng.normal(size=len(frame)))
    right = frame["a"].copy()
    wild = (np.abs(arc(np.degrees(truth))) < 12) & (rng.random(len(frame)) < 0.6)
    frame.loc[wild, "a"] = rng.uniform(40, 320, wild.sum())
    cleaned = cs.clean(vanes(frame)).cleaned()["a"].to_numpy()
    assert wild.sum() > 20 and np.abs(arc(cleaned - right))[wild].mean() < 2


def test_two_sensors_cannot_tell_who_made_a_small_step_and_say_so():
    _, frame = farm()
    frame.loc[900:, "a"] += 9
    result = cs.clean(vanes(frame, "ab"))
    assert 0.1 < result.steps()["probability"].item() < 0.9 and "or else" in repr(result)
    assert misled(result, "a", 9 * (frame.index >= 900)) < 0.01 > misled(result, "b", 20)


def test_steps_together_steps_the_same_way_and_drift_are_all_followed():
    _, frame = farm(2400)
    rows = frame.index.to_numpy()
    added = {
        "a": 70 * (rows >= 400),
        "b": -40 * (rows >= 400) + 14 * (rows >= 800) + 12 * (rows >= 1100),
        "c": (rows - 1400).clip(0) * 0.018,
    }
    result = cs.clean(
        vanes(frame.assign(**{name: frame[name] + own for name, own in added.items()}))
    )
    for name, first in zip("abc", (0, 20, -5), strict=True):
        assert misled(result, name, first + added[name]) < 0.02
    np.testing.assert_allclose(
        result.steps().query("channel == 'b'")["size"], [-40, 14, 12], atol=1.5
    )
    assert offsets_at(result, "c", result.series.times[-1:])["offset"].item() == pytest.approx(
        13, abs=3
    )


@pytest.mark.parametrize("name", "ab")
def test_of_two_vanes_the_iced_one_is_blamed(name):
    truth, frame = farm()
    iced(frame, name, np.arange(700, 1500))
    result = cs.clean(vanes(frame, "ab"))
    assert result.steps().empty and set(result.faults()["channel"]) == {name}
    assert np.degrees(summaries.distance(np.radians(result.cleaned()[name]), truth).mean()) < 3


def test_means_taken_across_north_are_replaced():
    truth, frame = farm()
    wild = np.random.default_rng(2).random(1500) < 0.04
    frame.loc[wild, "b"] += np.random.default_rng(3).uniform(50, 310, wild.sum())
    cleaned = cs.clean(vanes(frame)).cleaned()
    assert cleaned["b_filled"][wild].mean() > 0.9 and cleaned["b_filled"][~wild].mean() < 0.02
    assert summaries.distance(np.radians(cleaned["b"]), truth)[wild].mean() < 0.06


@pytest.mark.parametrize("sds", [(1, 5), (5, 1)])
@pytest.mark.slow
def test_offsets_hold_the_truth_at_their_rate_whichever_sensor_is_noisier(sds):
    held = []
    for seed in range(60):
        rng, frame = np.random.default_rng(seed), farm(500, seed, noise=0)[1]
        for name, sd in zip("ab", sds, strict=True):
            frame[name] += lfilter([0.6 * sd], [1, -0.8], rng.normal(size=500))
        result = cs.clean(vanes(frame, "ab"))
        own = offsets_at(result, "b", result.series.times)
        held.append(np.mean((own["lower"] < 20) & (own["upper"] > 20)))
    assert 0.88 < np.mean(held) < 1


def test_a_coarse_reference_gives_true_north_when_both_turbines_step_together():
    truth, frame = farm(6000)
    rng, rows = np.random.default_rng(5), frame.index.to_numpy()
    error = lfilter([4.5], [1, -0.95], rng.normal(size=1000)).repeat(6)
    frame["era5"] = np.where(rows % 6 == 0, np.degrees(truth) + error, np.nan).round(1) % 360
    added = {"a": 8 + 45 * (rows >= 2000) - 90 * (rows >= 4500), "b": 45.0 * (rows >= 2000)}
    frame = frame.assign(**{n: (frame[n] + own).round(1) % 360 for n, own in added.items()})
    result = cs.clean(
        cs.read_series(frame, ["a", "b"], speed="speed", state="era5", state_noise=15)
    )
    assert misled(result, "a", added["a"]) < 0.05 > misled(result, "b", 20 + added["b"])
    own = offsets_at(result, "a", result.series.times)
    assert np.abs(arc(own["offset"] - added["a"])).mean() < 5
    # Errors this lasting allow ±10°; independent ones would allow ±1.5°.
    assert 5 < (own["upper"] - own["lower"]).median() / 2 < 20


def test_a_distant_station_is_no_second_vane():
    truth, frame = farm()
    frame["c"] += lfilter([10], [1, -0.97], np.random.default_rng(4).normal(size=1500))
    with pytest.warns(cs.DataWarning, match="'c' does not read the same angle.*neighbours"):
        result = cs.clean(vanes(frame, "ac"))
    assert np.degrees(summaries.distance(np.radians(result.cleaned()["state"]), truth).mean()) < 3


@pytest.mark.slow
def test_a_step_given_for_a_lone_vane_is_taken_off():
    truth, frame = farm(300)
    frame.loc[200:, "a"] += 70
    model = dataclasses.replace(cs.Model.station(), events=[cs.Step("a", 201, np.radians(70))])
    tracker = cs.train(vanes(frame, "a"), model)
    assert summaries.distance(np.radians(tracker.states()["mean"]), truth).mean() < 0.06
    assert abs(arc(tracker.forecast(1).summary()["median"].item() - frame["a"].iloc[-1])) < 15


def test_a_long_table_is_cleaned_at_the_command_line(run, tmp_path):
    _, frame = farm()
    frame.loc[900:, "c"] += 168
    long = frame.melt(["time", "speed"], var_name="turbine", value_name="Wa").drop(index=[3, 1600])
    long.assign(Wa=long["Wa"].round(1) % 360).sort_values("time", kind="stable").to_csv(
        tmp_path / "scada.csv", index=False
    )
    options = ("--column", "Wa", "--by", "turbine", "--speed", "speed", "--out", tmp_path / "out")
    status, out, _ = run("clean", tmp_path / "scada.csv", *options)
    assert status == 0 and re.search(r"'c' stepped by .16[789] degrees at 2024-01-07 06:00", out)
    assert "verdict doubtful" in (tmp_path / "out" / "report.html").read_text()
    cleaned = pd.read_csv(tmp_path / "out" / "cleaned.csv")
    assert len(cleaned) == 1500 and cleaned["a_filled"][3] and cleaned["b_filled"][100]


@pytest.fixture(scope="module")
def troubled():
    truth, frame = farm()
    whole = frame.copy()
    frame.loc[1000:, "c"] += 60
    frame.loc[300:399, "a"] = frame.loc[300, "a"]
    frame.loc[600:679, "c"] = frame.loc[600, "c"] + 90 + np.random.default_rng(1).normal(0, 0.5, 80)
    frame.loc[np.arange(1500) // 20 % 4 == 3, "b"] = np.nan
    return truth, whole, frame, cs.train(vanes(frame))


def test_steps_and_faults_are_reported_and_kept_from_the_state(troubled):
    truth, _, frame, tracker = troubled
    offsets, faults = tracker.offsets(), tracker.faults()
    assert (
        list(offsets["channel"]) == list("abcc")
        and offsets["start"].iloc[-1] == frame["time"][1000]
    )
    np.testing.assert_allclose(offsets["offset"], [0, 20, -5, 55], atol=0.6)
    assert faults[["channel", "kind"]].to_numpy().tolist() == [["a", "stuck"], ["c", "idle"]]
    assert (
        abs(faults["start"] - frame["time"][[300, 600]].to_numpy()) <= pd.Timedelta("20min")
    ).all()
    cleaned = tracker.cleaned()
    assert cleaned["a_filled"][300:400].all() and cleaned["a_filled"].sum() < 115
    assert np.degrees(summaries.distance(np.radians(cleaned["state"]), truth).mean()) < 1.7
    assert np.degrees(summaries.distance(np.radians(cleaned["c"]), truth).mean()) < 2.5


def test_a_hidden_vane_is_filled_with_honest_regions(troubled):
    _, whole, frame, tracker = troubled
    hidden = frame["b"].isna().to_numpy()
    regions = grids.highest_cells(tracker.density("b").to_numpy()[hidden], 0.9)
    assert grids.at(regions, np.radians(whole["b"][hidden].to_numpy())).mean() == pytest.approx(
        0.9, abs=0.05
    )
    first, other = (tracker.forecast(1, channel=name).summary()["median"].item() for name in "ac")
    assert (other - first) % 360 == pytest.approx(55, abs=1.5)


def test_an_update_ignores_a_vane_that_sticks_and_is_saved(troubled, tmp_path):
    *_, frame, tracker = troubled
    later = frame[-40:].assign(time=frame["time"][-40:] + pd.Timedelta("400min"), a=123.0)
    with pytest.warns(cs.DataWarning, match="'a' has read the same"):
        updated = tracker.update(vanes(later))
    updated.save(tmp_path / "farm.nc")
    loaded = cs.load(tmp_path / "farm.nc")
    assert (
        summaries.distance(
            np.radians(loaded.forecast(1).summary()["median"]), np.radians(later["c"].iloc[-1] - 55)
        ).max()
        < 0.15
    )
    assert list(loaded.faults()["kind"]).count("stuck") == 2


@pytest.mark.parametrize("trouble", ["barely moves", "has moved by"])
def test_an_update_notices_new_trouble_and_forecasts_through_it(troubled, trouble):
    *_, frame, tracker = troubled
    later = farm(200, seed=1)[1]
    later[list("abc")] += frame["a"].iloc[-1] + np.array([0, 0, 60])
    later["time"] += 1500 * pd.Timedelta("10min")
    usual = tracker.update(vanes(later)).forecast(1).summary()["median"].item()
    if trouble == "barely moves":
        iced(later, "c", np.arange(50, 200))
    else:
        later.loc[50:, "c"] += 75
    with pytest.warns(cs.DataWarning, match=f"'c' {trouble}"):
        updated = tracker.update(vanes(later))
    assert abs(arc(updated.forecast(1).summary()["median"].item() - usual)) < 2
    assert trouble in repr(updated) and "'c' stepped by" in repr(updated)


@pytest.mark.slow
def test_nothing_after_the_cut_reaches_the_model_that_is_scored():
    _, frame = farm()
    other = frame.copy()
    other.loc[1400:, "a"] += 120
    other.loc[1330:, ["b", "speed"]] *= 1.5
    twins = []
    for own in (frame, other):
        whole, early = lessons.of(cs.Model.station(), vanes(own))
        blind = stages.train(
            whole, early, 12, False, np.random.default_rng(0), lambda _: None
        ).blind
        seen = early.monitor.through(early.monitor.begin(), whole.timeline, 0)[0].timeline
        twins.append(
            (
                blind.members,
                blind.coefficients,
                blind.standards,
                blind.outlook.networks,
                blind.outlook.shares,
                seen.angles[:1330],
            )
        )
    jax.tree.map(np.testing.assert_array_equal, *twins)


def dense_step(rates, cells):
    """The transition matrix over (health, drift, cell), written out."""
    each = [
        (1 - rates.jump)
        * ((1 - rates.move) * np.eye(cells) + rates.move * np.roll(np.eye(cells), way, 0))
        + rates.jump / cells
        for way in hidden_state.DRIFTS
    ]
    step = np.einsum("hg,de,dij->hdigej", rates.health, rates.drifting, np.array(each, float))
    return step.reshape(9 * cells, -1)


def test_one_sensor_is_smoothed_exactly():
    cells, rates, rng = 12, hidden_state.rates(40.0), np.random.default_rng(0)
    residuals = np.r_[rng.normal(0, 0.3, 6), rng.normal(2, 0.3, 6)]
    seen = one_sensor.Testimony(residuals, *np.full((3, 12), [[0.3], [1], [0.5]]), np.zeros(12))
    history = one_sensor.smooth(seen, rates, 1.0, cells, 1)
    fit = np.asarray(angle_walk.reading_fit(residuals, np.full(12, 0.3), cells))
    read = np.stack([fit, 0 * fit + 1, 0 * fit + 0.5], 1).repeat(3, 1).reshape(12, -1)
    steps = [own[:, None] * dense_step(rates, cells) for own in read]
    first = hidden_state.first_belief(rates, np.full(cells, 1 / cells)).ravel()
    ahead = list(itertools.accumulate(steps, lambda v, m: m @ v, initial=first))[1:]
    behind = list(itertools.accumulate(steps[:0:-1], lambda v, m: v @ m, initial=1 + 0 * first))
    joint = (np.array(ahead) * behind[::-1]).reshape(12, 3, -1).sum(axis=2)
    np.testing.assert_allclose(history.working, joint[:, 0] / joint.sum(axis=1), atol=1e-5)


def test_the_factored_filter_is_near_the_joint_one():
    """Two sensors, one of which steps and later reads wild. The joint state has 472,392 values."""
    cells, rng = 18, np.random.default_rng(0)
    truth = np.cumsum(rng.normal(0, 0.25, 30))
    readings = truth + rng.normal(0, 0.2, (2, 30))
    readings[1, 12:] += 6 * TAU / cells
    readings[1, 26] += 2.5
    series = cs.read_series(
        pd.DataFrame(readings.T % TAU, columns=["a", "b"]), ["a", "b"], units="radians"
    )
    timeline = lay_out(series, cs.Model.station())
    known = calibration.first_guess(["a", "b"], None, timeline)
    flat = {"noise": 0 * known.noise + 0.15, "wander": 0 * known.wander + 0.15}
    known = dataclasses.replace(known, hours=1.0, tempering=np.ones(2), **flat)
    start = watching.begin(known, np.ones(2, bool), cells)
    _, found = watching.advance(known, start, timeline, np.zeros((2, 30)))

    size, grid = calibration.on_grid(np.full(1, 0.15), cells), grids.centres(cells)
    walk = np.array([np.roll(angle_walk.step_shape(size, cells)[0], k) for k in range(cells)]).T
    step, (a, b) = dense_step(known.rates_of(0), cells), start.sensors.reshape(2, -1)
    odds = calibration.stillness.evidence(readings % TAU, known.changes, start.recent)[0]
    joint, exact = np.einsum("x,i,j->xij", start.angle, a, b), []
    for row, frozen in zip(readings.T, odds.T, strict=True):
        joint = np.einsum("yx,xij->yij", walk, step @ joint @ step.T)
        for sensor in (0, 1):
            fit = np.asarray(angle_walk.reading_fit(signed(row[sensor] - grid), size, cells))
            read = np.stack([fit, 0 * fit + 1, 0 * fit + frozen[sensor]], 1).repeat(3, 1)
            joint *= np.expand_dims(read.reshape(cells, -1), 2 - sensor)
        joint /= joint.sum()
        exact.append([joint.sum(axis=(0, 2 - s)).reshape(3, 3, cells).sum(axis=1) for s in (0, 1)])
    exact = np.array(exact).swapaxes(0, 1)
    errors = np.abs(found.astray - exact[:, :, hidden_state.ASTRAY].sum(axis=-1))
    assert errors.mean() < 0.005 and errors.max() < 0.12 and found.astray.max() > 0.3
    np.testing.assert_allclose(
        signed(found.offsets[:, -1] - grid[exact[:, -1].sum(axis=1).argmax(axis=1)]), 0, atol=0.1
    )
