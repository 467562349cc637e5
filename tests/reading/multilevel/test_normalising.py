"""The evidence is unqualified only where every prior is known to integrate to one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_binreg as br
from pymc_binreg._compat import IS_PYMC_5
from tests.multilevel_models import RING, J
from tests.support import BOUND, any_draws

TRANSFORMS = pm.distributions.transforms
POINTS = np.linspace(0, 2, 9)
NORMALISED = {
    "CAR": lambda: pm.CAR("s", np.zeros(J), RING, pm.Uniform("alpha", 0, 0.9), 2.0)[0],
    "VonMises": lambda: pt.cos(1 - pm.VonMises("s", 0, 0.5)),
    "untransformed": lambda: pm.Uniform("s", 0, 1, default_transform=None),
    "softplus": lambda: pm.Gamma("s", 2, 2, default_transform=TRANSFORMS.log_exp_m1),
    "Truncated": lambda: pm.Truncated("s", pm.Cauchy.dist(0, 1), lower=0.1, upper=3),
    "Dirichlet": lambda: pm.Dirichlet("s", [1, 2, 3])[0],
    "sticks": lambda: pm.StickBreakingWeights("s", alpha=2, K=2)[0],
    "LKJCorr": lambda: pm.LKJCorr("s", n=2, eta=2).ravel()[-1 if IS_PYMC_5 else -2],
    "Mixture": lambda: pm.Mixture("s", [0.3, 0.7], [pm.Gamma.dist(2, 2), pm.Gamma.dist(3, 2)]),
    "Interpolated": lambda: pm.Interpolated("s", POINTS, 3 + POINTS),
    "MvStudentT": lambda: pm.MvStudentT("s", nu=6, mu=np.zeros(2), scale=np.eye(2))[0],
    "MatrixNormal": lambda: pm.MatrixNormal("s", np.zeros((2, 2)), np.eye(2), colcov=np.eye(2))[
        0, 0
    ],
    "Kronecker": lambda: pm.KroneckerNormal("s", mu=np.zeros(4), covs=[np.eye(2)] * 2)[0],
    "AsymmetricLaplace": lambda: pm.AsymmetricLaplace("s", b=1, kappa=2, mu=0),
    "ExGaussian": lambda: pm.ExGaussian("s", mu=0, sigma=1, nu=1),
    "Gumbel": lambda: pm.Gumbel("s", 0, 1),
    "Kumaraswamy": lambda: pm.Kumaraswamy("s", 2, 3),
    "LogitNormal": lambda: pm.LogitNormal("s", 0, 1),
    "Moyal": lambda: pm.Moyal("s", 0, 0.5),
    "Pareto": lambda: pm.Pareto("s", 5, 0.5),
    "Rice": lambda: pm.Rice("s", nu=1, sigma=1),
    "SkewNormal": lambda: pm.SkewNormal("s", alpha=2),
    "SkewStudentT": lambda: pm.SkewStudentT("s", a=3, b=4),
    "Triangular": lambda: pm.Triangular("s", 0, 2, 0.5),
    "ordered": lambda: pm.Normal("s", shape=3, transform=TRANSFORMS.ordered, initval=[0, 1, 2])[0],
    "Wald": lambda: pm.Wald("s", 1, 2),
    "Weibull": lambda: pm.Weibull("s", 2, 1),
}
UNKNOWN = {
    "Censored": lambda: pm.Censored("s", pm.Normal.dist(0, 1), lower=0, upper=None),
    "cut by a transform": lambda: pm.Normal("s", transform=TRANSFORMS.log, initval=1),
    "other bounds": lambda: pm.Uniform("s", 0, 2, default_transform=TRANSFORMS.Interval(0, 1)),
    "CustomDist": lambda: pm.CustomDist("s", logp=lambda x: -(x**2)),
    "ICAR": lambda: pt.tanh(pm.ICAR("s", RING)[0]),
    "ICAR with a free scale": lambda: pm.ICAR("s", RING, sigma=pm.Gamma("h", 9, 9))[0],
    "a shape that can be negative": lambda: pm.Gamma("u", 5, pm.Normal("s", 3, 1)),
    "ordered but not exchangeable": lambda: pm.Normal("s", [0, 1], transform=TRANSFORMS.ordered)[0],
}


def one_success(prior):
    """The predictor is symmetric about zero, so the evidence is a half."""
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("z") * prior(), observed=1)
    return model


@pytest.mark.parametrize("name", NORMALISED)
@pytest.mark.slow
def test_a_listed_prior_integrates_to_one(name):
    value, error = br.log_evidence(br.sample(model=one_success(NORMALISED[name]), random_seed=1))
    assert abs(value - np.log(0.5)) < BOUND * error < 0.1


@pytest.mark.parametrize("name", UNKNOWN)
def test_any_other_qualifies_the_evidence(name):
    result = any_draws(one_success(UNKNOWN[name]))
    for call in (br.log_evidence, lambda result: br.compare_evidence({"only": result})):
        with pytest.warns(br.ApproximationWarning, match="'s' is not known to integrate to one"):
            call(result)


def test_flat_scales_inside_an_lkj_prior_are_flat():
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.HalfFlat.dist())[0]
        effects = root @ pm.Normal("z", shape=(2, 12))
        pm.Binomial("y", 9, logit_p=effects, observed=np.arange(24).reshape(2, 12) % 7 + 1)
    with pytest.warns(br.ApproximationWarning, match="Flat prior"):
        br.log_evidence(any_draws(model))
