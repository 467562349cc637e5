"""New values for a model's `pm.Data`, matched to its coordinates and its type."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_binreg.bridge.columns import named_series
from pymc_binreg.bridge.refusals import listed
from pymc_binreg.core.jit import Indices
from pymc_binreg.core.product_design import Matrix


def _positions(given: pd.Index, labels: pd.Index, name: str) -> Indices:
    """Match names to the model's. Those that share no name with it stay where they are."""
    unmoved = np.arange(given.size)
    if given.equals(pd.RangeIndex(given.size)) or given.equals(labels):
        return unmoved
    if labels.is_unique and given.is_unique and labels.isin(given).all():
        return given.get_indexer(labels)
    if any(label in labels and label not in labels[k : k + 1] for k, label in enumerate(given)):
        raise ValueError(
            f"The columns of '{name}' are {listed(labels)}, but the new rows have "
            f"{listed(given)}. Give them the same names."
        )
    return unmoved


def _labelled(values: Any, dims: Sequence[str]) -> xr.DataArray | None:
    """Return a frame or a labelled array with its axes in the order of `dims`."""
    if isinstance(values, xr.DataArray):
        spare = iter(dim for dim in values.dims if dim not in dims)
        if values.ndim != len(dims):
            return None
        return values.transpose(*(dim if dim in values.dims else next(spare) for dim in dims))
    if len(dims) != 2:
        return None
    if not isinstance(values, pd.DataFrame):
        if (named := named_series(values)) is None:
            return None
        values = pd.DataFrame(dict(named))
    return xr.DataArray(values.to_numpy(), [a.to_flat_index() for a in values.axes], ["0", "1"])


def _in_the_models_order(values: Any, name: str, model: pm.Model) -> Any:
    """Match by name along each axis that coefficients share, and along named columns."""
    dims = model.named_vars_to_dims.get(name, ())
    if (array := _labelled(values, dims)) is None:
        return values
    shared = {dim for v in model.free_RVs for dim in model.named_vars_to_dims.get(v.name, ())}
    for axis, (dim, own) in enumerate(zip(dims, array.dims, strict=True)):
        labels = pd.Index(model.coords.get(dim) or [], tupleize_cols=False)
        is_named = axis == 1 and labels.inferred_type == "string"
        if labels.size and (dim in shared or is_named):
            array = array.isel({own: _positions(array.get_index(own), labels, name)})
    return array


def new_values(variable: Any, values: Any, model: pm.Model) -> Matrix:
    """Return the values as an array, refusing those that a cast would change."""
    if sparse.issparse(values):
        return values
    values = _in_the_models_order(values, variable.name, model)
    array = np.asarray(values)
    if array.ndim != variable.ndim or array.dtype.kind not in "biufO":
        raise ValueError(f"'{variable.name}' must be numbers in {variable.ndim} dimensions.")
    if variable.dtype.startswith("float"):
        return array.astype(float, copy=False)
    if not np.array_equal(cast := array.astype(variable.dtype), array):
        raise ValueError(f"'{variable.name}' holds {variable.dtype}, which these values are not.")
    return cast
