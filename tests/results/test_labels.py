"""Unusual names and coordinates are labelled and saved, or refused before the fit."""

import datetime

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg import _compat as compat
from tests.support import QUIET, simulate

X, Y = simulate(60, 3)
DAYS = pd.date_range("2020-01-01", periods=3)


def labelled(dim="g", labels=("a", "b", "c"), name="b", intercept=False):
    with pm.Model(coords={dim: labels}) as model:
        predictor = pm.Data("X", X, dims=("row", dim)) @ pm.Normal(name, dims=dim, shape=3)
        pm.Bernoulli("y", logit_p=predictor + (pm.Normal("a") if intercept else 0), observed=Y)
    return model


def reopened(result, folder):
    result.to_netcdf(path := str(folder / f"{result.posterior.attrs['method']}.nc"))
    return az.from_netcdf(path)


@pytest.mark.parametrize(
    ("labels", "second"),
    [
        (pd.MultiIndex.from_tuples([("n", 1), ("n", 2), ("s", 1)]), "(n, 2)"),
        ([("a",), ("a", "b"), "c"], "(a, b)"),
        (["a", "a", "b"], "a #2"),
        (DAYS, "2020-01-02"),
        (DAYS.tz_localize("UTC"), "2020-01-02 00:00:00+00:00"),
        ([datetime.date(2020, 1, k) for k in (1, 2, 3)], "2020-01-02"),
        (DAYS.to_period("D"), "2020-01-02"),
        (pd.interval_range(0, 3), "(1, 2]"),
        (["a", None, 2.5], "None"),
        ([1, 2, 2.5], "2.0"),
        ([1.0, np.nan, 2.0], "nan"),
    ],
)
def test_unusual_coordinates(labels, second, tmp_path):
    model = labelled(labels=labels)
    result = reopened(br.fit_ep(50, model=model, random_seed=1), tmp_path)
    assert result["fit"]["rows"].values[1] == f"b[{second}]"
    assert list(br.marginal_accuracy(result, result).index) == list(result["fit"]["rows"].values)
    truth = special.expit(result.posterior["b"].values @ X.T).mean((0, 1))
    np.testing.assert_allclose(br.predict(result, {"X": X}, model=model)["mean"], truth)
    selected = br.select_variables(20, model=model, random_seed=1)
    assert selected.posterior["inclusion"].shape == (4, 20, 3)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("dim", "rank rows columns point factor coefficient subsets".split())
@pytest.mark.slow
def test_dimensions_named_like_ours(dim, intercept, tmp_path):
    model = labelled(dim, intercept=intercept)
    selected = reopened(br.select_variables(20, model=model, random_seed=1), tmp_path)
    is_in = selected.posterior["inclusion"].values[..., :3]
    np.testing.assert_array_equal(is_in, selected.posterior["b"].values != 0)
    assert selected["selection"]["subsets"].shape[1] == 3 + intercept
    improved = reopened(br.fit_ep(20, model=model, correct_marginals=True), tmp_path)
    assert improved.posterior["b"].dims == ("chain", "draw", dim)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"labels": ["a", "b"]}, "3 entries along 'g', which has 2"),
        ({"name": "chain"}, "the name 'chain'"),
        ({"dim": "inclusion"}, "dimension called 'inclusion'"),
    ],
)
def test_what_cannot_be_labelled_is_refused(options, pattern):
    with pytest.raises(br.UnsupportedModelError, match=pattern):
        br.select_variables(model=labelled(**options))


def test_a_matrix_variable_and_the_index_origin():
    with az.rc_context({"data.index_origin": 1}), pm.Model(coords={"g": ["u", "v"]}) as model:
        b = pm.Normal("b", shape=(2, 2))
        pm.Deterministic("square", b @ b, dims=("g", "g"))
        pm.Bernoulli("y", logit_p=b[Y[::-1], np.arange(60) % 2] * pm.Data("x", X[:, 0]), observed=Y)
        result = br.fit_ep(5, chains=2)
        assert "[1, 1], [1, 2], [2, 1], [2, 2]" in br.describe()
        step = br.EPCalibratedRWMH()
        theirs = pm.sample(5, tune=5, chains=2, step=step, var_names=["b"], **QUIET)
    for dim in theirs.posterior["b"].dims:
        np.testing.assert_array_equal(result.posterior[dim], theirs.posterior[dim])
    assert list(compat.group(result, "posterior")["square_dim_1"].values) == ["u", "v"]
    assert br.predict(result, {"x": X[:, 0]}, model=model)["mean"].size == 60
