"""The screened walk is exact, however poor its Gaussian and however long its stretches."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

from pymc_binreg.core.gaussian import DenseGaussian
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.sampling.moves.screened_walk import screened_walk
from pymc_binreg.sampling.targets.regression import RegressionTarget
from tests.support import BOUND, quantile_errors

WON, LOST, LEVELS = np.array([2, 9]), np.array([7, 3]), [0.02, 0.25, 0.5, 0.75, 0.98]


def largest_error(stretch, start, is_broken=False):
    with pm.Model() as model:
        pm.Binomial("y", WON + LOST, logit_p=pm.Flat("b", shape=2), observed=WON + is_broken)
    gaussian = DenseGaussian(np.array([-0.8, 0.6]), np.array([[1.0, 0.3], [0.0, 0.6]]))
    target = RegressionTarget(read_posterior(model).regression, gaussian)
    rng = np.random.default_rng(0)
    draws = screened_walk(target, np.array(start), rng, 10_000, stretch, df=8.0)[0]
    quantiles = special.logit(special.betaincinv(WON[:, None], LOST[:, None], LEVELS))
    return quantile_errors(draws[2000:].reshape(4, -1, 2), LEVELS, quantiles).max()


@pytest.mark.parametrize(("stretch", "start"), [(1, [0.0, 0.0]), (6, [200.0, -200.0])])
def test_against_beta_laws(stretch, start):
    assert largest_error(stretch, start) < BOUND


def test_a_wrong_density_would_be_caught():
    assert largest_error(6, [0.0, 0.0], is_broken=True) > BOUND
