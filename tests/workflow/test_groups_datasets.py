"""The bundled datasets with groups, against the counts that their sources give."""

import pytest

import pymc_binreg as br


@pytest.mark.parametrize(
    ("name", "shape", "successes", "levels"),
    [
        ("cbpp", (56, 3), 99, {"herd": 15, "period": 4}),
        ("contraception", (1934, 4), 759, {"district": 60}),
        ("toenail", (1908, 4), 408, {"patientID": 294}),
        ("verbagg", (7584, 7), 3611, {"id": 316, "item": 24}),
    ],
)
def test_sizes_and_credits(name, shape, successes, levels):
    X, y = br.datasets.load(name)
    assert (X.shape, y.sum()) == (shape, successes)
    assert {column: X[column].cat.categories.size for column in levels} == levels
    assert "R package" in X.attrs["credit"]
