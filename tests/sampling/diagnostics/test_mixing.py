import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_binreg.sampling.diagnostics.mixing import mixing


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_mixing_matches_arviz(correlation):
    draws = signal.lfilter(
        [1.0], [1.0, -correlation], np.random.default_rng(0).normal(size=(4, 1000))
    )
    draws = np.exp(draws * [[1], [1], [1], [1.2]])
    found = np.ravel(mixing(draws[..., None]))
    expected = az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95)), az.rhat(draws)
    np.testing.assert_allclose(found[:2], expected[:2], rtol=0.04)
    assert found[2] == pytest.approx(expected[2], abs=3e-4)


def test_mixing_ignores_a_large_mean():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1)).cumsum(axis=1)
    np.testing.assert_allclose(mixing(1e8 + 1e-3 * draws), mixing(draws), rtol=1e-3)


def test_one_far_draw_does_not_blur_the_ranks_of_the_rest():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    draws[0, 0] = 10.0
    expected = mixing(draws)
    draws[0, 0] = 1e15
    np.testing.assert_allclose(mixing(draws), expected, rtol=1e-3)


def test_ties_are_not_taken_for_a_drift():
    rng = np.random.default_rng(0)
    found = mixing(rng.normal(size=(4, 1000, 1)) * (rng.random((4, 1000, 1)) < 0.1))
    assert found.bulk_ess[0] > 3000
    assert found.r_hat[0] < 1.005


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_draws_that_are_not_finite_are_seen(value):
    draws = np.random.default_rng(0).normal(size=(4, 100, 1))
    draws[2, 7] = value
    assert mixing(draws).r_hat[0] > 2


def test_a_stuck_chain_is_seen():
    draws = np.random.default_rng(0).normal(size=(4, 100, 1))
    draws[2] = 0.0
    assert mixing(draws).r_hat[0] > 2
