"""Bambi's group and HSGP terms, against Bambi's own `predict` and `fit`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from tests.support import BOUND, QUIET, any_draws

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")
RNG = np.random.default_rng(5)
N = 150
DATA = pd.DataFrame(
    {
        "x": RNG.normal(3.0, 1.0, N),
        "a": RNG.choice(list("pqrst"), N),
        "b": RNG.choice([3, 10, 20], N),
        "c": RNG.choice(list("uvw"), N),
    }
)
DATA["y"] = RNG.binomial(1, special.expit(DATA["x"] - 3 + (DATA["a"] < "r")))
NEW = DATA.iloc[[7, 3, 90, 41, 8, 9]].assign(x=np.linspace(2, 4, 6))


def smooth(name):
    return {
        name: {
            "sigma": bmb.Prior("HalfNormal", sigma=1),
            "ell": bmb.Prior("Gamma", alpha=9, beta=6),
        }
    }


def bambis(model, result, data, **options):
    return model.predict(result, data=data, inplace=False, **options).posterior["p"].values


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + (1|a)", {}),
        ("x + (x|a)", {"noncentered": False}),
        ("x + (1|a) + (c|b)", {}),
        ("0 + (1|a/b)", {}),
        ("c + hsgp(x, m=6, c=2)", {"priors": smooth("hsgp(x, m=6, c=2)")}),
        ("hsgp(x, by=c, m=4, c=2)", {"priors": smooth("hsgp(x, by=c, m=4, c=2)")}),
    ],
)
def test_known_levels(terms, options):
    model = bmb.Model(f"y ~ {terms}", DATA, family="bernoulli", **options)
    result = any_draws(model, idata_kwargs={"log_likelihood": True})
    found = br.predict(result, NEW, model=model)
    np.testing.assert_allclose(found["mean"], bambis(model, result, NEW).mean((0, 1)))
    logs = stats.bernoulli.logpmf(DATA["y"], bambis(model, result, None))
    np.testing.assert_allclose(result.log_likelihood["y"], logs, rtol=1e-6)
    assert br.loo(result, model=model).n_data_points == N
    if "|" in terms:
        bambis(model, result, NEW.assign(a="new", b=4), sample_new_groups=True)
        assert "a: 5 levels" in br.describe(model)
        assert br.plot_groups(result, "a").axes[0].get_title() == "1|a"
    else:
        with pytest.warns(br.ApproximationWarning, match="beyond the boundary"):
            br.predict(result, NEW.assign(x=30.0), model=model)


@pytest.mark.parametrize("noncentered", [True, False])
def test_new_levels(noncentered):
    model = bmb.Model("y ~ x + (x|a) + (1|a:b)", DATA, family="bernoulli", noncentered=noncentered)
    result = any_draws(model, 1000)
    new = pd.DataFrame({"x": 2.0, "a": ["y", "y", "z", "y"], "b": [3, 3, 3, 10]})
    found, d = br.predict(result, new, model=model, prob=0.8), result.posterior
    assert np.unique(found["mean"]).size == 3
    variance = d["1|a_sigma"] ** 2 + 4 * d["x|a_sigma"] ** 2 + d["1|a:b_sigma"] ** 2
    dist = stats.norm(d["Intercept"] + 2 * d["x"], np.sqrt(variance))
    share = dist.cdf(special.logit(found["upper"].values[0])).mean()
    assert abs(share - 0.9) < BOUND * np.sqrt(0.09 / 4000)


@pytest.mark.slowest
def test_bambis_own_fit_and_interpret():
    model = bmb.Model("y ~ x + (1|a)", DATA, family="bernoulli")
    theirs = model.fit(200, tune=200, chains=2, random_seed=1, inference_method="pymc", **QUIET)
    found = br.predict(theirs, NEW, model=model)
    np.testing.assert_allclose(found["mean"], bambis(model, theirs, NEW).mean((0, 1)))
    ours = br.sample(model=model, random_seed=1)
    intercepts = [result.posterior["Intercept"].values for result in (ours, theirs)]
    assert abs(intercepts[0].mean() - intercepts[1].mean()) < BOUND * intercepts[0].std() / 8
    table = bmb.interpret.predictions(model, ours, conditional={"x": [2.0, 4.0], "a": ["p"]})
    rows = pd.DataFrame({"x": [2.0, 4.0], "a": "p"})
    estimates = (table if compat.IS_PYMC_5 else table.summary)["estimate"]
    np.testing.assert_allclose(estimates, br.predict(ours, rows, model=model)["mean"])


def test_counts_aliases_and_dropped_rows():
    data = DATA.assign(n=3, x=DATA["x"].where(DATA.index != 2))
    model = bmb.Model("p(y, n) ~ x + (1|C(b))", data, family="binomial", dropna=True)
    model.set_alias({"1|C(b)": "ward"})
    result, new = any_draws(model), NEW.assign(n=5)
    found = br.predict(result, new, model=model)
    np.testing.assert_allclose(found["mean"], bambis(model, result, new).mean((0, 1)))
    br.plot_calibration(result, new.assign(b=7), [0, 1, 2, 3, 4, 5], model=model)
    assert br.predict(result, new.iloc[0], model=model)["mean"].item() == pytest.approx(
        found["mean"][0]
    )
