"""A refusal names the obstacle that lasts, in the user's words, and its remedy runs."""

import re

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.math import sigmoid

import pymc_binreg as br
from tests.support import QUIET, simulate

X, Y = simulate(24, 3)
GROUP = np.arange(24) % 3
SHORT = {"draws": 3, "tune": 3, "chains": 1, "random_seed": 1, **QUIET}


def refusal_of(write):
    with pm.Model() as model:
        write()
    with pytest.raises(br.UnsupportedModelError) as refusal:
        br.describe(model)
    return model, str(refusal.value)


def observe(p):
    pm.Bernoulli("y", p, observed=Y)


def linear(prior=pm.Normal):
    return X @ prior("b", shape=3)


def occupancy(probability=0.7):
    observe(pm.Bernoulli("z", probability, shape=24) * sigmoid(linear()))


def classes():
    z, e = pm.Categorical("z", [0.5, 0.5], shape=24), linear()
    observe(pt.switch(pt.eq(z, 0), sigmoid(e), sigmoid(-e)))


def hierarchy():
    return pm.Normal("u", 0, pm.HalfNormal("s"), shape=3)[GROUP]


def item_response():
    answers = np.random.default_rng(0).integers(2, size=(50, 45))
    gap = pm.Normal("ability", shape=(50, 1)) - pm.Normal("difficulty", shape=45)
    pm.Bernoulli("y", logit_p=pm.LogNormal("slope", 0, 0.3, shape=45) * gap, observed=answers)


@pytest.mark.parametrize(
    ("write", "pattern"),
    [
        (lambda: pm.Normal("height", linear(), observed=X[:, 0]), "^'height' has a Normal lik"),
        (occupancy, "^'z' is a discrete latent"),
        (lambda: occupancy(pm.Beta("psi", 2, 1)), "^'z' is a discrete latent"),
        (lambda: occupancy(sigmoid(pm.Normal("a") + X[:, 0])), "^'z' is a discrete latent"),
        (classes, "^'z' is a discrete latent variable, with a Categorical prior"),
        (
            lambda: observe(sigmoid(linear() + pm.Bernoulli("z", 0.5, shape=24) + hierarchy())),
            "^'z' is a discrete latent",
        ),
    ],
)
def test_the_cause_is_the_lasting_one_and_every_call_runs(write, pattern):
    model, message = refusal_of(write)
    assert re.search(pattern, message), message
    options = SHORT | {"initvals": {"z": np.ones(24, int)} if "`initvals`" in message else None}
    names = {"br": br, "pm": pm, "options": options}
    calls = re.findall(r"`((?:pm|br)\.\w+\(.*?\))`", message)
    assert calls
    for call in calls:
        call = call.replace("pm.sample(", "pm.sample(**options, ")
        with model, pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
            eval(call, names | model.named_vars)


def test_item_response_is_left_to_sample():
    with pm.Model() as model:
        item_response()
    assert br.describe(model)
    with pytest.raises(br.UnsupportedModelError, match=r"has 45 \('slope'\).*`br.sample\(\)`"):
        br.fit_ep(model=model)


def test_a_step_refuses_an_occupancy_model_before_sampling():
    model, _ = refusal_of(occupancy)
    with pytest.raises(br.UnsupportedModelError, match="every value of the discrete variable 'z'"):
        br.EPCalibratedRWMH([model["b"]], model=model)


def test_selection_is_offered_for_indicators():
    def write(switches):
        observe(sigmoid(X @ (switches() * pm.Normal("b", shape=3))))

    _, message = refusal_of(lambda: write(lambda: pm.Bernoulli("z", 0.25, shape=3)))
    assert "`br.select_variables` as `prior_inclusion`" in message
    assert "select_variables" not in refusal_of(classes)[1]
    with pm.Model():
        write(lambda: 1)
        assert "inclusion" in br.select_variables(prior_inclusion=0.25).posterior


@pytest.mark.parametrize("others", [lambda: None, hierarchy])
def test_a_forgotten_observed(others):
    _, message = refusal_of(lambda: (others(), pm.Binomial("k", 3, logit_p=linear())))
    assert message.startswith("'k' has no `observed=`")
    assert "pm.sample" not in message


@pytest.mark.filterwarnings("ignore:.*(missing values|invalid value)")
@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda: pm.Exponential("v", 1, observed=2.0), "'v' has an Exponential likelihood"),
        (lambda: pm.NegativeBinomial("v", 1, 1, observed=2), "a NegativeBinomial likelihood"),
        (lambda: pm.ZeroInflatedPoisson("v", 0.5, 1, observed=2), "a zero-inflated Poisson"),
    ],
)
def test_names_are_the_users(add, words):
    assert words in refusal_of(lambda: (linear(), add()))[1]


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda: pm.InverseGamma("v", 2, 1), "'v' has an InverseGamma prior"),
        (lambda: pm.Uniform("v"), "'v' has a Uniform prior"),
        (
            lambda: pm.LKJCholeskyCov("v", n=2, eta=1, sd_dist=pm.HalfNormal.dist()),
            "'v' has an LKJCholeskyCov prior",
        ),
    ],
)
def test_names_of_priors_are_the_users(add, words):
    with pm.Model() as model:
        observe(sigmoid(linear())), add(), pm.Normal("other")
        with pytest.raises(br.UnsupportedModelError, match=words):
            br.EPCalibratedRWMH([model["b"], model["v"]])


@pytest.mark.parametrize("name", ["WeightedBinomial", "Bernoulli", "BinomialRV"])
def test_a_users_likelihood_is_not_taken_for_another_by_its_name(name):
    def write():
        pm.CustomDist(
            name,
            1,
            sigmoid(linear()),
            1.0 + GROUP,
            dist=lambda n, p, _, size: pm.Binomial.dist(n, p, size=size),
            logp=lambda value, n, p, w: w / w.mean() * pm.logp(pm.Binomial.dist(n, p), value),
            class_name=name,
            observed=Y,
        )

    with pm.Model() as model:
        write()
    assert "CustomDist, 24 rows\n    on the general path" in br.describe(model)


def test_a_coefficient_may_be_called_unobserved():
    with pm.Model() as model:
        observe(sigmoid(pm.Normal("x_unobserved") * X[:, 0]))
    assert "x_unobserved" in br.describe(model)
