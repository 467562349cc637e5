import numpy as np
from scipy import stats

from pymc_binreg.compute.normals import standard_normal


def test_normal_draws_are_normal_and_their_pairs_independent():
    draws = standard_normal(np.random.default_rng(0), 2, 100_000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(np.sum(draws**2, axis=0), stats.chi2(2).cdf).pvalue > 1e-3
    assert stats.kstest(draws.sum(axis=0) / np.sqrt(2), "norm").pvalue > 1e-3
    assert np.unique(standard_normal(np.random.default_rng(0), 7, 333)).size == 7 * 333
