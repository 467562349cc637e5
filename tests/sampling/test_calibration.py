"""Claimed errors against the spread over seeds, simulation-based calibration, and invariances."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_binreg as br
from tests.sampling.methods import FUNCTIONS
from tests.support import BOUND, benchmark_model, simulate


def spread_over_claim(method, model, seeds=30):
    """For the means (pooled) and for the evidence: the real spread over the claimed one."""
    runs = [method(model=model, random_seed=seed) for seed in range(seeds)]
    means = [run.posterior["beta_std"].mean(("chain", "draw")) for run in runs]
    claims = [az.mcse(run, var_names=["beta_std"])["beta_std"].values for run in runs]
    values, errors = np.transpose([br.log_evidence(run) for run in runs])
    ratios = np.var(means, axis=0, ddof=1) / np.mean(np.square(claims), axis=0)
    return np.sqrt(ratios.mean()), values.std(ddof=1) / np.sqrt(np.mean(errors**2))


@pytest.mark.slowest
@pytest.mark.parametrize(
    "method",
    [
        br.sample,
        # Eight draws a particle: the copies must not pass as independent draws.
        partial(br.sample_importance, particles=512),
        partial(br.sample_importance, particles=512, qmc=False),
        partial(br.sample_smc, 300, particles=600, threshold=0.9, calibration="laplace"),
        partial(br.sample_smc, 200, particles=800, calibration="laplace", move="rwmh"),
        partial(br.sample_hmc, 200, tune=50),
        partial(br.sample_rwmh, 150, tune=10),
    ],
)
@pytest.mark.filterwarnings("ignore:The importance weights")
def test_errors_are_honest(method):
    assert max(spread_over_claim(method, benchmark_model("breast", "probit"))) < 1.5


@pytest.mark.slowest
@pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning")
@pytest.mark.parametrize("name", ["sample", "smc", "hmc", "gibbs"])
def test_simulation_based_calibration(name):
    rng = np.random.default_rng(0)
    X, ranks = rng.normal(size=(12, 3)), []
    options = {"particles": 200} if name == "smc" else {} if name == "sample" else {"tune": 20}
    with pm.Model() as model:
        beta = pm.StudentT("beta", 6, mu=0, sigma=1, shape=3)
        pm.Bernoulli("y", pm.math.invprobit(X @ beta), observed=pm.Data("outcome", np.zeros(12)))
    for seed in range(60):
        truth = rng.standard_t(6, 3)
        pm.set_data({"outcome": 1.0 * (rng.random(12) < special.ndtr(X @ truth))}, model=model)
        result = FUNCTIONS[name](99, chains=1, model=model, random_seed=seed, cores=1, **options)
        ranks.append((result.posterior["beta"].values[0] < truth).sum(axis=0))
    counts = np.bincount(np.ravel(ranks) // 20, minlength=5)
    assert stats.chisquare(counts).pvalue > 1e-3


def summary(fit, X, y, **options):
    result = fit(2, model=br.build_model(X, y, **options), random_seed=0)
    return result["fit"]["mean_vector"].values, br.log_evidence(result).value


@pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning")
@settings(max_examples=6)
@given(
    st.integers(0, 10**6),
    st.sampled_from([br.fit_ep, br.fit_laplace, br.fit_laplace_em]),
    st.sampled_from(["logit", "probit", "robit"]),
)
@pytest.mark.slow
def test_invariances_of_the_approximations(seed, fit, link):
    X, y = simulate(40, 2, seed)
    rng = np.random.default_rng(seed)
    order, copies = rng.permutation(40), rng.integers(0, 4, 40)
    same = partial(np.testing.assert_allclose, atol=3e-4)
    mean, evidence = summary(fit, X, y, link=link)
    same(np.hstack(summary(fit, X[order], y[order], link=link)), [*mean, evidence])
    same(np.hstack(summary(fit, X, 1 - y, link=link)), [*-mean, evidence])
    same(np.hstack(summary(fit, X * [1e9, 1e-6] + [0, 2020], y, link=link)), [*mean, evidence])

    repeated = summary(fit, X.repeat(copies, 0), y.repeat(copies), link=link)
    same(np.hstack(summary(fit, X, y, weights=copies, link=link)), np.hstack(repeated))
    successes = rng.binomial(copies, 0.5)
    outcomes = np.concatenate([np.arange(n) < k for n, k in zip(copies, successes, strict=True)])
    mean, evidence = summary(fit, X.repeat(copies, 0), outcomes, link=link)
    evidence += np.log(special.comb(copies, successes)).sum()
    same(np.hstack(summary(fit, X, successes, trials=copies, link=link)), [*mean, evidence])


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("name", ["sample", "importance", "smc", "rwmh", "hmc", "gibbs"])
@pytest.mark.slow
def test_invariances_of_the_samplers(name, link):
    """All at once: rows reversed, labels flipped, columns rescaled, and copies as counts."""
    X, y = simulate(30, 2, seed=2)
    copies, offset = 1 + np.arange(30) % 3, np.linspace(-1, 1, 30)
    shared = {"link": link, "prior": "gaussian"}
    models = [
        br.build_model(
            X.repeat(copies, 0), y.repeat(copies), offset=offset.repeat(copies), **shared
        ),
        br.build_model(
            7 * X[::-1],
            (copies * (1 - y))[::-1],
            trials=copies[::-1],
            offset=-offset[::-1],
            **shared,
        ),
    ]
    first, second = (FUNCTIONS[name](600, model=m, random_seed=k) for k, m in enumerate(models))
    means = [run.posterior["beta_std"].values.mean((0, 1)) for run in (first, second)]
    error = np.hypot(*(az.mcse(run)["beta_std"].values for run in (first, second)))
    assert np.all(np.abs(means[0] + means[1]) < BOUND * error)
    (a, a_error), (b, b_error) = br.log_evidence(first), br.log_evidence(second)
    assert abs(a - b) < BOUND * np.hypot(a_error, b_error)
