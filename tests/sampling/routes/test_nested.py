"""Exact draws and evidence for models with hyperparameters, against independent truths."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from benchmarks.multilevel_models import bundled_design, multilevel_model
from pymc_binreg.approximation.multilevel import joint, transport
from pymc_binreg.approximation.multilevel.warp import bounded_update, identity_weights
from pymc_binreg.sampling import driver
from pymc_binreg.sampling.routes import nested
from pymc_binreg.sampling.routes.warping import WarpedTarget
from tests.one_factor import CASES, SCALES, assert_exact, largest_error, one_factor_model, truth
from tests.support import BOUND, QUIET, quantile_errors


@pytest.fixture
def by_chains(monkeypatch):
    monkeypatch.setattr(nested, "_LEAST_EFFICIENCY", 1.0)
    monkeypatch.setattr(nested, "finest_levels", lambda model: None)
    monkeypatch.setattr(nested, "needs_factorising", lambda model: True)


@pytest.mark.parametrize("case", CASES)
def test_against_quadrature(case):
    assert_exact(br.sample(model=one_factor_model(case), random_seed=1), case)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_chains_against_quadrature(case, by_chains):
    result = br.sample(model=one_factor_model(case, centred=False), random_seed=2)
    assert result.posterior.attrs["method"] == "hmc"
    assert_exact(result, case)


@pytest.mark.parametrize("scale", SCALES)
def test_one_prior_has_one_evidence_however_it_is_parameterised(scale):
    assert_exact(
        br.sample(model=one_factor_model("three groups", scale), random_seed=3), "three groups"
    )


def test_any_warp_leaves_the_posterior_as_it_is(monkeypatch):
    def bent(fit, rng):
        plain = identity_weights(fit.joint.model.size)
        change = rng.normal(size=(len(plain), 1)) * [-0.6, 0.0, 0.6, 0.0, 0.0]
        return WarpedTarget(fit, bounded_update(plain, change))

    monkeypatch.setattr(nested, "with_a_warp", bent)
    monkeypatch.setattr(nested, "_LEAST_EFFICIENCY", 0.0)
    result = br.sample(model=one_factor_model("ordinary"), random_seed=2)
    assert result.posterior.attrs["method"] == "importance"
    assert_exact(result, "ordinary")


def test_thousands_of_levels_keep_even_weights(monkeypatch):
    monkeypatch.setattr(nested, "_MANY_LEVELS", np.inf)
    rng, count = np.random.default_rng(0), 3000
    won = rng.binomial(6, special.expit(rng.normal(0, 1.0, count)))
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=count)
        pm.Binomial("y", 6, logit_p=u, observed=won)
        result = br.sample(random_seed=0, var_names=["sd"])
    assert result.posterior.attrs["efficiency_factor"] > 0.6

    scales, (nodes, masses) = np.linspace(0.7, 1.3, 601), special.roots_hermitenorm(80)
    probabilities = stats.binom.pmf(
        np.arange(7)[:, None, None], 6, special.expit(np.outer(scales, nodes))
    )
    logs = np.bincount(won) @ np.log(probabilities @ masses / masses.sum()) + stats.halfnorm.logpdf(
        scales
    )
    value, error = br.log_evidence(result)
    assert abs(value - special.logsumexp(logs, b=0.001)) < BOUND * error
    levels = [0.05, 0.5, 0.95]
    quantiles = np.interp(levels, special.softmax(logs).cumsum(), scales + 0.0005)
    assert (
        quantile_errors(result.posterior["sd"].values[..., None], levels, [quantiles]).max() < BOUND
    )


@pytest.mark.slowest
def test_the_upper_tail_of_a_scale_with_two_rows_a_group():
    """The weights are at their most uneven there, so runs that pass could all be missing it."""
    counts = np.array([150, 60, 90])
    with pm.Model() as model:
        u = pm.Normal("u", -0.7, pm.HalfNormal("sd", 3), shape=300)
        pm.Binomial("y", 2, logit_p=u, observed=np.repeat([0, 1, 2], counts))
    scales, nodes = np.linspace(1.0, 8.0, 1401), np.linspace(-8, 8, 801)
    probabilities = special.expit(np.outer(scales, nodes) - 0.7)
    masses = stats.binom.pmf(np.arange(3)[:, None, None], 2, probabilities) @ stats.norm.pdf(nodes)
    logs = counts @ np.log(masses) + stats.halfnorm.logpdf(scales, scale=3)
    high = np.interp(0.99, special.softmax(logs).cumsum(), scales + 0.0025)
    runs = [br.sample(model=model, random_seed=seed, var_names=["sd"]) for seed in range(12)]
    shares = [float((run.posterior["sd"] > high).mean()) for run in runs]
    assert abs(np.mean(shares) - 0.01) < BOUND * np.sqrt(0.01 / (12 * 1500))


def test_a_shared_factor_is_exact_even_where_it_is_poor(monkeypatch, by_chains):
    monkeypatch.setattr(joint, "_MOST_WORK", 0)
    monkeypatch.setattr(joint, "_MOST_WORK_PER_ROW", 0)
    assert_exact(br.sample(model=one_factor_model("ordinary"), random_seed=4), "ordinary")


def test_a_map_that_is_slow_to_factorise_gets_the_same_answer(monkeypatch):
    row, column = np.divmod(np.arange(36), 6)
    neighbours = 1 * (abs(row - row[:, None]) + abs(column - column[:, None]) == 1)
    won = np.random.default_rng(0).binomial(20, special.expit(np.sin(row) + np.cos(column) - 2))
    with pm.Model() as model:
        effects = pm.HalfNormal("sd", 2) * pm.ICAR("phi", W=neighbours)
        pm.Binomial("y", 20, logit_p=pm.Normal("a", 0, 3) + effects, observed=won)
    usual = br.log_evidence(br.sample(model=model, random_seed=1))
    monkeypatch.setattr(joint, "_MOST_WORK", 0)
    monkeypatch.setattr(joint, "_MOST_WORK_PER_ROW", 0)
    value, error = br.log_evidence(br.sample(model=model, random_seed=1))
    assert abs(value - usual.value) < BOUND * np.hypot(error, usual.standard_error)
    approximate = br.log_evidence(br.fit_ep(model=model, random_seed=1))
    assert approximate.value == pytest.approx(usual.value, abs=0.3)


@pytest.mark.slow
def test_the_tempered_evidence(monkeypatch, by_chains):
    calls, tempered = [], driver.tempered_evidence
    monkeypatch.setattr(driver, "tempered_evidence", lambda *a: calls.append(1) or tempered(*a))
    monkeypatch.setattr(driver, "bridge_to_normal", lambda *_, **__: br._pickled.Evidence(0, 9))
    assert_exact(
        br.sample(model=one_factor_model("many all successes"), random_seed=5), "many all successes"
    )
    assert calls


def test_a_lost_jacobian_would_be_caught(monkeypatch):
    true_call = transport.Transport.__call__
    monkeypatch.setattr(
        transport.Transport, "__call__", lambda s, t: (true_call(s, t)[0], np.zeros(len(t)))
    )
    assert (
        largest_error(br.sample(model=one_factor_model("no spread"), random_seed=1), "no spread")
        > BOUND
    )


@pytest.mark.parametrize("Step", [br.EPCalibratedRWMH, br.EPCalibratedHMC])
@pytest.mark.parametrize(
    "start", [None, pytest.param({"sd": 0.01, "a": -6.0}, marks=pytest.mark.slowest)]
)
def test_steps_take_the_whole_model(Step, start):
    with one_factor_model(case := "many all successes"):
        result = pm.sample(
            1500, tune=100, chains=2, step=Step(), initvals=start, random_seed=6, **QUIET
        )
    assert largest_error(result, case) < BOUND
    assert br.log_evidence(result).value == pytest.approx(truth(case)[0], abs=0.3)


def test_a_seed_gives_one_result_on_any_number_of_cores(by_chains):
    model = one_factor_model("ordinary")
    one, two = (br.sample(50, model=model, random_seed=7, cores=k).posterior["u"] for k in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_heavy_tails_beside_group_effects():
    # A separated predictor's tail does not depend on the other rows, so it has its own quadrature.
    won, trials = CASES["ordinary"]
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=len(won))
        pm.Binomial("y", trials, logit_p=u, observed=won)
        pm.Binomial("w", 6, logit_p=pm.Cauchy("b", 0, 2.5), observed=6)
        result = br.sample(random_seed=8)
    levels, grid = (
        [0.05, 0.5, 0.95, 0.99],
        stats.cauchy.ppf((np.arange(10**5) + 0.5) / 10**5, 0, 2.5),
    )
    masses = special.expit(grid) ** 6
    quantiles = np.interp(levels, masses.cumsum() / masses.sum(), grid)
    assert (
        quantile_errors(result.posterior["b"].values[..., None], levels, [quantiles]).max() < BOUND
    )


@pytest.mark.parametrize(
    ("name", "centred"),
    [
        ("cbpp", False),
        ("contraception", True),
        pytest.param("toenail", False, marks=pytest.mark.slowest),
        pytest.param("verbagg", True, marks=pytest.mark.slowest),
    ],
)
def test_against_the_references(name, centred):
    known = json.loads((Path(__file__).parents[2] / "reference" / f"{name}.json").read_text())
    result = br.sample(model=multilevel_model(bundled_design(name), centred), random_seed=9)
    for variable, quantiles in known["quantiles"].items():
        draws, ess = (
            result.posterior[variable].values.reshape(4, 1000, -1),
            np.min(known["ess"][variable]),
        )
        assert quantile_errors(draws, known["levels"], quantiles[:12], ess).max() < BOUND
    if "log_evidence" in known:
        value, error = br.log_evidence(result)
        assert abs(value - known["log_evidence"]) < BOUND * np.hypot(
            error, known["log_evidence_se"]
        )


@pytest.mark.slowest
def test_simulation_based_calibration_with_two_factors():
    rng, ranks = np.random.default_rng(10), []
    g, h, x = rng.integers(0, 6, 60), rng.integers(0, 4, 60), rng.normal(size=60)
    with pm.Model() as model:
        sd, b = pm.HalfNormal("sd", 1.5, shape=2), pm.Normal("b", shape=2)
        u, w = pm.Normal("u", 0, sd[0], shape=6), sd[1] * pm.Normal("z", shape=4)
        pm.Bernoulli("y", logit_p=b[0] + b[1] * x + u[g] + w[h], observed=pm.Data("o", 0 * g))
    for _ in range(400):
        true = {
            "sd": np.abs(rng.normal(0, 1.5, 2)),
            "b": rng.normal(size=2),
            "z": rng.normal(size=4),
        }
        true["u"] = rng.normal(0, true["sd"][0], 6)
        eta = true["b"][0] + true["b"][1] * x + true["u"][g] + true["sd"][1] * true["z"][h]
        pm.set_data({"o": rng.binomial(1, special.expit(eta))}, model=model)
        draws = br.sample(250, model=model, random_seed=rng).posterior
        ranks.append(np.hstack([(draws[k].values < v).mean((0, 1)) for k, v in true.items()]))
    assert stats.kstest(np.array(ranks), "uniform", axis=0).pvalue.min() > 1e-4
