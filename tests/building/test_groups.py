"""`build_model` with groups or the horseshoe, against models and sums written by hand."""

import json
import pickletools

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from tests.support import BOUND, QUIET, any_draws

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
RNG = np.random.default_rng(3)
N = 160
TABLE = pd.DataFrame(
    {
        "site": 10 * (np.arange(N) % 8) + 5,
        "dose": RNG.normal(4.0, 3.0, N),
        "arm": RNG.choice(["a", "b"], N),
        "nurse": RNG.choice(list("pqrst"), N),
    }
)
Y = RNG.binomial(1, special.expit(0.2 * TABLE["dose"] - 1 + RNG.normal(size=8)[np.arange(N) % 8]))
GROUPS = {"site": ["dose", "arm"], "nurse": []}


@pytest.fixture(scope="module")
def result():
    model = br.build_model(TABLE, Y, groups=GROUPS, weights=1 + np.arange(N) % 2)
    return any_draws(model, 1000, idata_kwargs={"log_likelihood": True})


def by_hand(result, table):
    draws = result.posterior
    design = np.column_stack([np.ones(len(table)), table["dose"], table["arm"] == "b"])
    sites = draws["u_site"].sel(site=table["site"].astype(str).tolist()).values
    nurses = draws["u_nurse"].sel(nurse=table["nurse"].tolist()).values
    return draws["beta"].values @ design.T + (sites * design).sum(-1) + nurses


def test_cbpp_has_the_evidence_of_quadrature_and_its_herds_differ():
    X, y = br.datasets.load("cbpp")
    options = {"trials": X.pop("size"), "prior": pm.Normal.dist(0, 2.5), "standardize": False}
    models = {
        "herds": br.build_model(X, y, groups=["herd"], **options),
        "pooled": br.build_model(X[["period"]], y, **options),
    }
    table = br.compare_evidence({k: br.sample(model=m, random_seed=1) for k, m in models.items()})
    assert table.index[0] == "herds"
    assert table["log_evidence"].iloc[0] == pytest.approx(-102.853, abs=0.05)
    assert "herd: 15 levels, with 1 to 4 rows each" in br.describe(models["herds"])


def test_known_levels_need_no_model_and_go_by_label(result, tmp_path):
    assert result.posterior["site"].values.tolist() == [str(10 * k + 5) for k in range(8)]
    eta = by_hand(result, TABLE)
    logs = (1 + np.arange(N) % 2) * special.log_expit((2 * Y - 1) * eta)
    np.testing.assert_allclose(result.log_likelihood["y"], logs)
    result.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    groups = {k: compat.group(saved, k) for k in ("posterior", "observed_data", "constant_data")}
    groups["posterior"] = groups["posterior"].isel(site=slice(None, None, -1), site_coef=[2, 0, 1])
    saved = compat.make_result(groups)
    coded = {"X": np.c_[TABLE["dose"], TABLE["arm"] == "b"], "site_index": np.arange(N) % 8}
    coded["nurse_index"] = pd.factorize(TABLE["nurse"], sort=True)[0]
    for rows in (TABLE[TABLE.columns[::-1]].astype({"site": float}), TABLE.to_numpy(), coded):
        np.testing.assert_allclose(br.predict(saved, rows)["mean"], special.expit(eta).mean((0, 1)))
    assert str(br.loo(saved)) == str(br.loo(result))
    br.plot_calibration(saved, TABLE.assign(site=1), Y)
    with pytest.raises(ValueError, match="must not be negative"):
        br.predict(saved, coded | {"site_index": -1})
    with pytest.raises(ValueError, match="lack the columns 'site'"):
        br.predict(saved, TABLE.drop(columns="site"))


def test_scales_and_correlations_are_those_of_the_effects_in_the_users_units(result):
    draw = compat.group(result, "posterior").isel(chain=0, draw=0)
    root = np.linalg.lstsq(draw["z_site"].values, draw["u_site"].values)[0].T
    sd = np.sqrt(np.diag(root @ root.T))
    np.testing.assert_allclose(draw["sd_site"], sd)
    correlation = draw["corr_site"].sel(site_pair="Intercept, arm[b]")
    assert correlation.item() == pytest.approx(root[0] @ root[2] / (sd[0] * sd[2]))


def test_the_default_prior_does_not_depend_on_units():
    tables = TABLE, TABLE.assign(dose=1000 * TABLE["dose"] + 77)
    models = [br.build_model(table, Y, groups=GROUPS) for table in tables]
    point = {k: v + RNG.normal(size=v.shape) for k, v in models[0].initial_point().items()}
    logs = [model.compile_logp(mode="FAST_COMPILE")(point) for model in models]
    assert logs[0] == pytest.approx(logs[1])
    assert "LKJCholeskyCov(eta=2, scales ~ HalfNormal(scale=2.5))" in br.describe(models[1])


def test_new_levels(result):
    new = pd.DataFrame({"site": [1, 1, 2], "dose": 9.0, "arm": "b", "nurse": "p"})
    found, draws, row = br.predict(result, new, prob=0.8), result.posterior, np.array([1, 9.0, 1])
    assert found["mean"][0] == found["mean"][1] != found["mean"][2]
    spread = draws["sd_site"].values * row
    cross = draws["corr_site"].values * spread[..., [0, 0, 1]] * spread[..., [1, 2, 2]]
    centre = draws["beta"].values @ row + draws["u_nurse"].values[..., 0]
    dist = stats.norm(centre, np.sqrt((spread**2).sum(-1) + 2 * cross.sum(-1)))
    for end, level in (("lower", 0.1), ("upper", 0.9)):
        share = dist.cdf(special.logit(found[end].values[0])).mean()
        assert abs(share - level) < BOUND * np.sqrt(0.09 / 4000)
    with pytest.warns(UserWarning, match="'P'.* predicted as new levels"):
        br.predict(result, new.assign(nurse="P"))


@pytest.mark.slowest
def test_pymc_samples_a_pickled_model():
    pickled = cloudpickle.dumps(br.build_model(TABLE, Y, groups={"site": "dose"}))
    texts = {arg for _, arg, _ in pickletools.genops(pickled) if isinstance(arg, str)}
    assert {text for text in texts if text.startswith("pymc_binreg.")} == {"pymc_binreg._pickled"}
    model = cloudpickle.loads(pickled)
    result = pm.sample(
        20, tune=20, chains=2, model=model, random_seed=1, nuts_sampler="pymc", **QUIET
    )
    assert br.predict(result, TABLE.assign(site=0), model=model)["mean"].size == N
    assert br.loo(result, model=model).n_data_points == N
    with pytest.raises(ValueError, match="not the one that was fitted"):
        br.loo(result, model=br.build_model(TABLE.drop(columns="site"), Y))


def test_a_fold_can_be_set():
    model = br.build_model(TABLE[["site", "dose"]], Y, groups="site")
    index, dose = np.arange(N) % 8, TABLE[["dose"]].to_numpy()
    pm.set_data({"X": dose[::-1], "outcome": Y[::-1]}, model=model)
    with pytest.warns(br.ApproximationWarning, match="but not 'site_index'"):
        br.describe(model)
    pm.set_data({"X": dose[:50], "outcome": Y[:50], "site_index": index[:50]}, model=model)
    assert br.loo(any_draws(model)).n_data_points == 50
    pm.set_data({"site_index": index[:50] - 1}, model=model)
    with pytest.raises(br.UnsupportedModelError, match="from 0 to 7"):
        br.describe(model)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_columns_of_arrays_are_groups_too(form):
    X = form(TABLE[["site", "dose"]].to_numpy())
    model = br.build_model(X, Y, groups={0: ["x1"]})
    result = any_draws(model)
    beta, u = result.posterior["beta"].values, result.posterior["u_x0"].values
    probability = special.expit((beta + u[:, :, 1]) @ [1, TABLE["dose"][1]]).mean()
    assert br.predict(result, X)["mean"][1] == pytest.approx(probability)
    assert br.loo(result, model=model).n_data_points == N


def test_many_levels_stay_sparse():
    labels = np.char.add("id", (np.arange(60_000) // 2).astype(str))
    model = br.build_model({"who": labels}, np.arange(60_000) % 2, groups=["who"])
    assert model["X"].get_value().shape == (60_000, 0)
    assert "who: 30000 levels, with 2 rows each" in br.describe(model)


@pytest.mark.parametrize(
    ("table", "groups", "message"),
    [
        (TABLE, ["ward"], "lack the columns 'ward'"),
        (TABLE, {"site": ["nurse"], "nurse": []}, "slopes of 'nurse'"),
        (TABLE, TABLE["site"], "each column once"),
        (TABLE, 1.5, "must list columns"),
        (TABLE.assign(site=np.r_[np.nan, TABLE["site"][1:]]), ["site"], "'site' in 1 row"),
        (TABLE.rename(columns={"site": "obs"}), ["obs"], "Rename the column"),
    ],
)
def test_bad_groups_are_refused(table, groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        br.build_model(table, Y, groups=groups)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["North", "north ", "South", "East"] * 40, "differ only in case"),
        (["a", "b", "c", "NA"] * 40, "marks a missing value"),
        ([1, 2, 3, -999] * 40, "marks a missing value"),
        (["a"] * N, "has one level"),
        (range(N), "a level for each row"),
    ],
)
def test_slips_in_labels_are_named(labels, message):
    with pytest.warns(UserWarning, match=message):
        br.build_model(TABLE.assign(site=labels), Y, groups=["site"])


def test_a_coding_without_groups_has_the_keys_that_it_always_had():
    keys = list(json.loads(br.build_model(TABLE, Y).pymc_binreg_coding))
    assert keys == ["columns", "intercept", "link", "robit_df", "has_offset", "success"]


def test_the_horseshoe_is_piironen_and_vehtaris():
    X, y = (part[:100] for part in br.datasets.load("pima"))
    model = br.build_model(X, y, prior="horseshoe", expected_nonzero=2)
    point = {k: RNG.normal(size=v.shape) for k, v in model.initial_point().items()}
    tau, local, slab = (np.exp(point[f"{name}_log__"]) for name in ("tau", "local", "slab"))
    beta = point["z"] * tau * local * np.sqrt(slab / (slab + (tau * local) ** 2))
    eta = point["alpha"] + stats.zscore(X.to_numpy()) @ beta
    terms = [
        stats.halfcauchy.logpdf(tau, scale=2 * 2 / 5 / 10),
        stats.halfcauchy.logpdf(local),
        stats.invgamma.logpdf(slab, 2, scale=8),
        stats.norm.logpdf(point["z"]),
        stats.norm.logpdf(point["alpha"], scale=5),
        special.log_expit((2 * y - 1) * eta),
    ]
    found = model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point)
    assert found == pytest.approx(sum(map(np.sum, terms)))

    result = any_draws(br.build_model(X[["glu", "bp"]], y, prior="horseshoe"))
    probability = special.expit(result.posterior["beta"].values @ [1, 120, 70]).mean()
    assert br.predict(result, {"glu": 120, "bp": 70})["mean"].item() == pytest.approx(probability)
    for options in ({"prior": "horseshoe", "expected_nonzero": 7}, {"expected_nonzero": 1}):
        with pytest.raises(ValueError, match="expected_nonzero"):
            br.build_model(X, y, **options)


@pytest.mark.parametrize("options", [{"groups": ["site"]}, {"prior": "horseshoe"}])
def test_dask_refuses_hyperparameters(options):
    pytest.importorskip("distributed")
    from pymc_binreg import distributed

    with pytest.raises(br.UnsupportedModelError, match=r"(`groups`|horseshoe prior) cannot"):
        distributed.fit_ep(TABLE, Y, **options)


def test_plot_groups(result):
    figure = br.plot_groups(result, "site", prob=0.5)
    effects = result.posterior["u_site"]
    order = np.argsort(effects.values[..., 0].mean((0, 1)))
    assert [t.get_text() for t in figure.axes[0].get_yticklabels()] == list(
        effects["site"].values[order]
    )
    ends = np.array(figure.axes[2].collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, np.quantile(effects[:, :, order, 2], [0.25, 0.75], (0, 1)))
    assert len(br.plot_groups(result, "z_nurse").axes) == 1
    with pytest.raises(ValueError, match="the factors 'site', 'nurse'"):
        br.plot_groups(result)


def test_names_stay_text_in_a_notebook():
    name = "<img src=x> & co"
    page = br.describe(br.build_model(TABLE.rename(columns={"site": name}), Y, groups=[name]))
    assert "<img" not in page._repr_html_()
    assert "&lt;img src=x&gt; &amp; co: 8 levels" in page._repr_html_()
