import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_binreg.core import factor as kernels
from pymc_binreg.core.links import Cloglog, Logit, Probit, Robit
from pymc_binreg.core.priors import Laplace, Logistic, Student

LINKS = [Logit(), Probit(), Cloglog(), *map(Robit.with_df, (0.5, 1.0, 4.0, 7.0, 30.0, 200.0))]
GRID = np.concatenate([np.linspace(-40, 40, 81), np.random.default_rng(0).uniform(-3, 3, 40)])


def exact(link, x):
    """Both tails, the density and the slope of its logarithm."""
    if link.name == "logit":
        low, high = 1 / (1 + mp.exp(-x)), 1 / (1 + mp.exp(x))
        return low, high, low * high, high - low
    if link.name == "probit":
        return mp.ncdf(x), mp.ncdf(-x), mp.npdf(x), -x
    if link.name == "cloglog":
        rate = mp.exp(x)
        return -mp.expm1(-rate), mp.exp(-rate), rate * mp.exp(-rate), 1 - rate
    df = mp.mpf(link.df)
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    density = (1 + x * x / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(0.5, df / 2))
    return *((tail, 1 - tail) if x < 0 else (1 - tail, tail)), density, -(df + 1) * x / (df + x * x)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("link", LINKS, ids=lambda link: link.name)
def test_links_agree_with_mpmath(link, sign):
    truth = []
    with mp.workdps(60):
        for x in GRID:
            low, high, density, bend = exact(link, mp.mpf(x))
            mine, other = (low, high) if sign > 0 else (high, low)
            slope = sign * density / mine
            value = mp.log(mine) if mine < other else mp.log1p(-other)
            truth.append([float(value), float(slope), float(slope * (slope - bend))])
    value, slope, curvature = np.transpose(truth)
    close = {"rtol": 1e-12, "atol": 1e-300}  # a double cannot hold anything much smaller

    found = kernels.evaluate(link, GRID, sign)
    np.testing.assert_allclose(found[:2], [value, slope], **close)
    # The robit's curvature crosses zero, where only an error relative to its parts is possible.
    size = np.maximum(np.abs(curvature), slope**2 * isinstance(link, Robit))
    assert np.all(np.abs(found[2] - curvature) <= 1e-12 * size + 1e-300)

    one_term = np.zeros(1), np.array([sign]), np.ones(1)
    totals, both, slopes, only = (
        np.zeros(GRID.size),
        np.zeros(GRID.size),
        *np.tile(GRID[:, None], (2, 1, 1)),
    )
    kernels.add_log_values(link, slopes, *one_term, totals, None)
    kernels.add_log_values(link, slopes, *one_term, both, True)
    kernels.add_log_values(link, only, *one_term, None, True)
    np.testing.assert_allclose([totals, both], [value, value], **close)
    np.testing.assert_allclose([slopes[:, 0], only[:, 0]], [slope, slope], **close)


@pytest.mark.parametrize("link", LINKS[:5], ids=lambda link: link.name)
def test_links_are_finite_far_out_and_pass_nan_on(link):
    far = np.geomspace(40, 1e150, 200)
    for sign in (1.0, -1.0):
        value, slope, _ = found = kernels.evaluate(link, np.concatenate([-far, far]), sign)
        assert np.isfinite(found).all()
        assert np.all(value <= 0)
        assert np.all(sign * slope >= 0)
        assert np.isnan(kernels.evaluate(link, np.full(20, np.nan), sign)[0]).all()


@given(st.sampled_from(LINKS[:5]), st.integers(1, 70), st.integers(0, 1000))
def test_sums_equal_their_terms_at_any_length(link, length, seed):
    rng = np.random.default_rng(seed)
    x, offset = rng.normal(size=(3, length)), rng.normal(size=length)
    sign, weight = rng.choice([-1.0, 1.0], length), rng.uniform(0, 3, length)
    totals = np.ones(3)
    kernels.add_log_values(link, x, offset, sign, weight, totals, None)
    np.testing.assert_allclose(
        totals, 1 + kernels.evaluate(link, x + offset, sign)[0] @ weight, atol=1e-12
    )


@given(st.sampled_from(LINKS[:2]), st.integers(1, 700), st.sampled_from([0.1, 3, 50, 1e12, 1e100]))
def test_products_equal_sums_however_far_out(link, length, spread):
    rng = np.random.default_rng(length)
    x, offset = rng.normal(0, spread, (3, length)), rng.normal(size=length)
    sign = rng.choice([-1.0, 1.0], length)
    value, slope, _ = kernels.evaluate(link, x + offset, sign)
    totals, both = np.zeros((2, 3))
    kernels.add_log_products(link, x, offset, sign, totals, None)
    kernels.add_log_products(link, x, offset, sign, both, True)
    np.testing.assert_allclose([totals, both], [value.sum(axis=1)] * 2, 1e-14, 3e-16 * length)
    np.testing.assert_allclose(x, slope, 1e-12)


@pytest.mark.parametrize(
    ("family", "parameter", "dist"),
    [
        (Student(), 1.0, stats.cauchy),
        (Student(), 4.5, stats.t(4.5)),
        (Laplace(), 0.0, stats.laplace),
        (Logistic(), 0.0, stats.logistic),
    ],
)
def test_priors_agree_with_scipy(family, parameter, dist):
    x, h = GRID + 0.123, 1e-3
    value, slope, curvature = kernels.evaluate(family, x, parameter)
    np.testing.assert_allclose(
        value + family.log_normaliser(np.array(parameter)), dist.logpdf(x), 1e-13
    )
    below, at, above = dist.logpdf([x - h, x, x + h])
    np.testing.assert_allclose(slope, (above - below) / (2 * h), atol=1e-5)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / h**2, atol=1e-5)
