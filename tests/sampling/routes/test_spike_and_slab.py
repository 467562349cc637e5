import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.priors import SpikeAndSlab
from tests.support import (
    BOUND,
    Quadrature,
    assert_same_density,
    benchmark_model,
    correlated_pair,
    probabilities,
    quantile_errors,
)

X, Y = correlated_pair()


def mixture_model(link, prior):
    with pm.Model() as model:
        probability = {"logit": pm.math.sigmoid, "probit": pm.math.invprobit}[link]
        pm.Bernoulli("y", probability(X @ prior()), observed=Y)
    return model


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.NormalMixture("b", [0.3, 0.7], mu=0, sigma=[0.1, 2], shape=2),
        lambda: pm.NormalMixture(
            "b", [[0.3, 0.7], [0.5, 0.5]], mu=[1, -0.2], sigma=[[3, 0.2], [1, 1]]
        ),
        lambda: pm.Mixture(
            "b", [0.3, 0.7], [pm.Normal.dist(0, 0.1), pm.Normal.dist([1, 0], 2)], shape=2
        ),
    ],
)
def test_it_is_read_like_any_other_prior(prior):
    assert_same_density(mixture_model("logit", prior))


def test_other_mixtures_are_refused():
    three = mixture_model(
        "logit", lambda: pm.NormalMixture("b", [0.2, 0.3, 0.5], 0, [1, 2, 3], shape=2)
    )
    with pytest.raises(br.UnsupportedModelError, match=r"'b' needs two components"):
        br.describe(three)


def test_its_site_matches_a_grid():
    family, grid = SpikeAndSlab(0.3, 0.8, 0.05), np.linspace(-12, 12, 48001)
    value, slope, curvature = evaluate(family, grid, 0.0)
    np.testing.assert_allclose(
        np.gradient(slope, grid)[1:-1], -curvature[1:-1], atol=0.5, rtol=1e-2
    )
    mass = np.exp(value) * stats.norm.pdf(grid, 0.4, 0.7) * (grid[1] - grid[0])
    mean = np.average(grid, weights=mass)
    variance, third, fourth = (np.average((grid - mean) ** k, weights=mass) for k in (2, 3, 4))
    skewness, kurtosis = third / variance**1.5, fourth / variance**2 - 3
    expected = (
        np.log(mass.sum()),
        (mean - 0.4) / 0.49,
        (1 - variance / 0.49) / 0.49,
        skewness,
        kurtosis,
    )
    np.testing.assert_allclose(
        family.tilted_moments(np.array([0.4]), np.array([0.49]))[:, 0], expected, 1e-6
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.slow
def test_sample_moves_between_the_modes(link):
    model = mixture_model(
        link, lambda: pm.NormalMixture("b", [0.6, 0.4], [0, 0.3], [0.03, 1.5], shape=2)
    )
    dists, weights = [stats.norm(0, 0.03), stats.norm(0.3, 1.5)], np.log([0.6, 0.4])
    parts = [[Quadrature(X, Y, link, [a, b], 7, 601) for b in dists] for a in dists]
    logs = (
        np.array([[part.log_evidence for part in row] for row in parts])
        + weights
        + weights[:, None]
    )
    mass = special.softmax(logs)
    result = br.sample(model=model, random_seed=1)
    found, error = probabilities(result)
    assert np.all(np.abs(found - [mass[1].sum(), mass[:, 1].sum()]) < BOUND * error)
    value, value_error = br.log_evidence(result)
    assert abs(value - special.logsumexp(logs)) < BOUND * value_error
    marginals = np.tensordot(mass, [[part.marginals for part in row] for row in parts], 2)
    quantiles = [np.interp((0.1, 0.5, 0.9), row.cumsum(), parts[0][0].edges) for row in marginals]
    assert quantile_errors(result.posterior["b"].values, (0.1, 0.5, 0.9), quantiles).max() < BOUND


def test_a_very_narrow_spike_is_selection_and_ep_comes_close():
    slopes = {
        "prior": pm.NormalMixture.dist([0.5, 0.5], 0, [1e-5, 5]),
        "intercept_prior": "gaussian",
    }
    model = br.build_model(*br.datasets.load("pima"), **slopes)
    exact = probabilities(br.select_variables(model=benchmark_model("pima"), random_seed=1))[0]
    result = br.sample(model=model, random_seed=1)
    assert np.all(
        np.abs(result["selection"]["slab_probability"] - exact)
        < BOUND * probabilities(result)[1] + 2e-3
    )
    with pytest.warns(br.ApproximationWarning) as caught:
        ep = br.fit_ep(model=model)
    assert "several modes" in str(caught[-1].message)
    assert np.median(np.abs(probabilities(ep)[0] - exact)) < 0.02
