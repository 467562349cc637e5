"""The compiled path, held to the interpreted one and to independent truth."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.compute import simd
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian
from pymc_binreg.sampling.targets.regression import RegressionTarget
from tests.support import BOUND, benchmark_model, reference, reference_errors, simulate


def target_of(model):
    regression = read_posterior(model).regression
    return RegressionTarget.around(regression, expectation_propagation(regression, tolerance=0.02))


@pytest.mark.parametrize(
    ("link", "prior"),
    [
        ("logit", "cauchy"),
        ("probit", pm.MvNormal.dist(np.full(4, 0.2), np.eye(4) + 0.5)),
        ("probit", pm.StudentT.dist(4, mu=0.3, sigma=1)),
    ],
    ids=["cauchy", "correlated", "student"],
)
def test_compiled_trajectories_follow_the_interpreted_ones(link, prior):
    X, y = simulate(300, 3, seed=0)
    rng = np.random.default_rng(0)
    options = {"weights": rng.choice([1.0, 1.0, 0.4, 3.0], 300), "offset": rng.normal(size=300)}
    quick = target_of(br.build_model(X + 5, y, link=link, prior=prior, **options))
    plain, standard = replace(quick, sites=None), 3 * rng.normal(size=(simd.LANES, 4))
    assert quick.whitened is not None
    assert plain.whitened is None
    np.testing.assert_allclose(
        quick.log_weights(standard[:7]), plain.log_weights(standard[:7]), atol=2e-5
    )

    def follow(target):
        move = Hamiltonian(n_steps=3)
        move.step.value = 0.3
        chains = Chains(target, move, standard.copy(), np.random.default_rng(1), 0.7)
        history = move.run(chains, 2)
        return *chains.known, history.points, history.log_weights, history.statistics["accepted"]

    for found, expected in zip(follow(quick), follow(plain), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("link", "log_probability"),
    [
        ("probit", lambda eta, y: special.log_ndtr(np.where(y, eta, -eta))),
        ("cloglog", lambda eta, y: np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta))),
    ],
    ids=["probit", "cloglog"],
)
def test_interpolated_rows_equal_the_link_within_their_reach_and_beyond(link, log_probability):
    X, y = simulate(400, 3, seed=0)
    rng = np.random.default_rng(0)
    X[:8] *= 8  # these predictors move too far for a polynomial
    X[8] = 0.0  # and this one does not move
    weights, offset = rng.choice([1.0, 0.4, 3.0], 400), 0.3 * rng.normal(size=400)
    options = {"weights": weights, "offset": offset, "intercept": False, "standardize": False}
    target = target_of(br.build_model(X, y, link=link, prior=pm.Normal.dist(0, 2), **options))
    assert 1 < np.count_nonzero(target.whitened.interpolants[:, -1] == 0) < 200
    for spread in (0.0, 1.0, 2.0, 10.0, 40.0):
        standard = spread * rng.normal(size=(70, 3))
        beta = target.gaussian.unwhiten(standard)
        expected = log_probability(beta @ X.T + offset, y == 1) @ weights
        expected += stats.norm.logpdf(beta, 0, 2).sum(axis=1)
        expected -= target.gaussian.log_density_of_whitened(standard)
        np.testing.assert_allclose(
            target.log_weights(standard), expected, 1e-12, 2e-6 * (1 + spread) ** 2
        )


def test_a_wrong_force_costs_time_but_no_accuracy(monkeypatch):
    def misled(regression, fit):
        return RegressionTarget(
            regression, fit.gaussian, [replace(s, shift=s.shift + 0.004) for s in fit.sites]
        )

    monkeypatch.setattr(RegressionTarget, "around", misled)
    result = br.sample_hmc(3000, model=benchmark_model("pima"), random_seed=0)
    assert result.sample_stats["accepted"].mean() < 0.97
    assert reference_errors(result, reference("pima")).max() < BOUND


def test_very_many_trials_are_left_to_double_precision():
    dose, y = np.tile([-1.0, 0.0, 1.0], 2), np.repeat([1, 0], 3)
    model = br.build_model(dose, y, weights=1e12 * special.expit((2 * y - 1) * (0.3 + dose)))
    result = br.sample_hmc(200, model=model, random_seed=0)
    assert result.sample_stats["accepted"].mean() > 0.99
    np.testing.assert_allclose(result.posterior["beta"].mean(("chain", "draw")), [0.3, 1], 1e-5)
