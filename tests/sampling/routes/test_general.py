"""Models that are not binary regressions, against quadrature and weighted draws of the prior."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.core.draws import Evidence
from pymc_binreg.reading.multilevel import hyperprior
from pymc_binreg.sampling.diagnostics import checks
from pymc_binreg.sampling.moves import hamiltonian
from tests.support import BOUND, QUIET, quantile_errors

LEVELS, COUNT = np.array([0.02, 0.25, 0.5, 0.75, 0.98]), 400_000
RNG = np.random.default_rng(0)
DOSE, WON = np.linspace(-2, 2, 6), np.array([4, 5, 4, 7, 9, 9])
RANKS, GROUP = np.array([0, 1, 0, 2, 1, 1, 3, 2, 3]), np.arange(9) % 3
A, B = RNG.normal(size=(2, COUNT, 1))
SHARE, CUTS = RNG.beta(2, 6, (COUNT, 1)), np.sort(RNG.normal(0, 1.5, (COUNT, 3)))
EFFECTS = np.abs(A) * RNG.normal(size=(COUNT, 3))


def lapse(ops, a, b, share):
    return share + (1 - share) * ops(a + b * DOSE)


def lapse_model():
    with pm.Model() as model:
        p = lapse(pm.math.sigmoid, pm.Normal("a"), pm.Normal("b"), pm.Beta("share", 2, 6))
        pm.Binomial("y", 10, p, observed=WON)
    return model


def errors(result, logs, b=B):
    """The largest in a quantile of `b`, and that of the evidence, in standard errors."""
    weights = special.softmax(logs := logs.sum(axis=1))
    ess, (value, error) = 1 / np.sum(weights**2), br.log_evidence(result)
    quantiles = [np.quantile(b[:, 0], LEVELS, weights=weights, method="inverted_cdf")]
    gap = abs(value - special.logsumexp(logs, b=1 / COUNT)) / np.hypot(error, ess**-0.5)
    draws = result.posterior["b"].values[..., None]
    return quantile_errors(draws, LEVELS, quantiles, ess).max(), gap


LAPSE_LOGS = stats.binom.logpmf(WON, 10, lapse(special.expit, A, B, SHARE))


def test_a_lapse_rate():
    assert max(errors(br.sample(model=lapse_model(), random_seed=1), LAPSE_LOGS)) < BOUND


def test_the_same_check_fails_a_sampler_that_is_too_narrow(monkeypatch):
    plan = hamiltonian.Hamiltonian.plan

    def damped(self, *arguments):
        n_steps, steps, flows = plan(self, *arguments)
        return n_steps, steps, flows * [1.0, 0.9, 0.9, 0.9]

    monkeypatch.setattr(hamiltonian.Hamiltonian, "plan", damped)
    with warnings.catch_warnings(action="ignore"):
        assert max(errors(br.sample(model=lapse_model(), random_seed=1), LAPSE_LOGS)) > BOUND


@pytest.mark.parametrize("Step", [br.EPCalibratedHMC, br.EPCalibratedRWMH])
def test_the_steps_take_it_too(Step):
    with lapse_model():
        result = pm.sample(1000, tune=50, chains=2, step=Step(), random_seed=1, **QUIET)
    result.posterior.attrs |= {"proper_prior": 1, "log_evidence_se": 0.03}
    result.posterior.attrs["log_evidence"] = float(result.sample_stats["ep_log_evidence"][0, 0])
    assert max(errors(result, LAPSE_LOGS)) < BOUND


def test_an_approximation_says_which_method_can():
    with pytest.raises(br.UnsupportedModelError, match=r"no link.*`br.sample\(\)`"):
        br.fit_ep(model=lapse_model())


@pytest.mark.parametrize(
    ("family", "cdf"), [("OrderedLogistic", special.expit), ("OrderedProbit", special.ndtr)]
)
def test_an_ordinal_outcome_with_group_effects(family, cdf):
    x, order = np.linspace(-1, 1, 9), {"transform": pm.distributions.transforms.ordered}
    with pm.Model():
        eta = pm.Normal("b") * x + (pm.HalfNormal("sd") * pm.Normal("z", shape=3))[GROUP]
        cuts = pm.Normal("c", 0, 1.5, shape=3, initval=[-1.0, 0.0, 1.0], **order)
        getattr(pm, family)("y", eta, cuts, observed=RANKS)
        result, approximate = br.sample(random_seed=1), br.fit_ep(random_seed=1)
    edges, eta = (
        np.pad(CUTS, [(0, 0), (1, 1)], constant_values=(-99, 99)),
        B * x + EFFECTS[:, GROUP],
    )
    with np.errstate(divide="ignore"):
        logs = np.log(cdf(edges[:, RANKS + 1] - eta) - cdf(edges[:, RANKS] - eta))
    assert max(errors(result, logs)) < BOUND
    assert abs(br.log_evidence(approximate).value - br.log_evidence(result).value) < 0.1


@pytest.mark.filterwarnings("ignore:Data in x contains missing")
def test_an_imputed_predictor():
    x = np.ma.masked_array(DOSE, [0, 1, 0, 0, 0, 1])
    with pm.Model():
        filled = pm.Normal("x", pm.Normal("a"), 1.5, observed=x)
        pm.Binomial("y", 10, logit_p=pm.Normal("b") * filled, observed=WON)
        result = br.sample(random_seed=1)
    filled = np.where(x.mask, A + 1.5 * np.random.default_rng(1).normal(size=(COUNT, 6)), DOSE)
    logs = stats.binom.logpmf(WON, 10, special.expit(B * filled))
    assert max(errors(result, logs + ~x.mask * stats.norm.logpdf(DOSE, A, 1.5))) < BOUND


def centred(effects, link=pm.math.sigmoid):
    with pm.Model() as model:
        eta = pm.Normal("a") * DOSE + effects(pm.HalfNormal("b"))[GROUP[:6]]
        pm.Binomial("y", 10, link(eta), observed=WON)
    return model


Z, SKEWED = RNG.normal(size=(COUNT, 3)), stats.skewnorm.rvs(3, size=(COUNT, 3), random_state=1)


def centred_errors(result, effects, link=special.expit):
    logs = stats.binom.logpmf(WON, 10, link(A * DOSE + effects[:, GROUP[:6]]))
    return max(errors(result, logs, np.abs(B)))


def test_centred_effects_on_the_general_path_have_no_funnel():
    model = centred(lambda s: pm.Normal("u", 0, s, shape=3), lambda e: 0.3 + 0.7 * pt.sigmoid(e))
    result = br.sample(model=model, random_seed=1)
    assert centred_errors(result, abs(B) * Z, lambda e: 0.3 + 0.7 * special.expit(e)) < BOUND
    result = br.sample(model=centred(lambda s: pm.LogNormal("u", -1, s, shape=3)), random_seed=1)
    assert centred_errors(result, np.exp(abs(B) * Z - 1)) < BOUND


@pytest.mark.slow
def test_a_funnel_that_remains_is_sampled_rightly_or_warns(monkeypatch):
    monkeypatch.delitem(hyperprior._LOCATED, "SkewNormal")
    model = centred(lambda s: pm.SkewNormal("u", mu=0, sigma=s, alpha=3, shape=3))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = br.sample(model=model, random_seed=1)
    has_warned = any(warning.category is br.ApproximationWarning for warning in caught)
    assert has_warned or centred_errors(result, abs(B) * SKEWED) < BOUND


@pytest.mark.filterwarnings("ignore:.*not known to integrate")
def test_a_potential_that_is_a_wall_beside_a_regression():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("wall", pt.switch(b > a + 1, 0, -np.inf))
        pm.Binomial("y", 10, logit_p=a + b * DOSE, observed=WON)
        result = br.sample(random_seed=1)
    logs = stats.binom.logpmf(WON, 10, special.expit(A + B * DOSE))
    assert max(errors(result, np.where(B > A + 1, logs, -np.inf))) < BOUND


def test_a_tempered_evidence_that_a_fair_bridge_contradicts_is_not_trusted():
    tempered = Evidence(-20.1, 0.015)
    assert checks.reconciled(tempered, Evidence(-18.3, 0.03)).standard_error > 1.0
    assert checks.reconciled(tempered, Evidence(-18.3, 0.3)) == tempered


def sign():
    p = pm.math.sigmoid(pm.Normal("a", 0, 2) * pm.Normal("b", 0, 2) * DOSE)
    pm.Binomial("y", 1000, 0.1 + 0.9 * p, observed=[110, 150, 350, 750, 950, 990])


def labels():
    rates = pm.Beta("rate", 1, 1, shape=2)
    won = np.tile([1, 2, 18, 19], 10)
    pm.Mixture("y", [0.5, 0.5], pm.Binomial.dist(20, rates), observed=won)


def network():
    hidden = pt.tanh(DOSE[:, None] * pm.Normal("w", shape=2) + pm.Normal("c", shape=2))
    logits = hidden @ pm.Normal("v", 0, 3, shape=2)
    pm.Binomial("y", 300, logit_p=logits, observed=[20, 150, 280, 280, 150, 20])


@pytest.mark.parametrize("write", [sign, labels, network])
@pytest.mark.slowest
def test_several_modes_warn_and_so_does_their_evidence(write):
    with pm.Model() as model:
        write()
    with pytest.warns(br.ApproximationWarning) as caught:
        result = br.sample(model=model, random_seed=1)
    assert any("several modes" in str(warning.message) for warning in caught)
    with pytest.warns(br.ApproximationWarning, match="modes"):
        br.log_evidence(result)
