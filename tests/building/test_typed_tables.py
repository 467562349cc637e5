"""Slips in a table are named, and a built model takes another set of rows whole."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse

import pymc_binreg as br
from tests.support import simulate

X, Y = simulate(80, 2)
ROWS = np.arange(80)
TABLE = pd.DataFrame({"age": 20 + ROWS * 7 % 50, "town": np.resize(["Malmö", "Lund", "Ystad"], 80)})


def retyped(column, value):
    return TABLE.assign(**{column: TABLE[column].mask(ROWS < 4, value)})


@pytest.mark.parametrize(
    ("data", "y", "pattern"),
    [
        *(
            (retyped("town", t), Y, "'town'.*only in case")
            for t in ("LUND", "Lund ", "Malmo\u0308")
        ),
        *((retyped("town", t), Y, "'town'.*missing") for t in ("", " ", "N/A", "?", "nan", "None")),
        *((retyped("age", n), Y, f"'age' has {n}, ") for n in (-999, 9999, -9, -1, 999)),
        (retyped("town", "lund").astype({"town": "category"}), Y, "'Lund', 'lund'"),
        (sparse.csr_array(np.where(X > 2, -99, X)), Y, r"'x\d' has -99"),
        (TABLE, np.where(Y, "Yes", "yes"), "'y'.*'[Yy]es', '[Yy]es'"),
        (TABLE, pd.Series(np.where(Y, "yes", ""), name="cured"), "'cured' has ''"),
        (TABLE, np.where(Y, 1, -99), "'y' has -99"),
        (TABLE.assign(ill=np.where(Y, "no", "yes")), Y, "'ill' gives away the outcome"),
        (np.column_stack([X, Y]), Y, "'x2' gives away"),
        (TABLE, TABLE.age > 40, "'age' gives away"),
        (TABLE.assign(**{"Unnamed: 0": ROWS * 37 % 101}), Y, "'Unnamed: 0' looks like a saved row"),
        (TABLE.assign(X=ROWS + 1), Y, "'X' looks like a saved row index \\('1', '2'"),
    ],
)
def test_a_slip_is_named_and_fitted_as_given(data, y, pattern):
    with pytest.warns(UserWarning, match=pattern):
        model = br.build_model(data, y)
    assert model["X"].get_value().shape[0] == 80


def test_ordinary_data_raise_no_alarm():
    ordinary = TABLE.assign(
        day=ROWS,
        pain=np.resize(["None", "Mild", "Severe"], 80),
        smear=np.resize(["+", "-"], 80),
        contrast=ROWS % 3 - 1,
        score=np.minimum(30 + ROWS, 99),
        index=X[:, 0],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        br.build_model(ordinary, 2 * Y - 1)
        for name in ("breast", "dna", "musk", "pima", "plasma", "sonar"):
            br.build_model(*br.datasets.load(name))


@pytest.mark.parametrize(
    "data",
    [
        list(np.ma.masked_array(X, np.eye(80, 2))),
        {"x0": np.ma.masked_array(TABLE.town.to_numpy(str), ROWS == 3)},
        np.ma.masked_array(TABLE[["town"]].to_numpy(str), ROWS == 3),
    ],
)
def test_masked_entries_are_missing(data):
    with pytest.raises(br.UnsupportedModelError, match="'x0' in 1 row"):
        br.build_model(data, Y)


@pytest.mark.parametrize(("name", "values"), [("X", X), ("outcome", Y)])
def test_masked_entries_that_were_set_are_missing(name, values):
    model, masked = br.build_model(X, Y), np.ma.array(values, float, copy=True)
    masked[:2] = np.ma.masked
    pm.set_data({name: masked}, model=model)
    with pytest.raises(br.UnsupportedModelError, match="masked"):
        br.fit_ep(model=model)


def evidence(model):
    return br.log_evidence(br.fit_ep(5, model=model)).value


@pytest.mark.parametrize("extra", [{}, {"trials": 2}, {"weights": 2.0}], ids=str)
@pytest.mark.parametrize("dtype", [int, float, bool])
def test_another_fold_can_be_set_whole(extra, dtype):
    model = br.build_model(X[:40], Y[:40], standardize=False, **extra)
    pm.set_data({"X": X[40:], "outcome": Y[40:].astype(dtype)}, model=model)
    truth = evidence(br.build_model(X[40:], Y[40:], standardize=False, **extra))
    assert evidence(model) == pytest.approx(truth)
    np.testing.assert_array_equal(br.fit_ep(5, model=model).observed_data["y"], Y[40:])


def test_half_a_change_is_noticed():
    model = br.build_model(X[:20], Y[:20], offset=X[:20, 0])
    pm.set_data({"X": X[20:40]}, model=model)
    with pytest.warns(br.ApproximationWarning, match="'X' changed, but not 'outcome', 'offset'"):
        evidence(model)
    pm.set_data({"outcome": Y[20:40], "offset": X[20:40, 0]}, model=model)
    evidence(model)
    pm.set_data({"outcome": Y[40:60]}, model=model)
    with pytest.warns(br.ApproximationWarning, match="'outcome' changed, but not 'X'"):
        evidence(model)
