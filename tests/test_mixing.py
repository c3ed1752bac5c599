import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from circssm_jax.analysis.rhat import mixing
from circssm_jax.circular.angles import wrap


def chains(memory, seed=0):
    noise = np.random.default_rng(seed).standard_normal((4, 2000, 1))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)


@pytest.mark.parametrize("memory", [0, 0.6, 0.95])
def test_agrees_with_arviz_on_the_line(memory):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az

    draws = chains(memory) + 0.05 * np.arange(4)[:, None, None]
    rhat, ess = mixing(draws)
    assert rhat[0] == pytest.approx(float(az.rhat(draws[..., 0])), abs=1e-6)
    assert ess[0] == pytest.approx(float(az.ess(draws[..., 0])), rel=0.03)


@settings(max_examples=15)
@given(st.floats(0, 6.28))
def test_circular_diagnostics_ignore_the_seam(turn):
    draws = 0.2 * chains(0.5) + np.array([-0.2, -0.2, 0.2, 0.2])[:, None, None]
    expected = mixing(wrap(draws + 3), circular=True)
    np.testing.assert_allclose(mixing(wrap(draws + turn), circular=True), expected, rtol=1e-4)
    assert expected[0] > 1.2


def test_opposite_chains_are_caught():
    draws = 0.1 * chains(0) + np.pi * (np.arange(4) % 2)[:, None, None]
    assert mixing(wrap(draws), circular=True)[0] > 1.3


def test_aliases_are_one_value():
    draws = 0.01 * chains(0) + 2 * np.pi * np.arange(4)[:, None, None]
    assert mixing(draws, circular=True)[0] < 1.01 < mixing(draws)[0]


def test_stuck_or_short_chains_never_pass():
    assert mixing(np.ones((4, 100, 1)))[0] == np.inf
    assert mixing(chains(0)[:, :3])[1] == 0
