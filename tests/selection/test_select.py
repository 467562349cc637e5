from itertools import product

import arviz as az
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.space import SubsetSpace
from pymc_binreg.selection import smc, summary, swaps
from pymc_binreg.selection.evidence import estimate
from pymc_binreg.selection.fits import Subproblems, transposed_design
from tests.support import (
    BOUND,
    LOG_CDF,
    Quadrature,
    benchmark_model,
    correlated_pair,
    probabilities,
    simulate,
)
from tests.tables import FRAME
from tests.tables import Y as OUTCOME

METHODS = ["enumerate", "smc", "gibbs"]
X, Y = correlated_pair()


@pytest.fixture
def _shorter_runs(monkeypatch):
    monkeypatch.setattr(summary, "error_goal", lambda draws: 0.02)


def by_quadrature(link, dist, prior_of):
    """Each of the four subsets' log of prior times evidence, and its posterior means."""
    flags, logs, means = np.array(list(product([False, True], repeat=2))), [], np.zeros((4, 2))
    for row, subset in enumerate(flags):
        if subset.any():
            truth = Quadrature(X[:, subset], Y, link, [dist] * subset.sum(), 30, 201)
            means[row, subset] = truth.mean
        value = (
            truth.log_evidence if subset.any() else np.where(Y, *LOG_CDF[link](np.zeros(30))).sum()
        )
        logs.append(value + prior_of(subset))
    return flags, np.array(logs), means


@pytest.mark.usefixtures("_shorter_runs")
@pytest.mark.parametrize(
    ("link", "prior", "dist", "options", "prior_of"),
    [
        (
            "probit",
            pm.Normal.dist(0.3, 1),
            stats.norm(0.3, 1),
            {"prior_inclusion": [0.2, 0.7]},
            lambda s: stats.bernoulli([0.2, 0.7]).logpmf(s).sum(),
        ),
        (
            "logit",
            pm.Cauchy.dist(0, 0.5),
            stats.cauchy(0, 0.5),
            {"prior_inclusion": pm.Beta.dist(1, 3)},
            lambda s: special.betaln(1 + s.sum(), 5 - s.sum()) - special.betaln(1, 3),
        ),
        (
            "cloglog",
            pm.Laplace.dist(0, 1),
            stats.laplace(0, 1),
            {"max_active": 1},
            lambda s: np.log(1 / 3) if s.sum() < 2 else -np.inf,
        ),
    ],
    ids=["probit", "logit", "cloglog"],
)
@pytest.mark.parametrize("method", METHODS)
def test_quadrature(method, link, prior, dist, options, prior_of):
    model = br.build_model(X, Y, link=link, prior=prior, intercept=False, standardize=False)
    if (method, link) == ("gibbs", "cloglog"):
        with pytest.raises(br.UnsupportedModelError, match='method="smc"'):
            br.select_variables(model=model, method=method)
        return
    result = br.select_variables(model=model, method=method, random_seed=1, **options)
    flags, logs, means = by_quadrature(link, dist, prior_of)
    mass, (found, error) = special.softmax(logs), probabilities(result)
    assert np.all(np.abs(found - mass @ flags) < BOUND * error + 1e-3)
    value, value_error = br.log_evidence(result)
    assert abs(value - special.logsumexp(logs)) < BOUND * value_error + 3e-3
    draws = result.posterior["beta"].values
    assert np.all(
        np.abs(draws.mean((0, 1)) - mass @ means) < BOUND * az.mcse(result)["beta"].values
    )
    np.testing.assert_array_equal(draws != 0, result.posterior["inclusion"])
    np.testing.assert_array_equal(result["selection"]["subsets"][0], flags[mass.argmax()])
    assert result["selection"]["subset_probability"][0].item() == pytest.approx(
        mass.max(), abs=0.05
    )


@pytest.mark.usefixtures("_shorter_runs")
def test_the_comparison_catches_smc_that_trusts_its_screen(monkeypatch):
    walk = LinearModel.walk

    def without_correction(*arguments):
        subsets, before, after = walk(*arguments)
        return subsets, 0 * before, 0 * after

    model = br.build_model(X, Y, prior="gaussian", intercept=False)
    exact = probabilities(br.select_variables(model=model, random_seed=1))[0]
    monkeypatch.setattr(LinearModel, "walk", without_correction)
    found, error = probabilities(br.select_variables(model=model, method="smc", random_seed=1))
    assert np.max(np.abs(found - exact) / error) > BOUND


@pytest.mark.usefixtures("_shorter_runs")
@pytest.mark.parametrize("prior", ["gaussian", "cauchy"])
@pytest.mark.slow
def test_the_moves_for_many_candidates_against_enumeration(monkeypatch, prior):
    monkeypatch.setattr(smc, "_MANY_CANDIDATES", 0)
    columns, y = simulate(120, 7, seed=3, size=0.5)
    options = {"model": br.build_model(columns, y, prior=prior), "random_seed": 1}
    exact, result = (br.select_variables(method=m, **options) for m in ("enumerate", "smc"))
    (truth, truth_error), (found, error) = probabilities(exact), probabilities(result)
    assert np.max(np.abs(found - truth)[1:] / np.hypot(error, truth_error)[1:]) < BOUND
    draws = [r.posterior["beta_std"].values.reshape(-1, 8) for r in (exact, result)]
    assert np.all(np.abs(draws[0].mean(0) - draws[1].mean(0)) < BOUND * draws[0].std(0) / 15)


def wide_model():
    """Twelve rows, and fifteen candidates of which one is a pair of indicators."""
    columns, y = simulate(12, 14, seed=2, size=1.5)
    frame = pd.DataFrame(columns).add_prefix("x").assign(site=list("abc") * 4)
    return br.build_model(frame, y, prior=pm.Normal.dist(0.5, 4))


@pytest.mark.usefixtures("_shorter_runs")
@pytest.mark.parametrize("is_broken", [False, True])
@pytest.mark.slow
def test_swaps_on_wide_data_against_enumeration(monkeypatch, is_broken):
    def without_correction(*arguments):
        subsets, before, after = swaps.propose_swaps(*arguments)
        return subsets, 0 * before, 0 * after

    monkeypatch.setattr(swaps, "_FAVOURITES", 2)
    monkeypatch.setattr(swaps, "_OTHERS", 6)
    options = {"model": wide_model(), "max_active": 3, "prior_inclusion": 0.15, "random_seed": 1}
    exact = br.select_variables(method="enumerate", **options)
    if is_broken:
        monkeypatch.setattr(smc, "propose_swaps", without_correction)
    result = br.select_variables(method="smc", **options)
    (truth, truth_error), (found, error) = probabilities(exact), probabilities(result)
    assert (
        np.max(np.abs(found - truth)[1:] / np.hypot(error, truth_error)[1:]) > BOUND
    ) == is_broken
    if not is_broken:
        (value, value_error), (true_value, true_error) = map(br.log_evidence, (result, exact))
        assert abs(value - true_value) < BOUND * np.hypot(value_error, true_error)


AWKWARD = {
    "separated": (*simulate(50, 10, seed=3, size=30.0), {}),
    "no failure": (simulate(200, 2)[0], np.ones(200), {"link": "probit"}),
    "wild offsets": (
        *simulate(200, 4),
        {"link": "cloglog", "offset": np.random.default_rng(1).normal(0, 4, 200)},
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_an_awkward_subset_is_estimated_without_bias_and_with_little_noise(name):
    columns, y, options = AWKWARD[name]
    model, size = br.build_model(columns, y, prior="gaussian", **options), columns.shape[1] + 1
    truth = br.log_evidence(br.sample(model=model, random_seed=0))
    regression = read_posterior(model).regression
    space = SubsetSpace(np.arange(size), np.zeros(size), np.zeros(size + 1))
    problem = Subproblems(regression, space, transposed_design(regression))
    copies, rng = np.ones((2000, size), bool), np.random.default_rng(0)
    ratios = np.exp(
        estimate(problem, copies, problem.linear_model(), rng).log_evidence - truth.value
    )
    assert abs(ratios.mean() - 1) < BOUND * np.hypot(stats.sem(ratios), truth.standard_error)
    assert np.log(ratios).std() < 0.6  # around the mode alone it is above one


@pytest.mark.slowest
@pytest.mark.parametrize("method", METHODS[1:])
def test_pima_against_enumeration(method):
    model = benchmark_model("pima", "probit", "cauchy")
    exact = br.select_variables(model=model, random_seed=0)
    result = br.select_variables(model=model, method=method, random_seed=0)
    assert exact.posterior.attrs["method"] == "enumerate"
    np.testing.assert_allclose(probabilities(result)[0], probabilities(exact)[0], atol=0.02)


@pytest.mark.slowest
@pytest.mark.usefixtures("_shorter_runs")
@pytest.mark.parametrize("method", METHODS)
def test_claimed_errors_match_the_spread_over_seeds(method):
    columns, y = simulate(40, 4, seed=1, size=0.5)
    model = br.build_model(columns + columns[:, :1], y, link="probit", prior="gaussian")
    runs = [
        br.select_variables(model=model, method=method, random_seed=k, cores=1) for k in range(12)
    ]
    found, claimed = np.swapaxes([probabilities(run) for run in runs], 0, 1)
    assert 0.4 < np.sqrt(found.var(axis=0, ddof=1).sum() / np.mean(claimed**2, axis=0).sum()) < 1.5
    values, errors = np.transpose([br.log_evidence(run) for run in runs])
    assert values.std(ddof=1) < 1.7 * np.sqrt(np.mean(errors**2))


@pytest.mark.usefixtures("_shorter_runs")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_indicators_of_one_predictor_move_together_for_any_cores(method):
    model = br.build_model(FRAME, OUTCOME, prior=pm.Normal.dist(0, 0.5))
    options = {"model": model, "method": method, "keep": ["Intercept", "visits"], "random_seed": 1}
    result = br.select_variables(200, chains=3, cores=1, **options)
    flags = result.posterior["inclusion"]
    np.testing.assert_array_equal(flags.sel(coef="site[north]"), flags.sel(coef="site[west]"))
    assert 0.1 < flags.sel(coef="site[west]").mean() < 0.9
    assert flags.sel(coef=["Intercept", "visits"]).all()
    again = br.select_variables(200, chains=3, cores=2, **options)
    np.testing.assert_array_equal(again.posterior["beta"], result.posterior["beta"])


def test_the_result_serves_the_rest_of_the_job(tmp_path):
    br.select_variables(model=br.build_model(FRAME, OUTCOME), random_seed=1).to_netcdf(
        tmp_path / "a.nc"
    )
    result = az.from_netcdf(tmp_path / "a.nc")
    assert len(az.summary(result, var_names=["beta"])) == 6
    assert br.predict(result, FRAME)["mean"].mean() == pytest.approx(OUTCOME.mean(), abs=0.01)
    bars = br.plot_inclusion(result).axes[0].patches
    np.testing.assert_allclose(
        [bar.get_width() for bar in bars], np.sort(probabilities(result)[0])[::-1]
    )
    assert len(br.plot_marginals(result, var_names="beta").axes) == 6
    plt.close("all")


def test_hand_written_and_bambi_models():
    with pm.Model():
        a, b, g = pm.Normal("a"), pm.Normal("b", shape=2), pm.Normal("g", 0, 0.3, shape=3)
        pm.Bernoulli("y", logit_p=a + X @ b + g[np.arange(30) % 3], observed=Y)
        found = br.select_variables(random_seed=1)["selection"]["inclusion_probability"]
        forced = br.select_variables(prior_inclusion=[0, 1, 0.5, 0.5, 0.5], random_seed=1)
    assert found.sel(coefficient="a") == 1
    assert found[3] == found[4] == found[5] < 1
    np.testing.assert_array_equal(probabilities(forced)[0][:3], [1, 0, 1])
    model = bmb.Model("y ~ dose + site", FRAME.assign(y=OUTCOME), family="bernoulli")
    found = probabilities(br.select_variables(model=model, random_seed=1))[0]
    assert found[0] == 1 > found[2] == found[3]


@pytest.mark.parametrize(
    ("model", "options", "pattern"),
    [
        (lambda: benchmark_model("sonar"), {"method": "enumerate"}, "262,144"),
        (lambda: br.build_model(X, Y), {"keep": ["age"]}, "'age'"),
        (lambda: br.build_model(X, Y), {"keep": "beta_std"}, "nothing is left"),
        (lambda: br.build_model(X, Y), {"prior_inclusion": 1.5}, "between 0 and 1"),
        (lambda: br.build_model(X, Y), {"prior_inclusion": [0.5] * 5}, "3 coefficients"),
        (lambda: br.build_model(X, Y), {"prior_inclusion": pm.Uniform.dist()}, "Beta"),
        (lambda: br.build_model(X, Y), {"method": "lasso"}, "'enumerate'"),
        (
            lambda: br.build_model(FRAME, OUTCOME),
            {"prior_inclusion": np.linspace(0.1, 0.6, 6)},
            "together",
        ),
        (lambda: br.build_model(X, Y, intercept_prior=pm.Flat.dist()), {}, "Flat prior"),
        (
            lambda: br.build_model(X, Y, prior=pm.MvNormal.dist(np.zeros(3), np.eye(3))),
            {},
            "independent",
        ),
    ],
)
def test_refusals(model, options, pattern):
    with pytest.raises(ValueError, match=pattern):
        br.select_variables(model=model(), **options)


def test_indicators_written_by_hand_are_sent_here():
    with pm.Model():
        beta = pm.Bernoulli("gamma", 0.25, shape=2) * pm.Normal("b", shape=2)
        pm.Bernoulli("y", logit_p=X @ beta, observed=Y)
        with pytest.raises(
            br.UnsupportedModelError, match=r"'gamma'.*select_variables.*prior_inclusion"
        ):
            br.sample()


def test_chains_that_disagree_warn(monkeypatch):
    monkeypatch.setattr(smc, "_PARTICLES", 6)
    monkeypatch.setattr(smc._Particles, "move", lambda *_, **__: None)
    with pytest.warns(br.ApproximationWarning) as caught:
        br.select_variables(model=benchmark_model("pima"), method="smc", random_seed=1)
    assert "chains disagree" in str(caught[0].message)


def test_evidence_from_tempering_always_warns(monkeypatch):
    monkeypatch.setattr(smc, "overall_evidence", lambda *_: smc.Evidence(0.0, 0.21))
    X, y = br.datasets.load("pima")
    model = br.build_model(X.iloc[:, :2], y)
    with pytest.warns(br.ApproximationWarning, match="too low"):
        result = br.select_variables(model=model, method="smc", random_seed=1)
    assert br.log_evidence(result).value < -100


def test_a_subset_that_separates_the_data_warns():
    with pytest.warns(br.ApproximationWarning) as caught:
        br.select_variables(model=br.build_model(X, X[:, 0] > 0), random_seed=1)
    assert any("separates the data" in str(warning.message) for warning in caught)
