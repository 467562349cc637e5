"""Bambi's families beyond the binary ones, against Bambi's own `predict` and bookkeeping."""

import numpy as np
import pandas as pd
import pytest

import pymc_binreg as br
from pymc_binreg import _compat as compat

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning")
RNG = np.random.default_rng(5)
N = 60
DATA = pd.DataFrame(
    {
        "x": RNG.normal(3.0, 1.0, N),
        "z": RNG.normal(-2.0, 1.0, N),
        "c": RNG.choice(list("uvw"), N),
        "g": RNG.choice(list("pqrst"), N),
        "y": pd.Categorical(RNG.choice(["lo", "mid", "hi"], N), ["lo", "mid", "hi"], ordered=True),
        "k": RNG.binomial(9, RNG.beta(2, 2, N)) * RNG.binomial(1, 0.8, N),
        "n": RNG.integers(9, 12, N),
        "a": RNG.poisson(2, N) + 1,
    }
)
NEW = DATA.iloc[[7, 3, 50, 41, 8, 9, 1]].assign(x=np.linspace(2, 4, 7))
CASES = {
    "categorical": ("categorical", ["y ~ x + c"], {}),
    "categorical, groups": ("categorical", ["y ~ x + (1|g)"], {}),
    "categorical, no terms": ("categorical", ["y ~ 1"], {}),
    "multinomial": ("multinomial", ["c(k, n, a) ~ x + (1|g)"], {}),
    "cumulative": ("cumulative", ["y ~ x + c + (x|g)"], {}),
    "cumulative, probit": ("cumulative", ["y ~ x"], {"link": "probit"}),
    "sratio": ("sratio", ["y ~ x + (1|g)"], {}),
    "beta-binomial": ("beta_binomial", ["p(k, n) ~ x + c"], {}),
    "beta-binomial, two": ("beta_binomial", ["p(k, n) ~ x", "kappa ~ z"], {}),
    "zero-inflated": ("zero_inflated_binomial", ["p(k, n) ~ x"], {}),
    "zero-inflated, two": ("zero_inflated_binomial", ["p(k, n) ~ x", "psi ~ z + (1|g)"], {}),
}


def bambis(model, result, data, **options):
    posterior = model.predict(result, data=data, inplace=False, **options).posterior
    p = posterior[model.family.likelihood.parent]
    p = p * posterior["psi"] if "psi" in posterior else p
    return p.transpose("chain", "draw", "__obs__", ...)


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_families(case):
    family, formulas, options = CASES[case]
    model = bmb.Model(bmb.Formula(*formulas), DATA, family=family, **options)
    extras = {"idata_kwargs": {"log_likelihood": True}}
    result = br.sample(100, model=model, chains=2, random_seed=1, quiet=True, **extras)
    assert "__obs__" not in result.posterior.dims
    if family == "cumulative":
        assert f"Ordinal, {options.get('link', 'logit')} link" in br.describe(model)

    # Ours is computed before the intercepts are moved, and Bambi's after.
    (ours,) = result.log_likelihood.data_vars.values()
    bare = compat.make_result({"posterior": compat.group(result, "posterior")})
    theirs = model.compute_log_likelihood(bare, inplace=False).log_likelihood[ours.name]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert br.loo(result, model=model).n_data_points == N

    found, expected = br.predict(result, NEW, model=model), bambis(model, result, NEW)
    np.testing.assert_allclose(found["mean"], expected.mean(("chain", "draw")))
    for dim in expected.dims[3:]:
        assert found[dim].values.tolist() == expected[dim].values.tolist()
    np.testing.assert_allclose(br.predict(result, NEW[:1], model=model)["mean"], found["mean"][:1])
    if "|g" in "".join(formulas):
        zero = br.predict(result, NEW.drop(columns="g"), model=model, effects="zero")
        expected = bambis(model, result, NEW, include_group_specific=False)
        np.testing.assert_allclose(zero["mean"], expected.mean(("chain", "draw")))
        assert br.predict(result, NEW, model=model, effects="new").sizes == found.sizes
        assert br.loo(result, model=model, group="g").n_data_points == 5
    if "x" in formulas[0]:
        other = bmb.Model(bmb.Formula(*formulas), DATA.assign(x=DATA.x + 1), family, **options)
        with pytest.raises(ValueError, match="not those that the result was fitted to"):
            br.predict(result, NEW, model=other)


@pytest.mark.slow
def test_the_layout_is_that_of_bambis_fit():
    model = bmb.Model("y ~ x + c + (1|g)", DATA, family="categorical")
    ours = br.sample(50, model=model, chains=1, random_seed=1, quiet=True).posterior
    theirs = model.fit(
        30, tune=10, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False
    )
    for name, draws in theirs.posterior.data_vars.items():
        assert ours[name].dims == draws.dims
    expected = bambis(model, theirs, NEW).mean(("chain", "draw"))
    np.testing.assert_allclose(br.predict(theirs, NEW, model=model)["mean"], expected)
