"""A link is recognised by its values, also where a probability has rounded to 0 or 1."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.math import invprobit, sigmoid

import pymc_binreg as br
from pymc_binreg.reading.whole import read_whole
from tests.support import simulate

X, Y = simulate(24, 3)
EPSILON = np.finfo(float).eps


def model_with(probability):
    with pm.Model() as model:
        pm.Bernoulli("y", probability(X @ pm.Normal("b", shape=3)), observed=Y)
    return model


def is_a_regression(probability):
    return read_whole(model_with(probability)).hyper is None


def guarded(p):
    return pt.switch(pt.eq(p, 1), 1 - EPSILON, pt.switch(pt.eq(p, 0), EPSILON, p))


LINKS = [
    ("logit", sigmoid),
    ("logit", lambda e: pt.exp(e) / (1 + pt.exp(e))),
    ("logit", lambda e: 0.5 + 0.5 * pt.tanh(e / 2)),
    ("logit", lambda e: guarded(sigmoid(e))),
    ("probit", invprobit),
    ("probit", lambda e: 0.5 * (1 + pt.erf(e / np.sqrt(2)))),
    ("probit", lambda e: pt.exp(pm.logcdf(pm.Normal.dist(), e))),
    ("probit", lambda e: guarded(invprobit(e))),
    ("cloglog", lambda e: 1 - pt.exp(-pt.exp(e))),
    ("cloglog", lambda e: guarded(pt.exp(-pt.exp(-e)))),
]
BENDS = [
    lambda e: pt.switch(e < -8, 0.1 * e - 7.2, e),
    lambda e: pt.switch(e > 50, 0.1 * e + 45, e),
    lambda e: e + 0.5 * pt.softplus(-e - 900),
    lambda e: e - (e > 45) * (e - 45) / 2,
]


@pytest.mark.parametrize(("name", "link"), LINKS)
def test_a_predictor_bent_in_either_tail(name, link):
    assert f"{name} " in br.describe(model_with(link))
    for bend in BENDS[: 2 if name == "cloglog" else None]:
        assert not is_a_regression(lambda e, bend=bend: link(bend(e)))


@pytest.mark.parametrize(
    "probability",
    [
        lambda e: 1e-20 + invprobit(e),
        lambda e: invprobit(e) + 1e-17 * sigmoid(e),
        lambda e: pt.switch(e < -9, invprobit(0.1 * e - 8.1), invprobit(e)),
        lambda e: pt.switch(e > 40, sigmoid(0.1 * e + 36), sigmoid(e)),
        lambda e: pt.switch(e > 40, 1 - pt.exp(-0.1 * e - 36), sigmoid(e)),
        lambda e: sigmoid(pt.switch((e > 3.3) & (e < 3.30001), -e, e)),
    ],
)
def test_a_probability_that_leaves_the_link_only_far_out(probability):
    assert not is_a_regression(probability)


@pytest.mark.parametrize(
    ("name", "probability"),
    [
        ("logit", lambda e: pt.switch(e < -37, pt.exp(e), sigmoid(e))),
        ("logit", lambda e: sigmoid(pt.log(pt.exp(e)))),
        ("logit", lambda e: sigmoid(pm.math.logit(sigmoid(e)))),
        ("logit", lambda e: 1 - 1 / (1 + pt.exp(e))),
        ("logit", lambda e: sigmoid(pt.softplus(e) - pt.softplus(-e))),
        ("logit", lambda e: pt.exp(e - pt.softplus(e))),
        ("logit", lambda e: pt.exp(pm.logcdf(pm.Logistic.dist(1, 2), e))),
        ("logit", lambda e: sigmoid(e).astype("float32")),
        ("probit", lambda e: sigmoid(pm.math.logit(invprobit(e)))),
        ("probit", lambda e: invprobit(pt.switch(e > 3, e, 2 * e - e))),
        ("probit", lambda e: 1 - invprobit(-e)),
        ("probit", lambda e: 0.5 + 0.5 * pt.sign(e) * pt.erf(abs(e))),
        ("cloglog", lambda e: pt.exp(pt.log1mexp(-pt.exp(e)))),
        ("cloglog", lambda e: 1 - 0.5 ** pt.exp(e)),
        ("cloglog", lambda e: pt.exp(pm.logcdf(pm.Gumbel.dist(0, 1), e))),
        ("robit(df=1)", lambda e: pt.exp(pm.logcdf(pm.Cauchy.dist(0, 1), e))),
        ("robit(df=2)", lambda e: 0.5 + e / (2 * pt.sqrt(2 + e**2))),
    ],
)
def test_rounding_in_a_tail_is_no_bend(name, probability):
    assert f"{name} " in br.describe(model_with(probability))


@pytest.mark.parametrize("df", [0.2, 1, 3.3, 100, 1000])
def test_every_robit_that_can_be_built(df):
    assert "robit" in br.describe(br.build_model(X, Y, link="robit", robit_df=df))
