"""The skewed proposal against closed forms."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc_binreg.sampling.skew import Skew
from scipy import special

import pymc_binreg as br
from tests.support import BOUND, quantile_errors


@given(st.integers(0, 1000))
def test_the_jacobian_is_that_of_the_bend(seed):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(4, 3))
    skew = Skew(directions / np.linalg.norm(directions, axis=1)[:, None], rng.uniform(0, 0.55, 4))
    points = 3 * rng.normal(size=3) + 1e-6 * np.vstack([np.zeros(3), np.eye(3)])
    logs = skew.bend(points)
    assert np.linalg.slogdet((points[1:] - points[0]) / 1e-6)[1] == pytest.approx(logs[0], abs=1e-4)


def test_rare_events_are_importance_sampled_whatever_the_seed():
    """Under a flat prior each chance is a beta variable, whose logit has one long tail."""
    won, lost, levels = np.array([3, 4, 40, 25]), np.array([50, 30, 4, 30]), [0.005, 0.5, 0.995]
    with pm.Model() as model:
        pm.Binomial("y", won + lost, logit_p=pm.Flat("b", shape=4), observed=won)
    quantiles = special.logit(special.betaincinv(won[:, None], lost[:, None], levels))
    for seed in range(10):
        posterior = br.sample(model=model, random_seed=seed).posterior
        assert posterior.attrs["efficiency_factor"] > 0.9
        assert quantile_errors(posterior["b"].values, levels, quantiles).max() < BOUND
