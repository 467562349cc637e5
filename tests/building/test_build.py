"""Data as people have it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from scipy import sparse, special, stats

import pymc_binreg as br
from tests.support import BOUND, LOG_CDF, pymc_log_density, regression_of
from tests.tables import CODED, FRAME, LABELS, X, Y

NAMES = ("Intercept", "dose", "visits", "smoker", "site[north]", "site[west]")


def density(model):
    regression = regression_of(model)
    return regression.log_density(np.random.default_rng(0).normal(size=(3, regression.size)))


def test_the_standardisation_and_the_priors_are_the_papers():
    point = np.random.default_rng(0).normal(size=(3, 6))
    scales = np.where([False, False, True, True, True], 1.0, 2 * CODED.std(0))
    predictor = point[:, :1] + point[:, 1:] @ ((CODED - CODED.mean(0)) / scales).T
    likelihood = special.log_expit((2 * Y - 1) * predictor).sum(1)
    widths = np.array([10] + [2.5] * 5)
    for prior, dist in [
        ("cauchy", stats.cauchy(0, widths)),
        ("gaussian", stats.norm(0, 2 * widths)),
    ]:
        model = br.build_model(FRAME, Y, prior=prior)
        np.testing.assert_allclose(density(model), likelihood + dist.logpdf(point).sum(1))
    assert model.coords["coef"] == NAMES
    posterior = br.fit_ep(3, chains=1, model=model).posterior
    raw, standard = posterior["beta"].values[0], posterior["beta_std"].values[0]
    np.testing.assert_allclose(raw[:, 1:], standard[:, 1:] / scales)
    np.testing.assert_allclose(raw[:, 0] + raw[:, 1:] @ CODED.mean(0), standard[:, 0])


def test_without_an_intercept_beta_still_gives_the_predictor():
    model = br.build_model(X + 5, Y, intercept=False)
    result = br.fit_ep(5, model=model)
    expected = special.expit(result.posterior["beta"].values @ (X + 5).T).mean((0, 1))
    np.testing.assert_allclose(br.predict(result, {"X": X + 5})["mean"], expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype({"site": "category"}),
        lambda frame: frame.astype(object),
        lambda frame: frame.assign(dose=[Decimal(value) for value in frame.dose]),
        lambda frame: frame.to_dict("list"),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        lambda frame: pl.from_pandas(frame).cast({"site": pl.Categorical}),
        lambda frame: pl.from_pandas(frame).cast({"site": pl.Enum(["east", "north", "west"])}),
        pa.Table.from_pandas,
    ],
)
def test_every_kind_of_frame_gives_the_same_model(convert):
    model = br.build_model(convert(FRAME), Y)
    assert model.coords["coef"] == NAMES
    np.testing.assert_allclose(density(model), density(br.build_model(CODED, Y)))


@pytest.mark.parametrize(
    ("y", "success", "shown"),
    [
        (Y.astype(bool), None, "True"),
        (Y.astype(float), None, "1"),
        (list(2 * Y - 1), None, "1"),
        (Y + 1, None, "2"),
        (Y[:, None], None, "1"),
        (pd.DataFrame({"y": Y}), None, "1"),
        (pd.Series(Y, dtype="boolean"), None, "True"),
        (pd.Series(Y, dtype="int64[pyarrow]"), None, "1"),
        (LABELS, None, "yes"),
        (pl.Series(LABELS), None, "yes"),
        (pd.Categorical(np.where(Y, "a", "b"), ["b", "a"]), None, "a"),
        (np.where(Y, "case", "control"), "case", "case"),
        (1 - Y, 0, "0"),
    ],
)
def test_every_kind_of_outcome_gives_the_same_model(y, success, shown):
    model = br.build_model(X, y, success=success)
    np.testing.assert_allclose(density(model), density(br.build_model(X, Y)))
    assert f"the success is '{shown}'" in br.describe(model)


def with_value(column, value):
    return FRAME.assign(**{column: FRAME[column].astype(object).mask(FRAME.index < 2, value)})


@pytest.mark.parametrize(
    ("data", "y", "options", "pattern"),
    [
        (with_value("dose", np.nan), Y, {}, "'dose' in 2 rows"),
        (with_value("dose", np.inf), Y, {}, "'dose' in 2 rows"),
        (with_value("site", None), Y, {}, "'site' in 2 rows"),
        (with_value("visits", pd.NA).convert_dtypes(), Y, {}, "'visits' in 2 rows"),
        (pl.DataFrame({"a": [True, None]}), [0, 1], {}, "'a' in 1 row"),
        (np.where(X > 2, np.nan, X), Y, {}, r"'x\d' in \d row"),
        (np.ma.masked_greater(X, 2), Y, {}, r"'x\d' in \d row"),
        (X, np.where(X[:, 0] > 1, np.nan, Y), {}, r"'y' in \d+ rows"),
        (with_value("dose", "n/a"), Y, {}, "'dose' holds float and str"),
        (FRAME.assign(dose=FRAME.visits.astype(str) + ",5"), Y, {}, "'dose' is text.*'0,5'"),
        (FRAME.assign(dose=FRAME.visits.astype(str) + "%"), Y, {}, "'dose' is text"),
        (FRAME.assign(dose="$1," + FRAME.visits.astype(str) + "00"), Y, {}, "'dose' is text"),
        (FRAME.assign(key=[f"P{k}" for k in range(90)]), Y, {}, "'key' looks like an identifier"),
        (FRAME.assign(day=pd.date_range("2020", periods=90)), Y, {}, "'day' holds Timestamp"),
        (FRAME.set_axis(list("abca"), axis=1), Y, {}, "Duplicate column names: 'a'"),
        (FRAME.assign(Intercept=1), Y, {}, "Duplicate.*intercept=False"),
        (FRAME, pd.Series(Y)[::-1], {}, "indexes of X and y disagree"),
        (FRAME, Y, {"weights": pd.Series(1.0, range(1, 91))}, "indexes of X and weights"),
        (FRAME, Y[:-1], {}, "90 rows but y has 89"),
        (FRAME[:0], Y[:0], {}, "empty"),
        (X, np.column_stack([Y, Y]), {}, "one column"),
        (X, FRAME.site, {}, "has 3: 'east', 'north', 'west'"),
        (X, Y / 4, {}, "'0', '0.25'.*trials"),
        (X, Y / 4, {"trials": 3}, "exact proportions"),
        (X, 3 * Y, {"trials": 2}, "from 0 to `trials`"),
        (X, Y, {"trials": 1.5}, "whole numbers"),
        (X, Y, {"weights": X[:, 0]}, "weights must not be negative"),
        (X, Y, {"offset": Y[:3]}, "offset has 3"),
        (X, LABELS, {"success": "maybe"}, "'no', 'yes'"),
        (X, ["no"] * 90, {}, "one level"),
        (X, Y, {"link": "log"}, "'logit', 'probit'"),
        (X, Y, {"robit_df": 4}, "`link` is 'logit'"),
        (X, Y, {"prior": "normal"}, "'cauchy', 'gaussian'"),
        (X, Y, {"prior": pm.Gamma.dist(1, 1)}, "`prior` must be"),
        (X, Y, {"prior": pm.Normal.dist(0, [1, 2])}, "intercept_prior"),
        (X, Y, {"intercept": False, "intercept_prior": "cauchy"}, "`intercept` is False"),
    ],
)
def test_bad_input_is_refused_by_name(data, y, options, pattern):
    with pytest.raises(ValueError, match=pattern):
        br.build_model(data, y, **options)


def test_proportions_are_counts_over_trials():
    counts = np.arange(90) % 4
    np.testing.assert_array_equal(
        *(density(br.build_model(X, y, trials=3)) for y in (counts, counts / 3))
    )


@pytest.mark.parametrize("prior", ["gaussian", "cauchy"])
@pytest.mark.parametrize(
    ("data", "y"),
    [
        (np.column_stack([X, np.full(90, 0.1), np.zeros(90)]), Y),
        (np.column_stack([X, X[:, 0], X.sum(1)]), Y),
        (np.column_stack([2000 + np.arange(90) % 20, 3e9 + 1e9 * X[:, 0]]), Y),
        (X, np.ones(90)),
        (X[:, :0], Y),
        (FRAME[[]], Y),
    ],
    ids=["constant", "collinear", "large", "one class", "intercept", "no columns"],
)
@pytest.mark.slow
def test_awkward_columns_fit(data, y, prior):
    result = br.sample(model=br.build_model(data, y, prior=prior), random_seed=1)
    assert np.isfinite(result.posterior["beta"]).all()
    assert br.predict(result, data)["mean"].mean() == pytest.approx(y.mean(), abs=0.02)


@pytest.mark.parametrize(
    ("slopes", "intercept", "dists"),
    [
        (pm.StudentT.dist(4, mu=0, sigma=2.5), None, [stats.t(4, 0, 2.5)] * 3),
        (
            pm.Laplace.dist(0, [1, 2]),
            "gaussian",
            [stats.norm(0, 20), stats.laplace(0, 1), stats.laplace(0, 2)],
        ),
        ("gaussian", pm.Normal.dist(1, 2), [stats.norm(1, 2), stats.norm(0, 5), stats.norm(0, 5)]),
        (
            pm.MvNormal.dist(np.ones(2), np.eye(2)),
            "cauchy",
            [stats.cauchy(0, 10), stats.norm(1), stats.norm(1)],
        ),
        ("cauchy", pm.Flat.dist(), [None, stats.cauchy(0, 2.5), stats.cauchy(0, 2.5)]),
    ],
)
def test_priors_given_as_distributions(slopes, intercept, dists):
    model = br.build_model(X, Y, prior=slopes, intercept_prior=intercept, standardize=False)
    points = np.random.default_rng(0).normal(size=(3, 3))
    expected = special.log_expit((2 * Y - 1) * (points[:, :1] + points[:, 1:] @ X.T)).sum(1)
    expected += sum(dist.logpdf(points[:, j]) for j, dist in enumerate(dists) if dist)
    np.testing.assert_allclose(
        [density(model), pymc_log_density(model, points)], [expected] * 2, 1e-6
    )
    assert [variable.name for variable in model.free_RVs] == ["beta"]
    assert model.initial_point()["beta"].shape == (3,)


@pytest.mark.parametrize("extra", [{}, {"trials": 1}, {"weights": 1.0}], ids=str)
@pytest.mark.parametrize("link", LOG_CDF)
@pytest.mark.slow
def test_pymcs_own_density_is_right_far_into_both_tails(link, extra):
    x, y = np.array([-1.0, -1.0, 1.0, 1.0]), np.array([0, 1, 0, 1])
    options = {"link": link, "prior": "gaussian", "intercept": False, "standardize": False}
    model = br.build_model(x, y, **options, **extra)
    function = model.compile_fn([model.logp(), model.dlogp()])
    for beta in (0.0, 0.7, 9.0, 60.0):
        value, gradient = regression_of(model).log_density_and_gradient(np.array([[beta]]))
        found = function({"beta": np.array([beta])})
        np.testing.assert_allclose([found[0], found[1][0]], [value[0], gradient[0, 0]], 1e-6, 1e-9)


@pytest.mark.slow
def test_fractional_weights_against_quadrature():
    weights, grid = np.linspace(0, 2.5, 90), np.linspace(-4, 4, 2001)
    options = {"prior": "gaussian", "intercept": False, "standardize": False}
    model = br.build_model(X[:, 0], Y, weights=weights, **options)
    logs = special.log_expit(np.outer(grid, (2 * Y - 1) * X[:, 0])) @ weights + stats.norm.logpdf(
        grid, 0, 5
    )
    truth = special.logsumexp(logs) + np.log(grid[1] - grid[0])
    assert br.log_evidence(br.fit_ep(model=model)).value == pytest.approx(truth, abs=0.01)
    for method in (br.sample, br.sample_gibbs):
        value, error = br.log_evidence(method(model=model, random_seed=0))
        assert abs(value - truth) < BOUND * error


@pytest.mark.parametrize("extra", [{}, {"weights": np.full(90, 2.0)}])
def test_a_built_model_takes_new_rows_in_pymcs_own_way(extra):
    model = br.build_model(X, Y, **extra)
    result = br.fit_ep(20, model=model)
    pm.set_data({"X": X[:5]} | {name: values[:5] for name, values in extra.items()}, model=model)
    drawn = pm.sample_posterior_predictive(result, model, predictions=True, progressbar=False)
    assert drawn.predictions["y"].shape == (4, 20, 5)


def test_building_is_apart_from_the_open_model_and_from_the_users_arrays():
    data = X.copy()
    with pm.Model() as outer:
        model = br.build_model(data, Y)
    before = density(model)
    data[:] = 0
    assert not outer.named_vars
    np.testing.assert_array_equal(density(model), before)


def test_trials_that_pymc_would_wrap_around_are_refused():
    with pytest.raises(br.UnsupportedModelError, match=r"2\*\*31 - 1.*`weights`"):
        br.build_model([0.0, 1.0], [10, 20], trials=5e9)


def test_a_sparse_vector_is_one_column():
    x, y = np.array([1.0, 0.0, 2.0, 0.0]), [0, 1, 1, 0]
    model = br.build_model(sparse.coo_array(x), y)
    np.testing.assert_array_equal(model["X"].get_value().toarray(), x[:, None])
