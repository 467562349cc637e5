from itertools import pairwise, product

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_binreg.approximation.tilted import by_quadrature, tilted_log_mass
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.links import Cloglog, Logit, Probit, Robit
from pymc_binreg.core.priors import Laplace, Logistic, Student


def adaptive_moments(factor, parameter, power, mean, sd):
    def integrand(x):
        u = (x[:, 0] - mean) / sd
        log_density = power * evaluate(factor, x[:, 0], parameter)[0] + stats.norm.logpdf(
            x[:, 0], mean, sd
        )
        return np.exp(log_density - shift)[:, None] * (u[:, None] + 20) ** np.arange(3)

    ends = mean + sd * np.linspace(-14, 14, 5)
    bends = [x for x in (-300, -30, -3, 0, 3, 30, 300) if ends[0] < x < ends[-1]]
    knots = np.unique([*ends, *bends])
    shift = np.max(
        power * evaluate(factor, knots, parameter)[0] + stats.norm.logpdf(knots, mean, sd)
    )
    mass, first, second = sum(
        integrate.cubature(integrand, [a], [b], rtol=1e-11, atol=1e-14 * min(sd, 1)).estimate
        for a, b in pairwise(knots)
    )
    return np.log(mass) + shift, first / mass - 20, second / mass - (first / mass) ** 2


@pytest.mark.parametrize(
    ("factor", "parameter", "power"),
    [
        (Logit(), 1.0, 1.0),
        (Logit(), -1.0, 0.3),
        (Probit(), -1.0, 1.0),
        (Probit(), 1.0, 0.5),
        (Cloglog(), 1.0, 1.0),
        (Cloglog(), -1.0, 1.0),
        (Robit.with_df(2.0), 1.0, 1.0),
        (Student(), 1.0, 1.0),
        (Student(), 20.0, 1.0),
        (Laplace(), 0.0, 1.0),
        (Logistic(), 0.0, 1.0),
    ],
)
def test_moments_match_adaptive_quadrature_for_narrow_and_wide_cavities(factor, parameter, power):
    for sd, distance in product([1e-4, 0.05, 1.0, 6.0, 100.0, 1e4], [-3.0, 0.1, 2.0]):
        mean = distance * sd + 0.2
        log_mass, slope, curvature = tilted_log_mass(
            factor, *np.array([[mean], [sd**2], [parameter], [power]])
        )
        found = log_mass[0], slope[0] * sd, 1 - sd**2 * curvature[0]
        truth = adaptive_moments(factor, parameter, power, mean, sd)
        np.testing.assert_allclose(found, truth, atol=2e-4, err_msg=f"{mean=}, {sd=}")


def test_a_cavity_in_conflict_with_its_row_matches_the_closed_form():
    arguments = np.array([[-30.0, -100.0, -12.0], [1.0, 4.0, 0.01], [1.0] * 3, [1.0] * 3])
    np.testing.assert_allclose(
        by_quadrature(Probit(), *arguments)[:3], tilted_log_mass(Probit(), *arguments), 1e-5
    )


def test_many_narrow_cavities_agree_with_the_general_rule():
    rng, count = np.random.default_rng(0), 4000
    mean, sd = rng.standard_t(1, count).clip(-500, 500), np.exp(rng.uniform(-5, 1, count))
    arguments = (
        Logit(),
        mean,
        sd**2,
        np.sign(rng.normal(size=count)),
        rng.uniform(0, 3, count).clip(max=1),
    )
    np.testing.assert_allclose(
        tilted_log_mass(*arguments), by_quadrature(*arguments)[:3], atol=1e-6
    )
