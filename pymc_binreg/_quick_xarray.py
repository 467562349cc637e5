"""Build xarray's objects from parts that are known to agree.

Its constructors align and check everything, which takes a third of a small fit. These skip that
through private attributes, so each is first compared with the public way, and dropped
if it differs. Small fits are 1.1 to 1.3 times as fast with them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Variables = Mapping[str, tuple[Sequence[str], np.ndarray]]  # the dimensions and the values of each


def _quick_dataset(
    variables: Variables, coords: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    from xarray.indexes import PandasIndex  # here, where `is_usable` sees it fail

    parts: dict[Hashable, xr.Variable] = {
        name: xr.Variable(dims, values, fastpath=True) for name, (dims, values) in variables.items()
    }
    indexes: dict[Hashable, xr.Index] = {}
    for dim, labels in coords.items():
        index = pd.Index(labels, name=dim, copy=True)
        indexes[dim] = PandasIndex(index, dim, labels.dtype, fastpath=True)
        parts |= indexes[dim].create_variables()
    return xr.Dataset._construct_direct(parts, set(coords), None, dict(attrs), indexes)


def _quick_node(data: xr.Dataset, name: str | None, parent: xr.DataTree | None) -> xr.DataTree:
    node = object.__new__(xr.DataTree)
    node._name, node._parent, node._children = name, parent, {}
    node._set_node_data(data)
    return node


def _quick_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    tree = _quick_node(_quick_dataset({}, {}, {}), None, None)
    tree._children = {name: _quick_node(data, name, tree) for name, data in groups.items()}
    return tree


def _is_same(quick: Callable[[], xr.DataTree], public: Callable[[], xr.DataTree]) -> bool:
    try:
        xr.testing.assert_identical(one := quick(), other := public())
        return repr(one) == repr(other)
    except Exception:
        return False


@cache
def is_usable() -> bool:
    """Say whether the installed xarray builds the same objects either way."""
    parts = (
        {"v": (("a", "b"), np.ones((2, 1)))},
        {"a": np.arange(2), "b": np.array(["x"])},
        {"c": 1},
    )
    return _is_same(
        lambda: _quick_tree({"g": _quick_dataset(*parts)}),
        lambda: xr.DataTree.from_dict({"g": xr.Dataset(*parts)}),
    )


def dataset(
    variables: Variables, coords: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Do as `xr.Dataset`, for one array of labels per dimension."""
    is_plain = all(
        type(labels) is np.ndarray and labels.ndim == 1 and labels.dtype.kind in "iU"
        for labels in coords.values()
    ) and all(type(v) is np.ndarray and v.dtype.kind in "biuf" for _, v in variables.values())
    if is_plain and variables.keys().isdisjoint(coords) and is_usable():
        return _quick_dataset(variables, coords, attrs)
    return xr.Dataset(variables, coords, attrs)


def tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """Return an empty root with these children, which it may take over without a copy."""
    return _quick_tree(groups) if is_usable() else xr.DataTree.from_dict(groups)
