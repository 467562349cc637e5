"""Every difference between PyMC 5 (ArviZ 0) and PyMC 6 (ArviZ 1) that results depend on."""

import importlib
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import special

IS_PYMC_5 = pm.__version__.startswith("5.")

Result = Any  # `arviz.InferenceData` on PyMC 5, `xarray.DataTree` on PyMC 6


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    """Return what `pm.sample` returns on the installed PyMC."""
    if IS_PYMC_5:
        import arviz as az

        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def group(result: Result, name: str) -> xr.Dataset | None:
    """Return one group of either kind of result, if it is there."""
    if isinstance(result, xr.DataTree):
        return result[name].to_dataset() if name in result.children else None
    if type(result).__name__ != "InferenceData":
        raise TypeError(f"Expected the result of a fit, not {type(result).__name__}.")
    return getattr(result, name, None)


def index_origin() -> int:
    """Return the number that ArviZ gives the first entry of an axis without coordinates."""
    settings = importlib.import_module("arviz" if IS_PYMC_5 else "arviz_base").rcParams
    return int(settings["data.index_origin"])


def make_loo(held_out: xr.DataArray, pareto_k: xr.DataArray, squares: float, **summary: Any) -> Any:
    """Return what `az.loo(pointwise=True)` returns. `summary` has ArviZ 1's field names.

    `squares` sums the squared deviations of the points' densities from their mean.
    """
    count = summary["n_data_points"]
    summary["se"] = math.sqrt(squares * count / max(count - int(not IS_PYMC_5), 1))
    if IS_PYMC_5:
        from arviz.stats.stats_utils import ELPDData

        fields = {
            "elpd_loo": summary["elpd"],
            "se": summary["se"],
            "p_loo": summary["p"],
            **{name: summary[name] for name in ("n_samples", "n_data_points", "warning")},
            "loo_i": held_out.rename("loo_i"),
            "pareto_k": pareto_k.rename("pareto_shape"),
            "scale": "log",
            "good_k": summary["good_k"],
        }
        return ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(elpd_i=held_out, pareto_k=pareto_k, scale="log", **summary)
    return utils.ELPDData(kind="loo", elpd_i=held_out, pareto_k=pareto_k, scale="log", **summary)


def observed_variables(model: pm.Model) -> list[TensorVariable]:
    """Return each once. PyMC 5's `sample_posterior_predictive` can append to the model's list."""
    return [v for v in dict.fromkeys(model.observed_RVs) if v in model.rvs_to_values]


def lkj_correction(eta: float, n: int) -> float:
    """Return what an LKJ log density lacks. PyMC 5 has its constant wrong."""
    if not IS_PYMC_5:
        return 0.0
    k = np.arange(1, n)
    right = (n - 1) * special.gammaln(eta + 0.5 * (n - 1))
    right -= np.sum(0.5 * k * np.log(np.pi) + special.gammaln(eta + 0.5 * (n - 1 - k)))
    return float(right - _added_for_lkj(eta, n))


@cache
def _added_for_lkj(eta: float, n: int) -> float:
    from pymc.distributions.multivariate import _lkj_normalizing_constant

    return float(_lkj_normalizing_constant(eta, n).eval(mode="FAST_COMPILE"))
