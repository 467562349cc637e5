"""What the fitting functions say about models with hyperparameters: errors, warnings, refusals."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_binreg as br
from benchmarks.multilevel_models import bundled_design, multilevel_model
from tests.multilevel_models import SPELLINGS, G, J, X, Y, model_of
from tests.one_factor import one_factor_model, truth
from tests.support import BOUND, quantile_errors


@pytest.mark.parametrize(("fit", "tolerance"), [(br.fit_ep, 0.05), (br.fit_laplace, 0.25)])
@pytest.mark.parametrize("case", ["ordinary", "three groups", "no spread"])
def test_approximations_integrate_over_the_scale(fit, tolerance, case):
    result, (evidence, quantiles) = fit(model=one_factor_model(case), random_seed=1), truth(case)
    assert br.log_evidence(result).value == pytest.approx(evidence, abs=tolerance)
    assert float(result.posterior["sd"].median()) == pytest.approx(quantiles[1][2], rel=0.1)


@pytest.mark.parametrize("fit", [br.fit_ep, br.fit_laplace])
@pytest.mark.slow
def test_approximations_are_right_on_toenail_or_else_warn(fit, monkeypatch):
    model = multilevel_model(bundled_design("toenail"))
    evidence = br.log_evidence(fit(model=model, random_seed=1)).value
    assert evidence == pytest.approx(-639.786, abs=0.05)
    monkeypatch.setattr("pymc_binreg.fitting.multilevel.helps_approximations", lambda _: False)
    with pytest.warns(br.ApproximationWarning, match="poor approximation"):
        fit(model=model, random_seed=1)


def test_laplace_warns_where_only_its_evidence_is_poor():
    model = multilevel_model(bundled_design("verbagg"))
    with pytest.warns(br.ApproximationWarning, match="too rough for Bayes factors"):
        result = br.fit_laplace(10, model=model, random_seed=1)
    assert br.log_evidence(result).value < -4094.52 - 1.0  # which is the exact value


def test_car_on_many_areas_agrees_with_its_spectral_form():
    ring = np.roll(np.eye(50, dtype=int), 1, 0) + np.roll(np.eye(50, dtype=int), -1, 0)
    values, vectors = np.linalg.eigh(ring)

    def draws(effects):
        with pm.Model():
            u = effects(pm.Uniform("alpha", 0, 1), pm.Gamma("tau", 2, 2))
            pm.Bernoulli("y", logit_p=pm.Normal("a") + u[np.arange(Y.size) % 50], observed=Y)
            posterior = br.sample(random_seed=1).posterior
        return np.stack([posterior[name] for name in ("alpha", "tau", "a")], axis=-1)

    found = draws(lambda alpha, tau: pm.CAR("u", np.zeros(50), ring, alpha, tau))
    spectral = draws(
        lambda alpha, tau: vectors @ pm.Normal("z", 0, (tau * (2 - alpha * values)) ** -0.5)
    )
    quantiles = np.quantile(spectral, levels := [0.05, 0.5, 0.95], axis=(0, 1)).T
    assert quantile_errors(found, levels, quantiles, 1000).max() < BOUND


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.slow
def test_every_spelling_is_sampled_without_a_doubt(name):
    model = model_of(name)
    result = br.sample(100, model=model, random_seed=1)
    assert set(result.posterior) == {v.name for v in model.free_RVs + model.deterministics}
    assert result.posterior.attrs["log_evidence_se"] < 0.02
    assert ("unnormalised" in result.posterior.attrs) == (name == "ordered_effects")


def test_both_spellings_give_the_same_draws():
    one, two = (
        br.sample(50, model=model_of(k), random_seed=1)
        for k in ("scale_half_normal", "non_centred")
    )
    np.testing.assert_allclose(one.posterior["u"], two.posterior["u"], atol=1e-6)


def test_positive_coefficients_are_free_ones_that_came_out_positive():
    predictors, y = br.datasets.load("pima")
    predictors = ((predictors - predictors.mean()) / predictors.std()).to_numpy()

    def fit(prior, draws):
        with pm.Model():
            eta = pm.Normal("a", 0, 5) + predictors @ prior("beta", sigma=1.25, shape=7)
            pm.Bernoulli("y", logit_p=eta, observed=y)
            result = br.sample(draws, random_seed=1)
        assert result.posterior.attrs["efficiency_factor"] > 0.7
        return result.posterior["beta"].values.reshape(-1, 7), br.log_evidence(result).value

    (free, free_evidence), (bounded, evidence) = fit(pm.Normal, 50_000), fit(pm.HalfNormal, 2500)
    kept = free[(free > 0).all(axis=1)]
    assert evidence == pytest.approx(free_evidence + np.log(2**7 * len(kept) / len(free)), abs=0.03)
    for level in (0.025, 0.05, 0.5, 0.975):
        below = (bounded < np.quantile(kept, level, axis=0)).mean(axis=0)
        error = np.sqrt(level * (1 - level) * (1.5 / len(bounded) + 1.5 / len(kept)))
        assert np.abs(below - level).max() < 4.5 * error


def test_a_narrow_mode_far_from_the_start_is_found():
    rng = np.random.default_rng(2)
    times = rng.uniform(0, 100, 600)
    y = rng.binomial(1, special.expit(1.5 * np.sin(2.3 * times) + 0.8 * np.sin(1.4 * times)))
    with pm.Model():
        wave = pm.Normal("b", 0, 2) * pt.sin(pm.Uniform("frequency", 0, 3) * times)
        pm.Bernoulli("y", logit_p=wave, observed=y)
        result = br.sample(random_seed=1)
    frequencies, heights = np.linspace(2.28, 2.32, 101), np.linspace(0, 3, 101)
    eta = heights[:, None, None] * np.sin(frequencies[:, None] * times)
    logs = (
        special.log_expit((2 * y - 1) * eta).sum(axis=2) + stats.norm(0, 2).logpdf(heights)[:, None]
    )
    evidence = special.logsumexp(logs, b=0.03 * 0.0004 / 3)
    assert br.log_evidence(result).value == pytest.approx(evidence, abs=0.03)


def test_an_lkj_correlation_has_the_evidence_of_its_beta():
    def evidence(correlation):
        with pm.Model():
            r, z = correlation(), pm.Normal("z", shape=(2, J))
            slopes = r * z[0] + pt.sqrt(1 - r * r) * z[1]
            pm.Bernoulli("y", logit_p=z[0][G] + slopes[G] * X[:, 0], observed=Y)
            return br.log_evidence(br.sample(random_seed=1)).value

    def lkj():
        value = pm.LKJCorr("c", n=2, eta=2)
        return value[0] if value.ndim == 1 else value[1, 0]

    assert evidence(lkj) == pytest.approx(evidence(lambda: 2 * pm.Beta("c", 2, 2) - 1), abs=0.04)


def test_an_approximation_refuses_a_funnel_among_the_hyperparameters():
    with pm.Model() as model:
        effects = pm.Moyal("u", pm.Normal("m"), pm.HalfNormal("s"), shape=J)
        pm.Bernoulli("y", logit_p=effects[G] * X[:, 0], observed=Y)
    with pytest.raises(br.UnsupportedModelError, match=r"have no mode.*`br.sample\(\)`"):
        br.fit_ep(model=model, random_seed=1)


def with_scale(scale, groups=G, outcomes=Y, mean=lambda: pm.Normal("a")):
    with pm.Model() as model:
        effects = scale() * pm.Normal("z", shape=int(groups.max()) + 1)
        pm.Bernoulli("y", logit_p=mean() + effects[groups], observed=outcomes)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"scale": lambda: pt.exp(pm.Flat("s"))},
        {"scale": lambda: pm.HalfFlat("s"), "groups": G % 2, "mean": lambda: pm.Flat("a")},
        {"scale": lambda: pm.HalfFlat("s"), "outcomes": G % 2},
    ],
)
def test_an_improper_posterior_is_refused_by_name(options):
    with pytest.raises(br.UnsupportedModelError, match="improper: the prior of 's'"):
        br.sample(model=with_scale(**options))


def test_a_flat_prior_on_a_scale_is_fitted_with_enough_groups():
    result = br.sample(model=with_scale(lambda: pm.HalfFlat("s")), random_seed=1)
    with pytest.warns(br.ApproximationWarning, match="Flat"):
        br.log_evidence(result)


def test_modes_that_differ_in_sign_are_crossed_or_reported():
    x = np.random.default_rng(0).normal(size=4000)
    with pm.Model():
        pm.Bernoulli(
            "y", logit_p=pm.Normal("s") ** 2 * x + pm.Normal("a"), observed=x + x[::-1] > 0
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            positive = float((br.sample(random_seed=1).posterior["s"] > 0).mean())
    is_reported = any("several modes, which differ in s" in str(w.message) for w in caught)
    assert is_reported != (abs(positive - 0.5) < 0.06)


def test_a_scale_that_may_take_either_sign_has_the_evidence_of_its_size():
    either, positive = (
        br.log_evidence(br.sample(model=with_scale(scale), random_seed=1))
        for scale in (lambda: pm.Normal("s"), lambda: pm.HalfNormal("s"))
    )
    assert abs(either[0] - positive[0]) < 4.5 * np.hypot(either[1], positive[1])


@pytest.mark.parametrize(
    "call",
    [
        br.sample_smc,
        br.sample_gibbs,
        br.select_variables,
        br.fit_laplace_em,
        br.EPCalibratedNUTS,
        br.PolyaGammaGibbs,
        lambda model: br.fit_ep(model=model, correct_marginals=True),
    ],
)
def test_a_method_that_cannot_take_hyperparameters_says_which_can(call):
    with pytest.raises(br.UnsupportedModelError, match=r"hyperparameters \('sd'\).*br.sample\(\)"):
        call(model=model_of("non_centred"))


@pytest.mark.parametrize("Step", [br.EPCalibratedRWMH, br.EPCalibratedHMC])
def test_a_saved_state_repeats_the_draws_of_a_whole_model(Step):
    model = model_of("correlated_centred")
    step = Step(model=model, rng=1)
    point = step.step(model.initial_point())[0]
    state, runs = step.sampling_state, []
    for _ in range(2):
        runs.append([step.step(point)[0]["u"] for _ in range(40)])
        step.sampling_state = state
    np.testing.assert_array_equal(*runs)


def test_a_step_follows_set_data():
    with pm.Model():
        outcomes, u = pm.Data("o", Y), pm.Normal("u", pm.Normal("a"), pm.HalfNormal("s"), shape=J)
        pm.Bernoulli("y", logit_p=u[G], observed=outcomes)
        step = br.EPCalibratedHMC()
        pm.set_data({"o": (X[:, 1] > -1.3).astype(int)})
        result = pm.sample(100, tune=10, chains=1, step=step, random_seed=1, progressbar=False)
    assert result.posterior["u"].mean() > 1.5


@pytest.mark.slow
def test_a_tail_beyond_the_draws_is_reported():
    # Nearly all of this prior's mass, and so of the posterior's, is at scales above 1e10.
    model = with_scale(lambda: pm.Gamma("tau", 0.001, 0.001) ** -0.5, outcomes=G % 2)
    with pytest.warns(br.ApproximationWarning) as caught:
        br.sample(model=model, random_seed=1)
    assert any("a tail that the draws do not reach" in str(w.message) for w in caught)


def test_beta_rates_are_fitted_and_can_be_used():
    won = np.array([1, 4, 2, 0, 7, 3])
    with pm.Model():
        pm.Binomial("y", 10, p=pm.Beta("rate", 2, 3, shape=6), observed=won)
        result = br.sample(random_seed=1)
        with warnings.catch_warnings(action="ignore"):  # each rate rests on its one row
            assert br.loo(result).n_data_points == 6
    value, error = br.log_evidence(result)
    assert abs(value - stats.betabinom(10, 2, 3).logpmf(won).sum()) < BOUND * error


@pytest.mark.slowest
def test_log_normal_slopes_have_one_mode():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(16), 30)
    x = rng.normal(size=480)
    eta = 0.3 + rng.normal(0, 0.6, 16)[group] + np.exp(rng.normal(-0.3, 0.4, 16))[group] * x
    with pm.Model():
        u, v = (pm.HalfNormal(f"sd_{k}") * pm.Normal(k, shape=16) for k in "uv")
        eta, y = pm.Normal("a") + u[group] + pt.exp(pm.Normal("b") + v[group]) * x, eta
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=y > rng.normal(size=480))
        assert br.sample(random_seed=1).posterior.attrs["smallest_bulk_ess"] > 1000


def test_a_priors_centre_is_not_described_as_an_offset():
    with pm.Model():
        u = pm.Normal("u", pm.Normal("mean", -1, 1), pm.HalfNormal("sd"), shape=8)
        pm.Bernoulli("y", logit_p=u[G], observed=Y)
        assert "offset" not in br.describe()


@pytest.mark.slow
@pytest.mark.parametrize("cutpoints", [partial(pm.Normal, mu=[-1.5, -0.3, 0.6, 1.8]), pm.Flat])
def test_an_ep_that_diverges_far_out_is_no_sign_of_an_improper_posterior(cutpoints):
    rng, level, cuts = np.random.default_rng(0), np.arange(90) // 3, [-1.5, -0.3, 0.6, 1.8]
    y = np.digitize(1.5 * rng.normal(size=30)[level] + rng.normal(size=90), cuts)
    with pm.Model():
        u = pm.StudentT("u", nu=1, sigma=pm.HalfNormal("s", 2), shape=30)
        c = cutpoints("c", shape=4, transform=pm.distributions.transforms.ordered, initval=cuts)
        pm.OrderedProbit("y", u[level], c, observed=y, compute_p=False)
        assert "Ordinal" in br.describe()
