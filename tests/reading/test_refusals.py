"""Models that must be refused, with the variable and the cause in the message."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.math import sigmoid

import pymc_binreg as br
from tests.support import logit_model, simulate

X, Y = simulate(24, 3)
LINE = np.linspace(-1, 1, 24)


def assert_refused(model, pattern):
    for call in (br.describe, br.fit_ep, br.EPCalibratedRWMH):
        with pytest.raises(br.UnsupportedModelError, match=pattern):
            call(model=model)


@pytest.mark.parametrize(
    ("probability", "pattern"),
    [
        (lambda e: 0.3, "no observed variable that depends"),
        (lambda e: sigmoid(e + pm.Normal.dist(size=24)), "'y'.*random"),
    ],
)
def test_probabilities_that_are_slips(probability, pattern):
    with pm.Model() as model:
        pm.Bernoulli("y", probability(X @ pm.Normal("b", shape=3)), observed=Y)
    assert_refused(model, pattern)


@pytest.mark.parametrize(
    ("prior", "pattern"),
    [
        (lambda: pm.Normal("b", 0, [1, -1, 1]), "'b'.*out of range"),
        (lambda: pm.Normal("b", [0, np.nan, 0]), "'b'.*NaN"),
        (lambda: pm.MvNormal("b", np.zeros(3), np.ones((3, 3))), "'b'.*positive definite"),
    ],
)
def test_priors(prior, pattern):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ prior(), observed=Y)
    assert_refused(model, pattern)


@pytest.mark.parametrize(
    ("prior", "pattern"),
    [
        (lambda: pm.HalfNormal("b", shape=3), "'b' has a HalfNormal prior"),
        (lambda: pm.Uniform("b", -5, 5, shape=3), "'b' has a Uniform prior"),
        (lambda: pm.TruncatedNormal("b", lower=0, shape=3), "'b' has a Truncated"),
        (
            lambda: pm.Normal("b", shape=3, transform=pm.distributions.transforms.ordered),
            "'b'.*transform",
        ),
        (lambda: pm.Normal("b", 0, pm.HalfNormal("s"), shape=3), "'b'.*'s', a hyperprior"),
        (lambda: pm.Normal("b", pm.Normal("m"), 1, shape=3), "'b'.*'m', a hyperprior"),
    ],
)
def test_priors_that_a_block_does_not_take(prior, pattern):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ prior(), observed=Y)
        block = list(model.free_RVs)
        pm.Normal("other")
        with pytest.raises(br.UnsupportedModelError, match=pattern):
            br.EPCalibratedRWMH(block)


def spoiled(array, value):
    array = array.astype(float)
    array.flat[[1, 5]] = value
    return array


@pytest.mark.filterwarnings("ignore:.*(missing values|invalid value)")
@pytest.mark.parametrize(
    ("observe", "pattern"),
    [
        (lambda b: pm.Normal("y", X @ b, observed=Y), "'y' has a Normal likelihood"),
        (lambda b: None, "no observed variable"),
        (lambda b: pm.Bernoulli("y", logit_p=X @ b, observed=2 * Y - 1), "'y'.*support: '-1"),
        (lambda b: pm.Bernoulli("y", logit_p=X @ b, observed=Y + 1), "'y'.*support: '2"),
        (lambda b: pm.Binomial("y", 2, logit_p=X @ b, observed=3 * Y), "'y'.*support: '3"),
        (lambda b: pm.Bernoulli("y", logit_p=X @ b, observed=pm.Data("d", 0.7 * Y)), "'y'.*'0.7'"),
        (
            lambda b: pm.Bernoulli("y", logit_p=spoiled(X, np.nan) @ b, observed=Y),
            r"NaN or inf \(2 in",
        ),
        (
            lambda b: pm.Bernoulli("y", logit_p=pm.Data("X", spoiled(X, np.inf)) @ b, observed=Y),
            "2 in 'X'",
        ),
        (lambda b: pm.Bernoulli("y", logit_p=X @ b + spoiled(Y, np.inf), observed=Y), "NaN or inf"),
        (
            lambda b: pm.Bernoulli("y", logit_p=X @ b, observed=Y[:, None]),
            r"broadcast to \(24, 24\)",
        ),
        (
            lambda b: pm.Bernoulli(
                "y",
                logit_p=X @ b,
                observed=pm.Minibatch(Y.astype("int32"), batch_size=24),
                total_size=99,
            ),
            "'y'.*minibatch",
        ),
        (
            lambda b: pm.Bernoulli("y", logit_p=pm.Minibatch(X, batch_size=24) @ b, observed=Y),
            "minibatch",
        ),
    ],
)
def test_likelihoods_and_data(observe, pattern):
    with pm.Model() as model:
        observe(pm.Normal("b", shape=3))
    assert_refused(model, pattern)


ORDER = {"transform": pm.distributions.transforms.ordered, "initval": [-1.0, 1.0], "shape": 2}
GENERAL = {
    "lapse": lambda e, y: pm.Bernoulli("y", 0.2 + pm.Uniform("g", 0, 0.8) * sigmoid(e), observed=y),
    "beta-binomial": lambda e, y: pm.BetaBinomial("y", n=2, alpha=pt.exp(e), beta=1, observed=y),
    "zero-inflated": lambda e, y: pm.ZeroInflatedBinomial("y", 0.8, 2, sigmoid(e), observed=y),
    "softmax": lambda e, y: pm.Categorical("y", logit_p=e[:, None] * [0, 1, 2], observed=y),
    "table": lambda e, y: pm.Categorical("y", sigmoid(e[:, None] * [1, -1]), observed=y),
    "ordinal": lambda e, y: pm.OrderedLogistic("y", e, pm.Normal("c", **ORDER), observed=y),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("family", GENERAL)
@pytest.mark.parametrize(
    ("columns", "y", "pattern"),
    [
        (spoiled(X, np.nan), Y, "NaN or inf"),
        (X, 3 * Y, "'y'.*outside its support"),
        (X, -Y, "'y'.*outside its support"),
        (X, 0.7 * Y, "'y'.*(outside its support|fractions)"),
        (X, Y[:, None], "'y' is observed with shape"),
    ],
)
def test_slips_do_not_fall_through_to_the_general_path(family, columns, y, pattern):
    with pm.Model() as model:
        GENERAL[family](columns @ pm.Normal("b", shape=3), pm.Data("outcomes", y))
    with pytest.raises(br.UnsupportedModelError, match=pattern):
        br.sample(model=model)


@pytest.mark.parametrize(
    "write",
    [
        lambda: GENERAL["lapse"](X @ pm.Flat("b", shape=3), Y),
        lambda: pm.Categorical("y", logit_p=X @ pm.Flat("b", shape=(3, 2)), observed=Y),
        lambda: pm.OrderedLogistic(
            "y", pm.Flat("a") + LINE, pm.Flat("c", **ORDER), observed=np.arange(24) % 3
        ),
    ],
)
def test_general_models_without_a_posterior(write):
    with pm.Model() as model:
        write()
    with pytest.raises(br.UnsupportedModelError, match="improper"):
        br.sample(model=model)


def test_a_spike_is_refused_where_no_move_would_find_it():
    with pm.Model() as model:
        b = pm.NormalMixture("b", [0.5, 0.5], 0.0, sigma=[0.001, 1.0], shape=3)
        GENERAL["lapse"](X @ b, Y)
    assert_refused(model, "'b' has a mixture prior with a narrow spike")


@pytest.mark.parametrize("rows", [1, 10])
def test_data_that_were_replaced_only_in_part(rows):
    model = logit_model(X, Y)
    pm.set_data({"X": X[:rows]}, model=model)
    assert_refused(model, r"'y' is observed with shape \(24,\)")


def flat_model(columns, y, link=sigmoid):
    with pm.Model() as model:
        pm.Bernoulli("y", link(columns @ pm.Flat("b", shape=columns.shape[1])), observed=y)
    return model


@pytest.mark.parametrize(
    ("columns", "y", "culprits"),
    [
        (LINE[:, None], LINE > 0, r"'b\[0\]'"),
        (np.r_[LINE[:-1], 1e12][:, None], LINE > 0, r"'b\[0\]'"),
        (np.ones((24, 1)), np.ones(24), r"'b\[0\]'"),
        (np.column_stack([X, Y * (LINE > 0.5)]), Y, r"on 'b\[3\]' the"),
        (np.column_stack([X, X[:, 0]]), Y, r"on 'b\[0\]', 'b\[3\]' the"),
        (np.column_stack([X, np.zeros(24)]), Y, r"on 'b\[3\]' the"),
    ],
)
def test_flat_priors_without_a_posterior(columns, y, culprits):
    assert_refused(flat_model(columns, y), f"{culprits}.*is improper")


def test_flat_priors_with_a_posterior_are_fitted_but_have_no_comparable_evidence():
    columns, y = simulate(6000, 3)
    result = br.fit_ep(10, model=flat_model(columns * [1e-6, 1, 1e6], y))
    with pytest.warns(br.ApproximationWarning, match="arbitrary constant"):
        br.log_evidence(result)


def test_a_flat_intercept_beside_a_separating_slope():
    def model_with(prior):
        with pm.Model() as model:
            pm.Bernoulli("y", logit_p=pm.Flat("a") + prior("b", 0, 2) * LINE, observed=LINE > 0)
        return model

    # The intercept's range grows in step with the slope, whose Cauchy prior has no mean.
    assert_refused(model_with(pm.Cauchy), "'a'.*improper")
    assert "Flat" in br.describe(model_with(pm.Normal))


def test_a_flat_prior_under_a_link_with_polynomial_tails():
    y = (LINE > 0) ^ (np.arange(24) == 0)  # one row keeps the slope finite, but only as 1/slope
    cauchit = flat_model(LINE[:, None], y, lambda e: 0.5 + pt.arctan(e) / np.pi)
    assert_refused(cauchit, "improper.*robit")
    assert "Flat" in br.describe(flat_model(LINE[:, None], y))


@pytest.mark.parametrize(
    ("arguments", "error", "pattern"),
    [
        ({"draws": 0}, ValueError, "draws"),
        ({"draws": 10.5}, TypeError, "draws"),
        ({"chains": -1}, ValueError, "chains"),
        ({"cores": 0}, ValueError, "cores"),
        ({"random_seed": "one"}, ValueError, "random_seed"),
        ({"var_names": ["gamma"]}, ValueError, "gamma"),
        ({"model": "y ~ x"}, TypeError, "PyMC or Bambi"),
        ({"model": None}, TypeError, "No model"),
    ],
)
def test_bad_arguments(arguments, error, pattern):
    with pytest.raises(error, match=pattern):
        br.fit_ep(**{"model": logit_model(X, Y)} | arguments)


def test_a_bart_variable_is_refused_by_its_type():
    class BARTRV(type(pm.Normal.rv_op)):  # as in pymc-bart, whose log density is a placeholder
        pass

    with pm.Model() as model:
        trees = model.register_rv(type("BART_mu", (BARTRV,), {})()(0, 1, size=Y.size), "mu")
        pm.Bernoulli("y", logit_p=trees, observed=Y)
    with pytest.raises(br.UnsupportedModelError, match="'mu' is a BART variable"):
        br.sample(model=model)
