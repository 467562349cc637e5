"""Every spelling is read as the density that PyMC gives it, Jacobians and constants included."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg._compat import lkj_correction
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.reading.whole import read_whole_posterior
from tests.multilevel_models import RING, SPELLINGS, J, model_of
from tests.support import BOUND

# What PyMC's own densities leave out. A ring has J spanning trees.
CONSTANTS = {
    "correlated_centred": lambda: lkj_correction(2.0, 2),
    "correlated_three": lambda: lkj_correction(2.0, 3),
    "bym2": lambda: 1.5 * np.log(J) - (J - 1) / 2 * np.log(2 * np.pi),
}


def read(name):
    model = model_of(name)
    parsed, rng = read_whole_posterior(model), np.random.default_rng(0)
    start = parsed.hyper.multilevel.hyperprior.start
    theta = start + rng.uniform(0.05, 0.4, start.size)
    return model, parsed, theta, rng.normal(0, 0.3, parsed.hyper.multilevel.size)


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_density_is_that_of_pymc(name):
    model, parsed, theta, v = read(name)
    point = np.append(theta, v)
    steps = 1e-5 * np.eye(point.size)
    values = parsed.hyper.to_unconstrained(point + np.vstack([0 * point, steps, -steps]))
    up, down = np.split(np.hstack([x[1:].reshape(2 * point.size, -1) for x in values.values()]), 2)
    is_idle = ~(up - down).any(axis=1)
    expected = model.compile_logp()(
        {model.rvs_to_values[model[k]].name: x[0] for k, x in values.items()}
    )
    expected += np.linalg.slogdet((up - down)[~is_idle] / 2e-5)[1]
    expected += stats.norm.logpdf(point[is_idle]).sum() + CONSTANTS.get(name, float)()
    assert parsed.hyper.multilevel.given(theta).log_density(v[None])[0] == pytest.approx(
        expected, abs=1e-5
    )
    back = parsed.hyper.from_unconstrained({k: x[0] for k, x in values.items()})
    np.testing.assert_allclose(back[~is_idle], point[~is_idle], atol=1e-9)


@pytest.mark.parametrize(
    "name", ["correlated_three", "free_degrees_of_freedom", "autoregression", "free_exponent"]
)
def test_the_lanes_agree_with_the_regression_at_each_theta(name):
    _, parsed, theta, v = read(name)
    model, sizes = parsed.hyper.multilevel, np.linspace(0.5, 1.5, LANES)
    log_prior, multipliers = model.evaluate_hyperprior(np.outer(sizes, theta))
    density = LaneDensity(model)
    density.coefficients[:] = np.outer(v, sizes)
    found = log_prior + density.evaluate(multipliers.copy(), True, True)
    for w in (0, 17, LANES - 1):
        value, gradient = model.given(sizes[w] * theta).log_density_and_gradient(sizes[w] * v[None])
        assert found[w] == pytest.approx(value[0], abs=1e-9)
        np.testing.assert_allclose(density.gradient[:, w], gradient[0], atol=2e-3)


def _lkj(n, eta):
    root = pm.LKJCholeskyCov("c", n=n, eta=eta, sd_dist=pm.Gamma.dist(3, 3))[0]
    return (root @ pm.Normal("z", shape=n))[0]


@pytest.mark.parametrize(
    "prior", [lambda: _lkj(2, 1), lambda: _lkj(3, 2.5), lambda: pm.ICAR("u", RING, sigma=0.7)[0]]
)
def test_priors_with_awkward_constants_integrate_to_one(prior):
    with pm.Model():  # by symmetry the one outcome has a chance of a half
        pm.Bernoulli("y", logit_p=prior(), observed=1)
        value, error = br.log_evidence(br.sample(random_seed=1))
    assert abs(value - np.log(0.5)) < BOUND * error < 0.1
