"""A Potential is read if it is a weighted likelihood, and is otherwise refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.reading.conditional import Conditional, data_checksum
from tests.support import BOUND, QUIET, Quadrature, assert_same_density, quantile_errors, simulate

X, Y = simulate(60, 2)
COPIES = 1 + np.arange(60) % 3
W = np.linspace(0.0, 2.5, 60)
GROUP = np.arange(60) % 4
ROWS = np.repeat(np.arange(60), COPIES)


def logp(e, y=Y):
    return pm.logp(pm.Bernoulli.dist(logit_p=e), y)


def binomial(e, n, y):
    return pm.logp(pm.Binomial.dist(n, p=pm.math.invprobit(e)), y)


def observed(e, y=Y):
    return pm.Bernoulli("y", logit_p=e, observed=y)


def model_with(term):
    with pm.Model() as model:
        pm.Potential("fit", term(pm.Data("X", X) @ pm.Normal("b", shape=2)))
    return model


READ = {
    "rows": lambda e: W * logp(e),
    "sum": lambda e: (logp(e) * W).sum(),
    "dot": lambda e: pt.dot(W, logp(e)),
    "dot, turned": lambda e: pm.math.dot(logp(e), W) / 2,
    "matmul": lambda e: pt.as_tensor(W) @ logp(e),
    "unweighted": logp,
    "a power": lambda e: 0.3 * pm.math.sum(logp(e)),
    "normalised data": lambda e: (w := pm.Data("w", W)) * logp(e, pm.Data("y", Y)) / w.mean(),
    "by class": lambda e: pt.switch(y := pm.Data("y", 1.0 * Y), 3, 1) * logp(e, y),
    "a loss": lambda e: -(W * -logp(e)).sum(),
    "named": lambda e: W * pm.Deterministic("pointwise", logp(e)),
    "cloglog": lambda e: W * pm.logp(pm.Bernoulli.dist(1 - pt.exp(-pt.exp(e))), Y),
    "counts": lambda e: W * binomial(e, COPIES + 1, Y * COPIES),
    "one n": lambda e: pt.dot(W, binomial(e, 3, Y * COPIES)),
    "n as data": lambda e: W * binomial(e, pm.Data("n", COPIES), Y),
    "a matrix": lambda e: (W[:20] * logp(e.reshape((3, 20)), Y.reshape(3, 20))).sum(0),
    "beside another": lambda e: (observed(2 * e), W * logp(e, 1 - Y))[1],
    "the rest of a weight": lambda e: (W - 1) * pm.logp(observed(e), Y),
    "the rest, as data": lambda e: (W - 1) * pm.logp(observed(e, y := pm.Data("outcome", Y)), y),
    "the rest, at itself": lambda e: ((W - 1) * pm.logp(y := observed(e), y)).sum(),
    "the rest of counts": lambda e: (
        (W - 1) * pm.logp(pm.Binomial("k", 3, logit_p=e, observed=Y), Y)
    ),
}


@pytest.mark.parametrize("name", READ)
def test_its_density_is_pymcs(name):
    model = model_with(READ[name])
    before = dict(model.named_vars), list(model.observed_RVs), list(model.potentials)
    assert_same_density(model)
    assert before == (model.named_vars, model.observed_RVs, model.potentials)


def lookalike(e):
    """It has the checks of a Bernoulli, and another density."""
    p, y = pt.sigmoid(e), pt.as_tensor(Y)
    inner = pt.switch(pt.or_(pt.lt(y, 0), pt.gt(y, 1)), -np.inf, pt.switch(y, pt.log(p), -p))
    return pm.distributions.dist_math.check_parameters(inner, p >= 0, p <= 1, msg="0 <= p <= 1")


@pytest.mark.parametrize(
    "term",
    [
        lambda e: W * logp(e) - e**2,
        lambda e: W * logp(e) + 1.0,
        lambda e: pt.exp(logp(e)),
        lambda e: logp(e) * logp(e),
        lambda e: W / logp(e),
        lambda e: pm.HalfNormal("power") * logp(e),
        lambda e: W * logp(e).sum(),
        lambda e: W * logp(e)[::-1],
        lambda e: W * logp(e)[:, None],
        lambda e: pt.dot(np.ones((2, 60)), logp(e)),
        lambda e: W * pm.logp(pm.Poisson.dist(pt.exp(e)), Y),
        lambda e: W * pm.logp(pm.Geometric.dist(pt.sigmoid(e)), Y + 1),
        lookalike,
        lambda e: W[:, None] * logp(e),
    ],
)
def test_anything_else_stays_a_potential(term):
    assert "fit: Potential" in br.describe(model_with(term))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda e: W[:, None] * logp(e[None], Y[None]), "would be broadcast"),
        (lambda e: (W - 1) * logp(e), "weights that are negative"),
        (lambda e: (W - 1) * pm.logp(observed(e), 1 - Y), "weights that are negative"),
        (lambda e: (observed(2 * e), (W - 1) * logp(e))[1], "weights that are negative"),
        (lambda e: W * logp(e, pm.Data("y", Y / 2)), "outside its support"),
    ],
)
def test_slips_are_refused(term, words):
    with pytest.raises(br.UnsupportedModelError, match=words):
        br.describe(model_with(term))


def weighted(w=COPIES):
    return model_with(lambda e: pm.Data("w", 1.0 * w) * logp(e, pm.Data("y", Y)))


def written_out():
    with pm.Model() as model:
        observed(pm.Data("X", X[ROWS]) @ pm.Normal("b", shape=2), Y[ROWS])
    return model


@pytest.fixture(scope="module")
def truth():
    return Quadrature(X[ROWS], Y[ROWS], "logit", [stats.norm()] * 2, 5.0)


@pytest.mark.parametrize("name", ["potential", "the rest"])
def test_the_whole_job(truth, name):
    rest = model_with(lambda e: (COPIES - 1) * pm.logp(observed(e), Y))
    model = weighted() if name == "potential" else rest
    assert "n = 60 rows" in br.describe(model)
    result = br.sample(model=model, random_seed=1)
    draws = result.posterior["b"].values
    assert truth.errors(draws).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth.log_evidence) < BOUND * error
    table = br.compare_evidence({"exact": result, "ep": br.fit_ep(model=model)})
    np.testing.assert_allclose(table.iloc[:, 0], truth.log_evidence, atol=0.05)

    expected = special.expit(draws @ X[:5].T).mean((0, 1))
    np.testing.assert_allclose(br.predict(result, {"X": X[:5]}, model=model)["mean"], expected)
    # One copy is left out at a time, and plain importance sampling is enough for that here.
    probabilities = special.expit((2 * Y - 1) * (draws @ X.T))
    elpd = -COPIES @ np.log(np.mean(1 / probabilities, (0, 1)))
    loo = br.loo(result, model=model)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(elpd, abs=0.05)


def test_new_data_are_fitted_and_the_old_result_keeps_its_own():
    model = weighted()
    result, checksum = br.fit_ep(model=model, random_seed=1), data_checksum(model)
    loo = br.loo(result, model=model)
    pm.set_data({"w": np.ones(60)}, model=model)
    assert data_checksum(model) != checksum
    pm.set_data({"X": X[ROWS], "y": Y[ROWS], "w": np.ones(ROWS.size)}, model=model)
    assert_same_density(model)
    expected = br.log_evidence(br.fit_ep(model=written_out())).value
    assert br.log_evidence(br.fit_ep(model=model)).value == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(br.loo(result, model=model).pareto_k, loo.pareto_k)


def test_a_step_samples_it(truth):
    with weighted():
        result = pm.sample(
            1000, tune=50, step=br.EPCalibratedHMC(), random_seed=1, chains=2, **QUIET
        )
        assert br.predict(result, {"X": X[:5]})["mean"].shape == (5,)
    assert truth.errors(result.posterior["b"].values).max() < BOUND


def test_a_block_follows_the_other_variables():
    model = model_with(lambda e: W * logp(e * pm.Normal("scale")))
    conditional = Conditional(model, [model["b"]], {"scale": np.array(1.0)})
    point = np.array([[0.3, -0.2]])
    expected = W @ special.log_expit((2 * Y - 1) * 2 * (X @ point[0]))
    found = conditional.regression({"scale": np.array(2.0)}).log_density(point)
    assert found == pytest.approx(expected + stats.norm.logpdf(point).sum())


def test_a_multilevel_model_against_quadrature():
    with pm.Model() as model:
        effects = pm.HalfNormal("s") * pm.Normal("z", shape=4)
        pm.Potential("fit", pt.dot(W, logp(effects[pm.Data("group", GROUP)])))
    result = br.sample(model=model, random_seed=1)

    scales, z = np.arange(0.0025, 6, 0.005), np.linspace(-8, 8, 801)
    logs = stats.halfnorm.logpdf(scales) + np.log(0.005)
    for group in range(4):
        won, lost = (W @ ((group == GROUP) & (side == Y)) for side in (1, 0))
        e = np.outer(scales, z)
        inner = won * special.log_expit(e) + lost * special.log_expit(-e) + stats.norm.logpdf(z)
        logs += special.logsumexp(inner, 1) + np.log(0.02)
    quantiles = np.interp(Quadrature.levels, special.softmax(logs).cumsum(), scales + 0.0025)
    draws = result.posterior["s"].values[..., None]
    assert quantile_errors(draws, Quadrature.levels, [quantiles]).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - special.logsumexp(logs)) < BOUND * error


@pytest.mark.parametrize("share", [1, 3])
def test_total_size_on_fixed_rows_is_a_weight(share):
    with pm.Model() as model:
        x, y = np.linspace(-1, 1, 12), np.arange(12) % 3 > 0
        pm.Bernoulli("y", logit_p=pm.Normal("b") * x, observed=y, total_size=share * 12)
    assert_same_density(model)
