"""A family is added in one file: here the geometric, whose count is failures before a success."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg._compat import IS_PYMC_5
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import likelihood_terms
from pymc_binreg.reading import obstacles
from pymc_binreg.reading.likelihoods import table
from pymc_binreg.reading.likelihoods.binomial import lift_probability
from pymc_binreg.reading.likelihoods.general import as_counts
from pymc_binreg.reading.link_matching import match_link
from pymc_binreg.reading.outcome import Outcome, observed_values
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.features import as_sparse
from pymc_binreg.symbolic.graph import distribution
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
    curve = lift_probability(variable, reading.space, reading.graph, by_odds=False)
    if not isinstance(curve, Curve):  # no link of a linear predictor, so the general reader's
        return None
    match, tries = match_link(curve), observed_values(variable, reading.model, reading.graph)
    predictor, ones = match.predictor(curve.base).broadcast(tries.shape), np.ones(tries.size)
    rows = SparseDesign(as_sparse(predictor)), np.ravel(predictor.constant)
    counts = ones, tries.ravel() - 1.0
    # A flipped match is a link for the failures, as cloglog is under a log-log.
    terms = likelihood_terms(match.link, *rows, *(counts[::-1] if match.flipped else counts))
    return Geometric(variable.name, tries.shape, ones, tries, terms)


CHANCES = {
    "logit": lambda b, x, exp: 1 / (1 + exp(-b * x)),
    "log-log": lambda b, x, exp: exp(-exp(b * x)),
    "one for all rows": lambda b, x, exp: 1 / (1 + exp(-b)),
    "no link": lambda b, x, exp: 0.1 + 0.8 / (1 + exp(-b * x)),
}


@pytest.mark.parametrize("chance", CHANCES)
def test_it_is_fitted_described_and_cross_validated(monkeypatch, chance):
    monkeypatch.setattr(obstacles, "_CATEGORICAL", {"Geometric"})
    monkeypatch.setattr(table, "READERS", [read_geometric, *table.READERS])
    x, tries = np.linspace(-1, 1, 12), np.array([5, 3, 4, 1, 2, 3, 1, 2, 1, 1, 2, 1])
    with pm.Model():
        pm.Geometric("tries", CHANCES[chance](pm.Normal("b"), x, pm.math.exp), observed=tries)
        assert ("one binary row for each try" in br.describe()) == (chance != "no link")
        result = br.sample(random_seed=1)
        held_out = br.loo(result, var_name="tries")
    b = np.linspace(-4.5, 4.5, 901)
    masses = stats.geom.pmf(tries, CHANCES[chance](b[:, None], x, np.exp))
    joint = 0.01 * stats.norm.pdf(b) * masses.prod(axis=1)
    value, error = br.log_evidence(result)
    assert abs(value - np.log(joint.sum())) < BOUND * error
    assert result.posterior.attrs["method"] == "importance" or chance == "no link"
    truth = np.log(joint.sum() / (joint @ (1 / masses))).sum()
    elpd = held_out.elpd_loo if IS_PYMC_5 else held_out.elpd
    assert elpd == pytest.approx(truth, abs=0.1)
