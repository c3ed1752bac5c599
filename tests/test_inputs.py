"""Bad data and impossible settings are refused by name, before any sampling."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import circssm_jax as cs
from circssm_jax.data.series import as_series
from circssm_jax.model.timeline import lay_out

Y = [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        ([np.nan, None], "missing"),
        ([1.0, np.inf], "infinite"),
        (["a", "b"], "numeric"),
        ([True, False], "numeric"),
        ([[1.0, 2.0], [3.0, 4.0]], "one-dimensional"),
        ([[1.0], [3.0, 4.0]], "sequence of numbers"),
        ([10, 200, 350], "units='degrees'"),
        ("wind.csv", "numeric"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(cs.InputError, match=message):
        cs.fit(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains"),
        ({"draws": 2.5}, "draws"),
        ({"warmup": -1}, "warmup"),
        ({"thin": 0}, "thin"),
        ({"seed": -1}, "seed"),
        ({"method": "nuts"}, "method"),
        ({"method": "paper"}, "paper's own model"),
        ({"model": "tracking"}, "must be a Model"),
        ({"precision": "float16"}, "precision"),
        ({"precision": "float32", "model": cs.Model.tracking(sigma_eps=1e-4)}, "float64"),
        ({"precision": "float32", "model": cs.Model.paper(), "method": "paper"}, "float64"),
        ({"draws": 10**8}, "GB"),
        ({"times": [1, 2]}, "2 times for 3"),
        ({"times": [1, 2, 1e9]}, "limit"),
        ({"times": [1, np.nan, 3]}, "missing"),
        ({"model": cs.Model.tracking(covariates=["speed"])}, "speed"),
        (
            {"model": cs.Model.tracking(covariates=["s"]), "covariates": {"s": [1, None, 2]}},
            "position 1",
        ),
        ({"model": cs.Model.tracking(step="1h")}, "needs times"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.fit(Y, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cs.Model.paper(sigma_f=0), "sigma_f"),
        (lambda: cs.Model.paper(sigma_eps=np.nan), "sigma_eps"),
        (lambda: cs.Model.paper(beta_f_mean=(0, 0)), "four numbers"),
        (lambda: cs.Model.paper(beta_g_sd=(1, -1, 0, 0)), "beta_g_sd"),
        (lambda: cs.Model.preset("dolphin"), "whale"),
        (lambda: cs.Model.tracking(periods=(0.5,)), "periods"),
        (lambda: cs.Model.tracking(rounding=10), "radians"),
        (lambda: cs.Equation(0.1, degree=2), "degree"),
        (lambda: cs.Equation(0.1, time_scale=3), "amplitude"),
        (lambda: cs.InverseGamma(0, 1), "alpha"),
        (lambda: cs.Series.from_values([10, 400], units="degrees"), "out of range"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(cs.InputError, match=message):
        make()


def test_every_kind_of_container_is_accepted():
    expected = [0.5, np.nan, 2 * np.pi - 1]
    for data in (
        [0.5, None, -1],
        jnp.array([0.5, np.nan, -1]),
        np.ma.array([0.5, 999, -1], mask=[0, 1, 0]),
        pd.Series([0.5, pd.NA, -1], dtype="Float64"),
    ):
        np.testing.assert_allclose(as_series(data).angles, expected)
    dated = pd.Series([20, 10], pd.DatetimeIndex(["2024-01-02", "2024-01-01"], tz="CET"), name="w")
    series = as_series(dated, "degrees")
    np.testing.assert_allclose(series.angles, np.radians([10, 20]))
    assert (series.name, str(series.times[0])[:16]) == ("w", "2023-12-31T23:00")


def test_models_survive_json():
    for model in (
        cs.Model.preset("whale"),
        cs.Model.paper(),
        cs.Model.tracking((24,), covariates="s"),
    ):
        assert cs.Model.from_dict(json.loads(json.dumps(model.to_dict()))) == model


def test_gaps_and_uneven_steps_keep_their_length():
    series = cs.Series(np.ones(7), [0, 10, 20, 50, 54, 54, 64])
    timeline = lay_out(series, cs.Model.tracking())
    np.testing.assert_allclose(timeline.times, [1, 2, 3, 4, 5, 6, 6.4, 6.45, 7.45])
    np.testing.assert_allclose(timeline.stamps[timeline.filled], [30, 40])
    np.testing.assert_array_equal(lay_out(series, cs.Model.tracking(step="row")).times, range(1, 8))


@pytest.mark.parametrize("width", [22.5, 10, 1, 0.1])
def test_the_rounding_is_found(width):
    values = np.round(np.random.default_rng(0).uniform(0, 359, 50) / width) * width
    assert cs.Series.from_values(values, units="degrees").resolution == pytest.approx(
        np.radians(width)
    )


def test_a_few_averaged_readings_do_not_hide_the_rounding():
    values = np.random.default_rng(0).integers(36, size=100) * 10.0
    values[::8] += 3.33
    assert cs.Series.from_values(values, units="degrees").resolution == pytest.approx(
        np.radians(10)
    )
