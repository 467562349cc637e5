"""Labels that come back from a file in another type name the same levels, or the user is told."""

import datetime
import io
import warnings
from decimal import Decimal

import bambi as bmb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special

import pymc_binreg as br
from tests.support import any_draws

pytestmark = pytest.mark.filterwarnings("error:Column:UserWarning")
ROWS = np.arange(60)
X, Y = np.cos(ROWS), (ROWS % 7 < 2 * (ROWS % 3) + 1).astype(int)
IDS = 2**60 + 1 + np.arange(3)
DAYS = pd.date_range("2024-03-01", periods=3)
ZONED = DAYS.tz_localize("Europe/Berlin")
CODES = ["007", "010", "200"]
# The labels that were fitted, and other forms in which they may come back.
FORMS = {
    "codes": (CODES, [[7, 10, 200], [7.0, 10.0, 200.0], [c.encode() for c in CODES]]),
    "numbers": ([7, 10, 200], [["7", "10", "200"], pd.Categorical([7.0, 10.0, 200.0])]),
    "ids": (IDS, [pd.array(IDS, "Int64"), IDS.astype(str), pd.array(IDS, "uint64[pyarrow]")]),
    "decimals": (["0.50", "1.00", "2.25"], [[0.5, 1, 2.25], [Decimal(v) / 4 for v in (2, 4, 9)]]),
    "days": (DAYS, [DAYS.astype(str), DAYS.date, DAYS.as_unit("s"), pl.Series(list(DAYS.date))]),
    "text days": (DAYS.astype(str), [DAYS, DAYS.date, DAYS.strftime("%Y-%m-%dT%H:%M")]),
    "zones": (ZONED, [ZONED.tz_convert("UTC"), ZONED.astype(str), pl.Series(ZONED.to_series())]),
    "flags": ([False, True], [[0, 1], [0.0, 1.0], ["False", "True"]]),
    "text flags": (["FALSE", "TRUE"], [[False, True], pd.array([False, True], "boolean")]),
}


def table_of(labels):
    return pd.DataFrame({"x": X, "g": pd.Series(labels).take(ROWS % len(labels)).array})


def built(labels, as_group=True):
    if as_group:
        return br.build_model(table_of(labels), Y, groups=["g"])
    return br.build_model(table_of(labels).astype({"g": "category"}), Y)


def by_formula(labels, terms="(1|g)"):
    return bmb.Model(f"y ~ x + {terms}", table_of(labels).assign(y=Y), family="bernoulli")


def predictor_of(model):
    result = any_draws(model, 20)
    return lambda labels: br.predict(result, {"x": 0.3, "g": labels}, model=model)["mean"].values


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("role", ["group", "predictor", "Bambi's group", "Bambi's predictor"])
def test_a_label_in_another_type_is_the_same_level(kind, role):
    labels, others = FORMS[kind]
    if role.startswith("Bambi"):
        is_time = kind in ("days", "zones")  # which Bambi takes only as categories
        labels = pd.Categorical(labels) if is_time or "predictor" in role else labels
        predict = predictor_of(by_formula(labels, "(1|g)" if "group" in role else "g"))
    else:
        predict = predictor_of(built(labels, role == "group"))
    expected = predict(labels)
    assert np.unique(expected).size == len(labels)
    for other in others:
        np.testing.assert_allclose(predict(other[::-1]), expected[::-1])


def test_codes_from_a_csv_file_get_their_own_effects():
    result = any_draws(built(CODES))
    rows = pd.read_csv(io.StringIO("x,g\n0,200\n0,007\n0,999\n"))
    effects = result.posterior["u_g"].sel(g=["200", "007"]).values
    truth = special.expit(result.posterior["beta"].values[..., :1] + effects).mean((0, 1))
    np.testing.assert_allclose(br.predict(result, rows)["mean"][:2], truth)


@pytest.mark.parametrize("make", [built, by_formula])
@pytest.mark.parametrize(
    ("labels", "new", "message"),
    [
        (CODES, ["other"], "no label that was fitted.*If you meant that"),
        ([1, 2, 3], ["new"], "no label that was fitted"),
        (pd.Categorical(ZONED), DAYS, "no label that was fitted"),
        (["1.1", "2"], ["1.10", "2"], "'1.10', which differ only"),
        (["a", "b"], ["a", "b."], "'b.', which differ only"),
        ([0.1, 0.5], np.float32([0.1, 0.5]), "which differ only"),
        (CODES, [7, "007"], "more than one type"),
        (IDS - 1, (IDS - 1).astype(float), "floats too large"),
    ],
)
def test_a_doubtful_label_gets_a_warning(make, labels, new, message):
    predict = predictor_of(make(labels))
    with pytest.warns(UserWarning, match=message):
        predict(new)


@pytest.mark.parametrize("make", [built, by_formula])
def test_a_number_that_could_be_either_of_two_levels_is_refused(make):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        predict = predictor_of(make(["1", "01", "2"]))
    assert np.ptp(predict(["1", "01"])) > 0
    with pytest.raises(ValueError, match="could be any of the levels '01', '1'"):
        predict([1, 2])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.append(IDS.astype(float), 5), "floats too large"),
        (np.float32([5, 2**24, 2**24 + 1]), "floats too large"),
        ([1, "1", 2], "'1' in more than one type"),
        (["7", "007", "2"], "differ only in"),
        (["Ward 1", "Ward 1.", "Ward 2"], "differ only in"),
        ([DAYS[0], datetime.date(2024, 3, 1), DAYS[1]], "differ only in"),
    ],
)
@pytest.mark.parametrize("as_group", [True, False])
def test_labels_neither_merge_nor_split_silently_in_the_build(labels, message, as_group):
    with pytest.warns(UserWarning, match=message):
        built(labels, as_group)


def test_long_ids_in_a_list_keep_their_digits():
    model = br.build_model({"g": [5, 2**63 + 1, 2**63 + 2] * 20}, Y, groups="g")
    assert model.coords["g"] == ("5", str(2**63 + 1), str(2**63 + 2))


@pytest.mark.parametrize("make", [built, by_formula])
def test_rows_without_their_group_are_told_what_to_give(make):
    model = make(CODES)
    with pytest.raises(ValueError, match=r"lack the columns 'g'.*any new label"):
        br.predict(any_draws(model, 20), {"x": [0.0]}, model=model)


def test_only_the_unseen_category_is_blamed():
    for model in (built(CODES, as_group=False), by_formula(CODES, "g")):
        with pytest.raises(ValueError, match=r"seen: '8'\.|levels \(8\)"):
            predictor_of(model)([7, 8])


@pytest.mark.parametrize("cell", ["#DIV/0!", "<5"])
@pytest.mark.parametrize("kind", [str, object])
def test_the_bad_cell_among_numbers_is_shown(cell, kind):
    column = pd.Series(X).astype(kind).mask(ROWS == 40, cell)
    result = any_draws(br.build_model({"x": X}, Y), 20)
    for call in (
        lambda: br.build_model({"x": column}, Y),
        lambda: br.build_model({"x": X}, Y, offset=column),
        lambda: br.predict(result, {"x": column}),
    ):
        with pytest.raises(ValueError, match=f" '{cell}'\\."):
            call()
