"""Saved results of models with hyperparameters keep working. No file is written again."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_binreg as br
from tests import saved_models
from tests.saved_models import RESULTS, ROWS, SAVED, TABLE, VALUES, G, X, Y, slopes, written_groups

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
def test_a_built_result_needs_no_model(written_by):
    result = az.from_netcdf(SAVED / f"groups-built-{written_by}.nc")
    own = result.posterior["u_site"].sel(site="c").values + result.posterior["beta"].values
    found = br.predict(result, {"x": 0.5, "site": ["c", "new"]})
    assert found["mean"][0] == pytest.approx(special.expit(own @ [1.0, 0.5]).mean())
    assert 0 < found["lower"][1] < found["upper"][1] < 1
    assert br.loo(result).n_data_points == br.loo(result, model=slopes()).n_data_points == 40
    assert len(br.plot_groups(result).axes) == 2
    pooled = br.fit_ep(model=br.build_model(TABLE[["x"]], Y))
    assert len(br.compare_evidence({"groups": result, "pooled": pooled})) == 2


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
def test_the_checksum_still_knows_its_model(written_by):
    result = az.from_netcdf(SAVED / f"groups-written-{written_by}.nc")
    draws = result.posterior
    eta = draws["b"].values[..., None] * X + (draws["sd"] * draws["z"]).values[..., G]
    found = br.predict(result, {"g": G}, model=written_groups())
    np.testing.assert_allclose(found["mean"], special.expit(eta).mean((0, 1)))
    assert br.loo(result, model=written_groups()).n_data_points == 40
    with pytest.raises(ValueError, match="not those that the result was fitted to"):
        br.loo(result, model=written_groups(X + 0.01 * (ROWS == 5)))


@pytest.fixture
def plain_loo(monkeypatch):
    """The saved figures are of Pareto smoothing alone, with no effect integrated out."""
    monkeypatch.setattr("pymc_binreg.workflow.loo._FEW_ROWS", 0)
    monkeypatch.setattr("pymc_binreg.workflow.loo._K_IN_A_PAIR", np.inf)


def assert_as_when_saved(name, result, expected):
    assert saved_models.contents(result) == pytest.approx(expected["contents"])
    for key, found in saved_models.figures(name, result).items():
        np.testing.assert_allclose(found, np.array(expected[key], float), rtol=1e-6, err_msg=key)


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_gives_the_same_figures(name, written_by, plain_loo):
    file = f"{name}-{written_by}.nc"
    assert_as_when_saved(name, az.from_netcdf(SAVED / file), VALUES[file])


def test_a_pickled_result_gives_them_too(plain_loo):
    pytest.importorskip("pandas", "3", "The pickle holds indexes of pandas 3.")
    installed = f"pymc{pm.__version__[0]}"
    result = pickle.loads((SAVED / f"result-{installed}.pkl").read_bytes())
    assert_as_when_saved("intercepts-built", result, VALUES[f"intercepts-built-{installed}.nc"])
