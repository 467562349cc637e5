"""Take draws and data out of a result by their labels, since users select and sort results."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import listed
from pymc_binreg.reading.coordinates import positions
from pymc_binreg.reading.labeller import SAMPLE_DIMS

Labels = Mapping[str, np.ndarray | None]  # by dimension, in the order of the axes
PASS_THE_FITTED = "Pass the model that was fitted"


def arranged(array: xr.DataArray, axes: Labels, leading: Sequence[str] = ()) -> np.ndarray:
    """Return the values with these axes and labels, or refuse if the labels are others."""
    own = [dim for dim in array.dims if dim not in leading]
    if not axes and all(array.sizes[dim] == 1 for dim in own):  # ArviZ 0 gives scalars an axis
        array, own = array.squeeze(own), []
    if len(own) != len(axes):
        raise ValueError(
            f"'{array.name}' has the dimensions ({listed(own)}) in the result and "
            f"({listed(axes)}) in the model. {PASS_THE_FITTED}, and the whole result."
        )
    renamed = iter(dim for dim in own if dim not in axes)
    own = [dim if dim in own else next(renamed) for dim in axes]
    values = array.transpose(*leading, *own).values
    for axis, (dim, wanted) in enumerate(zip(own, axes.values(), strict=True), len(leading)):
        if dim not in array.coords:
            continue
        if (order := positions(found := array[dim].values, wanted)) is None:
            raise ValueError(
                f"Along '{dim}', '{array.name}' has the labels {listed(found)} in the result and "
                f"{listed(np.asarray(wanted))} in the model. {PASS_THE_FITTED}, with its "
                "coordinates as they were, and the whole result."
            )
        if np.any(np.diff(order) < 0):  # large data are not copied for nothing
            values = values.take(order, axis)
    return values


def draws_of(posterior: xr.Dataset, name: str, axes: Labels, shape: tuple[int, ...]) -> Array:
    """Return a variable's draws by chain and draw, with its elements in the model's order."""
    if name not in posterior.data_vars:
        raise ValueError(
            f"The result has no draws of '{name}'. {PASS_THE_FITTED}, and do not leave '{name}' "
            "out of `var_names`."
        )
    values = arranged(posterior[name], axes, SAMPLE_DIMS)
    if values.shape[2:] != shape:
        raise ValueError(
            f"The result is not of this model: '{name}' has shape {values.shape[2:]} there and "
            f"{shape} here. {PASS_THE_FITTED}."
        )
    return values


def data_of(result: compat.Result) -> dict[str, xr.DataArray]:
    """Return the data that a result holds, the observed first."""
    groups = (
        compat.group(result, f"{kind}_data") or xr.Dataset() for kind in ("observed", "constant")
    )
    return {str(name): array for group in groups for name, array in group.items()}


def common_labels(data: Mapping[str, xr.DataArray], preferred: Labels) -> dict[str, np.ndarray]:
    """Choose one order for each dimension: the preferred, if it is of the same labels."""
    chosen: dict[str, np.ndarray] = {}
    for array in data.values():
        for dim in map(str, array.dims):
            if dim not in chosen and dim in array.coords:
                found = array[dim].values
                order = positions(found, preferred[dim]) if dim in preferred else None
                chosen[dim] = found if order is None else found[order]
    return chosen
