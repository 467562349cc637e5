from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse, special

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.results import blocks
from tests.support import LOG_CDF, benchmark_model, logit_model, reference
from tests.tables import CODED, FRAME, LABELS, X, Y

GROUP = np.arange(90) % 3


@pytest.fixture(autouse=True)
def _small_blocks_and_no_figures(monkeypatch):
    monkeypatch.setattr(blocks, "_PREDICTORS_AT_ONCE", 50_000)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def built():
    return br.sample(model=br.build_model(FRAME, LABELS), random_seed=1)


def assert_summarises(prediction, probabilities, prob=0.94):
    ends = np.quantile(probabilities, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
    found = [prediction[name] for name in ("mean", "lower", "upper")]
    np.testing.assert_allclose(found, [probabilities.mean((0, 1)), *ends], rtol=1e-9)


def elpd(result):
    return result.elpd_loo if compat.IS_PYMC_5 else result.elpd


@pytest.mark.parametrize("link", LOG_CDF)
def test_predictions_of_a_built_model(link):
    result = br.fit_ep(100, model=br.build_model(FRAME, Y, link=link, offset=X[:, 1] / 9))
    beta = result.posterior["beta"].values
    probabilities = np.exp(LOG_CDF[link](beta[..., :1] + beta[..., 1:] @ CODED.T + 0.3)[0])
    assert_summarises(br.predict(result, FRAME, offset=0.3, prob=0.5), probabilities, 0.5)
    assert_summarises(br.predict(result, {"X": CODED, "offset": np.full(90, 0.3)}), probabilities)
    with pytest.raises(ValueError, match="has an offset"):
        br.predict(result, FRAME)


def test_columns_are_matched_by_name_and_coded_as_before(built):
    expected = br.predict(built, FRAME)["mean"]
    west = FRAME[FRAME.site == "west"].iloc[::-1, ::-1].assign(note="ignored")
    np.testing.assert_allclose(br.predict(built, west)["mean"], expected[west.index])
    assert list(br.predict(built, west)["obs"].values) == list(west.index)
    np.testing.assert_allclose(br.predict(built, pl.from_pandas(FRAME[4:5]))["mean"], expected[4:5])
    assert br.predict(built, FRAME[:0])["mean"].size == 0


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        (FRAME.drop(columns="dose"), "lack the columns 'dose'"),
        (FRAME.assign(site="south"), "'site'.*not seen: 'south'"),
        (FRAME.assign(dose="high"), "'dose' held numbers"),
        (FRAME.assign(dose=np.nan), "'dose' in 90 rows"),
        (X, "2 columns, but the model has 4"),
    ],
)
def test_bad_new_rows_are_named(built, data, pattern):
    with pytest.raises(ValueError, match=pattern):
        br.predict(built, data)


def test_predictions_of_a_hand_written_model():
    with pm.Model(coords={"row": range(90)}) as model:
        a, b = pm.Normal("a", shape=3), pm.Normal("b", shape=2)
        predictor = a[pm.Data("group", GROUP, dims="row")] + pm.Data("X", X) @ b
        pm.Bernoulli("y", pm.math.exp(-pm.math.exp(predictor)), observed=Y, dims="row")
        result = br.fit_ep(100)
        prediction = br.predict(result, {"X": X[:7] + 1, "group": [2] * 7})
        for data in ({"X": X[:7]}, {"X": X[:1]}, {"x": X}, X, {"X": X, "group": GROUP + 0.5}):
            with pytest.raises(ValueError, match="'group'"):
                br.predict(result, data)
    draws = result.posterior["a"].values[..., 2:] + result.posterior["b"].values @ (X[:7] + 1).T
    assert_summarises(prediction, np.exp(-np.exp(draws)))
    np.testing.assert_array_equal(model["X"].get_value(), X)
    with pytest.raises(TypeError, match="model="):
        br.predict(result, {"X": X})


@pytest.mark.parametrize(
    "make",
    [
        lambda: logit_model(X, Y),
        lambda: br.build_model(FRAME, GROUP, trials=3, link="probit", offset=X[:, 0] / 3),
        lambda: br.build_model(X, Y, weights=0.5 + GROUP),
    ],
)
@pytest.mark.slow
def test_loo_agrees_with_arviz(make):
    model = make()
    result = br.sample(250, model=model, random_seed=1)
    mine = br.loo(result, model=model)
    pm.compute_log_likelihood(result, model=model, progressbar=False)
    theirs = az.loo(result, pointwise=True)
    assert type(mine) is type(theirs)
    assert elpd(mine) == pytest.approx(elpd(theirs), abs=0.01)
    assert mine.se == pytest.approx(theirs.se, abs=0.01)
    np.testing.assert_allclose(mine.pareto_k, theirs.pareto_k, atol=0.15)
    assert "elpd_loo" in str(mine)


def test_loo_works_in_az_compare(built):
    small = br.sample(model=br.build_model(FRAME[["visits"]], Y), random_seed=1)
    table = az.compare({"small": br.loo(small), "large": br.loo(built)})
    assert set(table.index) == {"small", "large"}
    assert table["weight"].sum() == pytest.approx(1, abs=0.02)


def test_loo_warns_of_influential_rows():
    with pytest.warns(br.ApproximationWarning, match="Pareto k is above"):
        br.loo(br.fit_ep(model=benchmark_model("sonar"), random_seed=1))


def test_compare_evidence(built):
    small = br.fit_ep(model=br.build_model(X, 1 - Y))
    table = br.compare_evidence({"small": small, "large": built})
    values = np.array([br.log_evidence(fit).value for fit in (small, built)])
    np.testing.assert_allclose(
        table.loc[["small", "large"], "probability"], special.softmax(values)
    )
    np.testing.assert_allclose(table["log_bayes_factor"], [0, -np.ptp(values)])
    others = {
        "different outcomes": br.build_model(X, Y[::-1]),
        "were fitted to different": br.build_model(X, Y, weights=2.0),
        "improper": br.build_model(X, Y, intercept_prior=pm.Flat.dist()),
    }
    for pattern, model in others.items():
        with pytest.raises(ValueError, match=pattern):
            br.compare_evidence({"small": small, "other": br.fit_ep(model=model)})


def test_plot_marginals_draws_densities():
    model = benchmark_model("plasma")
    fits = [
        br.fit_ep(model=model),
        br.fit_ep(model=model, correct_marginals=True),
        br.sample_hmc(model=model, random_seed=1),
    ]
    figure = br.plot_marginals(fits)
    assert [axes.get_title() for axes in figure.axes] == list(fits[0]["fit"]["rows"].values)
    for line in figure.axes[1].lines:
        x, density = line.get_data()
        assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
        assert np.trapezoid(x * density, x) == pytest.approx(
            reference("plasma")["mean"][1], abs=0.15
        )
    assert [text.get_text() for text in figure.legends[0].texts] == ["ep", "ep", "hmc"]


def test_plot_calibration_shows_each_bins_frequency(built):
    predicted = br.predict(built, FRAME)["mean"].values
    order = np.argsort(predicted)
    expected = predicted[order].reshape(3, -1).mean(1), Y[order].reshape(3, -1).mean(1)
    for held_out in ((), (FRAME, LABELS), (FRAME, pd.Series(Y))):
        figure = br.plot_calibration(built, *held_out, bins=3)
        np.testing.assert_allclose(figure.axes[0].containers[0].lines[0].get_data(), expected)


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
def test_a_result_of_format_1_opens_whole(written_by):
    """Both files hold `br.sample(100, chains=2)` of `build_model(FRAME, LABELS, link="probit")`."""
    result = az.from_netcdf(Path(__file__).parents[1] / "saved" / f"format-1-{written_by}.nc")
    beta = result.posterior["beta"].values
    assert result.posterior.attrs["pymc_binreg_format"] == 1
    fresh = br.fit_ep(model=br.build_model(FRAME, LABELS, link="probit"))
    assert br.compare_evidence({"old": result, "new": fresh})["log_bayes_factor"].min() > -0.05
    assert_summarises(
        br.predict(result, FRAME), special.ndtr(beta[..., :1] + beta[..., 1:] @ CODED.T)
    )
    assert br.marginal_accuracy(fresh, result).min() > 0.7
    assert len(br.plot_marginals(result).axes) == 6
    assert br.plot_calibration(result).axes[0].containers


def test_a_later_format_is_refused():
    result = br.fit_ep(5, model=benchmark_model("plasma"))
    result.posterior.attrs["pymc_binreg_format"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        br.log_evidence(result)


def small_model(link=pm.math.sigmoid, columns=X, with_intercept=True, y=Y, fixed=False):
    with pm.Model(coords={"column": ["u", "v"], "row": range(90)}) as model:
        data = columns if fixed else pm.Data("X", columns, dims=("row", "column"))
        predictor = data @ pm.Normal("b", dims="column")
        pm.Bernoulli("y", link(predictor + (pm.Normal("a") if with_intercept else 0)), observed=y)
    return model


def test_new_data_are_matched_to_the_coordinates():
    model, frame = small_model(), pd.DataFrame(X[:5], columns=["u", "v"])
    result = br.fit_ep(50, model=model, random_seed=1)
    posterior = result.posterior
    truth = special.expit(posterior["a"].values[..., None] + posterior["b"].values @ X[:5].T)
    swapped = frame[["v", "u"]]
    transposed = xr.DataArray(swapped, dims=("new_row", "column")).T
    unnamed = frame.set_axis(["p", "q"], axis=1)
    named = frame, swapped, swapped.assign(w="text"), transposed, pl.DataFrame(dict(swapped))
    for data in (*named, pa.table(dict(swapped)), unnamed, pd.DataFrame(X[:5])):
        assert_summarises(br.predict(result, {"X": data}, model=model), truth)
    with pytest.raises(ValueError, match="'u', 'v', but the new rows have 'v', 'w'"):
        br.predict(result, {"X": frame.set_axis(["v", "w"], axis=1)}, model=model)


def test_columns_on_the_first_axis_are_matched_too():
    with pm.Model(coords={"column": ["u", "v"], "row": range(90)}):
        data = pm.Data("X", X.T, dims=("column", "row"))
        pm.Bernoulli("y", logit_p=pm.Normal("b", dims="column") @ data, observed=Y)
        result = br.fit_ep(50, random_seed=1)
        new = pd.DataFrame(X[:3, ::-1], [7, 2, 5], ["v", "u"]).T
        truth = special.expit(result.posterior["b"].values @ X[:3].T)
        assert_summarises(br.predict(result, {"X": new}), truth)


def test_a_result_is_not_paired_with_another_model(tmp_path):
    br.fit_ep(model=small_model(), random_seed=1).to_netcdf(str(tmp_path / "fit.nc"))
    result = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert br.loo(result, model=small_model()).n_data_points == 90
    for other in (small_model(pm.math.invprobit), small_model(with_intercept=False)):
        with pytest.raises(ValueError, match="and that was logit on a, b"):
            br.loo(result, model=other)
        with pytest.raises(ValueError, match="not the one that was fitted"):
            br.predict(result, {"X": X}, model=other)
    for columns in (X[::-1], X[:, ::-1], X + np.eye(90, 2) / 100, 2 * X, X * [1, -1]):
        with pytest.raises(ValueError, match="data are not those"):
            br.loo(result, model=small_model(columns=columns, fixed=True))
    with pytest.raises(ValueError, match="data are not those"):
        br.loo(result, model=small_model(y=1 - Y))


def test_a_large_column_hides_no_change_in_a_small_one():
    result = br.fit_ep(model=small_model(columns=X * [1e9, 1], fixed=True), random_seed=1)
    other = small_model(columns=np.column_stack([1e9 * X[:, 0], X[::-1, 1]]), fixed=True)
    with pytest.raises(ValueError, match="data are not those"):
        br.loo(result, model=other)


def test_the_fingerprint_that_saved_results_hold_never_changes():
    columns = np.column_stack([np.arange(90) % 7, np.arange(90) / 30])
    attrs = br.fit_ep(model=small_model(columns=columns, y=np.arange(90) % 2)).posterior.attrs
    assert attrs["model_structure"] == "logit on a, b"
    assert attrs["data_checksum"] == pytest.approx(0.8246486338, abs=1e-9)


def test_sparse_data_are_taken_only_from_the_fitted_model():
    result = br.fit_ep(model=br.build_model(sparse.csr_array(X), Y), random_seed=1)
    assert br.loo(result, model=br.build_model(sparse.csr_array(X), Y)).n_data_points == 90
    for columns in (X[::-1], 2 * X):
        with pytest.raises(ValueError, match="data are not those"):
            br.loo(result, model=br.build_model(sparse.csr_array(columns), Y))


def test_loo_blames_a_model_that_fits_badly():
    model = br.build_model(X, np.where(Y, 180, 20), trials=200)
    with pytest.warns(br.ApproximationWarning, match="overdispersed"):
        br.loo(br.fit_ep(model=model, random_seed=1))
