"""All exact methods are held to the same truths."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.moves import gibbs, random_walk, trajectories
from tests.sampling.methods import FUNCTIONS, METHODS
from tests.support import (
    BOUND,
    Quadrature,
    benchmark_model,
    reference,
    reference_errors,
    simulate,
)

X, Y = simulate(25, 1, seed=4)
WITH_ONES = np.column_stack([np.ones(25), X])
# Few rows, so that the posteriors are skewed and a method that returned EP's Gaussian would fail.
PROBLEMS = {
    "one dimension": ("logit", 1, lambda: pm.Normal.dist(0.5, 1.5), stats.norm(0.5, 1.5)),
    "student": ("probit", 2, lambda: pm.StudentT.dist(5, mu=0.2, sigma=1), stats.t(5, 0.2, 1)),
    "laplace": ("cloglog", 2, lambda: pm.Laplace.dist(0, 0.5), stats.laplace(0, 0.5)),
    "logistic": ("robit", 2, lambda: pm.Logistic.dist(0, 0.4), stats.logistic(0, 0.4)),
}


def problem(name):
    link, size, prior, dist = PROBLEMS[name]
    options = {"link": link, "prior": prior(), "intercept": size == 2, "standardize": False}
    return br.build_model(X, Y, **options), Quadrature(
        WITH_ONES[:, -size:], Y, link, [dist] * size, 12
    )


def assert_evidence(result, value, error=0.0):
    found = br.log_evidence(result)
    assert found.standard_error < 0.05
    assert abs(found.value - value) < BOUND * np.hypot(found.standard_error, error) + 3e-4


def cases(problems, quick):
    """Pair each method with each problem. Kernels are compiled for each, so most are slow."""
    return [
        pytest.param(method, name, marks=marks(method, name == quick))
        for method in METHODS
        for name in problems
    ]


def marks(method, is_quick):
    if is_quick:
        return [pytest.mark.slow] * (method in ("nuts step", "random-walk smc"))
    is_costly = any(word in method for word in ("step", "rwmh", "random-walk"))
    return [pytest.mark.slowest if is_costly else pytest.mark.slow]


@pytest.mark.parametrize(("method", "name"), cases(PROBLEMS, "one dimension"))
def test_quadrature(method, name):
    model, truth = problem(name)
    if "gibbs" in method and name in ("laplace", "logistic"):
        with pytest.raises(br.UnsupportedModelError, match=r"Use `br\.(sample|EPCalibratedHMC)"):
            METHODS[method](10, model=model, random_seed=1)
        return
    result = METHODS[method](1000, model=model, random_seed=1)
    assert truth.errors(result.posterior["beta"].values).max() < BOUND
    if method in FUNCTIONS:
        assert_evidence(result, truth.log_evidence)


@pytest.mark.parametrize(("method", "case"), cases(["logit cauchy", "probit gaussian"], None))
@pytest.mark.slow
def test_pima(method, case):
    link, prior = case.split()
    result = METHODS[method](600, model=benchmark_model("pima", link, prior), random_seed=2)
    truth = reference("pima", link, prior)
    assert reference_errors(result, truth).max() < BOUND
    if method in FUNCTIONS:
        assert_evidence(result, truth["log_evidence"], truth["log_evidence_se"])


@pytest.mark.parametrize("method", ["sample", "smc", "random-walk smc", "rwmh", "gibbs"])
@pytest.mark.slow
def test_correlated_and_flat_priors(method):
    with pm.Model() as model:
        pair = pm.MvNormal("pair", [0.0, 1.0], [[1.0, -0.8], [-0.8, 1.0]])
        pm.Bernoulli("y", pm.math.invprobit(pm.Flat("a") + X[:, 0] * pair.sum()), observed=Y)
    posterior = METHODS[method](1000, model=model, random_seed=3).posterior
    dists = [stats.uniform(-20, 40), stats.norm(1, np.sqrt(0.4))]
    draws = np.stack([posterior["a"], posterior["pair"].values.sum(-1)], axis=-1)
    assert Quadrature(WITH_ONES, Y, "probit", dists, 12).errors(draws).max() < BOUND


@pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning")
@pytest.mark.parametrize(
    ("method", "module", "name", "fault"),
    [
        (
            "rwmh",
            random_walk,
            "_walk",
            lambda right: lambda b, logs, *rest: right(b, 2 * logs, *rest),
        ),
        ("hmc", trajectories, "standard_normal", lambda right: lambda *shape: 0.8 * right(*shape)),
        ("gibbs", gibbs, "polya_gamma", lambda right: lambda h, z, rng: right(h, 0 * z, rng)),
        (
            "plain importance from Laplace",
            weights,
            "systematic",
            lambda right: lambda w, *rest: right(0 * w, *rest),
        ),
    ],
)
def test_the_comparison_catches_a_broken_sampler(monkeypatch, method, module, name, fault):
    monkeypatch.setattr(module, name, fault(getattr(module, name)))
    model, truth = problem("one dimension")
    result = METHODS[method](2000, model=model, random_seed=1)
    assert truth.errors(result.posterior["beta"].values).max() > BOUND


@pytest.mark.filterwarnings("ignore:The chains mix poorly")
@pytest.mark.parametrize("method", FUNCTIONS)
@pytest.mark.slow
def test_the_seed_decides_the_result_for_any_cores(method):
    model = problem("student")[0]
    first, second = (
        FUNCTIONS[method](150, chains=3, model=model, random_seed=7, cores=c) for c in (1, 3)
    )
    np.testing.assert_array_equal(first.posterior["beta"], second.posterior["beta"])
    assert br.log_evidence(first) == br.log_evidence(second)


@pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning")
@pytest.mark.parametrize("method", FUNCTIONS)
def test_one_draw_of_one_chain_survives_netcdf(method, tmp_path):
    result = FUNCTIONS[method](1, chains=1, model=problem("student")[0], random_seed=7)
    assert result.posterior["beta"].shape == (1, 1, 2)
    result.to_netcdf(path := str(tmp_path / "result.nc"))
    reopened = az.from_netcdf(path)
    np.testing.assert_array_equal(reopened.posterior["beta"], result.posterior["beta"])
    np.testing.assert_array_equal(br.log_evidence(reopened), br.log_evidence(result))
