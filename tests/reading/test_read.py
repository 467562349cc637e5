"""Models that must be read, each checked against PyMC's own log density."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor import sparse as pt_sparse
from scipy import sparse, special

import pymc_binreg as br
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.symbolic import affine
from tests.support import (
    assert_same_density,
    logit_model,
    regression_of,
    simulate,
)

X, Y = simulate(24, 3)
GROUP = np.arange(24) % 3


def student_cdf(df):
    return lambda e: pt.exp(pm.logcdf(pm.StudentT.dist(df, mu=0, sigma=1.5), e))


SPELLINGS = [
    ("logit", pm.math.sigmoid),
    ("logit", lambda e: pm.Deterministic("p", pm.math.invlogit(pm.Deterministic("eta", e)))),
    ("logit", lambda e: 1 / (1 + pt.exp(-e))),
    ("logit", lambda e: pt.exp(e) / (1 + pt.exp(e))),
    ("logit", lambda e: 0.5 + 0.5 * pt.tanh(e / 2)),
    ("logit", lambda e: 1 - pm.math.sigmoid(1.7 * e - 3)),
    ("logit", lambda e: 1 / (1 + 10 ** (-e / 400))),
    ("logit", lambda e: pt.exp(-pt.softplus(-e))),
    ("logit", lambda e: pt.switch(e > 0, 1 / (1 + pt.exp(-e)), pt.exp(e) / (1 + pt.exp(e)))),
    ("logit", lambda e: pm.math.sigmoid(e)[::-1]),
    ("probit", pm.math.invprobit),
    ("probit", lambda e: 0.5 * (1 + pt.erf(e / pt.sqrt(2)))),
    ("probit", lambda e: 0.5 * pt.erfc(-e)),
    ("probit", lambda e: pt.exp(pm.logcdf(pm.Normal.dist(0.3, 2), e))),
    ("cloglog", lambda e: 1 - pt.exp(-pt.exp(e))),
    ("cloglog", lambda e: -pt.expm1(-pt.exp(e))),
    ("cloglog", lambda e: pt.exp(-pt.exp(-e))),
    ("robit(df=4)", student_cdf(4)),
    ("robit(df=2.5)", student_cdf(2.5)),
    ("robit(df=30)", student_cdf(30)),
    ("robit(df=1)", lambda e: 0.5 + pt.arctan(e) / np.pi),
]


@pytest.mark.parametrize(("name", "link"), SPELLINGS)
def test_every_spelling_of_a_link(name, link):
    with pm.Model() as model:
        predictor = pm.Normal("a") + X @ pm.Normal("b", shape=3)
        pm.Bernoulli("y", link(predictor), observed=Y)
    assert f"{name} " in br.describe(model)
    assert_same_density(model)


PREDICTORS = {
    "intercept alone": lambda a, b, m: a,
    "dot": lambda a, b, m: pm.math.dot(X, b) - a,
    "transposed": lambda a, b, m: b @ X.T + pt.dot(b, X.T),
    "columns": lambda a, b, m: a + b[0] * X[:, 0] + X[:, 1] * b[1] / 3 - b[-1] * X[:, 2] ** 2,
    "multiply and sum": lambda a, b, m: (X * b).sum(axis=-1) + (m.mean(0) * X).sum(1),
    "einsum": lambda a, b, m: pt.einsum("ij,j->i", X, b),
    "groups": lambda a, b, m: b[GROUP] + m[GROUP % 2, GROUP] * X[:, 0],
    "group slopes": lambda a, b, m: (m[GROUP % 2] * X).sum(1),
    "slices": lambda a, b, m: b[0] + X[:, 1:] @ b[1:] + X @ b[::-1],
    "stack": lambda a, b, m: X @ pt.stack([a, b[0] + 1, 2.0]),
    "concatenate": lambda a, b, m: pt.concatenate([pt.zeros(1), b[:2]])[GROUP],
    "join on an axis": lambda a, b, m: pt.concatenate([m, m[:, :1]], axis=1)[GROUP % 2, GROUP + 1],
    "offset": lambda a, b, m: X @ b + np.log(1 + GROUP),
    "data": lambda a, b, m: pt.log1p(pm.Data("X", X) ** 2) @ b + b[pm.Data("g", GROUP)],
    "small integers": lambda a, b, m: a * pt.log(pt.as_tensor((GROUP + 70).astype("int8"))),
    "centred data": lambda a, b, m: ((x := pm.Data("X", X)) - x.mean(0)) / x.std(0) @ b,
    "matrix": lambda a, b, m: (X @ m.T)[:, 1] + (m @ X.T).sum(0) + X @ m.ravel()[2:5],
    "batched": lambda a, b, m: (X.reshape(2, 12, 3) @ m[..., None]).reshape((24,)),
    "sum to zero": lambda a, b, m: (b - b.mean())[GROUP] + pt.cumsum(b)[GROUP],
    "set": lambda a, b, m: X @ pt.set_subtensor(pt.ones(3)[1:], b[:2]) + X @ b[0].set(0.5),
    "increment": lambda a, b, m: X @ pt.inc_subtensor(b[np.array([0, 0, 2])], m[0]),
    "switch on data": lambda a, b, m: pt.switch(X[:, 0] > 0, a, X @ b),
    "repeat": lambda a, b, m: pt.repeat(b, 8) + pt.tile(b, 8) + pt.full((24,), a),
    "shape": lambda a, b, m: X @ b / b.shape[0] + pt.ones_like(X @ b),
    "sparse": lambda a, b, m: pt_sparse.structured_dot(sparse.csr_matrix(X), b[:, None])[:, 0],
}


@pytest.fixture(params=["dense", "factored"])
def _either_representation(request, monkeypatch):
    if request.param == "factored":
        monkeypatch.setattr(affine, "LARGEST_DENSE", 0)


@pytest.mark.usefixtures("_either_representation")
@pytest.mark.parametrize("name", PREDICTORS)
def test_every_affine_predictor(name):
    with pm.Model() as model:
        variables = pm.Normal("a"), pm.Normal("b", shape=3), pm.Normal("m", shape=(2, 3))
        pm.Bernoulli("y", logit_p=PREDICTORS[name](*variables), observed=Y)
    assert_same_density(model)


@pytest.mark.usefixtures("_either_representation")
def test_a_predictor_typed_twice():
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b", shape=3)
        pm.Bernoulli("y", pt.exp(a + X @ b) / (1 + pt.exp(X @ b + a)), observed=Y)
    assert_same_density(model)


def test_a_predictor_summed_in_a_long_loop():
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        pm.Bernoulli("y", logit_p=sum(b[k % 3] * X[:, k % 3] / 200 for k in range(600)), observed=Y)
    np.testing.assert_allclose(read_posterior(model).outcomes[0].predictor.jacobian(), X)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 1000)), min_size=1, max_size=6))
def test_any_chain_of_linear_steps(steps):
    def chain(value, library):
        for kind, seed in steps:
            rng = np.random.default_rng(seed)
            value = [
                lambda v, rng=rng: v[rng.integers(0, 4, 4)],
                lambda v, rng=rng: rng.normal(size=(4, 4)) @ v,
                lambda v, rng=rng: v * rng.normal(size=4) + rng.normal(),
                lambda v: v - v.sum() / 3,
                lambda v: library.concatenate([v[2:], -v[:2]]),
                lambda v: v.reshape((2, 2)).T.ravel(),
            ][kind](value)
        return value

    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=chain(pm.Normal("b", shape=4), pt), observed=Y[:4])
    point = np.array([0.3, -1.0, 2.0, 0.7])
    predictor = read_posterior(model).outcomes[0].predictor
    np.testing.assert_allclose(predictor.at(point[None])[0], chain(point, np), atol=1e-10)


def test_priors_mixed_freely():
    covariance = np.array([[2.0, 0.6], [0.6, 1.0]])
    with pm.Model(coords={"k": ["u", "v"]}) as model:
        parts = [
            pm.Normal("normal", [1, -1], tau=pm.Data("tau", 4.0)),
            pm.MvNormal("cov", [0.5, 0], cov=covariance, dims="k"),
            pm.MvNormal("chol", 0, chol=np.linalg.cholesky(covariance), shape=(2, 2))[1],
            pm.MvNormal("precision", np.zeros(2), tau=covariance),
            pm.Cauchy("cauchy", 0.2, [1, 2.5]),
            pm.StudentT("student", nu=[3, 7], mu=1, sigma=2),
            pm.Laplace("laplace", 0.1, 2, shape=2),
            pm.Logistic("logistic", -1, 0.5, dims="k"),
        ]
        predictor = (
            pm.Flat("flat") + sum(X[:, :2] ** (k % 2 + 1) @ b for k, b in enumerate(parts)) / 8
        )
        pm.Bernoulli("y", logit_p=predictor, observed=Y)
    assert_same_density(model)


def test_several_outcomes_with_counts_and_different_links():
    trials = np.arange(24) % 5
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        first = pm.Bernoulli("y", logit_p=X @ b, observed=Y)
        pm.Binomial("k", trials, pm.math.invprobit(b[GROUP] + first), observed=trials // 2)
        pm.Binomial("table", 3, logit_p=b, observed=GROUP.reshape(8, 3)[:, ::-1])
    assert_same_density(model)


def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(24), "column": list("abc")}) as model:
        x = pmd.Data("X", X.T, dims=("column", "row"))
        b = pmd.Normal("b", 0, pmd.as_xtensor(np.array([1.0, 2, 3]), dims=("column",)))
        predictor = pmd.Deterministic("eta", pmd.Normal("a") + x.dot(b) + (x * b).sum("column"))
        pm.Bernoulli("y", logit_p=predictor.values, observed=Y)
    assert_same_density(model)
    assert br.fit_ep(5, model=model).posterior["eta"].dims == ("chain", "draw", "row")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "robit"])
@pytest.mark.parametrize("extra", [{}, {"trials": 2}, {"weights": 0.5 + GROUP, "offset": X[:, 0]}])
def test_built_models(link, extra):
    assert_same_density(br.build_model(X, Y, link=link, **extra))


def test_a_built_model_whose_slopes_alone_have_a_mixture_prior():
    slopes = pm.NormalMixture.dist([0.5, 0.5], [0, 0], [0.1, 2])
    assert_same_density(br.build_model(X, Y, prior=slopes, intercept_prior="cauchy"))


def test_the_probit_scale_is_exact_although_pymc_5_rounds_its_root():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(X @ pm.Normal("b", shape=3)), observed=Y)
    np.testing.assert_array_equal(read_posterior(model).outcomes[0].predictor.jacobian(), X)


def test_repeated_rows_are_merged_without_changing_the_density():
    rows = np.repeat(X[:4], 30, axis=0)
    y = np.random.default_rng(0).binomial(1, special.expit(rows[:, 0]))
    model = logit_model(rows, y)
    assert regression_of(model).likelihood[0].size <= 8
    assert_same_density(model)


def test_fitting_leaves_the_model_as_it_was():
    model = logit_model(X, Y)
    cloudpickle.dumps(model)  # pickling itself fills caches
    before = cloudpickle.dumps(model)
    result = br.fit_ep(10, model=model)
    result.constant_data["X"].values[:] = 0.0
    assert cloudpickle.dumps(model) == before
