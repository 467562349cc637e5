"""How the step methods behave inside `pm.sample`. Their accuracy is tested with the samplers'."""

import multiprocessing

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_binreg as br
from tests.support import QUIET, benchmark_model, logit_model, simulate

X, Y = simulate(200, 2, seed=1)
STEPS = [br.EPCalibratedRWMH, br.EPCalibratedHMC, br.EPCalibratedNUTS, br.PolyaGammaGibbs]


def draws_of(model, step, draws=40, **options):
    options = QUIET | {"tune": 20, "chains": 2, "random_seed": 5} | options
    return pm.sample(draws, step=step, model=model, **options).posterior["beta"].values


@pytest.mark.parametrize("Step", STEPS)
@pytest.mark.slow
def test_the_seed_decides_the_draws_however_chains_are_run(Step):
    model = logit_model(X, Y)
    step = Step(model=model)
    expected = draws_of(model, step)
    assert not np.array_equal(expected[0], expected[1])
    np.testing.assert_array_equal(draws_of(model, step), expected)
    methods = multiprocessing.get_all_start_methods()
    # Starting a new interpreter is slow, and the steps share the code that it exercises.
    for method in methods if Step is br.EPCalibratedRWMH else methods[:1]:
        np.testing.assert_array_equal(draws_of(model, step, cores=2, mp_ctx=method), expected)


@pytest.mark.parametrize(("Step", "cores"), [*((Step, 1) for Step in STEPS), (STEPS[0], 2)])
def test_a_reused_step_samples_the_new_data(Step, cores):
    model = logit_model(X, Y)
    step = Step(model=model)
    draws_of(model, step)
    pm.set_data({"X": X[:150], "outcome": 1 - Y[:150]}, model=model)
    fresh = logit_model(X[:150], 1 - Y[:150])
    expected = draws_of(fresh, Step(model=fresh))
    np.testing.assert_allclose(draws_of(model, step, cores=cores), expected, atol=1e-6)


def test_a_reused_step_refuses_bad_new_data():
    model = logit_model(X, Y)
    step = br.EPCalibratedRWMH(model=model)
    pm.set_data({"outcome": 2 * Y}, model=model)
    for _ in range(2):
        with pytest.raises(br.UnsupportedModelError, match="support"):
            draws_of(model, step)


def test_chains_start_from_the_approximation_unless_told_otherwise():
    model = logit_model(X, Y)
    step = br.EPCalibratedRWMH(model=model, n_steps=1)
    fit = br.fit_ep(model=model, random_seed=0).posterior["beta"]
    first = draws_of(model, step, draws=1, tune=0, chains=40)[:, 0]
    assert len(np.unique(first[:, 0])) == 40
    assert np.abs((first - fit.mean(("chain", "draw")).values) / fit.std().values).max() < 5
    chosen = draws_of(model, step, draws=1, tune=0, initvals={"beta": np.array([30.0, -30.0])})
    np.testing.assert_allclose(chosen[:, 0], [[30, -30]] * 2, atol=2)


def test_one_step_is_the_papers_walk_and_the_default_is_nearly_independent():
    model = benchmark_model("pima")
    options = QUIET | {"model": model, "chains": 2, "tune": 100, "random_seed": 1}
    single = pm.sample(2000, step=br.EPCalibratedRWMH(model=model, n_steps=1), **options)
    accepted = single.sample_stats["accepted"].values
    moved = np.diff(single.posterior["beta_std"].values[..., 0]) != 0
    np.testing.assert_array_equal(accepted[:, 1:], moved)
    assert 0.23 < accepted.mean() < 0.30  # 0.26 for a Gaussian in eight dimensions
    default = pm.sample(500, step=br.EPCalibratedRWMH(model=model), **options)
    assert az.ess(default)["beta_std"].min() > 0.25 * 1000
