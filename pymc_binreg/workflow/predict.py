"""`predict`: probabilities for new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_binreg.bridge import compat
from pymc_binreg.bridge.affine import Affine
from pymc_binreg.bridge.bambi_rows import bambi_rows
from pymc_binreg.bridge.fingerprint import warn_of_another_model
from pymc_binreg.bridge.fitted import BuiltFit, ModelFit, Rows, fitted
from pymc_binreg.bridge.link_matching import LinkMatch
from pymc_binreg.bridge.results import posterior_of
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.jit import Array
from pymc_binreg.fitting import arguments
from pymc_binreg.workflow.rows import by_blocks


def probability_summary(match: LinkMatch, predictor: Affine, draws: Array, prob: float) -> Array:
    """Return the mean and the central interval of each row's probability, as three rows."""
    levels = [(1.0 - prob) / 2.0, (1.0 + prob) / 2.0]

    def summarise(_: slice, predictors: Array) -> Array:
        chances = np.exp(evaluate(match.link, predictors, -1.0 if match.flipped else 1.0)[0])
        chances.sort(axis=1)
        ends = np.quantile(np.arange(chances.shape[1]), levels)
        below, share = ends.astype(int), ends % 1.0
        above = np.minimum(below + 1, chances.shape[1] - 1)
        interval = (1.0 - share) * chances[:, below] + share * chances[:, above]
        return np.vstack([chances.mean(axis=1), interval.T])

    return by_blocks(summarise, predictor, draws)


def new_rows(fit: BuiltFit | ModelFit, data: Any, offset: Any, var_name: str | None) -> Rows:
    if isinstance(fit, ModelFit):
        warn_of_another_model(posterior_of(fit.result).attrs, fit.reading)
    if isinstance(fit, ModelFit) and fit.source.bambi is not None:
        if offset is not None:
            raise ValueError("A Bambi model takes its offset from the data, not from `offset`.")
        return bambi_rows(fit, data)
    return fit.new_rows(data, offset, var_name)


def predict(
    idata: compat.Result,
    data: Any,
    *,
    model: Any = None,
    offset: Any = None,
    prob: float = 0.94,
    var_name: str | None = None,
) -> xr.Dataset:
    """Give the posterior mean and interval of the probability of success for new rows.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        Draws of the model's coefficients, from this package or from ``pm.sample``.
    data : data frame, array or dict
        For `build_model` and Bambi, a frame, whose columns are matched by name. `build_model` also
        takes an array, matched by position. For any model, a dict by ``pm.Data`` name. No outcome
        is needed.
    model : pymc.Model or bambi.Model, optional
        It is not changed. A result of a model from `build_model` does not need it.
    offset : array_like or number, optional
        The new rows' offset, if `build_model` was given one.
    prob : float, default 0.94
        The mass of the central interval.
    var_name : str, optional
        The observed variable, if there are several.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower`` and ``upper``, with one entry a row.

    Examples
    --------
    >>> X, y = br.datasets.load("pima")
    >>> idata = br.sample(model=br.build_model(X, y), random_seed=1)
    >>> br.predict(idata, X.head(3))["mean"].values.round(1).tolist()
    [0.1, 0.8, 0.1]
    """
    prob, fit = arguments.fraction("prob", prob), fitted(idata, model)
    match, predictor, dims = new_rows(fit, data, offset, var_name)
    summary = probability_summary(match, predictor, fit.draws, prob).reshape(3, *predictor.shape)
    frame: Any = data.get("X") if isinstance(data, Mapping) else data
    has_index = isinstance(frame, pd.DataFrame | pd.Series) and predictor.shape == (len(frame),)
    coords = {dims[0]: frame.index.to_flat_index().to_numpy()} if has_index else None
    variables = dict(zip(("mean", "lower", "upper"), ((dims, row) for row in summary), strict=True))
    return xr.Dataset(variables, coords, {"prob": prob})
