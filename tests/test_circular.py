import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import circssm_jax as cs
from circssm_jax.circular import elementary, grids, summaries, von_mises, wrapped_normal
from circssm_jax.circular.angles import TAU, wrap
from tests import reference

angle = st.floats(0, TAU, exclude_max=True)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_wrap_lands_in_one_turn(value):
    assert 0 <= wrap(np.float64(value)) < TAU


def test_tiny_negative_angle_wraps_to_zero(x64):
    assert wrap(-1e-17) == wrap(jnp.array(-1e-17)) == 0
    assert np.isnan(wrap(np.nan))


def test_mean_across_the_seam():
    assert summaries.mean(np.radians([359, 1])) == 0


@pytest.mark.parametrize("value", [0.0, 0.1, 2.5, 6.2])
def test_equal_angles(value):
    assert summaries.median([value] * 10) == pytest.approx(value)
    assert summaries.spread([value] * 10) == 0


def test_balanced_angles_have_no_mean():
    with pytest.warns(cs.DataWarning, match="no mean direction"):
        assert np.isnan(summaries.mean(np.radians([0, 90, 180, 270])))


@given(st.lists(angle, min_size=1, max_size=21), angle)
def test_summaries_rotate_with_the_data(angles, turn):
    angles = np.array(angles)
    assume(abs(summaries.resultant(angles)) > 0.01)
    turned = wrap(angles + turn)
    assert summaries.distance(summaries.mean(turned), summaries.mean(angles) + turn) < 1e-9
    assert summaries.spread(turned) == pytest.approx(summaries.spread(angles), abs=1e-6)


@given(st.integers(0, 999), st.integers(0, 20), angle)
def test_median_minimises_the_total_arc_and_rotates(seed, half, turn):
    angles = wrap(np.random.default_rng(seed).vonmises(0, 1, 2 * half + 1))
    best = angles[summaries.distance(angles[:, None], angles).sum(axis=1).argmin()]
    assert summaries.distance(summaries.median(angles + turn), best + turn) < 1e-9


def test_the_polynomials(x64):
    values = jnp.geomspace(1e-300, 1e300, 10_001)
    np.testing.assert_allclose(elementary.log(values), np.log(values), atol=1e-13, rtol=1e-15)
    assert np.isnan(elementary.log(jnp.array(np.nan)))
    angles = np.linspace(-30, 30, 10_001)
    np.testing.assert_allclose(elementary.cos(angles), np.cos(angles), atol=1e-13, rtol=0)
    np.testing.assert_allclose(elementary.sin(angles), np.sin(angles), atol=1e-13, rtol=0)
    slopes = angles / 30
    np.testing.assert_allclose(elementary.arctan(slopes), np.arctan(slopes), atol=1e-13, rtol=0)


@pytest.mark.parametrize("sd", [1e-3, 0.05, 0.5, 0.999, 1.001, 2, 10, 50])
def test_wrapped_normal_density(sd, x64):
    residuals = np.linspace(-1, 1, 101) * min(20 * sd, 9)
    expected = reference.wrapped_normal(residuals, sd)
    np.testing.assert_allclose(np.exp(wrapped_normal.log_density(residuals, sd**2)), expected, 1e-8)
    plain = wrapped_normal.mixture_density(residuals, (1.0,), jnp.array([[sd**2]]))
    np.testing.assert_allclose(plain, expected, 1e-8)


def test_log_density_is_finite_far_out(x64):
    assert wrapped_normal.log_density(3.0, 1e-6) == pytest.approx(stats.norm.logpdf(3, 0, 1e-3))


@pytest.mark.parametrize("sd", [0.01, 0.1, 0.6, 1.5])
def test_rounded_density_is_the_mean_over_the_cell(sd, x64):
    width, residuals = np.radians(22.5), np.linspace(-1, 1, 41) * min(4 * sd + 0.2, np.pi)
    inside = (np.arange(2000) + 0.5) / 2000 - 0.5
    expected = reference.wrapped_normal(residuals[:, None] + width * inside, sd).mean(axis=1)
    found = wrapped_normal.mixture_density(residuals, (1.0,), jnp.array([[sd**2]]), width)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-7)


@pytest.mark.parametrize("sd", [0.5, 3, 9, 30])
def test_unwrapping_recovers_the_normal(sd, x64):
    residuals = wrap(np.random.default_rng(0).normal(0, sd, 50_000))
    drawn = wrapped_normal.unwrap(jax.random.key(0), jnp.asarray(residuals), jnp.array(sd**2))
    assert summaries.distance(drawn, residuals).max() < 1e-9
    assert stats.kstest(np.asarray(drawn), stats.norm(0, sd).cdf).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [0.0, 1e-6, 1 / 3, 3, 1e4])
def test_von_mises_draws(concentration, x64):
    drawn = von_mises.sample(jax.random.key(1), jnp.full(50_000, np.pi), concentration)
    law = stats.vonmises(max(concentration, 1e-12), np.pi)
    assert stats.kstest(np.asarray(drawn), law.cdf).pvalue > 1e-3
    assert von_mises.log_density(3.1, np.pi, concentration) == pytest.approx(law.logpdf(3.1))


def test_region_of_two_modes_with_one_on_the_seam():
    density = sum(reference.wrapped_normal(grids.centres() - m, 0.1) for m in (0, 2)) / 2
    region = grids.highest_region(density, 0.95)
    expected = [(2 - 0.196, 2 + 0.196), (TAU - 0.196, 0.196)]
    np.testing.assert_allclose(region.arcs, expected, atol=0.006)
    assert region.contains(0) and region.contains(6.2) and not region.contains(1)
    assert region.share == pytest.approx(4 * 0.196 / TAU, abs=0.002)


def test_smoothing_keeps_narrow_modes_apart():
    rng = np.random.default_rng(0)
    angles = wrap(rng.normal(0, 0.03, 4000) + np.pi * rng.integers(2, size=4000))
    assert grids.highest_region(grids.smooth(angles), 0.95).share < 0.06


def test_crps_matches_its_definition():
    rng = np.random.default_rng(0)
    first, second = rng.normal(6, 0.7, (2, 400_000))
    expected = summaries.distance(first, 1).mean() - summaries.distance(first, second).mean() / 2
    density = reference.wrapped_normal(grids.centres() - 6, 0.7)
    assert grids.crps(density[None], np.array([1.0]))[0] == pytest.approx(expected, abs=0.005)
