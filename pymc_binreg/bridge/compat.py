"""Every difference between PyMC 5 (ArviZ 0) and PyMC 6 (ArviZ 1) that results depend on."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

IS_PYMC_5 = pm.__version__.startswith("5.")

Result = Any  # `arviz.InferenceData` on PyMC 5, `xarray.DataTree` on PyMC 6


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    """Return what `pm.sample` returns on the installed PyMC."""
    if IS_PYMC_5:
        import arviz as az

        return az.InferenceData(**groups)
    return xr.DataTree(children={name: xr.DataTree(data) for name, data in groups.items()})


def group(result: Result, name: str) -> xr.Dataset | None:
    """Return one group of either kind of result, if it is there."""
    if isinstance(result, xr.DataTree):
        return result[name].to_dataset() if name in result.children else None
    if type(result).__name__ != "InferenceData":
        raise TypeError(f"Expected the result of a fit, not {type(result).__name__}.")
    return getattr(result, name, None)
