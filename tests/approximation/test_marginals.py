import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg.approximation.marginals import distribution_function
from tests.support import (
    BOUND,
    LOG_CDF,
    Quadrature,
    benchmark_model,
    bin_accuracy,
    reference,
    reference_errors,
    simulate,
)

IMPROVED = {
    "ep": lambda *draws, **options: br.fit_ep(*draws, correct_marginals=True, **options),
    "laplace": br.fit_improved_laplace,
}


def mass_below(result, quantiles):
    grid = result["fit"]["grid"].values
    cdf = distribution_function(grid, result["fit"]["density"].values)
    return np.array([np.interp(*row) for row in zip(quantiles, grid, cdf, strict=True)])


@pytest.mark.parametrize("method", IMPROVED)
@pytest.mark.parametrize(
    "case",
    [
        ("plasma", "logit", "cauchy"),
        ("plasma", "probit", "gaussian"),
        ("breast", "logit", "gaussian"),
    ],
)
def test_improved_marginals_match_the_references(method, case):
    truth = reference(*case)
    result = IMPROVED[method](model=benchmark_model(*case), random_seed=0)
    accuracy = bin_accuracy(truth, mass_below(result, truth["quantiles"]))
    assert np.median(accuracy) >= (0.99 if method == "ep" else 0.97)
    np.testing.assert_allclose(np.trapezoid(result["fit"]["density"], result["fit"]["grid"]), 1)


def test_the_draws_follow_the_improved_marginals():
    model, truth = benchmark_model("plasma"), reference("plasma")
    assert reference_errors(IMPROVED["ep"](2500, model=model, random_seed=0), truth).max() < BOUND
    assert reference_errors(br.fit_ep(2500, model=model, random_seed=0), truth).max() > BOUND


@pytest.mark.parametrize("method", IMPROVED)
@pytest.mark.parametrize("link", LOG_CDF)
def test_in_one_dimension_the_improved_marginal_is_exact(method, link):
    X, y = simulate(15, 1, seed=1)
    options = {"prior": pm.Laplace.dist(0, 1), "intercept": False, "standardize": False}
    result = IMPROVED[method](5, model=br.build_model(X, y, link=link, **options))
    truth = Quadrature(X, y, link, [stats.laplace(0, 1)], points=2001)
    np.testing.assert_allclose(mass_below(result, truth.quantiles)[0], truth.levels, atol=0.005)


# From R's arm 1.13-1, on the standardised columns: bayesglm(y ~ X, binomial, prior.scale = 2.5,
# prior.scale.for.intercept = 10, prior.df = df, prior.df.for.intercept = df, scaled = FALSE).
BAYESGLM = {
    ("pima", 1): [
        [-0.9840062, 0.7924388, 2.158067, -0.1741742, 0.1570684, 1.103678, 0.8820107, 0.5635468],
        [0.1220057, 0.2832142, 0.2592722, 0.249807, 0.3033983, 0.3130781, 0.2469378, 0.2944146],
    ],
    ("plasma", 1): [[-1.761498, 1.900116, 1.063468], [0.5484533, 0.9484264, 0.8935484]],
    ("plasma", 4): [[-1.779522, 1.937451, 1.121547], [0.5557502, 0.966772, 0.9225014]],
}


@pytest.mark.parametrize(("name", "df"), BAYESGLM)
def test_laplace_em_matches_bayesglm(name, df):
    slopes, intercept = (pm.StudentT.dist(df, mu=0, sigma=scale) for scale in (2.5, 10))
    model = br.build_model(*br.datasets.load(name), prior=slopes, intercept_prior=intercept)
    fit = br.fit_laplace_em(5, model=model)["fit"]
    found = fit["mean_vector"], np.sqrt(np.diag(fit["covariance_matrix"]))
    np.testing.assert_allclose(found, BAYESGLM[name, df], rtol=1e-5)


def test_marginal_accuracy():
    model = benchmark_model("plasma")
    ep, laplace = (
        br.fit_ep(20_000, model=model, random_seed=0),
        br.fit_laplace(20_000, model=model, random_seed=1),
    )
    dists = [
        stats.norm(fit["fit"]["mean_vector"], np.sqrt(np.diag(fit["fit"]["covariance_matrix"])))
        for fit in (ep, laplace)
    ]
    x = np.linspace(-15, 15, 3001)[:, None]
    overlap = np.trapezoid(np.minimum(dists[0].pdf(x), dists[1].pdf(x)), x, axis=0)
    found = br.marginal_accuracy(laplace, ep)
    assert list(found.index) == [f"beta_std[{k}]" for k in ("Intercept", "fibrinogen", "globulin")]
    np.testing.assert_allclose(found, overlap, atol=0.003)
    from_draws = br.marginal_accuracy(laplace, ep, var_names="beta")
    np.testing.assert_allclose(from_draws.iloc[1:], overlap[1:], atol=0.012)
    np.testing.assert_allclose(br.marginal_accuracy(ep, ep), 1)
    with pytest.raises(ValueError, match="not of one model"):
        br.marginal_accuracy(ep, br.fit_ep(model=benchmark_model("pima")))
