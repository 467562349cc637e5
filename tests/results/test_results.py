import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.results import labelling
from tests.support import QUIET, simulate

X, Y = simulate(60, 2)


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"column": ["u", "v"], "row": np.arange(60) + 100}) as model:
        x = pm.Data("X", X, dims=("row", "column"))
        a, b = pm.Normal("a", 0, pm.Data("width", 2.0)), pm.Normal("b", dims="column")
        p = pm.Deterministic("p", pm.math.sigmoid(a + x @ b), dims="row")
        y = pm.Bernoulli("y", p, observed=Y, dims="row")
        pm.Deterministic("ratio", pt.outer(b, pt.exp(a * b)))
        pm.Deterministic("hits", (pt.eq(p > 0.5, y)).sum())
        pm.Deterministic("positive", b > 0)
        pm.Deterministic("fixed", x.sum())
    return model


@pytest.fixture(scope="module")
def chain(model):
    step = br.EPCalibratedRWMH(model=model)
    return pm.sample(200, tune=20, chains=2, step=step, model=model, random_seed=1, **QUIET)


@pytest.fixture(scope="module")
def fit(model):
    return br.fit_ep(200, chains=2, model=model, random_seed=1)


def test_the_layout_is_that_of_pm_sample(fit, chain):
    assert type(fit) is type(chain)
    for name in ("posterior", "observed_data", "constant_data"):
        mine, theirs = compat.group(fit, name), compat.group(chain, name)
        assert set(mine) == set(theirs)
        for key, variable in theirs.items():
            assert mine[key].squeeze().dims == variable.squeeze().dims
            assert mine[key].dtype == variable.dtype
            assert mine[key].squeeze().coords.equals(variable.squeeze(drop=True).coords)
    assert fit.posterior.attrs["method"] == "ep"
    assert fit.posterior.attrs["pymc_binreg_format"] == 1
    assert list(fit["fit"]["rows"].values) == ["a", "b[u]", "b[v]"]


def test_deterministics_follow_the_draws(fit):
    a, b = (fit.posterior[name].values for name in "ab")
    p = special.expit(a[..., None] + b @ X.T)
    np.testing.assert_allclose(fit.posterior["p"], p)
    np.testing.assert_allclose(
        fit.posterior["ratio"], b[..., None] * np.exp(a[..., None] * b)[..., None, :]
    )
    np.testing.assert_array_equal(fit.posterior["hits"], ((p > 0.5) == Y).sum(-1))
    np.testing.assert_array_equal(fit.posterior["positive"], b > 0)
    np.testing.assert_allclose(fit.posterior["fixed"], X.sum())


@pytest.mark.parametrize("which", ["fit", "chain"])
def test_arviz_and_pymc_accept_the_result(request, which, model, tmp_path):
    result = request.getfixturevalue(which).copy()
    assert len(az.summary(result, var_names=["a", "b"])) == 3
    az.plot_trace(result, var_names=["a", "b"])
    plt.close("all")
    predictive = pm.sample_posterior_predictive(result, model, random_seed=1, progressbar=False)
    assert float(predictive.posterior_predictive["y"].mean()) == pytest.approx(Y.mean(), abs=0.03)
    pm.compute_log_likelihood(result, model=model, progressbar=False)
    loo = az.loo(result)
    assert -45 < (loo.elpd_loo if compat.IS_PYMC_5 else loo.elpd) < -25

    result.to_netcdf(tmp_path / "result.nc")
    reopened = az.from_netcdf(tmp_path / "result.nc")
    np.testing.assert_array_equal(reopened.posterior["b"], result.posterior["b"])
    value, error = br.log_evidence(reopened)
    assert value == pytest.approx(br.log_evidence(request.getfixturevalue("fit")).value, abs=1e-3)
    assert np.isnan(error)


def test_var_names_and_seeds(model, fit):
    again = br.fit_ep(200, chains=2, model=model, random_seed=1, var_names=["p"], cores=1)
    assert list(again.posterior.data_vars) == ["p"]
    np.testing.assert_array_equal(again.posterior["p"], fit.posterior["p"])
    for seed in (2, np.random.default_rng(1), np.random.RandomState(1), [1, 2]):
        other = br.fit_ep(200, chains=2, model=model, random_seed=seed, var_names=["a"])
        assert not np.any(other.posterior["a"].values == fit.posterior["a"].values)


def test_a_huge_deterministic_is_left_out_unless_asked_for(model, monkeypatch):
    monkeypatch.setattr(labelling, "LARGEST_DETERMINISTIC", 1000)
    with pytest.warns(UserWarning, match="'p' is left out.*var_names"):
        assert "p" not in br.fit_ep(10, model=model).posterior
    assert "p" in br.fit_ep(10, model=model, var_names=["p"]).posterior


def test_rows_count_once_even_if_pymc_lists_their_variable_twice():
    model = br.build_model(X, Y)
    expected = br.log_evidence(br.fit_ep(5, model=model)).value
    model.observed_RVs.append(model["y"])
    assert br.log_evidence(br.fit_ep(5, model=model)).value == expected
