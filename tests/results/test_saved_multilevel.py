"""Saved results of models with groups keep working. Their files are never written again."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_binreg as br

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")
SAVED = Path(__file__).parents[1] / "saved"
ROWS = np.arange(40)
X, G = np.cos(ROWS), ROWS % 4
Y = (np.sin(7.0 * ROWS) + 0.5 * X + 0.2 * G > 0.3).astype(int)
TABLE = pd.DataFrame({"x": X, "site": np.array(list("dcba"))[G]})


def built():
    return br.build_model(TABLE, Y, groups={"site": ["x"]})


def written(x=X):
    """Its columns are fixed arrays, so only the saved checksum vouches for them."""
    with pm.Model(coords={"site": list("dcba")}) as model:
        u = pm.HalfNormal("sd") * pm.Normal("z", dims="site")
        pm.Bernoulli("y", logit_p=pm.Normal("b") * x + u[pm.Data("g", G)], observed=Y)
    return model


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
def test_a_built_result_needs_no_model(written_by):
    result = az.from_netcdf(SAVED / f"groups-built-{written_by}.nc")
    slopes = result.posterior["u_site"].sel(site="c").values + result.posterior["beta"].values
    found = br.predict(result, {"x": 0.5, "site": ["c", "new"]})
    assert found["mean"][0] == pytest.approx(special.expit(slopes @ [1.0, 0.5]).mean())
    assert 0 < found["lower"][1] < found["upper"][1] < 1
    assert br.loo(result).n_data_points == br.loo(result, model=built()).n_data_points == 40
    assert len(br.plot_groups(result).axes) == 2
    pooled = br.fit_ep(model=br.build_model(TABLE[["x"]], Y))
    assert len(br.compare_evidence({"groups": result, "pooled": pooled})) == 2


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
def test_the_checksum_still_knows_its_model(written_by):
    result = az.from_netcdf(SAVED / f"groups-written-{written_by}.nc")
    draws = result.posterior
    eta = draws["b"].values[..., None] * X + (draws["sd"] * draws["z"]).values[..., G]
    found = br.predict(result, {"g": G}, model=written())
    np.testing.assert_allclose(found["mean"], special.expit(eta).mean((0, 1)))
    assert br.loo(result, model=written()).n_data_points == 40
    with pytest.raises(ValueError, match="not those that the result was fitted to"):
        br.loo(result, model=written(X + 0.01 * (ROWS == 5)))
