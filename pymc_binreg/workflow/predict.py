"""`predict`: probabilities for new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg.compute import memory
from pymc_binreg.compute.jit import Array
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.labeller import SAMPLE_DIMS
from pymc_binreg.reading.multilevel.chosen_effects import ChosenEffects
from pymc_binreg.results.blocks import by_blocks
from pymc_binreg.results.fitted import fitted
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.results.new_rows import NewRows


def probability_summary(
    rows: NewRows, draws: Array, prob: float, kept: Array | None = None
) -> Array:
    """Return the mean and the central interval of each row's probability, as three rows.

    `kept` is filled with the probabilities themselves, with one row a draw.
    """
    levels = [(1.0 - prob) / 2.0, (1.0 + prob) / 2.0]

    def summarise(block: slice, predictors: Array) -> Array:
        probabilities = predictors if rows.match is None else rows.match.probability(predictors)
        if kept is not None:
            kept[:, block] = probabilities.T
        probabilities.sort(axis=1)
        ends = np.quantile(np.arange(probabilities.shape[1]), levels)
        below, share = ends.astype(int), ends % 1.0
        above = np.minimum(below + 1, probabilities.shape[1] - 1)
        interval = (1.0 - share) * probabilities[:, below] + share * probabilities[:, above]
        return np.vstack([probabilities.mean(axis=1), interval.T])

    return np.hstack(by_blocks(summarise, rows.predictor, draws, rows.features))


def predict(
    idata: compat.Result,
    data: Any,
    *,
    model: Any = None,
    offset: Any = None,
    prob: float = 0.94,
    draws: bool = False,
    effects: str | Mapping[str, str] = "fitted",
    var_name: str | None = None,
    random_seed: arguments.Seed = 0,
) -> xr.Dataset:
    """Give the posterior mean and interval of the probability of success for new rows.

    A level of a factor that was not fitted gets a fresh effect in each draw, from the effects'
    prior, and its rows share that effect. With `build_model` and Bambi that is any other label. In
    other models it is an index in ``pm.Data`` beyond the fitted levels. If no row has a fitted
    level, a warning says so, in case the labels have changed.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        Draws of the model's coefficients, from this package or from ``pm.sample``.
    data : data frame, array or dict
        For `build_model` and Bambi, a frame, whose columns are matched by name. `build_model` also
        takes an array, matched by position. For any model, a dict by ``pm.Data`` name. No outcome
        is needed. A Series or a dict of scalars is one row.
    model : pymc.Model or bambi.Model, optional
        The model that was fitted, whatever data it has been given since. It is not changed. A
        result of a model from `build_model` does not need it.
    offset : array_like or number, optional
        The new rows' offset, if `build_model` was given one.
    prob : float, default 0.94
        The mass of the central interval.
    draws : bool, default False
        Whether to return the probability in each draw too, as for the interval of a poststratified
        total or of an average effect. It is refused if memory cannot hold it.
    effects : {"fitted", "new", "zero"} or dict of those by factor, default "fitted"
        With "new" every row gets a fresh effect of its own, so that ``mean`` is the population's
        average. With "zero" it gets the centre of the effects' prior, which is a typical level.
        Either way the factor's column may be absent, unless it also picks data that have one entry
        a level. `describe` lists the factors. Those that a dict leaves out are "fitted".
    var_name : str, optional
        The observed variable, if several are discrete.
    random_seed : int or numpy.random.Generator, default 0
        For fresh effects. Nothing else is random.

    Returns
    -------
    xarray.Dataset
        The probability of success: ``mean``, ``lower`` and ``upper``, with one entry a row.
        An ordinal or categorical outcome has one more dimension, the categories. With `draws`
        there is also ``probability``, by chain, draw and row.

    Examples
    --------
    >>> X, y = br.datasets.load("pima")
    >>> idata = br.sample(model=br.build_model(X, y), random_seed=1)
    >>> br.predict(idata, X.head(3))["mean"].values.round(1).tolist()
    [0.1, 0.8, 0.1]
    """
    prob, fit = arguments.fraction("prob", prob), fitted(idata, model)
    chosen = ChosenEffects(effects, arguments.flag("draws", draws))
    rows = fit.new_rows(data, offset, var_name, arguments.generator(random_seed), chosen)
    (_, predictor, dims, index, *_), kept = rows, None
    if draws:
        size = fit.draws[..., 0].size, predictor.constant.size
        memory.require(
            size[0] * size[1],
            "{:,} draws of {:,} probabilities".format(*size),
            "Predict fewer rows at a time, or thin the result.",
        )
        kept = np.empty(size)
    summary = probability_summary(rows, fit.draws, prob, kept).reshape(3, *predictor.shape)
    coords = {} if rows.categories is None else {dims[-1]: rows.categories}
    if index is not None and predictor.shape[: len(dims) - len(coords)] == index.shape:
        coords[dims[0]] = index.to_flat_index().to_numpy()
    variables = dict(zip(("mean", "lower", "upper"), ((dims, row) for row in summary), strict=True))
    if kept is not None:
        coords |= {dim: posterior_of(idata)[dim].values for dim in SAMPLE_DIMS}
        kept = kept.reshape(*fit.draws.shape[:2], *predictor.shape)
        variables["probability"] = [*SAMPLE_DIMS, *dims], kept
    return xr.Dataset(variables, coords, {"prob": prob})
