"""Results are the same whichever way xarray's objects are built."""

import sys

import numpy as np
import pytest
import xarray as xr

import pymc_binreg as br
from pymc_binreg import _compat, _quick_xarray


def test_a_result_equals_one_from_the_public_constructors(monkeypatch, tmp_path):
    assert _quick_xarray.is_usable(), "xarray has changed, and results now take longer to build"
    model = br.build_model(*br.datasets.load("pima"))
    quick = br.sample(20, model=model, random_seed=1)
    monkeypatch.setattr(_quick_xarray, "is_usable", lambda: False)
    public = br.sample(20, model=model, random_seed=1)
    for name in ("posterior", "sample_stats", "fit", "observed_data", "constant_data"):
        one, other = (_compat.group(result, name) for result in (quick, public))
        xr.testing.assert_equal(one, other)
        assert repr(one.drop_attrs()) == repr(other.drop_attrs())
        assert list(one.attrs) == list(other.attrs)
        assert {k: v.dtype for k, v in one.indexes.items()} == {
            k: v.dtype for k, v in other.indexes.items()
        }
    assert quick.posterior["beta"].sel(coef="glu", draw=3).shape == (4,)
    quick.copy().to_netcdf(tmp_path / "result.nc")


def _failing_for_us(function):
    def call(*args, **kwargs):
        if sys._getframe(1).f_globals is vars(_quick_xarray):
            raise AttributeError("as if xarray had renamed it")
        return function(*args, **kwargs)

    return call


CHANGES = {
    "absent": lambda patch: patch.delattr("xarray.indexes.PandasIndex"),
    "raising": lambda patch: patch.setattr(
        xr.DataTree, "_set_node_data", _failing_for_us(xr.DataTree._set_node_data)
    ),
    "different": lambda patch: patch.setattr(
        _quick_xarray, "_quick_tree", lambda groups: xr.DataTree()
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_xarray_whose_private_parts_have_changed_is_used_the_public_way(change, monkeypatch):
    CHANGES[change](monkeypatch)
    monkeypatch.setattr(_quick_xarray, "is_usable", _quick_xarray.is_usable.__wrapped__)
    assert not _quick_xarray.is_usable()
    result = br.fit_ep(20, model=br.build_model(*br.datasets.load("pima")), chains=2)
    assert result.posterior["beta"].sel(coef="glu").shape == (2, 20)


def test_labels_are_not_shared_with_the_caller():
    labels = np.arange(3)
    data = _quick_xarray.dataset({"v": ("a", np.ones(3))}, {"a": labels}, {})
    labels[0] = 7
    assert data["a"].values.tolist() == [0, 1, 2]
