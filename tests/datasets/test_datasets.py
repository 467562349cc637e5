import pytest

import pymc_binreg as br


@pytest.mark.parametrize(
    ("name", "shape", "successes"),
    [
        ("pima", (532, 7), 177),
        ("breast", (683, 9), 239),
        ("plasma", (32, 2), 6),
        ("sonar", (208, 60), 111),
        ("musk", (476, 166), 207),
        ("musk95", (476, 94), 207),
        ("dna", (400, 180), 216),
    ],
)
def test_datasets(name, shape, successes):
    X, y = br.datasets.load(name)
    assert (X.shape, y.sum()) == (shape, successes)
    assert "R package" in X.attrs["credit"]


def test_verbagg_on_three_levels_has_the_same_rows():
    (X, y), (same, answer) = map(br.datasets.load, ["verbagg", "verbagg3"])
    assert same.equals(X)
    assert answer.value_counts().to_dict() == {0: 3973, 1: 2081, 2: 1530}
    assert y.equals(answer.clip(upper=1))


def test_an_unknown_dataset_lists_the_known_ones():
    with pytest.raises(ValueError, match="pima, plasma"):
        br.datasets.load("german")
