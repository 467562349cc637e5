"""`loo`: leave-one-out cross-validation without a table of draws by rows."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_binreg.bridge import compat
from pymc_binreg.bridge.fitted import fitted
from pymc_binreg.core.errors import warn
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.jit import Array
from pymc_binreg.sampling.leave_one_out import leave_one_out
from pymc_binreg.sampling.mixing import effective_size
from pymc_binreg.workflow.rows import by_blocks


def loo(idata: compat.Result, *, model: Any = None, var_name: str | None = None) -> Any:
    """Estimate the expected log predictive density by Pareto-smoothed leave-one-out.

    The rows are taken in blocks, so memory does not grow with rows times draws.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        Draws of the model's coefficients. No ``log_likelihood`` group is needed.
    model : pymc.Model or bambi.Model, optional
        A result of a model from `build_model` does not need it.
    var_name : str, optional
        The observed variable, if there are several.

    Returns
    -------
    ELPDData
        What ``az.loo(pointwise=True)`` returns, without the weights. ``az.compare`` takes it.

    Warns
    -----
    ApproximationWarning
        If some row's Pareto k is too high for its estimate to be trusted.

    Examples
    --------
    >>> idata = br.sample(model=br.build_model(*br.datasets.load("pima")), random_seed=1)
    >>> br.loo(idata).n_data_points
    532
    """
    fit = fitted(idata, model)
    outcome, dims = fit.old_rows(var_name)
    count = fit.draws[..., 0].size
    efficiency = float(effective_size(fit.draws).mean()) / count
    won, lost = outcome.weights * outcome.successes, outcome.weights * outcome.failures
    constants = outcome.weights * outcome.log_coefficients()

    def summarise(rows: slice, predictors: Array) -> Array:
        has_won = won[rows] > 0
        first = evaluate(outcome.link, predictors, np.where(has_won, 1.0, -1.0)[:, None])[0]
        logs = first * np.where(has_won, won[rows], lost[rows])[:, None] + constants[rows, None]
        if (both := has_won & (lost[rows] > 0)).any():
            logs[both] += lost[rows][both, None] * evaluate(outcome.link, predictors[both], -1.0)[0]
        return leave_one_out(logs, efficiency)

    held_out, within, pareto_k = by_blocks(summarise, outcome.predictor, fit.draws)
    good_k = min(1.0 - 1.0 / np.log10(count), 0.7)
    flexibility = float(within.sum() - held_out.sum())
    if doubtful := int(np.count_nonzero(pareto_k > good_k)):
        remedy = (
            f"p_loo is {flexibility:.0f}, far above the number of coefficients, so the model "
            "probably fits badly, as with overdispersed counts. Revise it."
            if flexibility > 2 * fit.draws.shape[-1]
            else "Refit without each of them and predict it, or compare models by "
            "`br.compare_evidence`."
        )
        warn(
            f"Pareto k is above {good_k:.2f} in {doubtful} of {pareto_k.size} rows (at most "
            f"{pareto_k.max():.2f}), so their leave-one-out estimates are unreliable. {remedy}"
        )
    observed = compat.group(idata, "observed_data") or xr.Dataset()
    coords = {dim: observed[dim].values for dim in dims if dim in observed.coords}
    shape = outcome.predictor.shape
    return compat.make_loo(
        xr.DataArray(held_out.reshape(shape), coords, dims, outcome.name),
        xr.DataArray(pareto_k.reshape(shape), coords, dims, outcome.name),
        elpd=float(held_out.sum()),
        p=flexibility,
        n_samples=count,
        n_data_points=held_out.size,
        warning=doubtful > 0,
        good_k=good_k,
    )
