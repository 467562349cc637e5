"""The moves between walls keep the posterior on their own, and `sample` mixes with them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg.core.links import Cloglog, Logit, Probit, Robit
from pymc_binreg.sampling.moves import polytope
from pymc_binreg.sampling.moves.coordinatewise import Coordinatewise
from pymc_binreg.sampling.routes import wide
from tests.support import BOUND, LOG_CDF, Quadrature, regression_of, simulate

pytestmark = pytest.mark.slow

X, Y = simulate(8, 2, seed=3)
OUTCOMES = {"overlapping": Y, "separated": (X @ [1.0, -0.5] > 0).astype(int)}
COPIES = np.array([1, 2, 1, 3, 1, 0, 1, 2])


@pytest.mark.parametrize("link", [Logit(), Probit(), Cloglog(), Robit.with_df(7.0)])
def test_a_slice_lies_an_exponential_below_the_likelihood(link):
    predictors = np.resize([-30.0, -2.0, 0.0, 1.0, 4.0], (400, 10))
    parameter, power = np.resize([1.0, -1.0], 10), np.geomspace(0.05, 20, 10)
    slack = polytope.draw_slack(link, predictors, parameter, power, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        here, there = (
            np.where(parameter > 0, *LOG_CDF[link.name.partition("(")[0]](x))
            for x in (predictors, predictors - parameter * slack)
        )
    assert stats.kstest((power * (here - there)).ravel(), stats.expon.cdf).pvalue > 1e-3


def errors_between_walls(model, truth, summed=1):
    move, rng = Coordinatewise(regression_of(model)), np.random.default_rng(0)
    points, path = np.zeros((200, 2 * summed)), []
    for _ in range(60):
        path.append(points := move._move_between_walls(points, 1.0, 2, rng))
    return truth.errors(np.stack(path[20:], 1).reshape(200, -1, 2, summed).sum(-1))


def copied_columns(y, link="logit"):
    """A sum of Cauchy coefficients is Cauchy, so copies of two columns reduce to two dimensions."""
    options = {"prior": pm.Cauchy.dist(0.02, 0.1), "intercept": False, "standardize": False}
    model = br.build_model(np.repeat(X, 15, axis=1), y, link=link, weights=COPIES, **options)
    rows = np.repeat(np.arange(8), COPIES)
    return model, Quadrature(X[rows], y[rows], link, [stats.cauchy(0.3, 1.5)] * 2, 1e4, 801)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("name", OUTCOMES)
def test_they_keep_a_cauchy_posterior(name, link):
    assert errors_between_walls(*copied_columns(OUTCOMES[name], link), 15).max() < BOUND


def test_the_paths_alone_keep_a_student_and_a_normal(monkeypatch):
    monkeypatch.setattr(polytope, "redraw_each", lambda *_: None)
    with pm.Model() as model:
        a, b = pm.StudentT("a", 3, mu=1, sigma=2), pm.Normal("b", 0, 3)
        pm.Bernoulli("y", logit_p=a * X[:, 0] + b * X[:, 1], observed=OUTCOMES["separated"])
    truth = Quadrature(X, OUTCOMES["separated"], "logit", [stats.t(3, 1, 2), stats.norm(0, 3)], 1e3)
    assert errors_between_walls(model, truth).max() < BOUND


def test_the_comparison_catches_paths_that_are_too_fast(monkeypatch):
    bounce = polytope.bounce
    monkeypatch.setattr(polytope, "bounce", lambda *given: bounce(*given[:-1], 1.2 * given[-1]))
    assert errors_between_walls(*copied_columns(OUTCOMES["separated"]), 15).max() > BOUND


@pytest.mark.filterwarnings("ignore:The log evidence is rough")
def test_sample_mixes_where_a_few_large_coefficients_hold_the_fit(monkeypatch):
    monkeypatch.setattr(wide, "_TEMPERED_TERMS", 0)
    columns, _ = simulate(20, 120)
    result = br.sample(model=br.build_model(columns, columns[:, 0] > columns[:, 1]), random_seed=1)
    assert az.ess(result, var_names="beta_std")["beta_std"].min() > 1000
