"""Independent truths, and comparisons with them in standard errors."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.reading.model import read_posterior

LOG_CDF = {
    "logit": lambda z: (special.log_expit(z), special.log_expit(-z)),
    "probit": lambda z: (special.log_ndtr(z), special.log_ndtr(-z)),
    "cloglog": lambda z: (stats.gumbel_l.logcdf(z), -np.exp(z)),
    "robit": lambda z: (stats.t.logcdf(z, 7), stats.t.logsf(z, 7)),
}
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
# Passed about once in 150,000 comparisons by chance.
BOUND = 4.5


def reference(name, link="logit", prior="gaussian"):
    path = Path(__file__).with_name("reference") / f"{name}-{link}-{prior}.json"
    return json.loads(path.read_text())


def benchmark_model(name, link="logit", prior="gaussian"):
    return br.build_model(*br.datasets.load(name), link=link, prior=prior)


def any_draws(model, draws=100, **options):
    """A quick result, for tests of what is done with draws and not of how good they are."""
    with warnings.catch_warnings(action="ignore", category=br.ApproximationWarning):
        return br.fit_ep(draws, model=model, random_seed=1, **options)


def regression_of(model):
    return read_posterior(model).regression


def simulate(n, p, seed=0, size=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, rng.binomial(1, special.expit(0.3 + X @ rng.normal(0, size, p)))


def correlated_pair():
    X, y = simulate(30, 2, seed=6, size=0.7)
    X[:, 1] += 0.8 * X[:, 0]
    return X, y


def pymc_log_density(model, points):
    """PyMC's own log density at rows of coefficients, with no compiler."""
    function = model.compile_logp(mode="FAST_COMPILE")
    layout = read_posterior(model).layout
    return np.array([function(layout.split(point)) for point in points])


def bin_accuracy(truth, cdf_at_quantiles):
    """Each coefficient's marginal accuracy on the bins between the reference's quantiles."""
    mass = np.diff(cdf_at_quantiles, prepend=0.0, append=1.0, axis=1)
    return 1 - 0.5 * np.abs(mass - np.diff(truth["levels"], prepend=0.0, append=1.0)).sum(axis=1)


def quantile_errors(draws, levels, quantiles, reference_ess=np.inf):
    """How far the share of draws below each true quantile is from its level, in errors."""
    errors = []
    for j, row in enumerate(quantiles):
        for level, quantile in zip(levels, row, strict=True):
            below = (draws[..., j] < quantile).astype(float)
            ess = (
                min(float(az.ess(below, method="mean")), below.size) if below.std() else below.size
            )
            spread = np.sqrt(level * (1 - level) * (1 / ess + 1 / reference_ess))
            errors.append((below.mean() - level) / spread)
    return np.abs(errors)


def reference_errors(result, truth):
    chosen = [1, 19, 37]
    return quantile_errors(
        result.posterior["beta_std"].values,
        np.array(truth["levels"])[chosen],
        np.array(truth["quantiles"])[:, chosen],
        truth["ess"],
    )


class Quadrature:
    """A posterior in one or two dimensions on a grid that is dense near zero and reaches far."""

    levels = (0.05, 0.3, 0.5, 0.7, 0.95)

    def __init__(self, X, y, link, priors, reach=40.0, points=301):
        t = np.linspace(-1, 1, points) * np.arcsinh(reach)
        self.axis = np.sinh(t)
        self.edges = np.sinh(t + (t[1] - t[0]) / 2)
        grids = np.meshgrid(*[self.axis] * X.shape[1], indexing="ij")
        log_mass = sum(
            prior.logpdf(grid) + np.log(np.hypot(1, grid) * (t[1] - t[0]))
            for prior, grid in zip(priors, grids, strict=True)
        )
        rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
        with np.errstate(all="ignore"):
            for (*x, outcome), count in zip(rows, counts, strict=True):
                z = sum(value * grid for value, grid in zip(x, grids, strict=True))
                log_mass = log_mass + count * LOG_CDF[link](z)[0 if outcome else 1]
        self.log_evidence = special.logsumexp(log_mass)
        mass = np.exp(log_mass - self.log_evidence)
        self.marginals = [mass] if mass.ndim == 1 else [mass.sum(1), mass.sum(0)]
        self.mean = np.array([m @ self.axis for m in self.marginals])
        self.sd = np.sqrt([m @ self.axis**2 for m in self.marginals] - self.mean**2)
        self.quantiles = [np.interp(self.levels, m.cumsum(), self.edges) for m in self.marginals]

    def errors(self, draws):
        return quantile_errors(draws, self.levels, self.quantiles)


def logit_model(X, y, sigma=2.0):
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, sigma)
        beta = pm.Normal("beta", 0, sigma, shape=X.shape[1])
        pm.Bernoulli("y", logit_p=alpha + pm.Data("X", X) @ beta, observed=pm.Data("outcome", y))
    return model


def assert_same_density(model):
    regression = regression_of(model)
    points = np.random.default_rng(1).normal(0, 0.3, (3, regression.size))
    found, gradients = regression.log_density_and_gradient(points)
    np.testing.assert_allclose(found, pymc_log_density(model, points), rtol=1e-6)
    steps = 1e-6 * np.eye(regression.size)
    slopes = (
        regression.log_density(points[0] + steps) - regression.log_density(points[0] - steps)
    ) / 2e-6
    np.testing.assert_allclose(gradients[0], slopes, atol=1e-5)


def covariance(result):
    fit = result["fit"]
    if "covariance_matrix" in fit:
        return fit["covariance_matrix"].values
    factor = fit["covariance_factor"].values
    return (
        np.diag(fit["covariance_diagonal"]) + factor * fit["covariance_weights"].values @ factor.T
    )


def assert_same_fit(first, second, tolerance=2e-4):
    sd = np.sqrt(np.diag(covariance(first)))
    np.testing.assert_allclose(
        first["fit"]["mean_vector"] / sd, second["fit"]["mean_vector"] / sd, atol=tolerance
    )
    np.testing.assert_allclose(
        (covariance(first) - covariance(second)) / np.outer(sd, sd), 0, atol=tolerance
    )
    assert first.posterior.attrs["log_evidence"] == pytest.approx(
        second.posterior.attrs["log_evidence"], abs=tolerance
    )


def probabilities(result):
    return result["selection"]["inclusion_probability"].values, result["selection"][
        "inclusion_mcse"
    ].values


def run_python(code, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()
