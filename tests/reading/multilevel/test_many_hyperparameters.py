"""Which methods take a model with very many hyperparameters, and what the others say."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.reading.whole import read_whole
from pymc_binreg.sampling.routes import joint, table
from tests.support import BOUND

P = 45
X = np.random.default_rng(0).normal(size=(20, P))
Y = np.arange(20) % 2


def model_of(write):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ write(), observed=Y)
    return model


def scales():
    return pm.HalfCauchy("local", pm.HalfNormal("tau"), shape=P)


def scaled(by):
    return lambda: pm.Normal("b", 0, by(scales()), shape=P)


def regularised():
    local, slab = scales(), pm.InverseGamma("slab", 2, 8)
    return pm.Normal("z", shape=P) * local * pt.sqrt(slab / (slab + local**2))


PRIORS = {
    "regularised": regularised,
    "reversed": scaled(lambda s: s[::-1]),
    "precision": lambda: pm.Normal("b", tau=pm.Gamma("t", 2, 1, shape=P)),
    "truncated": lambda: pm.TruncatedNormal("b", pm.Normal("m"), 1, lower=-1, upper=2, shape=P),
    "increasing": lambda: pt.cumsum(pm.Exponential("b", 1, shape=P)),
    "simplex": lambda: pm.Normal("b", 0, pt.sqrt(pm.Dirichlet("phi", np.ones(P)))),
    "normalised": scaled(lambda s: s / s.sum()),
    "neighbours": scaled(lambda s: s + pt.roll(s, 1)),
    "largest": scaled(lambda s: pt.switch(s < s.max(), s, 1.0)),
    "repeated": scaled(lambda s: s[np.arange(P) // 2]),
    "ordered": lambda: pm.Normal(
        "local", shape=P, transform=pm.distributions.transforms.ordered, initval=np.arange(P) / P
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_local_and_coupled_hyperparameters_take_the_joint_route(name):
    assert table.choose(read_whole(model_of(PRIORS[name])).hyper.multilevel).plan is joint.JointPlan


@pytest.mark.slowest
def test_many_thresholds_have_the_evidence_of_weighted_draws_of_the_prior():
    rows, y, (b, c) = X[:6], Y[:6], np.random.default_rng(1).normal(size=(2, 100_000, 1, P))
    with pm.Model():
        eta = (pm.Normal("b", shape=P) * pt.abs(rows - pm.Normal("c", shape=P))).sum(axis=1)
        pm.Bernoulli("y", logit_p=eta, observed=y)
        value, error = br.log_evidence(br.sample(random_seed=1))
    terms = special.expit((2 * y - 1) * (b * np.abs(rows - c)).sum(axis=-1)).prod(axis=1)
    error = np.hypot(error, stats.sem(terms) / terms.mean())
    assert abs(value - np.log(terms.mean())) < BOUND * error


@pytest.mark.parametrize("method", [br.fit_ep, br.fit_laplace, br.sample_smc])
def test_other_methods_point_to_sample(method):
    with pytest.raises(br.UnsupportedModelError, match=r"this one has 47 .*Use `br.sample\(\)`"):
        method(model=model_of(regularised))
