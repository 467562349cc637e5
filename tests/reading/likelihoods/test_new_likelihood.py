"""A family is added in one file: here the geometric, whose count is failures before a success."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg._compat import IS_PYMC_5
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import likelihood_terms
from pymc_binreg.reading.likelihoods import table
from pymc_binreg.reading.likelihoods.general import as_counts
from pymc_binreg.reading.link_matching import match_link
from pymc_binreg.reading.outcome import Outcome, observed_values
from pymc_binreg.symbolic.features import as_sparse
from pymc_binreg.symbolic.graph import distribution, parameters
from tests.support import BOUND


@dataclass(frozen=True)
class Geometric(Outcome):
    tries: np.ndarray
    terms: list
    family = "geometric"

    @property
    def counts(self):
        return as_counts(self.tries)

    def feature_terms(self):
        return self.terms

    def log_terms(self):
        return []

    def summary(self):
        return ["Geometric", "one binary row for each try"]


def read_geometric(reading, variable):
    if distribution(variable) != "Geometric" or reading.is_fitted:
        return None
    (curve,) = parameters(variable, reading.graph)
    match, tries = match_link(curve), observed_values(variable, reading.model, reading.graph)
    predictor, ones = match.predictor(curve.base), np.ones(tries.size)
    rows = SparseDesign(as_sparse(predictor)), predictor.constant
    terms = likelihood_terms(match.link, *rows, ones, tries - 1.0)
    return Geometric(variable.name, tries.shape, ones, tries, terms)


def test_it_is_fitted_described_and_cross_validated(monkeypatch):
    monkeypatch.setattr(table, "READERS", [read_geometric, *table.READERS])
    x, tries = np.linspace(-1, 1, 12), np.array([5, 3, 4, 1, 2, 3, 1, 2, 1, 1, 2, 1])
    with pm.Model():
        pm.Geometric("tries", pm.math.sigmoid(pm.Normal("b") * x), observed=tries)
        pm.Bernoulli("seen", 0.5, observed=1)
        assert "one binary row for each try" in br.describe()
        result = br.sample(random_seed=1)
        held_out = br.loo(result, var_name="tries")
    b = np.linspace(-8, 8, 1601)
    masses = stats.geom.pmf(tries, special.expit(np.outer(b, x)))
    joint = 0.01 * stats.norm.pdf(b) * masses.prod(axis=1)
    value, error = br.log_evidence(result)
    assert abs(value - np.log(0.5 * joint.sum())) < BOUND * error
    assert result.posterior.attrs["method"] == "importance"
    truth = np.log(joint.sum() / (joint @ (1 / masses))).sum()
    elpd = held_out.elpd_loo if IS_PYMC_5 else held_out.elpd
    assert elpd == pytest.approx(truth, abs=0.1)
