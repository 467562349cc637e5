"""New rows beyond the boundary of an HSGP, or centred afresh, get a warning."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_binreg as br
from tests.support import any_draws

X = 2.0 + 6.0 * np.linspace(0.0, 1.0, 60) ** 3  # skewed, and its middle is 5
Y = (np.arange(60) % 3 == 0).astype(int)
K = np.resize(["01", "02"], 60)


def process(x, way):
    kernel = pm.HalfNormal("sd") ** 2 * pm.gp.cov.ExpQuad(1, 2.0)
    if way == "prior":
        return pm.gp.HSGP(m=[5], c=2.0, cov_func=kernel).prior("f", x[:, None])
    kernel = pm.gp.cov.ExpQuad(1, 2.0) if way == "fixed" else kernel
    basis, scales = pm.gp.HSGP(m=[5], L=[6.0], cov_func=kernel).prior_linearized(x[:, None])
    return pm.Deterministic("f", basis @ (scales * pm.Normal("z", shape=5)))


def fit(term, x=X):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=term(pm.Data("x", x)), observed=Y)
    result = any_draws(model, 20)
    return result, lambda x: br.predict(result, {"x": x}, model=model)["mean"].values


@pytest.mark.parametrize("way", ["prior", "linearised", "fixed"])
@pytest.mark.parametrize("x", [X, X.astype(int)], ids=["floats", "integers"])
def test_a_hand_written_process_keeps_its_centre_and_its_boundary(way, x):
    result, predict = fit(lambda x: process(x, way), x)
    truth = special.expit(result.posterior["f"].values[..., 40:43]).mean((0, 1))
    np.testing.assert_allclose(predict(x[40:43]), truth)
    predict([-0.9, 10.9])
    with pytest.warns(br.ApproximationWarning, match="2 of the new rows lie beyond the boundary"):
        predict([-1.1, 5.0, 11.1])


def test_a_wave_is_no_process():
    _, predict = fit(lambda x: pm.Normal("b") * pt.sin(pt.sqrt(2.0) * (x + 1.0)))
    assert predict([50.0]).size == 1


@pytest.mark.parametrize(
    "term",
    [lambda x: process(x - x.mean(), "linearised"), lambda x: pm.Normal("b") * x / x.max()],
)
def test_a_summary_of_the_rows_gets_a_warning(term):
    _, predict = fit(term)
    predict(X[::-1])
    with pytest.warns(br.ApproximationWarning, match="not on the scale that was fitted"):
        predict(X[:5])


def test_a_sum_within_each_row_is_no_summary():
    _, predict = fit(lambda x: pm.Normal("b") * x.sum(axis=1), np.c_[X, X])
    assert predict(np.ones((2, 2))).size == 2


def test_bambis_process_has_a_curve_and_a_boundary_for_each_level():
    table = pd.DataFrame({"y": Y, "x": X + 100 * (K == "02"), "k": K})
    model = bmb.Model("y ~ hsgp(x, by=k, m=4, L=6, scale=False)", table, family="bernoulli")
    result, rows = any_draws(model, 20), pd.DataFrame({"x": [10.5, 99.5], "k": ["01", "02"]})
    found = br.predict(result, rows, model=model)
    assert br.predict(result, rows.assign(k=[1, 2]), model=model).equals(found)
    with pytest.warns(br.ApproximationWarning, match="1 of the new rows lie beyond"):
        br.predict(result, rows.assign(x=[-1.5, 105]), model=model)
    with pytest.raises(ValueError, match="1 of the new rows have a level of `by`"):
        br.predict(result, rows.assign(k=["01", "03"]), model=model)
