"""Effects that are integrated out and drawn afterwards, against brute-force quadrature."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

import pymc_binreg as br
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core import level_integrals
from pymc_binreg.core.level_integrals import LevelIntegrals, LevelTerms
from pymc_binreg.core.links import Cloglog, Logit, Probit
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.sampling.routes import integrated
from tests.support import BOUND, QUIET, quantile_errors

LINKS = {
    "logit": (Logit(), lambda x, sign: special.log_expit(sign * x)),
    "probit": (Probit(), lambda x, sign: special.log_ndtr(sign * x)),
    "cloglog": (
        Cloglog(),
        lambda x, sign: np.where(
            sign > 0, np.log(-np.expm1(-np.exp(x.clip(-700, 700)))), -np.exp(x.clip(-700, 700))
        ),
    ),
}
LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


def one_level(link, offset, sign, copies=1, fineness=1.0):
    """Its features are an intercept and the scale."""
    count = offset.size * copies
    design = SparseDesign(sparse.csr_array(np.tile([1.0, 0.0], (count, 1))))
    vectors = np.tile(offset, copies), np.tile(sign, copies), np.ones(count), np.ones(count, int)
    starts = np.arange(copies + 1) * offset.size
    terms = LevelTerms(LINKS[link][0], design, *vectors, starts, np.ones(copies), fineness)
    return LevelIntegrals(terms)


def by_brute_force(link, offset, sign, scale):
    """Return a grid that is fine both near zero and far out, and the mass about each point."""
    edges = np.sinh(np.linspace(-1, 1, 40_001) * np.arcsinh(10 * abs(scale))) / abs(scale)
    z = (edges[1:] + edges[:-1]) / 2
    logs = LINKS[link][1](offset + scale * z[:, None], sign).sum(axis=1)
    return edges[1:], np.exp(logs) * stats.norm.pdf(z) * np.diff(edges)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sampled_from(sorted(LINKS)), st.integers(1, 12), st.floats(-3, 9), st.integers(0, 999))
def test_the_integral_and_its_gradient(link, count, log_scale, seed):
    rng = np.random.default_rng(seed)
    offset, scale = rng.normal(-0.5, 1.0, count), np.exp(log_scale) * rng.choice([-1, 1])
    probabilities = np.exp(LINKS[link][1](offset + min(abs(scale), 3) * rng.normal(), 1.0))
    sign = np.where(rng.random(count) < probabilities, 1.0, -1.0)

    def truth(shift, factor):
        return np.log(by_brute_force(link, offset + shift, sign, factor * scale)[1].sum())

    values, (totals, *gradient) = (
        np.outer([0, scale], np.ones(LANES)),
        (out := np.zeros((3, LANES))),
    )
    one_level(link, offset, sign).add(values, totals, out[1:])
    slopes = (truth(1e-4, 1) - truth(-1e-4, 1)) / 2e-4, (truth(0, 1.0001) - truth(0, 0.9999)) / 2e-4
    assert totals[0] == pytest.approx(truth(0, 1), abs=5e-5)
    np.testing.assert_allclose([gradient[0][0], scale * gradient[1][0]], slopes, atol=2e-3)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("scale", [0.2, -2.0, 60.0])
@pytest.mark.parametrize("sign", [[1.0], [-1.0, -1.0, -1.0], [1.0, -1.0, 1.0, 1.0]])
def test_effects_are_drawn_from_their_conditional(link, scale, sign):
    sign, values = np.array(sign), np.outer([0, scale], np.ones(LANES))
    offset = np.linspace(-2, 1, sign.size)
    integrals = one_level(link, offset, sign, 4000, integrated._FOR_EFFECTS)
    draws = integrals.draw(values, np.random.default_rng(1)).reshape(-1, 1)
    z, masses = by_brute_force(link, offset, sign, scale)
    below = (draws < np.interp(LEVELS, masses.cumsum() / masses.sum(), z)).mean(axis=0)
    assert np.all(np.abs(below - LEVELS) < BOUND * np.sqrt(LEVELS * (1 - LEVELS) / draws.size))


# Pairs, with one large group that keeps its effect.
TRIALS, WON = np.r_[np.full(1200, 2), 40], np.r_[np.repeat([0, 1, 2], [700, 200, 300]), 10]


def pairs(centred=False):
    with pm.Model() as model:
        sd, a = pm.HalfNormal("sd", 2.5), pm.Normal("a", 0, 2)
        u = pm.Normal("u", 0, sd, shape=1201) if centred else sd * pm.Normal("z", shape=1201)
        pm.Binomial("y", TRIALS, logit_p=a + pm.Deterministic("effect", u), observed=WON)
    return model


@pytest.fixture(scope="module")
def truth():
    """The evidence, and the quantiles of the scale and of a pair's predictor, on a grid."""
    a, sd, z = np.ix_(np.linspace(-2.6, -0.6, 61), np.linspace(2, 5, 201), np.linspace(-7, 7, 561))
    cell, logs = 2 / 60 * 3 / 200, stats.norm.logpdf(a, 0, 2) + stats.halfnorm.logpdf(sd, 0, 2.5)
    for trials, won, count in [(2, 0, 700), (2, 1, 200), (40, 10, 1), (2, 2, 300)]:
        masses = stats.binom.pmf(won, trials, special.expit(a + sd * z)) * stats.norm.pdf(z) / 40
        logs = logs + count * np.log(masses.sum(axis=-1, keepdims=True))
    weights = special.softmax(logs) * masses / masses.sum(axis=-1, keepdims=True)
    shares = weights.sum(axis=(0, 2))
    of_scale = np.interp(LEVELS, shares.cumsum() - shares / 2, sd.ravel())
    effects = np.broadcast_to(sd * z, weights.shape).ravel()
    of_effect = np.quantile(effects, LEVELS, weights=weights.ravel(), method="inverted_cdf")
    return special.logsumexp(logs) + np.log(cell), [of_scale, of_effect]


def largest_error(result, quantiles):
    draws = np.stack([result.posterior["sd"], result.posterior["effect"][..., 1199]], axis=-1)
    return quantile_errors(draws, LEVELS, quantiles).max()


@pytest.mark.parametrize("centred", [False, True])
def test_many_pairs(truth, centred):
    result = br.sample(model=pairs(centred), random_seed=1)
    value, error = br.log_evidence(result)
    assert abs(value - truth[0]) < BOUND * error + 0.002
    assert largest_error(result, truth[1]) < BOUND


def test_a_step_integrates_them_too(truth):
    with pairs():
        result = pm.sample(
            600, tune=20, chains=2, step=br.EPCalibratedRWMH(), random_seed=1, **QUIET
        )
    assert largest_error(result, truth[1]) < BOUND


def test_a_rule_that_is_too_coarse_is_reported(monkeypatch):
    monkeypatch.setattr(level_integrals, "_REACH", 0.7)
    with pytest.warns(br.ApproximationWarning, match="integral over the group effects errs"):
        br.sample(model=pairs(), random_seed=1)
