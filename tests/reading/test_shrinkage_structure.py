"""Which hyperparameters are proved local, and what is said of models with too many others."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc_binreg.reading.multilevel.local import find_locals

import pymc_binreg as br
from pymc_binreg.compute.simd import LANES
from pymc_binreg.reading.whole import read_whole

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


LOCAL = {
    "regularised": regularised,
    "reversed": scaled(lambda s: s[::-1]),
    "precision": lambda: pm.Normal("b", tau=pm.Gamma("t", 2, 1, shape=P)),
    "truncated": lambda: pm.TruncatedNormal("b", pm.Normal("m"), 1, lower=-1, upper=2, shape=P),
    "increasing": lambda: pt.cumsum(pm.Exponential("b", 1, shape=P)),
    "simplex": lambda: pm.Normal("b", 0, pt.sqrt(pm.Dirichlet("phi", np.ones(P)))),
}
COUPLED = {
    "normalised": scaled(lambda s: s / s.sum()),
    "neighbours": scaled(lambda s: s + pt.roll(s, 1)),
    "largest": scaled(lambda s: pt.switch(s < s.max(), s, 1.0)),
    "repeated": scaled(lambda s: s[np.arange(P) // 2]),
    "ordered": lambda: pm.Normal(
        "local", shape=P, transform=pm.distributions.transforms.ordered, initval=np.arange(P) / P
    ),
}


@pytest.mark.parametrize("name", LOCAL)
def test_each_element_moves_only_its_own_terms_and_site(name):
    parsed = read_whole(model_of(LOCAL[name]))
    model, local = parsed.hyper.multilevel, find_locals(parsed)
    (layer,), evaluate = local.layers, local.evaluate
    assert np.unique(layer.sites).size == P
    theta = 3 * np.random.default_rng(1).normal(size=(LANES, model.n_hyperparameters))
    old, (log_prior, multipliers) = evaluate(theta), model.evaluate_hyperprior(theta)
    np.testing.assert_allclose(old.log_prior, log_prior, rtol=1e-11)
    np.testing.assert_allclose(old.scales, multipliers[model.features.multiplier], rtol=1e-12)
    if layer.concentration is None:
        moved = theta.copy()
        moved[:, layer.coordinates[3]] += 1.0
        new = evaluate(moved)
        gains = new.own_terms[0] - old.own_terms[0]
        assert np.flatnonzero(gains.any(axis=0)).tolist() == [3]
        np.testing.assert_allclose(gains[:, 3], new.log_prior - old.log_prior, atol=1e-6)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_hyperparameters_are_refused(name):
    with pytest.raises(br.UnsupportedModelError, match=r"not so of the 4\d in 'local'"):
        br.sample(model=model_of(COUPLED[name]))


def test_many_thresholds_are_refused_for_their_modes():
    with pm.Model() as model:
        eta = (pm.Normal("b", shape=P) * pt.abs(X - pm.Normal("c", shape=P))).sum(axis=1)
        pm.Bernoulli("y", logit_p=eta, observed=Y)
    with pytest.raises(br.UnsupportedModelError, match="not linear in 'c', which can hide modes"):
        br.sample(model=model)


@pytest.mark.parametrize("method", [br.fit_ep, br.fit_laplace, br.EPCalibratedHMC, br.sample_smc])
def test_other_methods_point_to_sample(method):
    with pytest.raises(br.UnsupportedModelError, match=r"this one has 47 .*Use `br.sample\(\)`"):
        method(model=model_of(regularised))
