import numpy as np
import pymc as pm
from scipy import stats

import pymc_binreg as br
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.sampling.indicators.space import SubsetSpace
from pymc_binreg.selection import shared_sites
from pymc_binreg.selection.evidence import typical_model
from pymc_binreg.selection.fits import Subproblems, transposed_design
from tests.support import BOUND, Quadrature


def test_a_column_with_an_outlier_has_the_right_evidence(monkeypatch):
    monkeypatch.setattr(shared_sites, "_FEWEST_COEFFICIENTS", 0)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2)) * [1.0, 0.02]
    y = (X[:, 0] + rng.normal(size=100) > 0).astype(int)
    X[0], y[0] = [0.0, 10.0], 1
    options = {"link": "probit", "intercept": False, "standardize": False}
    regression = read_posterior(br.build_model(X, y, prior=pm.Normal.dist(), **options)).regression
    space = SubsetSpace(np.arange(2), np.zeros(2), np.zeros(3))
    problem = Subproblems(regression, space, transposed_design(regression))
    without = np.tile([True, False], (64, 1))
    guide = typical_model(problem, without, problem.linear_model(), rng)
    shared = shared_sites.SharedSites.for_sample(problem, without, guide, rng)

    logs = shared.estimate(np.tile([[True, True], [True, False]], (1000, 1)), rng)[0]
    for found, columns in (logs[::2], X), (logs[1::2], X[:, :1]):
        truth = Quadrature(columns, y, "probit", [stats.norm] * columns.shape[1], 8.0)
        ratios = np.exp(found - truth.log_evidence)
        assert abs(ratios.mean() - 1) < BOUND * stats.sem(ratios)
        assert np.median(ratios) > 0.8  # a chain mostly meets the typical estimate
