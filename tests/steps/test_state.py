"""`sampling_state`, traces that store it, and what a step tells the result about its model."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values

import pymc_binreg as br
from pymc_binreg import _compat as compat
from tests.support import QUIET, logit_model, simulate

X, Y = simulate(50, 2, seed=3)
STEPS = [
    br.EPCalibratedRWMH,
    br.EPCalibratedHMC,
    br.EPCalibratedNUTS,
    br.PolyaGammaGibbs,
    br.ProbitGibbs,
]
SHORT = QUIET | {"draws": 10, "tune": 5, "chains": 2, "random_seed": 1}


def model_for(Step, is_whole=True):
    link = pm.math.invprobit if Step is br.ProbitGibbs else pm.math.sigmoid
    with pm.Model() as model:
        b = pm.Normal("b", 0, 1.0 if is_whole else pm.LogNormal("s"), shape=2)
        pm.Bernoulli("y", link(X @ b), observed=Y)
    return model


def walk(step, point, count):
    path = []
    for _ in range(count):
        if "s_log__" in point:  # as another step would
            point = point | {"s_log__": np.cos(point["s_log__"] + 1.0)}
        point = step.step(point)[0]
        path.append(point["b"])
    return point, np.array(path)


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("Step", STEPS)
@pytest.mark.slow
def test_a_saved_state_repeats_the_chain_here_or_in_another_step(Step, is_whole):
    model = model_for(Step, is_whole)
    step, other = (Step([model["b"]], model=model, rng=seed) for seed in (1, 2))
    point, _ = walk(step, model.initial_point(), 12)
    state = pickle.loads(pickle.dumps(step.sampling_state))
    _, expected = walk(step, point, 25)
    step.stop_tuning()
    assert not equal_dataclass_values(step.sampling_state, state)
    for resumed in (step, other, step):
        resumed.sampling_state = state
        assert equal_dataclass_values(resumed.sampling_state, state)
        np.testing.assert_array_equal(walk(resumed, point, 25)[1], expected)


def test_a_state_does_not_hold_the_data():
    model = logit_model(*simulate(5000, 2))
    step = br.EPCalibratedHMC(model=model)
    step.step(model.initial_point())
    assert len(pickle.dumps(step.sampling_state)) < 5000


def test_the_state_of_another_step_or_model_is_refused_and_changes_nothing():
    model = logit_model(X, Y)
    step = br.EPCalibratedRWMH(model=model)
    before = step.sampling_state
    for other in (
        br.EPCalibratedHMC(model=model),
        br.EPCalibratedRWMH(model=model, n_steps=3),
        br.EPCalibratedRWMH(model=logit_model(X, Y, sigma=0.5)),
        br.EPCalibratedRWMH(model=logit_model(X, 1 - Y)),
    ):
        with pytest.raises(ValueError, match="sampling state"):
            step.sampling_state = other.sampling_state
        assert equal_dataclass_values(step.sampling_state, before)


@pytest.mark.parametrize("Step", STEPS)
@pytest.mark.slow
def test_a_zarr_trace_gives_the_same_draws_and_evidence(Step):
    pytest.importorskip("zarr")
    from numcodecs import pickles
    from pymc.backends.zarr import ZarrTrace

    if compat.IS_PYMC_5 and not getattr(pickles, "ALLOW_UNSAFE_PICKLE_DECODE", True):
        pytest.skip("PyMC 5's ZarrTrace unpickles its own states, which this numcodecs refuses")
    with model_for(Step):
        plain = pm.sample(step=Step(), **SHORT)
        stored = pm.sample(step=Step(), trace=ZarrTrace(draws_per_chunk=15), **SHORT)
        table = br.compare_evidence({"plain": plain, "stored": stored, "ep": br.fit_ep()})
    np.testing.assert_array_equal(stored.posterior["b"], plain.posterior["b"])
    assert table["log_bayes_factor"].min() > -0.01


@pytest.mark.parametrize("means", [[0.0, 1.0], [-0.7, 0.3]])
def test_chains_start_apart_under_a_mixture_prior(means):
    with pm.Model():
        b = pm.NormalMixture("b", w=[0.3, 0.7], mu=means, sigma=[0.4, 2.0], shape=2)
        pm.Bernoulli("y", logit_p=X @ b, observed=Y)
        with pytest.warns(br.ApproximationWarning, match="several modes"):
            step = br.EPCalibratedRWMH(n_steps=1)
        result = pm.sample(step=step, **SHORT | {"draws": 1, "tune": 0, "chains": 20})
    assert np.unique(result.posterior["b"]).size == 40


@pytest.mark.parametrize("Step", [br.EPCalibratedHMC, br.EPCalibratedNUTS])
@pytest.mark.slow
def test_steps_take_a_bambi_model(Step):
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"age": 50 + 10 * X[:, 0], "y": Y})
    model = bmb.Model("y ~ age", frame, family="bernoulli")
    result = model.fit(step=Step(model=model), **SHORT | {"draws": 150, "tune": 50})
    exact = br.sample(model=model, random_seed=1).posterior["Intercept"]
    assert abs(result.posterior["Intercept"].mean() - exact.mean()) < 0.4 * exact.std()
    with pytest.raises(br.UnsupportedModelError, match="family"):
        Step(model=bmb.Model("age ~ y", frame))


def by_step(model):
    return pm.sample(step=br.EPCalibratedRWMH(model=model), model=model, **SHORT)


def as_of_old(result):
    groups = ("posterior", "sample_stats", "observed_data", "constant_data")
    kept = {name: data for name in groups if (data := compat.group(result, name)) is not None}
    kept["sample_stats"] = kept["sample_stats"].drop_vars("outcome_digest")
    return compat.make_result(kept)


@pytest.mark.parametrize("option", ["trials", "weights"])
def test_comparing_a_steps_result_respects_trials_and_weights(option, tmp_path):
    model, plain = br.build_model(X, Y, **{option: np.resize([1, 2], 50)}), br.build_model(X, Y)
    by_step(model).to_netcdf(tmp_path / "result.nc")
    saved = az.from_netcdf(tmp_path / "result.nc")
    for result in (saved, as_of_old(saved)):
        table = br.compare_evidence({"step": result, "ep": br.fit_ep(model=model)})
        assert table["log_bayes_factor"].min() > -0.01
        with pytest.raises(ValueError, match="different outcomes"):
            br.compare_evidence({"step": result, "ep": br.fit_ep(model=plain)})


def test_counts_without_recorded_trials_are_compared_with_a_warning():
    def binomial(counts):
        with pm.Model() as model:
            pm.Binomial("y", 5, logit_p=pm.Normal("b") * X[:, 0], observed=counts)
        return model

    old = as_of_old(by_step(binomial(1 + 2 * Y)))
    with pytest.warns(br.ApproximationWarning, match="trials are not recorded in 'old'"):
        br.compare_evidence({"old": old, "new": br.fit_ep(model=binomial(1 + 2 * Y))})
    with pytest.raises(ValueError, match="different outcomes"):
        br.compare_evidence({"old": old, "new": br.fit_ep(model=binomial(2 + Y))})


def test_a_step_notices_half_a_change_of_data():
    X, y = br.datasets.load("pima")
    model = br.build_model(X[:200], y[:200])
    pm.set_data({"X": X[200:400].to_numpy(float)}, model=model)
    with pytest.warns(UserWarning, match="outcome"):
        br.EPCalibratedRWMH(model=model)
