"""A tracker's verdict must be able to fail."""

import dataclasses
import warnings

import numpy as np
import pytest

import circssm_jax as cs
from circssm_jax.results.training_record import Training
from tests.conftest import valley


@pytest.mark.slow
def test_one_coefficient_that_is_still_travelling_is_not_averaged_away():
    def model(turn):
        state = cs.Equation(0.25, degree=1, intercept=turn)
        return cs.Model(cs.Equation(0.15, degree=1), state, x0_concentration=0)

    series = cs.simulate(model(0.5), 2000).series
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracker = cs.train(series, model(cs.Normal(0, 0.03)))
    # The posterior's mode weighs 2,000 turns of sd 0.25 against the prior.
    mode = 0.5 * (2000 / 0.25**2) / (2000 / 0.25**2 + 1 / 0.03**2)
    arrived = abs(tracker.parameters["beta_g"][0] - mode) < 0.03
    assert tracker.converged == arrived
    assert arrived or any("NOT CONVERGED" in str(one.message) for one in caught)


def test_a_tracker_behind_persistence_warns_and_gets_no_green_banner(station, run, tmp_path):
    wrong = cs.Model(
        cs.Equation(0.1, degree=1), cs.Equation(0.1, degree=1, intercept=1.5), x0_concentration=0
    )
    with pytest.warns(cs.ConvergenceWarning, match="BEHIND persistence"):
        tracker = cs.train(dataclasses.replace(station, speed=None), wrong)
    assert not tracker._reassuring

    noise = valley(7).assign(dir=np.random.default_rng(0).integers(360, size=168))
    noise.to_csv(tmp_path / "noise.csv", index=False)
    assert run("train", tmp_path / "noise.csv", "--column", "dir", "--out", tmp_path / "o")[0] == 0
    assert 'class="verdict doubtful"' in (tmp_path / "o" / "report.html").read_text()


@pytest.mark.parametrize(
    ("score", "origins", "words"),
    [
        (-0.8, 99, ["WORSE than"]),
        (0.01, 999, ["close to uniform"]),
        (0.1, 15, ["luck"]),
        (0.1, 99, []),
        (0.8, 15, []),
    ],
)
def test_a_score_is_set_rightly_against_uniform(score, origins, words):
    held_out = {"ahead": 0.1, "error": 0.1, "coverage_90": 0.9}
    held_out |= {"origins": origins, "log_score": score}
    training = Training(900, 100, True, held_out, True, 0, "cpu", {})
    said = " ".join(training.describe(True))
    assert [one for one in ("WORSE than", "close to uniform", "luck") if one in said] == words
    assert training.forecasts_well == (not words)
