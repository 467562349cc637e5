"""Subsampled importance weights against the whole likelihood."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.sampling.routes import plain
from pymc_binreg.sampling.targets import subsampled
from pymc_binreg.sampling.targets.regression import RegressionTarget
from tests.support import BOUND


@pytest.fixture(scope="module")
def tall_model():
    """One column is so rare that its rows must always be taken."""
    rng, count = np.random.default_rng(0), 60_000
    X = np.column_stack([np.ones(count), rng.normal(size=count), np.arange(count) < 25])
    trials = rng.integers(1, 4, count)
    won = rng.binomial(trials, special.expit(X @ [-1.0, 0.5, -1.0]))
    with pm.Model() as model:
        pm.Binomial("y", trials, logit_p=X @ pm.Laplace("b", 0, 2, shape=3), observed=won)
    return model


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_the_weights_have_no_bias(tall_model, noise, monkeypatch):
    monkeypatch.setattr(subsampled, "_NOISE", noise)
    regression, rng = read_posterior(tall_model).regression, np.random.default_rng(1)
    target = RegressionTarget.around(
        regression, expectation_propagation(regression, tolerance=0.02)
    )
    few, points = subsampled.subsampled(target), rng.normal(size=(4, 3))
    assert few is not target
    ratios = np.exp([few.weigh(points, rng)[0] for _ in range(400)] - target.log_weights(points))
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < BOUND * ratios.std(axis=0) / 20)
    assert 0 < ratios.var(axis=0).mean() < 3 * noise


def test_sample_gives_the_same_answer_without_subsampling(tall_model, monkeypatch):
    quick = br.sample(model=tall_model, random_seed=1)
    monkeypatch.setattr(plain, "subsampled", lambda target: target)
    whole = br.sample(model=tall_model, random_seed=2)
    (one, error), (other, other_error) = br.log_evidence(quick), br.log_evidence(whole)
    assert abs(one - other) < BOUND * np.hypot(error, other_error)
    draws = [result.posterior["b"].values.reshape(-1, 3) for result in (quick, whole)]
    assert np.all(np.abs(draws[0].mean(0) - draws[1].mean(0)) < BOUND * draws[1].std(0) / 35)


def test_the_noise_averages_out_over_particles(tall_model):
    """The evidence's error counts on that. At one point, shared terms would give one weight."""
    regression, rng = read_posterior(tall_model).regression, np.random.default_rng(1)
    few = subsampled.subsampled(
        RegressionTarget.around(regression, expectation_propagation(regression))
    )
    logs = np.array([few.weigh(np.ones((4096, 3)), rng)[0] for _ in range(20)])
    assert logs.mean(axis=1).var() < logs.var() / 4
