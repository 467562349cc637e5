"""Data with one entry a level go by their labels, in hand-written models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import pymc_binreg as br
from tests.support import any_draws

pytestmark = pytest.mark.filterwarnings("error:('|The index):UserWarning", "ignore:Pareto k")
SITES = ["03", "01", "02", "00"]
W = pd.Series([0.5, -1.0, 2.0, 0.0], SITES)
G = np.arange(48) % 4
Y = (np.arange(48) % 5 <= G).astype(int)
KINDS = ["centred", "non-centred", "beside", "no dims"]


def model_of(kind, sites=SITES, g=G):
    with pm.Model(coords={"site": sites}) as model:
        w = pm.Data("w", W.to_numpy(), dims=None if kind == "no dims" else "site")
        c, sd, g = pm.Normal("c"), pm.HalfNormal("sd"), pm.Data("g", g)
        if kind == "centred":
            eta = pm.Normal("u", c * w, sd, dims="site")[g]
        elif kind == "beside":
            eta = c * w[g] + pm.Normal("u", 0, sd, dims="site")[g]
        else:
            eta = (c * w + sd * pm.Normal("u", dims="site"))[g]
        pm.Bernoulli("y", logit_p=pm.Deterministic("eta", eta), observed=Y)
    return model


@pytest.fixture(scope="module", params=KINDS)
def predict(request):
    result = any_draws(model := model_of(request.param), 20)

    def mean(w, g):
        return br.predict(result, {"w": w, "g": g}, model=model)["mean"].values

    mean.fitted = special.expit(result.posterior["eta"].values[..., :4]).mean((0, 1))
    return mean


def test_levels_go_by_label_and_new_ones_come_last(predict):
    rows = np.arange(6)
    expected = predict([*W, 3.0, -3.0], rows)
    np.testing.assert_allclose(expected[:4], predict.fitted)
    longer = pd.concat([W, pd.Series({"90": 3.0, "80": -3.0})])
    mixed = longer.iloc[[4, 3, 1, 5, 2, 0]]
    for w in (longer, mixed, mixed.rename(int), xr.DataArray(mixed, dims="site")):
        np.testing.assert_allclose(predict(w, rows), expected)
    by_number = W.rename(int).sort_index().set_axis(pd.RangeIndex(4, name="site"))
    for w in (by_number, pd.Series(W.to_numpy())):
        np.testing.assert_allclose(predict(w, rows[:4]), predict.fitted)


@pytest.mark.parametrize(
    "w", [W[:3].to_numpy(), 1.0, W[1:], W.set_axis(list("abcd")), pd.concat([W, W[:1]])]
)
def test_data_that_cannot_be_the_fitted_levels_are_refused(predict, w):
    with pytest.raises(ValueError, match=r"fitted level.* numbered from 4"):
        predict(w, [0, 1])


@pytest.mark.parametrize("w", [np.arange(4.0), np.arange(6.0), W + 1])
def test_other_values_for_the_fitted_levels_get_a_warning(predict, w):
    with pytest.warns(UserWarning, match="'w' has other values for the fitted levels"):
        predict(w, [0, 1])


def test_an_index_far_from_the_fitted_levels_gets_a_warning():
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=4)
        pm.Bernoulli("y", logit_p=u[pm.Data("g", G.astype(np.int8))], observed=Y)
        result = any_draws(None, 20)
        br.predict(result, {"g": [4, 9]})
        with pytest.warns(UserWarning, match="no fitted level.*If you meant that"):
            br.predict(result, {"g": [1077, 1084]})


def test_a_table_without_effects_goes_by_label_or_is_replaced():
    with pm.Model(coords={"site": SITES}):
        w = pm.Data("w", W.to_numpy(), dims="site")
        pm.Bernoulli("y", logit_p=pm.Normal("c") * w[pm.Data("g", G)], observed=Y)
        result = any_draws(None)
        truth = special.expit(0.5 * result.posterior["c"].values).mean()
        for w in (W[::-1], [0.5], pd.Series({"other": 0.5})):
            assert br.predict(result, {"w": w, "g": [0]})["mean"].item() == pytest.approx(truth)


def test_the_code_of_a_missing_label_gets_a_warning():
    model = model_of("centred", g=np.where(np.arange(48) < 3, -1, G))
    with pytest.warns(UserWarning, match="'g' is -1 in 3 rows"):
        result = any_draws(model, 20)
    with pytest.warns(UserWarning, match="'g' is -1 in 3 rows"):
        br.predict(result, {"g": [-1]}, model=model)
    br.describe(model_of("centred", g=G - 1))  # -1 is then the last level's only number


@pytest.mark.parametrize("kind", KINDS[:3])
def test_levels_may_be_added_to_the_model_after_the_fit(kind):
    result, new = any_draws(model := model_of(kind), 50), {"w": [*W, 1.0], "g": [0, 4]}
    before = br.predict(result, new, model=model), str(br.loo(result, model=model))
    pm.set_data({"w": new["w"]}, coords={"site": [*SITES, "new"]}, model=model)
    labelled = new | {"w": pd.Series(new["w"], [*SITES, "new"])[::-1]}
    assert br.predict(result, labelled, model=model).equals(before[0])
    assert str(br.loo(result, model=model)) == before[1]
    for sites in (["new", *SITES], SITES[:2]):  # an index would then have two meanings
        model.set_dim("site", len(sites), sites)
        with pytest.raises(ValueError, match=r"Along 'site'.*(as they were|Undo any `set_dim`)"):
            br.predict(result, new, model=model)


def test_a_result_is_paired_with_coordinates_of_another_type():
    result, new = any_draws(model := model_of("centred"), 20), {"g": [0, 1, 2, 3]}
    rebuilt = model_of("centred", [3, 1, 2, 0])
    assert br.predict(result, new, model=rebuilt).equals(br.predict(result, new, model=model))
    with pytest.raises(ValueError, match="Along 'site'"):
        br.predict(result.isel(site=[0, 1]), new, model=model)


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_fraction_among_whole_level_data_is_never_rounded(is_centred):
    with pm.Model():
        mean, sd = pm.Normal("c") * (pm.Data("w", np.arange(4)) - 2), pm.HalfNormal("sd")
        u = pm.Normal("u", mean, sd) if is_centred else mean + sd * pm.Normal("u", shape=4)
        pm.Bernoulli("y", logit_p=u[pm.Data("g", G)], observed=Y)
        result = any_draws(None, 20)

        def mean_at(w):
            return br.predict(result, {"w": [0, 1, 2, 3, w], "g": [4]})["mean"].item()

        if is_centred:
            with pytest.raises(ValueError, match="cannot take fractions"):
                mean_at(2.999)
        else:
            assert mean_at(2.999) == pytest.approx(mean_at(3), abs=1e-3)


def test_a_probability_may_be_picked_by_the_index():
    with pm.Model():
        pm.Bernoulli("y", pm.math.sigmoid(pm.Normal("a", shape=4))[pm.Data("g", G)], observed=Y)
        result = any_draws(None, 20)
        found = br.predict(result, {"g": [2]})["mean"].item()
    assert found == pytest.approx(special.expit(result.posterior["a"].values[..., 2]).mean())
