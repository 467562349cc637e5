import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pymc_binreg as br
from pymc_binreg.approximation import ep, laplace
from pymc_binreg.approximation.accuracy import estimated_accuracy
from tests.support import (
    LOG_CDF,
    Quadrature,
    benchmark_model,
    bin_accuracy,
    reference,
    regression_of,
    simulate,
)

LINKS_AND_PRIORS = [(k, prior) for k in ("logit", "probit") for prior in ("gaussian", "cauchy")]


def gaussian_accuracy(gaussian, truth):
    cdf = stats.norm.cdf(truth["quantiles"], gaussian.mean[:, None], gaussian.sd[:, None])
    return bin_accuracy(truth, cdf)


@pytest.mark.parametrize(("link", "prior"), LINKS_AND_PRIORS)
@pytest.mark.parametrize(("name", "least"), [("pima", 0.99), ("breast", 0.975), ("plasma", 0.93)])
def test_ep_matches_the_references_and_knows_its_own_accuracy(name, least, link, prior):
    regression, truth = (
        regression_of(benchmark_model(name, link, prior)),
        reference(name, link, prior),
    )
    fit = ep.expectation_propagation(regression)
    assert np.median(gaussian_accuracy(fit.gaussian, truth)) >= least
    assert fit.log_evidence == pytest.approx(truth["log_evidence"], abs=0.1)
    judged = [fit.gaussian, laplace.laplace(regression).gaussian]
    actual = [gaussian_accuracy(gaussian, truth) for gaussian in judged]
    np.testing.assert_allclose(estimated_accuracy(regression, fit, judged), actual, atol=0.02)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("link", "prior"), LINKS_AND_PRIORS)
@pytest.mark.parametrize("name", ["breast", "sonar", "musk", "dna"])
def test_both_converge_on_hard_data(name, link, prior, standardize):
    model = br.build_model(*br.datasets.load(name), link=link, prior=prior, standardize=standardize)
    regression = regression_of(model)
    assert laplace.laplace(regression).converged
    assert ep.expectation_propagation(regression).converged


@pytest.mark.parametrize("link", LOG_CDF)
@pytest.mark.parametrize(
    ("prior", "dist"),
    [
        (lambda: pm.Normal.dist(0.5, 2), stats.norm(0.5, 2)),
        (lambda: pm.StudentT.dist(3, mu=0.5, sigma=0.7), stats.t(3, 0.5, 0.7)),
        (lambda: pm.Laplace.dist(0.2, 0.5), stats.laplace(0.2, 0.5)),
        (lambda: pm.Logistic.dist(-0.5, 1), stats.logistic(-0.5, 1)),
    ],
)
def test_ep_is_close_to_quadrature_for_every_link_and_prior(link, prior, dist):
    X, y = simulate(80, 1, seed=3)
    model = br.build_model(X, y, link=link, prior=prior(), standardize=False)
    truth = Quadrature(
        np.column_stack([np.ones(80), X]), y, link, [dist, dist], reach=6, points=151
    )
    fit = ep.expectation_propagation(regression_of(model))
    np.testing.assert_allclose((fit.gaussian.mean - truth.mean) / truth.sd, 0, atol=0.02)
    np.testing.assert_allclose(fit.gaussian.sd, truth.sd, rtol=0.05)
    assert fit.log_evidence == pytest.approx(truth.log_evidence, abs=0.03)
    assert laplace.laplace(regression_of(model)).log_evidence == pytest.approx(
        truth.log_evidence, abs=0.2
    )


def test_ep_is_exact_for_one_row():
    with pm.Model():
        pm.Bernoulli("y", pm.math.invprobit(2 * pm.Normal("b", 0.3, 0.5)), observed=1)
        result = br.fit_ep()
    assert br.log_evidence(result).value == pytest.approx(
        stats.norm.logcdf(0.6 / np.sqrt(2)), abs=1e-6
    )


def test_laplace_is_the_mode_and_its_curvature():
    X, y = simulate(60, 2)

    def loss(b):
        return -(
            stats.norm.logcdf((2 * y - 1) * (X @ b)).sum() + stats.cauchy.logpdf(b, 0, 2.5).sum()
        )

    mode = optimize.minimize(loss, np.zeros(2), tol=1e-10).x
    steps = 1e-4 * np.eye(2)
    hessian = [
        [
            (loss(mode + a + b) - loss(mode + a - b) - loss(mode - a + b) + loss(mode - a - b))
            / 4e-8
            for a in steps
        ]
        for b in steps
    ]
    model = br.build_model(X, y, link="probit", intercept=False, standardize=False)
    result = br.fit_laplace(model=model)
    np.testing.assert_allclose(result["fit"]["mean_vector"], mode, atol=1e-5)
    np.testing.assert_allclose(
        result["fit"]["covariance_matrix"], np.linalg.inv(hessian), rtol=1e-4
    )
    evidence = -loss(mode) + np.log(2 * np.pi) - 0.5 * np.linalg.slogdet(hessian)[1]
    assert br.log_evidence(result).value == pytest.approx(evidence, abs=1e-4)


@given(
    st.integers(0, 10**6), st.sampled_from(list(LOG_CDF)), st.integers(-4, 8), st.integers(2, 60)
)
def test_both_converge_on_small_data_of_any_scale(seed, link, exponent, n_rows):
    X, y = simulate(n_rows, 3, seed, size=3.0)
    X[:, 0] *= 10.0**exponent
    regression = regression_of(br.build_model(X, y, link=link, prior="gaussian", standardize=False))
    assert laplace.laplace(regression).converged
    assert ep.expectation_propagation(regression).converged


@pytest.mark.parametrize(
    ("fit", "module", "limit"),
    [(br.fit_ep, ep, "MAX_SWEEPS"), (br.fit_laplace, laplace, "MAX_ITERATIONS")],
)
def test_stopping_early_warns_and_says_what_to_use(monkeypatch, fit, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.warns(br.ApproximationWarning) as caught:
        fit(10, model=benchmark_model("pima"))
    assert "did not converge in 2 iterations. Use `br.sample()`" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_a_poor_approximation_warns():
    with pytest.warns(br.ApproximationWarning, match=r"accuracy of only 0\.[45].*fit_ep"):
        br.fit_laplace(10, model=benchmark_model("sonar"))
    x = np.linspace(-1, 1, 20)
    with pytest.warns(br.ApproximationWarning, match=r"br\.sample"):
        br.fit_ep(10, model=br.build_model(x, x > 0))


def test_columns_that_rounding_makes_singular_are_refused():
    X, y = simulate(100, 1)
    with pytest.raises(br.UnsupportedModelError, match="Centre and scale"):
        br.fit_ep(model=br.build_model(1e10 * X[:, [0, 0]], y, standardize=False))
