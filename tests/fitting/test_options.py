"""Changing `pm.sample` to a fitting function is enough."""

import inspect
import logging

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.fitting.options import SHARED_NAMES
from tests.support import logit_model, simulate

X, Y = simulate(60, 2, seed=2)
FUNCTIONS = [getattr(br, name) for name in br.__all__ if name.startswith(("fit", "sample", "sel"))]
POINTWISE = {"idata_kwargs": {"log_likelihood": True}}


def fit(model=None, function=br.sample, **options):
    return function(30, **{"model": model or logit_model(X, Y), "random_seed": 1} | options)


def ours(caplog):
    return [record.getMessage() for record in caplog.records if "not needed" in record.msg]


def test_every_argument_of_the_installed_pymc_is_known_and_its_default_is_taken():
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(pm.sample).parameters.items()
        if name not in ("draws", "kwargs", "model", "random_seed")
    }
    assert set(defaults) <= SHARED_NAMES
    np.testing.assert_array_equal(fit(**defaults).posterior["beta"], fit().posterior["beta"])


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_takes_the_same_arguments(function, caplog):
    shown = list(inspect.signature(function).parameters)
    assert shown[:7] == "draws chains model random_seed cores progressbar var_names".split()
    options = {"init": "adapt_diag", "target_accept": 0.9, "tune": None, "chains": None}
    with caplog.at_level(logging.INFO, "pymc"):
        result = function(
            400, model=logit_model(X, Y), random_seed=[1, 2, 3, 4], **options, **POINTWISE
        )
    assert ours(caplog) == ["`init`, `target_accept` are not needed here, and ignored."]
    alpha, beta = (result.posterior[name].values for name in ("alpha", "beta"))
    expected = stats.bernoulli.logpmf(Y, special.expit(alpha[..., None] + beta @ X.T))
    np.testing.assert_allclose(result["log_likelihood"]["y"], expected, atol=1e-10)


def test_quiet_logs_nothing(caplog):
    model = br.build_model(X, np.where(Y, "yes", "no"))
    with caplog.at_level(logging.INFO, "pymc"):
        fit(model, tune=500, quiet=True, progressbar="combined+stats")
    assert not caplog.records


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"step": object()}, "`step`"),
        ({"trace": object()}, "`trace`"),
        ({"callback": print}, "`callback`"),
        ({"discard_tuned_samples": False}, "`discard_tuned_samples`"),
        ({"chain": 2}, "`chain`.*`chains`"),
        ({"progressbar": "wide"}, "`progressbar`"),
        ({"quiet": "no"}, "`quiet`"),
        ({"idata_kwargs": True}, "`idata_kwargs`"),
        ({"idata_kwargs": {"save_warmup": True}}, "`save_warmup`"),
        ({"idata_kwargs": {"loglik": True}}, "`loglik`"),
        ({"idata_kwargs": {"log_likelihood": ["beta"]}}, "`log_likelihood`.*beta"),
        ({"idata_kwargs": {"log_prior": ["y"]}}, "`log_prior`"),
        ({"idata_kwargs": {"dims": {"gamma": ["a"]}}}, "gamma"),
        ({"idata_kwargs": {"dims": {"beta": ["a", "b"]}}}, "beta"),
        ({"idata_kwargs": {"dims": {"beta": ["a"]}, "coords": {"a": [1, 2, 3]}}}, "`coords`"),
    ],
)
def test_the_rest_is_refused_by_name_before_the_seed_is_used(options, pattern):
    rng = np.random.default_rng(0)
    with pytest.raises((TypeError, ValueError), match=pattern):
        fit(random_seed=rng, **options)
    assert rng.random() == np.random.default_rng(0).random()


def test_selection_has_no_log_prior():
    with pytest.raises(TypeError, match="`log_prior`"):
        fit(function=br.select_variables, idata_kwargs={"log_prior": True})


def test_log_likelihood_has_trials_weights_and_offsets():
    rng = np.random.default_rng(0)
    trials, weights, offset = rng.integers(1, 9, 60), rng.uniform(0, 3, 60), rng.normal(size=60)
    counts = rng.binomial(trials, 0.4)
    model = br.build_model(X, counts, link="cloglog", trials=trials, weights=weights, offset=offset)
    result = fit(model, var_names=["beta"], **POINTWISE)
    beta = result.posterior["beta"].values
    probability = -np.expm1(-np.exp(beta[..., :1] + beta[..., 1:] @ X.T + offset))
    found = result["log_likelihood"]["y"]
    assert found.dims == ("chain", "draw", "obs")
    np.testing.assert_allclose(found, weights * stats.binom.logpmf(counts, trials, probability))


def test_log_densities_and_labels_are_those_of_pymc():
    with pm.Model() as model:
        probability = pm.math.invprobit(X @ pm.StudentT("b", 4, shape=2))
        pm.Bernoulli("y", 1 - probability.reshape((20, 3)), observed=Y.reshape(20, 3))
        pm.Bernoulli("one", logit_p=model["b"][0], observed=1)
    wanted = {"dims": {"b": ["column"], "y": ["row", None]}, "coords": {"column": ["u", "v"]}}
    result = fit(model, idata_kwargs={"log_likelihood": True, "log_prior": True, **wanted})
    assert result.posterior["b"].coords["column"].values.tolist() == ["u", "v"]
    assert result["observed_data"]["y"].dims == ("row", "y_dim_1")
    assert result["log_likelihood"]["y"].dims == ("chain", "draw", "row", "y_dim_1")
    np.testing.assert_allclose(result["log_prior"]["b"], stats.t(4).logpdf(result.posterior["b"]))
    theirs = compat.make_result({"posterior": compat.group(result, "posterior")})
    pm.compute_log_likelihood(theirs, model=model, progressbar=False)
    for name in ("y", "one"):
        found, expected = (one["log_likelihood"][name].values for one in (result, theirs))
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_other_labels_survive_saving_and_leave_the_gaussian_alone(tmp_path):
    days = pd.date_range("2020", periods=60)
    dims, coords = {"y": ["rows"], "beta": "k"}, {"rows": days, "k": ("u", "v")}
    fit(idata_kwargs={"dims": dims, "coords": coords}).to_netcdf(tmp_path / "result.nc")
    result = az.from_netcdf(tmp_path / "result.nc")
    assert (result["observed_data"]["y"]["rows"].values == days).all()
    assert result["posterior"]["beta"].sel(k="v").shape == (4, 30)
    assert result["fit"]["rows"].values.tolist() == ["alpha", "beta[0]", "beta[1]"]


def test_log_likelihood_of_a_bambi_model_is_for_the_columns_as_given():
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"age": 50 + 10 * X[:, 0], "y": Y})
    result = fit(bmb.Model("y ~ age", frame, family="bernoulli"), **POINTWISE)
    intercept, slope = (result.posterior[name].values[..., None] for name in ("Intercept", "age"))
    expected = stats.bernoulli.logpmf(Y, special.expit(intercept + slope * frame["age"].values))
    np.testing.assert_allclose(result["log_likelihood"]["y"], expected)


@pytest.mark.parametrize("function", [br.sample, br.select_variables])
def test_a_multitrace_holds_the_same_draws(function):
    model = logit_model(X, Y)
    trace = fit(model, function, return_inferencedata=False)
    expected = fit(model, function).posterior["beta"].values
    assert (trace.nchains, len(trace)) == (4, 30)
    np.testing.assert_array_equal(trace[10:]["beta"], expected[:, 10:].reshape(-1, 2))
    np.testing.assert_array_equal(pm.to_inference_data(trace, model=model).posterior.beta, expected)


def test_dask_functions_take_the_same_arguments():
    distributed, array = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    from pymc_binreg.distributed import fit_ep

    data = array.from_array(X, (30, 2)), array.from_array(Y, 30)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        result = fit_ep(*data, tune=10, cores=2, var_names=["beta"], link="probit")
        assert list(result.posterior.data_vars) == ["beta"]
        with pytest.raises(TypeError, match="`log_likelihood`"):
            fit_ep(*data, **POINTWISE)
