import arviz as az
import bambi as bmb
import numpy as np
import pytest

import pymc_binreg as br
from tests.support import BOUND
from tests.tables import FRAME, LABELS

DATA = FRAME.assign(
    y=LABELS, k=np.arange(90) % 4, n=5, year=FRAME.visits + 2000.0, shift=FRAME.dose / 4
)


@pytest.mark.slowest
@pytest.mark.nuts
def test_the_result_matches_bambis_own_fit():
    model = bmb.Model("y ~ dose + year + site", DATA, family="bernoulli")
    mine = br.sample(model=model, random_seed=1)
    theirs = model.fit(500, 500, chains=2, cores=1, random_seed=1, progressbar=False)
    assert set(mine.posterior.data_vars) == set(theirs.posterior.data_vars)
    for name in theirs.posterior.data_vars:
        assert mine.posterior[name].dims == theirs.posterior[name].dims
        means = [result.posterior[name].values.mean((0, 1)) for result in (mine, theirs)]
        error = np.hypot(*(az.mcse(result)[name].values for result in (mine, theirs)))
        assert np.all(np.abs(means[0] - means[1]) < BOUND * error)
    intercept = mine["fit"].sel(rows="Intercept", columns="Intercept")
    assert intercept["covariance_matrix"].item() ** 0.5 == pytest.approx(
        theirs.posterior["Intercept"].values.std(), rel=0.1
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y['yes'] ~ dose * site + scale(year)", {"family": "bernoulli"}),
        ("y['no'] ~ 0 + site + dose", {"family": "bernoulli", "link": "probit"}),
        ("y['yes'] ~ dose + offset(shift)", {"family": "bernoulli", "link": "cloglog"}),
        ("y['yes'] ~ 1", {"family": "bernoulli"}),
        ("p(k, n) ~ year + smoker", {"family": "binomial"}),
        ("y['yes'] ~ dose", {"family": "bernoulli", "center_predictors": False}),
    ],
)
def test_bambi_predicts_from_the_result_as_we_do(formula, options):
    model = bmb.Model(formula, DATA, **options)
    result = br.fit_ep(200, model=model, random_seed=1)
    new = DATA.iloc[[5, 1, 40]]
    theirs = model.predict(result, data=new, inplace=False).posterior["p"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        br.predict(result, new.drop(columns="y"), model=model)["mean"], theirs
    )
    everything = br.predict(result, DATA, model=model)["mean"].mean()
    share = (
        DATA.k.mean() / 5
        if "k" in formula[:4]
        else (DATA.y == ("no" if "no" in formula else "yes")).mean()
    )
    assert everything == pytest.approx(share, abs=0.02)
    assert br.loo(result, model=model).n_data_points == 90


def test_interpret_and_describe(caplog):
    caplog.set_level("INFO", "pymc")
    model = bmb.Model("y ~ dose + site", DATA, family="bernoulli")
    model.set_alias({"dose": "slope"})
    result = br.sample(200, model=model, random_seed=1)
    assert "the success is 'no'" in br.describe(model)
    assert "with the other columns at their means" in br.describe(model)
    assert "Modelling the probability of 'no'" in caplog.text
    assert bmb.interpret.predictions(model, result, conditional="dose") is not None
    assert list(br.fit_ep(5, model=model, var_names=["Intercept"]).posterior.data_vars) == [
        "Intercept"
    ]
    with pytest.raises(ValueError, match="lack the columns 'site'"):
        br.predict(result, DATA[["dose"]], model=model)
    with pytest.raises(ValueError, match="south"):
        br.predict(result, DATA.assign(site="south"), model=model)


def test_a_potential_is_part_of_the_posterior():
    penalty = [("year", lambda slope: -1e8 * (slope - 0.01) ** 2)]
    model = bmb.Model("y ~ year", DATA, family="bernoulli", potentials=penalty)
    slopes = br.sample(model=model, random_seed=1).posterior["year"].values
    assert slopes.mean() == pytest.approx(0.01, abs=1e-5)
    assert slopes.std() == pytest.approx(2e8**-0.5, rel=0.1)


def test_loo_is_arvizs_and_only_for_the_fitted_columns():
    model = bmb.Model("y ~ year", DATA, family="bernoulli")
    result = br.sample(250, model=model, random_seed=1)
    mine = br.loo(result, model=model)
    model.compute_log_likelihood(result)
    assert mine.se == pytest.approx(az.loo(result).se, abs=0.01)
    shifted = bmb.Model("y ~ year", DATA.assign(year=DATA.year - 2000), family="bernoulli")
    with pytest.raises(ValueError, match="data are not those"):
        br.loo(result, model=shifted)


def test_a_forgotten_family_is_named():
    with pytest.raises(br.UnsupportedModelError, match=r"family is 'gaussian'.*\"bernoulli\""):
        br.sample(model=bmb.Model("k ~ dose", DATA))
