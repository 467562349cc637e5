"""A new link is one class and one entry."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core import links
from tests import support
from tests.support import BOUND, Quadrature, assert_same_density, regression_of, simulate

X, Y = simulate(40, 2)


class Algebraic(NamedTuple):
    """The distribution function (1 + x / (1 + x⁴)^¼) / 2, which is no Student's."""

    @property
    def name(self):
        return "algebraic"

    def derivatives(self, x, parameter):
        z = parameter * x
        root = np.sqrt(np.sqrt(1.0 + z**4))
        tail = 0.5 / (root * (root + abs(z)) * (root * root + z * z))
        probability = 1.0 - tail if z > 0.0 else tail
        slope = 0.5 / (root**5 * probability)
        return log(probability), parameter * slope, slope * (slope + 5.0 * z**3 / root**4)

    def quantile(self, probability):
        centred = 2.0 * probability - 1.0
        return centred / (1.0 - centred**4) ** 0.25

    def log_odds(self, x, ops):
        side = ops.switch(x < 0, -1.0, 1.0)
        root = (1.0 + x**4) ** 0.25
        return side * ops.log((root + side * x) ** 2 * (root**2 + x**2))


def probability(x):
    return 0.5 + 0.5 * x / (1 + x**4) ** 0.25


@pytest.fixture
def _listed(monkeypatch):
    monkeypatch.setitem(
        support.LOG_CDF, "algebraic", lambda z: np.log([probability(z), probability(-z)])
    )
    links.FIXED_LINKS.append(Algebraic())
    yield
    links.FIXED_LINKS.pop()


def by_hand():
    with pm.Model() as model:
        pm.Bernoulli("y", probability(pt.dot(X, pm.Normal("b", shape=2))), observed=Y)
    return model


def test_it_is_on_the_general_path_until_it_is_listed():
    assert "general path" in br.describe(by_hand())
    with pytest.raises(ValueError, match="`link` must be"):
        br.build_model(X, Y, link="algebraic")


@pytest.mark.usefixtures("_listed")
def test_it_is_read_built_sampled_and_predicted_with():
    assert regression_of(by_hand()).likelihood[0].factor.name == "algebraic"
    assert_same_density(by_hand())

    options = {"prior": pm.Normal.dist(), "intercept": False, "standardize": False}
    model = br.build_model(X, Y, link="algebraic", **options)
    assert_same_density(model)
    result = br.sample(model=model, random_seed=1)
    truth, draws = (
        Quadrature(X, Y, "algebraic", [stats.norm()] * 2),
        result.posterior["beta"].values,
    )
    assert truth.errors(draws).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth.log_evidence) < BOUND * error
    expected = probability(draws @ X[:3].T).mean((0, 1))
    np.testing.assert_allclose(br.predict(result, X[:3])["mean"], expected)
