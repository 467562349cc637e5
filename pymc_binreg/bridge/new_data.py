"""New values for a model's `pm.Data`, matched to its coordinates and its type."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_binreg.bridge.refusals import listed
from pymc_binreg.core.product_design import Matrix


def _in_the_models_order(frame: pd.DataFrame, name: str, labels: pd.Index) -> pd.DataFrame:
    """Match columns by name. Those that share no name with the model go by position."""
    columns = frame.columns
    if columns.equals(pd.RangeIndex(columns.size)) or columns.equals(labels):
        return frame
    if labels.is_unique and columns.is_unique and labels.isin(columns).all():
        return frame[labels]
    if any(c in labels and c not in labels[k : k + 1] for k, c in enumerate(columns)):
        raise ValueError(
            f"The columns of '{name}' are {listed(labels)}, but the new rows have "
            f"{listed(columns)}. Give them the same names."
        )
    return frame


def new_values(variable: Any, values: Any, model: pm.Model) -> Matrix:
    """Return the values as an array, refusing those that a cast would change."""
    if sparse.issparse(values):
        return values
    dims = tuple(model.named_vars_to_dims.get(variable.name, ()))
    if isinstance(values, xr.DataArray) and set(values.dims) == set(dims):
        values = values.transpose(*dims)
        values = values.to_pandas() if values.ndim == 2 else values
    if len(dims) == 2 and model.coords.get(dims[1]) and hasattr(values, "columns"):
        frame = pd.DataFrame(np.asarray(values), columns=values.columns)  # from any library
        values = _in_the_models_order(frame, variable.name, pd.Index(model.coords[dims[1]]))
    array = np.asarray(values)
    if array.ndim != variable.ndim or array.dtype.kind not in "biufO":
        raise ValueError(f"'{variable.name}' must be numbers in {variable.ndim} dimensions.")
    if variable.dtype.startswith("float"):
        return array.astype(float, copy=False)
    if not np.array_equal(cast := array.astype(variable.dtype), array):
        raise ValueError(f"'{variable.name}' holds {variable.dtype}, which these values are not.")
    return cast
