"""A result, its model and some rows give one predictor, however each of them is passed."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import sparse, special

import pymc_binreg as br
from pymc_binreg import _compat as compat
from tests.support import QUIET, simulate

X, Y = simulate(90, 2)
SITE = np.array(["north", "east", "west"])[np.arange(90) % 3]
TABLE = pd.DataFrame({"u": X[:, 0], "v": 50 + 10 * X[:, 1], "site": SITE})
SHUFFLE = np.random.default_rng(0).permutation(90)
NAMES = np.array([f"row {k}" for k in range(90)])


@pytest.fixture(autouse=True)
def _no_figures():
    yield
    plt.close("all")


def fit(model, draws=200):
    return br.fit_ep(draws, model=model, random_seed=1)


def by_step(model):
    step = br.EPCalibratedRWMH(model=model)
    return pm.sample(300, tune=20, chains=1, step=step, model=model, random_seed=1, **QUIET)


def mean(result, data, model=None):
    return br.predict(result, data, model=model)["mean"].values


def pointwise(loo):
    return loo.loo_i if compat.IS_PYMC_5 else loo.elpd_i


def plotted(*arguments, **options):
    return br.plot_calibration(*arguments, bins=3, **options).axes[0].lines[1].get_xydata()


def regrouped(result, change, only=None):
    names = ["posterior", "fit", "observed_data", "constant_data"]
    groups = {n: g for n in names if (g := compat.group(result, n)) is not None}
    return compat.make_result({n: change(g) if only in (None, n) else g for n, g in groups.items()})


def by_hand(rows=NAMES, fixed=0.0):
    with pm.Model(coords={"column": ["u", "v"], "row": rows}) as model:
        x = pm.Data("X", X, dims=("row", "column"))
        predictor = pm.Data("gain", 1.0) * x @ pm.Normal("b", dims="column") + fixed
        pm.Bernoulli("y", logit_p=predictor, observed=pm.Data("won", Y, dims="row"), dims="row")
    return model


def by_formula(formula="y ~ scale(v) + site", table=TABLE.assign(y=Y), **options):  # noqa: B008
    return bmb.Model(formula, table, family="bernoulli", **options)


@pytest.mark.parametrize(
    ("make", "rows"),
    [
        (lambda: br.build_model(TABLE, Y, offset=None, weights=1 + SHUFFLE % 2), TABLE),
        (lambda: br.build_model(sparse.csr_array(X), Y), X),
        (by_hand, {"X": X}),
        (lambda: by_hand(fixed=X[:, 0] / 3), {"X": X}),
        (lambda: by_hand(np.arange(90) % 7, X[:, 0] / 3), {"X": X}),
        (by_formula, TABLE),
    ],
)
@pytest.mark.parametrize("only", [None, "posterior", "observed_data", "constant_data", "fit"])
def test_a_result_is_read_by_label(make, rows, only):
    def backwards(group):
        dims = [dim for dim in group.dims if dim not in ("chain", "draw", "columns")]
        return group.isel(dict.fromkeys(dims, slice(None, None, -1)))

    result = fit(model := make(), 50)
    turned = regrouped(result, backwards, only)
    np.testing.assert_allclose(mean(turned, rows, model), mean(result, rows, model))
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(br.ApproximationWarning, "Pareto")
        xr.testing.assert_allclose(*(pointwise(br.loo(r, model=model)) for r in (turned, result)))
    np.testing.assert_allclose(plotted(turned, model=model), plotted(result, model=model))
    np.testing.assert_allclose(br.marginal_accuracy(turned, result), 1.0)


def test_a_result_with_other_labels_is_refused():
    result = fit(br.build_model(TABLE, Y))
    with pytest.raises(ValueError, match="Along 'coef'"):
        br.predict(result.isel(coef=[0, 1, 2, 3, 3]), TABLE)
    with pytest.raises(ValueError, match="not the one that was fitted"):
        br.predict(result, TABLE, model=br.build_model(TABLE, Y, link="probit"))


@pytest.mark.parametrize("run", [fit, by_step])
@pytest.mark.parametrize(
    "change",
    [
        {"new_data": {"X": X[:5]}, "coords": {"row": range(5)}},
        {"new_data": {"X": X[:5], "won": Y[:5]}, "coords": {"row": range(5)}},
        {"new_data": {"X": X + 1, "won": 1 - Y}},
    ],
)
def test_data_that_were_set_since_are_no_obstacle(run, change):
    result = run(model := by_hand())
    before = pointwise(br.loo(result, model=model)), plotted(result, model=model)
    pm.set_data(**change, model=model)
    truth = special.expit(result.posterior["b"].values @ X[:3].T).mean((0, 1))
    np.testing.assert_allclose(mean(result, {"X": X[:3]}, model), truth)
    xr.testing.assert_allclose(pointwise(br.loo(result, model=model)), before[0])
    np.testing.assert_allclose(plotted(result, model=model), before[1])
    np.testing.assert_array_equal(model["X"].get_value(), change["new_data"]["X"])
    pm.set_data({"gain": 2.0}, model=model)
    with pytest.warns(br.ApproximationWarning, match="'gain' have changed"):
        np.testing.assert_allclose(mean(result, {"X": X[:3]}, model), truth)


@pytest.mark.parametrize(
    ("inverse", "symbolic"),
    [
        (lambda e: np.exp(-np.exp(-e)), lambda e: pt.exp(-pt.exp(-e))),
        (lambda e: special.expit(1.7 * e - 2), lambda e: pt.sigmoid(1.7 * e - 2)),
        (lambda e: special.ndtr(-e / 3), lambda e: 0.5 * pt.erfc(e / 3 / np.sqrt(2))),
    ],
)
def test_a_bambi_link_of_ones_own(inverse, symbolic):
    link = bmb.Link("own", link=lambda p: p, linkinv=inverse, linkinv_backend=symbolic)
    posterior = (result := fit(model := by_formula("y ~ u", link={"p": link}))).posterior
    truth = inverse(
        posterior["Intercept"].values[..., None] + posterior["u"].values[..., None] * X[:4, 0]
    ).mean((0, 1))
    np.testing.assert_allclose(mean(result, TABLE[:4], model), truth)
    np.testing.assert_allclose(mean(result, TABLE.iloc[2], model), truth[2:3])


def test_bambi_is_paired_with_what_was_fitted():
    result = fit(model := by_formula())
    with pytest.raises(ValueError, match="built again on other rows"):
        br.predict(result, TABLE, model=by_formula(table=TABLE.assign(y=Y)[:40]))
    with pytest.raises(ValueError, match="'v' held numbers"):
        br.predict(result, TABLE.assign(v="old"), model=model)
    bare = fit(model.backend.model)
    np.testing.assert_allclose(mean(bare, TABLE, model), mean(result, TABLE, model))
    chain = by_step(model.backend.model)
    np.testing.assert_allclose(mean(chain, TABLE, model), mean(result, TABLE, model), atol=0.06)
    with pytest.raises(ValueError, match="built again on other rows"):
        br.predict(chain, TABLE, model=by_formula(table=TABLE.assign(y=Y)[:40]))


def test_one_row_in_any_form():
    for model in (br.build_model(TABLE, Y), by_formula()):
        truth = mean(result := fit(model), TABLE, model)[7:8]
        for row in (TABLE.iloc[7], TABLE.iloc[7, ::-1], TABLE.iloc[7].to_dict()):
            np.testing.assert_allclose(mean(result, row, model), truth)
    frame = pd.DataFrame(X, columns=["u", "v"])
    for model in (br.build_model(frame, Y), by_hand()):
        truth = mean(result := fit(model), {"X": X}, model)[7:8]
        labelled = xr.DataArray(frame.iloc[7:8, ::-1])
        for row in (X[7], list(X[7]), frame.iloc[7, ::-1], labelled, labelled[0]):
            np.testing.assert_allclose(mean(result, {"X": row}, model), truth)
    result = fit(br.build_model(frame[["u"]], Y))
    np.testing.assert_allclose(mean(result, frame.iloc[7]), mean(result, frame.u)[7:8])


@pytest.fixture(scope="module")
def ages():
    with pm.Model() as model:
        age, group = pm.Data("age", np.arange(90) % 9), pm.Data("group", np.arange(90) % 3)
        predictor = pm.Normal("a", shape=3)[group] + pm.Normal("b") * (age * age - 1)
        pm.Bernoulli("y", logit_p=predictor, observed=Y)
    return fit(model), model


def test_integer_data_take_fractions_unless_they_are_an_index(ages):
    result, model = ages
    a, b, grid = result.posterior["a"].values, result.posterior["b"].values, np.r_[-1, 2.5]
    truth = special.expit(a[..., 2:] + b[..., None] * (grid**2 - 1)).mean((0, 1))
    np.testing.assert_allclose(mean(result, {"age": grid, "group": 2}, model), truth)
    for row in ({"age": 2.5, "group": 2}, pd.Series({"group": 2, "age": 2.5})):
        np.testing.assert_allclose(mean(result, row, model), truth[1:])
    for group in (0.5, -1):
        with pytest.raises(ValueError, match="'group' is used as an index"):
            br.predict(result, {"age": grid, "group": group}, model=model)


def test_errors_blame_the_right_data(ages):
    result, model = ages
    for age in (np.ma.masked_equal([3, -999], -999), [3, None], [3, np.nan]):
        with pytest.raises(ValueError, match="'age' in 1 row"):
            br.predict(result, {"age": age, "group": 0}, model=model)
    with pytest.raises(ValueError, match=r"new values for 'group'\."):
        br.predict(result, {"age": [1, 2]}, model=model)
    with pytest.raises(ValueError, match="indexes of age and group disagree"):
        br.predict(
            result, {"age": pd.Series([1, 2]), "group": pd.Series([0, 1])[::-1]}, model=model
        )
    result = fit(model := by_hand(fixed=X[:, 0] / 3))
    for n_rows in (1, 5):
        with pytest.raises(ValueError, match=r"fixed array of shape \(90,\)"):
            br.predict(result, {"X": X[:n_rows]}, model=model)


def test_single_precision_does_not_round_a_built_models_data():
    days = pd.DataFrame({"day": 20240101.0 + np.digitize(X[:, 0], [-1, 0, 1])})
    options = {"trials": 40_000, "offset": 0.1}
    truth = br.predict(fit(br.build_model(days, 19_000 + 99 * Y, **options)), days, offset=0.1)
    with pytensor.config.change_flags(floatX="float32"):
        result = fit(br.build_model(days, 19_000 + 99 * Y, **options))
        xr.testing.assert_allclose(br.predict(result, days, offset=0.1), truth, atol=1e-6)
        with pytest.warns(br.ApproximationWarning, match="too coarse for 'day'"):
            br.build_model(days, Y, standardize=False)


@pytest.mark.parametrize("run", [fit, by_step])
def test_a_table_of_counts_has_the_loo_of_its_rows(run):
    x, y, counts = np.repeat([0.0, 1, 2], 2), np.tile([0, 1], 3), np.array([90, 20, 60, 50, 0, 70])
    result = run(model := br.build_model(x, y, weights=counts))
    beta = result.posterior["beta"].values.reshape(-1, 2)
    probabilities = special.expit((2 * y - 1) * (beta[:, :1] + beta[:, 1:] * x))
    truth = np.repeat(-np.log(np.mean(1 / probabilities, axis=0)), counts)
    loo = br.loo(result, model=model)
    np.testing.assert_allclose(pointwise(loo), truth, atol=0.01)
    assert loo.n_data_points == 290
    assert loo.se == pytest.approx(truth.std() * 290**0.5, rel=0.01)
    assert "140 successes in 290 trials" in br.describe(model)


def test_held_out_rows_count_with_their_trials_and_weights():
    counts, trials, weights = SHUFFLE % 3, 2 + SHUFFLE % 4, 1 + SHUFFLE % 2
    result = fit(br.build_model(X, counts, trials=trials, weights=weights))
    rows = {"X": X, "trials": trials, "weights": weights}
    np.testing.assert_allclose(plotted(result, rows, counts), plotted(result))
    with pytest.raises(ValueError, match="give the new rows' trials"):
        plotted(result, X, counts)
    table = TABLE.assign(k=counts, n=trials)
    result = fit(model := bmb.Model("p(k, n) ~ u", table, family="binomial"))
    np.testing.assert_allclose(
        plotted(result, table, counts, model=model), plotted(result, model=model)
    )
    with pytest.raises(ValueError, match="give the new rows' trials"):
        plotted(result, TABLE, counts, model=model)


def test_held_out_rows_do_not_inherit_the_fitted_weights():
    weights = 1.0 + 9.0 * Y
    with pm.Model() as model:
        rows = pm.Bernoulli.dist(logit_p=pm.Data("X", X) @ pm.Normal("b", shape=2))
        pm.Potential("y", pm.Data("w", weights) * pm.logp(rows, Y))
    result = fit(model)
    equal, own, omitted = (
        plotted(result, {"X": X, **given}, Y, model=model)
        for given in ({"w": np.ones(90)}, {"w": weights}, {})
    )
    np.testing.assert_allclose(omitted, equal)
    np.testing.assert_allclose(own, plotted(result, model=model))
    assert not np.allclose(own, equal)


def test_one_level_against_the_rest_in_held_out_rows():
    result = fit(model := by_formula("site['west'] ~ u", TABLE))
    np.testing.assert_allclose(
        plotted(result, TABLE, SITE, model=model), plotted(result, model=model)
    )
    others = TABLE[SITE != "west"]
    assert not plotted(result, others, others.site, model=model)[:, 1].any()
    with pytest.raises(ValueError, match="'West'"):
        plotted(result, TABLE, np.where(Y, "West", SITE), model=model)
