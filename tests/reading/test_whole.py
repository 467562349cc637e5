"""Models that are regressions only given some variables, against averages over their priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_binreg as br
from tests.support import BOUND, simulate

X, Y = simulate(24, 3, size=0.5)
COUNT = 100_000
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(COUNT, 1)), RNG.normal(size=(COUNT, 3))
E = B @ X.T


def assert_evidence(predictor, prior_predictors, log_weights=0.0):
    with pm.Model():
        pm.Bernoulli("y", logit_p=predictor(), observed=Y)
        value, error = br.log_evidence(br.sample(random_seed=1))
    terms = np.exp(special.log_expit((2 * Y - 1) * prior_predictors).sum(1) + log_weights)
    assert abs(value - np.log(terms.mean())) < BOUND * np.hypot(
        error, stats.sem(terms) / terms.mean()
    )


@pytest.mark.parametrize(
    "predictor",
    [
        lambda a, e, ops: a * e,
        lambda a, e, ops: e + ops.exp(a),
        lambda a, e, ops: a + e**2,
        lambda a, e, ops: e + a**2 * X[:, 0],
        lambda a, e, ops: e / (2 + a**2),
        lambda a, e, ops: e + ops.maximum(a - 0.5, 0),
        lambda a, e, ops: e * (1 + np.arange(24) % 3) ** (a / 4),
    ],
)
def test_a_parameter_that_enters_otherwise(predictor):
    assert_evidence(
        lambda: predictor(pm.Normal("a"), X @ pm.Normal("b", shape=3), pt), predictor(A, E, np)
    )


@pytest.mark.parametrize(
    ("prior", "draws"),
    [
        (lambda: pm.HalfNormal("b", shape=3), np.abs(B)),
        (lambda: pm.Uniform("b", -2, 2, shape=3), 4 * special.ndtr(B) - 2),
        (lambda: pm.TruncatedNormal("b", lower=0, shape=3), np.abs(B)),
        (lambda: pm.Exponential("b", 1, shape=3), -special.log_ndtr(B)),
        (lambda: pm.Normal("b", 0, pm.HalfNormal("s"), shape=3), np.abs(A) * B),
        (lambda: pm.Normal("b", pm.Normal("m"), 1, shape=3), A + B),
    ],
)
def test_bounded_priors_and_hyperpriors(prior, draws):
    assert_evidence(lambda: X @ prior(), draws @ X.T)


def test_an_ordered_exchangeable_prior_is_that_of_the_sorted_values():
    options = {"transform": pm.distributions.transforms.ordered, "initval": [-1.0, 0.0, 1.0]}
    assert_evidence(lambda: X @ pm.Normal("b", shape=3, **options), np.sort(B) @ X.T)


@pytest.mark.parametrize("name", ["JoinedPrior", "Normal", "NormalRV", "Mixture"])
def test_a_users_prior_is_not_taken_for_another_by_its_name(name):
    def predictor():
        return X @ pm.CustomDist(name, 0, 1, logp=lambda v, m, s: -(v**4), class_name=name, shape=3)

    with pytest.warns(br.ApproximationWarning, match="not known to integrate to one"):
        assert_evidence(predictor, E, (-(B**4) - stats.norm.logpdf(B)).sum(1))
