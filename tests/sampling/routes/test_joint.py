"""Models with a hyperparameter for each coefficient, against draws of the prior and long runs."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.centring import partly_centred
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.routes.joint import JointPlan
from tests.contracts import joint_density
from tests.weighted_prior import InPymc, Simulated, assert_exact, largest_error

P, N = 42, 14
_RNG = np.random.default_rng(0)
X = _RNG.normal(size=(N, P)) * np.r_[2.0, 2.0, np.full(P - 2, 0.2)]
X[:, 1] = -X[:, 0] + 0.3 * _RNG.normal(size=N)
Y, GROUP = (X[:, 0] + _RNG.logistic(size=N) > 0).astype(int), np.arange(N) % 3


def regularised(d):
    scale = d.HalfCauchy("top", 0.2) * d.HalfCauchy("local", 1, size=P)
    slab = d.InverseGamma("slab", 2, 8)
    return scale * (slab / (slab + scale**2)) ** 0.5 * d.Normal("z", 0, 1, size=P)


def centred(d):
    return d.Normal("b", 0, d.HalfCauchy("local", d.HalfNormal("top", 0.3), size=P), size=P)


def two_layers(d):
    variance = d.InverseGamma("v", 0.5, 1 / d.InverseGamma("w", 0.5, 1, size=P), size=P)
    return d.HalfNormal("top", 0.3) * variance**0.5 * d.Normal("z", 0, 1, size=P)


def lasso(d):
    variance = d.Exponential("v", d.InverseGamma("top", 3, 4), size=P)
    return d.Normal("b", 0, variance**0.5, size=P)


def r2d2(d):
    share, top = d.Dirichlet("phi", np.linspace(0.8, 0.3, P)), d.Beta("top", 4, 1.5)
    return d.Laplace("z", 0, 1, size=P) * (share * top / (1 - top)) ** 0.5


def bounded(d):
    return d.HalfNormal("b", d.Uniform("top", 0.2, 1.5), size=P)


def predictor(d, prior):
    beta, spread = prior(d), d.HalfNormal("sd", 1)
    effects = d.Normal("u", d.Cauchy("alpha", 0, 1), spread, size=3)
    return beta, beta @ X.T + effects[..., GROUP]


def model_of(prior):
    with pm.Model() as model:
        beta, eta = predictor(InPymc(), prior)
        pm.Deterministic("beta", beta)
        pm.Bernoulli("y", logit_p=eta, observed=Y)
    return model


def check_against_weighted_draws_of_the_prior(prior):
    beta, eta = predictor(simulated := Simulated(), prior)
    weights = np.exp(special.log_expit((2 * Y - 1) * eta).sum(axis=1))
    truths = {name: simulated.values[name] for name in ("top", "sd", "alpha")}
    result = br.sample(model=model_of(prior), random_seed=1)
    assert_exact(result, truths | {"beta": beta[:, :3]}, weights)


@pytest.mark.parametrize("shift", [5, pytest.param(50, marks=pytest.mark.slowest)])
def test_a_horseshoe_on_columns_off_centre_is_right_or_warns(shift):
    def write(d):
        scale = d.HalfCauchy("tau", 0.3) * d.HalfCauchy("local", 1, size=5)
        slab = d.InverseGamma("slab", 2, 8)
        beta = scale * (slab / (slab + scale**2)) ** 0.5 * d.Normal("z", 0, 1, size=5)
        return d.Normal("alpha", 0, 5) + beta @ (columns + shift).T

    columns = (rng := np.random.default_rng(1)).normal(size=(10, 5))
    y = rng.random(10) < special.expit(1.5 * columns[:, 0])
    weights = special.expit((2 * y - 1) * write(simulated := Simulated(2_000_000))).prod(axis=1)
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
        pm.Bernoulli("y", logit_p=write(InPymc()), observed=y)
        result = br.sample(random_seed=1)
    if shift < 50 or not any(found.category is br.ApproximationWarning for found in caught):
        assert_exact(result, {"tau": simulated.values["tau"]}, weights, np.array([0.5, 0.97, 0.99]))


@pytest.mark.parametrize("family", ["Cauchy", "Laplace", "Logistic"])
def test_effects_of_every_family(family):
    def write(d):
        return (d.HalfNormal("top", 0.5) * getattr(d, family)("z", 0, 1, size=P)) @ X.T

    weights = special.expit((2 * Y - 1) * write(simulated := Simulated())).prod(axis=1)
    with pm.Model():
        pm.Bernoulli("y", logit_p=write(InPymc()), observed=Y)
        result = br.sample(random_seed=1)
    assert_exact(result, {name: x[:, :2] for name, x in simulated.values.items()}, weights)


@pytest.mark.slow
def test_the_positions_of_a_long_random_walk_can_be_found():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        first, sd = pm.Normal.dist(), pm.HalfNormal("sd")
        walk = pm.GaussianRandomWalk("u", sigma=sd, init_dist=first, shape=300)
        pm.Bernoulli("y", logit_p=walk, observed=rng.random(300) < 0.5)
    density = JointDensity.of(UserModel.of(model).read().hyper.multilevel)
    positions = rng.normal(size=(3, 301))
    np.testing.assert_allclose(density.from_model(density.to_model(positions)), positions)


@pytest.mark.filterwarnings("ignore:The log evidence is rough")
@pytest.mark.parametrize(
    "prior",
    [lasso, bounded, regularised]
    + [pytest.param(prior, marks=pytest.mark.slowest) for prior in (centred, two_layers, r2d2)],
)
def test_draws_and_evidence_are_exact(prior):
    check_against_weighted_draws_of_the_prior(prior)


@pytest.mark.parametrize("prior", [lasso, bounded, regularised, centred, two_layers])
def test_the_gradient_is_the_slope_of_the_density(prior):
    model, rng = UserModel.of(model_of(prior)).read().hyper.multilevel, np.random.default_rng(0)
    evaluate = partial(joint_density, JointDensity.of(model))
    point, step = 0.5 * rng.normal(size=(2, LANES, model.n_hyperparameters + model.size))
    up, down = (evaluate(point + shift * step)[0] for shift in (1e-6, -1e-6))
    slopes = np.sum(evaluate(point)[1] * step, axis=1)
    np.testing.assert_allclose(slopes, (up - down) / 2e-6, atol=2e-3)


def test_a_lost_jacobian_would_be_caught(monkeypatch):
    def without(*arguments, **options):
        values, log_sd = partly_centred(*arguments, **options)
        return values, 0.0 * log_sd

    monkeypatch.setattr("pymc_binreg.core.joint_density.partly_centred", without)
    with pytest.raises(AssertionError), warnings.catch_warnings(action="ignore"):
        check_against_weighted_draws_of_the_prior(lasso)


def test_a_seed_gives_one_result_and_an_unknown_evidence_is_not_compared(monkeypatch):
    monkeypatch.setattr(JointPlan, "evidence", lambda *_: Evidence(np.nan, np.nan))
    monkeypatch.setattr(JointPlan, "evidence_improves", False)
    with pytest.warns(br.ApproximationWarning, match="The log evidence is NaN"):
        one, two = (br.sample(20, model=model_of(lasso), random_seed=1, cores=k) for k in (1, 2))
    np.testing.assert_array_equal(one.posterior["beta"], two.posterior["beta"])
    with pytest.raises(ValueError, match="could not be estimated"):
        br.compare_evidence({"one": one, "two": two})


@pytest.mark.slow
def test_chains_that_do_not_meet_are_reported(monkeypatch):
    monkeypatch.setattr(JointPlan, "most_thinning", 1)
    with pm.Model() as model:
        eta = X @ pm.HalfNormal("b", shape=P)
        pm.Binomial("y", 10**7, logit_p=eta, observed=np.full(N, 4 * 10**6))
    with pytest.warns(br.ApproximationWarning) as caught:
        br.sample(model=model, random_seed=1)
    assert any("The chains disagree in b[" in str(warning.message) for warning in caught)


def horseshoe(X, y):
    n, p = X.shape
    with pm.Model() as model:
        tau = pm.HalfCauchy("tau", 10 / (p - 5) / np.sqrt(n))
        scale, slab = tau * pm.HalfCauchy("local", 1, shape=p), pm.InverseGamma("slab", 2, 8)
        beta = scale * pt.sqrt(slab / (slab + scale**2)) * pm.Normal("z", shape=p)
        eta = pm.Normal("alpha", 0, 5) + X @ pm.Deterministic("beta", beta)
        pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


@pytest.mark.slow
def test_the_horseshoe_on_sonar_matches_a_long_run_of_nuts():
    known = json.loads((Path(__file__).parents[2] / "reference/sonar-horseshoe.json").read_text())
    table, y = br.datasets.load("sonar")
    table, levels = np.asarray(table, float), np.array(known["levels"])
    model = horseshoe((table - table.mean(axis=0)) / table.std(axis=0), np.asarray(y))
    posterior = br.sample(model=model, random_seed=1).posterior
    for name, rows in known["quantiles"].items():
        draws, variance = posterior[name].values.reshape(4, 1000, -1), levels * (1 - levels)
        for k, quantiles in enumerate(rows):
            error = largest_error(draws[..., k], quantiles, levels, variance / known["ess"][name])
            assert error < 4.5, (name, k)
