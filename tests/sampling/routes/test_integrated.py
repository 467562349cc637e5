"""Effects that are integrated out and drawn afterwards, against brute-force quadrature."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

import pymc_binreg as br
from pymc_binreg.compute.jit import run
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core import level_integrals
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.level_integrals import LevelIntegrals, LevelTerms
from pymc_binreg.core.links import Cloglog, Logit, Probit, Robit
from pymc_binreg.core.small_levels import SmallLevels, integrated_out
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.reading.whole import read_whole_posterior
from pymc_binreg.sampling import warm_up
from pymc_binreg.sampling.routes import table
from tests import contracts
from tests.support import BOUND, QUIET, quantile_errors
from tests.weighted_prior import InPymc, Simulated, assert_exact

LINKS = {
    "logit": (Logit(), lambda x, sign: special.log_expit(sign * x)),
    "probit": (Probit(), lambda x, sign: special.log_ndtr(sign * x)),
    "robit": (Robit.with_df(4.0), lambda x, sign: np.log(special.stdtr(4.0, sign * x))),
    "cloglog": (
        Cloglog(),
        lambda x, sign: np.where(
            sign > 0, np.log(-np.expm1(-np.exp(x.clip(-700, 700)))), -np.exp(x.clip(-700, 700))
        ),
    ),
}
LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


ORDERED = {
    "ordinal": (pm.OrderedLogistic, special.expit),
    "ordered probit": (pm.OrderedProbit, special.ndtr),
}
PRIORS = {"normal": (Probit(), stats.norm), "Cauchy": (Robit.with_df(1.0), stats.cauchy)}


def one_level(link, offset, sign, prior, copies=1, for_draws=False):
    """Its features are an intercept and the scale."""
    count = offset.size * copies
    design = SparseDesign(sparse.csr_array(np.tile([1.0, 0.0], (count, 1))))
    terms = LevelTerms(
        LINKS[link][0],
        design,
        *(np.tile(offset, copies), np.tile(sign, copies), np.ones(count)),
        scaling=np.ones((count, 2), int),
        starts=np.arange(copies + 1) * offset.size,
        copies=np.ones(copies),
        loading=np.ones(count),
        prior=PRIORS[prior][0],
    )
    return LevelIntegrals(terms, for_draws)


def by_brute_force(link, offset, sign, scale, prior):
    """Return a grid that is fine both near zero and far out, and the mass about each point."""
    edges = np.sinh(np.linspace(-25, 25, 40_001)) / max(abs(scale), 1)
    logs = LINKS[link][1](offset + scale * (edges[1:, None] + edges[:-1, None]) / 2, sign)
    return edges[1:], np.exp(logs.sum(axis=1)) * np.diff(PRIORS[prior][1].cdf(edges))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from(sorted(LINKS)),
    st.sampled_from(sorted(PRIORS)),
    st.integers(1, 12),
    st.floats(-3, 9),
    st.integers(0, 999),
)
@pytest.mark.slow
def test_the_integral_and_its_gradient(link, prior, count, log_scale, seed):
    rng = np.random.default_rng(seed)
    offset, scale = rng.normal(-0.5, 1.0, count), np.exp(log_scale) * rng.choice([-1, 1])
    probabilities = np.exp(LINKS[link][1](offset + min(abs(scale), 3) * rng.normal(), 1.0))
    sign = np.where(rng.random(count) < probabilities, 1.0, -1.0)

    def truth(shift, factor):
        return np.log(by_brute_force(link, offset + shift, sign, factor * scale, prior)[1].sum())

    values, (totals, *gradient) = (
        np.outer([0, scale], np.ones(LANES)),
        (out := np.zeros((3, LANES))),
    )
    run(one_level(link, offset, sign, prior).adding(values, out[:1], out[1:]))
    slopes = (truth(1e-4, 1) - truth(-1e-4, 1)) / 2e-4, (truth(0, 1.0001) - truth(0, 0.9999)) / 2e-4
    assert totals[0] == pytest.approx(truth(0, 1), abs=2e-3)
    np.testing.assert_allclose([gradient[0][0], scale * gradient[1][0]], slopes, atol=2e-2)


@pytest.mark.parametrize(
    ("link", "prior"),
    [
        ("logit", "normal"),
        ("probit", "normal"),
        ("logit", "Cauchy"),
        pytest.param("robit", "normal", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("scale", [0.2, -2.0, 60.0])
@pytest.mark.parametrize("sign", [[1.0], [-1.0, -1.0, -1.0], [1.0, -1.0, 1.0, 1.0]])
def test_effects_are_drawn_from_their_conditional(link, prior, scale, sign):
    sign, values = np.array(sign), np.outer([0, scale], np.ones(LANES))
    offset = np.linspace(-2, 1, sign.size)
    integrals = one_level(link, offset, sign, prior, 4000, for_draws=True)
    draws = integrals.draw(values, np.random.default_rng(1)).reshape(-1, 1)
    z, masses = by_brute_force(link, offset, sign, scale, prior)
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


@pytest.mark.parametrize("fit", [br.fit_ep, br.fit_laplace])
def test_the_approximations_integrate_them_too(truth, fit):
    result = fit(model=pairs(), random_seed=1)
    assert br.log_evidence(result).value == pytest.approx(truth[0], abs=0.03)
    assert largest_error(result, truth[1]) < BOUND


def test_effects_that_are_not_asked_for_are_not_drawn(monkeypatch):
    whole = br.sample(model=pairs(), random_seed=1).posterior
    monkeypatch.setattr(
        SmallLevels,
        "complete",
        lambda self, points, rng, old=SmallLevels.complete: (
            sizes.append(len(points)) or old(self, points, rng)
        ),
    )
    sizes = []
    part = br.sample(model=pairs(), random_seed=1, var_names=["sd"]).posterior
    np.testing.assert_array_equal(part["sd"], whole["sd"])
    assert list(part.data_vars) == ["sd"]
    assert sum(sizes) < 200  # those that are compared with PyMC's density


def cauchy_effects(d):
    eta = d.Normal("a", 0, 1.5) + d.HalfNormal("top", 1) * d.Cauchy("z", 0, 1, size=6)
    return eta[..., np.arange(12) // 2]


def item_response(d):
    slopes, ability = 0.5 + d.HalfNormal("top", 1, size=2), d.Normal("z", 0, 1, size=6)
    item = np.arange(12) % 2
    return d.Normal("a", 0, 1.5) + slopes[..., item] * ability[..., np.arange(12) // 2]


@pytest.mark.parametrize("write", [cauchy_effects, item_response])
@pytest.mark.parametrize(
    "outcome", ["binary", "ordinal", pytest.param("ordered probit", marks=pytest.mark.slow)]
)
def test_other_effects_and_outcomes(monkeypatch, write, outcome):
    y, cuts = np.array([0, 0, 2, 2, 1, 0, 2, 2, 0, 0, 1, 2]), np.array([-np.inf, -0.7, 0.7, np.inf])
    eta = write(simulated := Simulated(1_000_000))
    with pm.Model() as model:
        if outcome == "binary":
            pm.Bernoulli("y", logit_p=write(InPymc()), observed=y > 0)
            masses = special.expit(np.where(y > 0, eta, -eta))
        else:
            Ordered, cdf = ORDERED[outcome]
            Ordered("y", write(InPymc()), cuts[1:3], compute_p=False, observed=y)
            masses = cdf(cuts[y + 1] - eta) - cdf(cuts[y] - eta)
    monkeypatch.setattr(table, "choose", lambda _: table.ROUTES[-2])
    result = br.sample(model=model, random_seed=1)
    truths = {name: values[:, :2] for name, values in simulated.values.items()}
    assert_exact(result, truths, masses.prod(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.3, 6.0])
def test_an_ordered_probit_with_free_cutpoints(scale):
    """The last level is too large to be integrated, and keeps rows of both kinds."""
    rng, level = np.random.default_rng(2), np.r_[np.arange(60) // 3, np.full(90, 20)]
    x = rng.normal(size=level.size)
    latent = x + np.r_[scale * rng.normal(size=20), 0.0][level] + rng.normal(size=level.size)
    y = np.digitize(latent, [-1.0, 0.0, 2.5])
    with pm.Model() as model:
        cuts = pm.Normal("c", [-1, 0, 2.5], transform=pm.distributions.transforms.ordered)
        eta = x + pm.HalfNormal("sd") * pm.Normal("z", shape=21)[level]
        pm.OrderedProbit("y", eta, cuts, compute_p=False, observed=y)
    whole = read_whole_posterior(model).hyper.multilevel
    levels = integrated_out(whole)
    assert levels.integrated.size == 20
    density = JointDensity.of(levels.reduced)
    start = {"c": np.array([-1.0, 0.1, 0.8]), "sd": np.log([scale])}
    theta = np.concatenate(
        [
            start[name]
            for name in dict.fromkeys(label.partition("[")[0] for label in whole.hyperprior.labels)
        ]
    )
    positions = np.append(theta, 0.0) + rng.normal(0, 0.02, (3, 5))

    def exact(positions):
        logs, z = [], np.linspace(-8, 8, 1601)
        for point in density.to_model(positions):
            found = dict(zip(whole.hyperprior.labels, point, strict=False))
            c = [found["c[0]"], np.exp(found["c[1]"]), np.exp(found["c[2]"])]
            c, sd = np.r_[-np.inf, np.cumsum(c), np.inf], np.exp(found["sd"])
            eta = x + sd * np.where(level < 20, z[:, None], point[-1])
            masses = special.ndtr(c[y + 1] - eta) - special.ndtr(c[y] - eta)
            small = 0.01 * stats.norm.pdf(z) @ masses[:, :60].reshape(-1, 20, 3).prod(axis=2)
            prior = whole.evaluate_hyperprior(point[None, :4])[0][0] + stats.norm.logpdf(point[-1])
            gaps = np.bincount(y)[1:3] @ np.log(np.diff(c[1:-1]))  # which the tape counts too
            logs.append(np.log(small).sum() + np.log(masses[0, 60:]).sum() + prior - gaps)
        jacobians = contracts.log_determinants(density.to_model, positions)
        return np.array(logs) + jacobians

    logs, gradients, *_ = density.at(positions)
    np.testing.assert_allclose(logs, exact(positions), atol=2e-3)
    np.testing.assert_allclose(
        gradients, contracts.derivatives(exact, positions, 1e-3), atol=0.02, rtol=1e-3
    )


def test_a_warm_up_on_few_of_the_levels_changes_nothing(truth, monkeypatch):
    monkeypatch.setattr(warm_up, "_ROWS_PER_COORDINATE", 50)
    result = br.sample(model=pairs(), random_seed=1)
    value, error = br.log_evidence(result)
    assert abs(value - truth[0]) < BOUND * error + 0.002
    assert largest_error(result, truth[1]) < BOUND


def test_a_level_that_lies_far_out_keeps_its_spread():
    trials, won = np.r_[14, np.full(1200, 3)], np.r_[14, np.repeat([0, 1, 2], [820, 330, 50])]
    with pm.Model():
        effects = pm.LogNormal("sd", np.log(0.4), 1e-3) * pm.Normal("z", shape=won.size)
        pm.Binomial("y", trials, logit_p=effects - 2, observed=won)
        draws = br.sample(random_seed=1).posterior["z"].values[..., :1]
    z, masses = by_brute_force("logit", np.full(14, -2.0), np.ones(14), 0.4, "normal")
    quantiles = np.interp(LEVELS, masses.cumsum() / masses.sum(), z)
    assert quantile_errors(draws, LEVELS, [quantiles]).max() < BOUND


@pytest.mark.slow
def test_a_step_recovers_from_a_start_far_out(truth):
    with pairs():
        step, start = br.EPCalibratedHMC(), {"a": 100.0}
        result = pm.sample(600, tune=0, chains=2, step=step, initvals=start, random_seed=1, **QUIET)
    assert result.sample_stats["n_steps"].mean() < 10
    assert largest_error(result, truth[1]) < BOUND


def test_a_step_integrates_them_too(truth):
    with pairs():
        result = pm.sample(
            600, tune=20, chains=2, step=br.EPCalibratedRWMH(), random_seed=1, **QUIET
        )
    assert largest_error(result, truth[1]) < BOUND


def test_a_rule_that_is_too_coarse_is_reported(monkeypatch):
    monkeypatch.setattr(level_integrals, "_NORMAL", (1.25, 0.3))
    with pytest.warns(br.ApproximationWarning, match="integral over the group effects errs"):
        br.sample(model=pairs(), random_seed=1)
