"""Whatever the likelihood, the density that is sampled is PyMC's own, and so is its gradient."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.math import invprobit, sigmoid
from scipy import special

import pymc_binreg as br
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.multilevel_density import log_joint
from pymc_binreg.reading.whole import read_whole
from tests.contracts import joint_density
from tests.support import simulate

X, Y = simulate(24, 3)
RANKS, COUNTS = np.arange(24) * 7 % 5, np.arange(24) % 4
TABLE = np.random.default_rng(0).multinomial(5, [0.2, 0.3, 0.5], 24)
ORDER = {"transform": pm.distributions.transforms.ordered, "initval": [-1.0, 0.0, 1.0, 2.0]}


def cutpoints():
    return pm.Normal("c", 0, 2, shape=4, **ORDER)


def assert_pymcs_density(model, log_orderings=0.0):
    """With standard normal coefficients and no scale on them, the coordinates are PyMC's too."""
    inner, rng = read_whole(model).inner, np.random.default_rng(1)
    posterior, function = inner.multilevel, model.compile_logp(mode="FAST_COMPILE")
    start = np.append(posterior.hyperprior.start, np.zeros(posterior.size))
    points = start + rng.normal(0, 0.4, (LANES, start.size))
    values = {
        model.rvs_to_values[model[k]].name: x for k, x in inner.to_unconstrained(points).items()
    }
    truth = np.array([function({name: x[k] for name, x in values.items()}) for k in range(4)])
    idle = np.r_[[0] * (not inner.theta_layout.size), [-1] * (not inner.roles.coefficients)]
    truth -= 0.5 * (points[:4, idle.astype(int)] ** 2 + np.log(2 * np.pi)).sum(axis=1)
    np.testing.assert_allclose(log_joint(posterior, points)[:4], truth + log_orderings, atol=2e-5)

    evaluate, step = (
        partial(joint_density, JointDensity.of(posterior)),
        rng.normal(size=points.shape),
    )
    up, down = (evaluate(points + side * 1e-6 * step)[0] for side in (1, -1))
    is_inside = np.isfinite(up + down)
    slopes = (evaluate(points)[1] * step).sum(axis=1)[is_inside]
    np.testing.assert_allclose(slopes, (up - down)[is_inside] / 2e-6, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(
    "probability",
    [
        lambda a, e: sigmoid(e + 1e-4 * e**3),
        lambda a, e: sigmoid(pt.abs(e + 0.5)),
        lambda a, e: sigmoid(e + pt.exp(-((1e6 * (e - 3.3)) ** 2))),
        lambda a, e: sigmoid(e.astype("int64")),
        lambda a, e: sigmoid(e - e.max()),
        lambda a, e: sigmoid(pt.clip(e, -0.5, 500)),
        lambda a, e: sigmoid(pt.switch(e < -500, -500, e)),
        lambda a, e: sigmoid(pt.switch((e > 3.3) & (e < 3.301), -e, e)),
        lambda a, e: pt.clip(sigmoid(e), 0.3, 1 - 1e-12),
        lambda a, e: pt.switch(sigmoid(e) < 1e-20, 1e-20, sigmoid(e)),
        lambda a, e: 1e-15 + (1 - 2e-15) * invprobit(e),
        lambda a, e: 0.25 + 0.75 * sigmoid(e),
        lambda a, e: 1e-9 + (1 - 2e-9) * invprobit(e),
        lambda a, e: 0.5 * sigmoid(e) + 0.5 * sigmoid(2 * e),
        lambda a, e: sigmoid(a) * sigmoid(e),
        lambda a, e: sigmoid(e) ** (1 + X[:, 0] ** 2),
        lambda a, e: 0.5 + 0.3 * e,
        lambda a, e: pm.math.softmax(pt.stack([e, a * X[:, 0]], axis=1), axis=1)[:, 0],
    ],
)
def test_any_probability(probability):
    with pm.Model() as model:
        pm.Bernoulli("y", probability(pm.Normal("a"), X @ pm.Normal("b", shape=3)), observed=Y)
    assert_pymcs_density(model)


def binary(e):
    pm.Bernoulli("y", logit_p=e, observed=Y)


def scores(e):
    return e[:, None] * [0, 1, -2]


OTHERS = {
    "beta-binomial": lambda e: pm.BetaBinomial(
        "y", n=3, alpha=pt.exp(e), beta=pm.HalfNormal("s"), observed=COUNTS
    ),
    "zero-inflated": lambda e: pm.ZeroInflatedBinomial(
        "y", pm.Beta("psi", 2, 2), 3, sigmoid(e), observed=COUNTS
    ),
    "softmax": lambda e: pm.Categorical("y", logit_p=scores(e), observed=COUNTS % 3),
    "one table": lambda e: pm.Categorical("y", pm.Dirichlet("p", np.ones(4)), observed=COUNTS),
    "multinomial": lambda e: pm.Multinomial("y", 5, pm.math.softmax(scores(e), 1), observed=TABLE),
    "Dirichlet": lambda e: pm.DirichletMultinomial("y", 5, pt.exp(scores(e)), observed=TABLE),
    "second": lambda e: (binary(e), pm.Normal("h", e, pm.HalfNormal("s"), observed=X[:, 0])),
    "apart": lambda e: (binary(e), pm.Poisson("k", pm.HalfNormal("s"), observed=COUNTS)),
    "constant": lambda e: (binary(e), pm.Exponential("v", 1, observed=2.0)),
    "potential": lambda e: (binary(e), pm.Potential("fit", -(e**4))),
    "only a potential": lambda e: pm.Potential("fit", -pt.softplus((1 - 2 * Y) * e)),
    "own logp": lambda e: pm.CustomDist(
        "y", e, logp=lambda y, e: -pt.softplus((1 - 2 * y) * e), observed=Y
    ),
    "own dist": lambda e: (
        binary(e),
        pm.CustomDist(
            "h", e, dist=lambda e, size: pt.exp(pm.Normal.dist(e, size=size)), observed=1.0 + COUNTS
        ),
    ),
    "censored": lambda e: pm.Censored(
        "y", pm.Binomial.dist(6, sigmoid(e)), None, 3, observed=COUNTS
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_families_and_terms(name):
    with pm.Model() as model:
        OTHERS[name](X @ pm.Normal("b", shape=3))
    assert_pymcs_density(model)


@pytest.mark.parametrize("family", ["OrderedLogistic", "OrderedProbit"])
@pytest.mark.parametrize("ranks", [RANKS, RANKS % 4 + 1, 4 * Y], ids=["all", "some", "ends"])
def test_ordinal_outcomes_are_on_the_tuned_kernels(family, ranks):
    with pm.Model() as model:
        getattr(pm, family)("y", X @ pm.Normal("b", shape=3) + Y, cutpoints(), observed=ranks)
    assert "y: Ordinal" in br.describe(model)
    assert_pymcs_density(model, np.log(24))


def test_a_scale_that_differs_only_in_the_last_of_many_rows_is_seen():
    sigma, x = np.r_[np.ones(999), 3.0][:, None], np.linspace(-1, 1, 1000)
    with pm.Model() as model:
        below = invprobit((cutpoints() - pm.Normal("b") * x[:, None]) / sigma)
        edges = pt.concatenate([0 * sigma, below, 1 + 0 * sigma], axis=1)
        pm.Categorical("y", edges[:, 1:] - edges[:, :-1], observed=np.resize(RANKS, 1000))
    assert "general path" in br.describe(model)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_ordinal_outcomes_leave_the_others_on_the_tuned_kernels():
    def evidence(rows, ranks):
        with pm.Model() as model:
            pm.OrderedLogistic("y", rows @ pm.Normal("b", shape=3), cutpoints(), observed=ranks)
        assert ": Ordinal" in br.describe(model)
        return br.log_evidence(br.fit_ep(10, model=model, random_seed=1)).value

    expected = evidence(X[COUNTS > 0], RANKS[COUNTS > 0])
    assert evidence(X, np.ma.array(RANKS, mask=COUNTS == 0)) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "table",
    [
        lambda s: pt.clip(sigmoid(s), 1e-9, 1.0),
        lambda s: sigmoid(1.001 * s),
        lambda s: sigmoid(s / np.r_[np.ones(23), 3.0][:, None]),
        lambda s: 0.001 + 0.999 * sigmoid(s),
    ],
)
def test_a_table_that_is_nearly_ordinal_is_left_as_it_is(table):
    with pm.Model() as model:
        below = table(cutpoints() - (X @ pm.Normal("b", shape=3))[:, None])
        edges = pt.concatenate([np.zeros((24, 1)), below, np.ones((24, 1))], axis=1)
        pm.Categorical("y", edges[:, 1:] - edges[:, :-1], observed=RANKS)
    assert "general path" in br.describe(model)
    assert_pymcs_density(model, np.log(24))


@settings(derandomize=True, deadline=None)
@given(st.floats(-30, 30), st.floats(1e-3, 20))
def test_the_probit_interval_and_its_derivatives(x, gap):
    def truth(x):
        upper, lower = special.log_ndtr([gap / 2 - abs(x), -gap / 2 - abs(x)])
        return upper + np.log(-np.expm1(lower - upper) / gap)

    value, gradient, curvature = evaluate(ProbitInterval(), np.array(x), gap)
    down, here, up = map(truth, x + np.array([-1e-2, 0.0, 1e-2]))
    assert value == pytest.approx(here, abs=1e-8)
    assert gradient == pytest.approx((up - down) / 2e-2, abs=1e-4)
    assert curvature == pytest.approx((2 * here - up - down) / 1e-4, abs=1e-3)
