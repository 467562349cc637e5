import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pymc_binreg as br
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.sampling import importance, weights
from pymc_binreg.sampling.diagnostics.mixing import mixing
from pymc_binreg.sampling.evidence.bridge import bridge
from pymc_binreg.sampling.ladder import Ladder
from pymc_binreg.sampling.moves import gibbs
from tests.support import BOUND, benchmark_model, reference, reference_errors


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("margin", [-1e4, -40.0, -1.0, 0.0, 0.5, 8.0])
def test_truncated_normals_far_in_the_tails(margin, sign):
    draws = np.random.default_rng(0).standard_exponential((1, 5000))
    gibbs.truncate_normals(np.full((1, 5000), sign * margin), np.full(5000, sign), draws)
    assert stats.kstest(sign * draws[0], stats.truncnorm(-margin, np.inf, margin).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0, 2.5, 3.0, 40.5, 101.0, 1000.0])
@pytest.mark.parametrize("tilt", [0.01, 2.0, 19.0, -30.0, 36.0, 1e4])
def test_polya_gamma_moments(shape, tilt):
    count = 1_000_000 if (shape, tilt) == (0.5, 0.01) else 10_000
    draws = gibbs.polya_gamma(np.full(count, shape), np.full(count, tilt), np.random.default_rng(0))
    ratio = np.tanh(tilt / 2)
    mean, variance = (
        shape * ratio / (2 * tilt),
        shape * (2 * ratio - tilt * (1 - ratio**2)) / (4 * tilt**3),
    )
    assert abs(draws.mean() - mean) < BOUND * np.sqrt(variance / count)
    squares = (draws - mean) ** 2
    assert abs(squares.mean() - variance) < BOUND * squares.std() / np.sqrt(count)


def test_gibbs_names_the_method_that_takes_what_it_refuses():
    with pytest.raises(br.UnsupportedModelError, match=r"br\.PolyaGammaGibbs"):
        br.ProbitGibbs(model=benchmark_model("plasma"))
    weighted = br.build_model(*br.datasets.load("plasma"), link="probit", weights=0.5)
    with pytest.raises(br.UnsupportedModelError, match=r"whole weights.*br\.sample\(\)"):
        br.sample_gibbs(model=weighted)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_mixing_matches_arviz(correlation):
    draws = signal.lfilter(
        [1.0], [1.0, -correlation], np.random.default_rng(0).normal(size=(4, 1000))
    )
    draws = np.exp(draws * [[1], [1], [1], [1.2]])
    found = np.ravel(mixing(draws[..., None]))
    expected = az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95)), az.rhat(draws)
    np.testing.assert_allclose(found[:2], expected[:2], rtol=0.04)
    assert found[2] == pytest.approx(expected[2], abs=3e-4)


def test_normal_draws_are_normal_and_their_pairs_independent():
    draws = standard_normal(np.random.default_rng(0), 2, 100_000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(np.sum(draws**2, axis=0), stats.chi2(2).cdf).pvalue > 1e-3
    assert stats.kstest(draws.sum(axis=0) / np.sqrt(2), "norm").pvalue > 1e-3
    assert np.unique(standard_normal(np.random.default_rng(0), 7, 333)).size == 7 * 333


def test_mixing_ignores_a_large_mean():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1)).cumsum(axis=1)
    np.testing.assert_allclose(mixing(1e8 + 1e-3 * draws), mixing(draws), rtol=1e-3)


def test_one_far_draw_does_not_blur_the_ranks_of_the_rest():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    draws[0, 0] = 10.0
    expected = mixing(draws)
    draws[0, 0] = 1e15
    np.testing.assert_allclose(mixing(draws), expected, rtol=1e-3)


def test_a_nan_weight_is_not_taken_for_zero():
    with pytest.raises(FloatingPointError, match="NaN"):
        weights.systematic(np.array([0.0, np.nan, 1.0]), 5, np.random.default_rng(0))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_draws_that_are_not_finite_are_seen(value):
    draws = np.random.default_rng(0).normal(size=(4, 100, 1))
    draws[2, 7] = value
    assert mixing(draws).r_hat[0] > 2


def test_a_stuck_chain_is_seen():
    draws = np.random.default_rng(0).normal(size=(4, 100, 1))
    draws[2] = 0.0
    assert mixing(draws).r_hat[0] > 2


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_pareto_k_finds_a_known_tail(shape):
    logs = np.log(stats.genpareto(shape).rvs(10**6, random_state=0))
    error = (1 + shape) / np.sqrt(weights.tail_length(10**6))
    assert weights.pareto_k(logs, 10**6) == pytest.approx(shape, abs=BOUND * error)


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=30), st.integers(1, 100))
def test_systematic_resampling_rounds_each_expected_count(logs, count):
    chosen = weights.systematic(np.array(logs), count, np.random.default_rng(count))
    expected = count * np.exp(logs) / np.exp(logs).sum()
    assert np.all(np.abs(np.bincount(chosen, minlength=len(logs)) - expected) < 1 + 1e-9)
    assert np.all(np.diff(chosen) >= 0)


def test_bridge_sampling_between_two_normals():
    rng = np.random.default_rng(0)

    def log_ratio(x):
        return 3.0 + stats.norm.logpdf(x, 1.5) - stats.norm.logpdf(x)

    runs = [
        bridge(log_ratio(rng.normal(1.5, size=(4, 250))), log_ratio(rng.normal(size=3000)))
        for _ in range(200)
    ]
    values, errors = np.transpose(runs)
    assert values.mean() == pytest.approx(3.0, abs=BOUND * errors.mean() / np.sqrt(200))
    assert values.std() == pytest.approx(errors.mean(), rel=0.2)


def test_importance_sampling_in_many_small_blocks(monkeypatch):
    monkeypatch.setattr(importance, "_COORDINATES_AT_ONCE", 512)
    model, truth = benchmark_model("pima", "probit"), reference("pima", "probit")
    result = br.sample_importance(model=model, particles=10_001, random_seed=0)
    assert reference_errors(result, truth).max() < BOUND
    assert br.log_evidence(result).value == pytest.approx(truth["log_evidence"], abs=0.003)
    assert result.posterior.attrs["efficiency_factor"] == pytest.approx(
        0.995, abs=0.002
    )  # the paper's


def test_smc_is_one_importance_step_only_when_that_is_enough():
    assert (
        br.sample_smc(model=benchmark_model("pima"), random_seed=0).posterior.attrs["stages"] == 1
    )
    result, truth = br.sample_smc(model=benchmark_model("sonar"), random_seed=0), reference("sonar")
    assert result.posterior.attrs["stages"] > 1
    assert reference_errors(result, truth).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth["log_evidence"]) < BOUND * error < 0.3


@pytest.mark.parametrize(
    ("count", "memory", "has_spread"), [(300, 0.3, True), (300, 0.7, True), (24, 0.7, False)]
)
def test_a_ladder_knows_its_variance(count, memory, has_spread):
    """Temper a standard normal to one with a mean of 2.5, with moves that forget slowly."""
    rng, ladders = np.random.default_rng(0), []
    for _ in range(300):
        ladder, x = Ladder(count, 0.8), rng.standard_normal(count)
        while ladder.temperature < 1.0:
            x = x[ladder.resample(ladder.climb(2.5 * x - 2.5**2 / 2), rng)]
            mean = 2.5 * ladder.temperature
            x = mean + memory * (x - mean) + np.sqrt(1 - memory**2) * rng.standard_normal(count)
        ladders.append(ladder)
    assert (np.median([ladder.families for ladder in ladders]) > 12) == has_spread
    truth = np.var([ladder.log_evidence for ladder in ladders])
    ratio = truth / np.mean([ladder.variance for ladder in ladders])
    assert abs(np.log(ratio)) < (BOUND * np.sqrt(2 / 300) if has_spread else np.log(2))
