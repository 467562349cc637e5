"""Marginal distributions of results, and the paper's measure of their accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg.approximation.marginals import distribution_function
from pymc_binreg.compute.jit import Array
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.coordinates import element_labels, storable
from pymc_binreg.results.labelling import INCLUSION, posterior_of
from pymc_binreg.results.model_checksum import is_free_variable

_GAUSSIAN_METHODS = ("ep", "laplace", "laplace_em")
_BINS = 40
_STANDARD_GRID = np.linspace(-5.0, 5.0, 401)


@dataclass(frozen=True)
class Marginal:
    """One scalar's draws, and its density on a grid if the method gives that exactly."""

    draws: Array
    table: tuple[Array, Array] | None = None

    def quantiles(self, levels: Array) -> Array:
        if self.table is None:
            return np.quantile(self.draws, levels)
        return np.interp(levels, distribution_function(*self.table), self.table[0])

    def mass_below(self, points: Array) -> Array:
        if self.table is None:
            return np.searchsorted(np.sort(self.draws), points, "right") / self.draws.size
        return np.interp(points, self.table[0], distribution_function(*self.table))


def _table(fit: xr.Dataset | None, method: str | None, label: str) -> tuple[Array, Array] | None:
    """Return an element's density on a grid, if the method gives that exactly."""
    if fit is None or label not in fit.indexes["rows"]:
        return None
    if "density" in fit:
        grid, density = (fit[name].sel(rows=label).values for name in ("grid", "density"))
        return (grid, density) if np.isfinite(grid).all() else None
    if method not in _GAUSSIAN_METHODS or label not in fit.coords.get("columns", ()):
        return None
    sd = np.sqrt(fit["covariance_matrix"].sel(rows=label, columns=label).item())
    density = np.exp(-0.5 * _STANDARD_GRID**2) / (np.sqrt(2.0 * np.pi) * sd)
    return fit["mean_vector"].sel(rows=label).item() + sd * _STANDARD_GRID, density


def marginals_of(result: compat.Result, var_names: Sequence[str]) -> dict[str, Marginal]:
    """Return the marginal of every element of these variables, by label."""
    posterior, fit, found = posterior_of(result), compat.group(result, "fit"), {}
    for name in var_names:
        variable = posterior[name].transpose("chain", "draw", ...)
        columns = variable.values.reshape(variable.shape[0] * variable.shape[1], -1).T
        axes = [storable(variable[dim].values) for dim in variable.dims[2:]]
        for label, draws in zip(element_labels(name, axes), columns, strict=True):
            found[label] = Marginal(draws, _table(fit, posterior.attrs.get("method"), label))
    return found


def shared_variables(
    results: Sequence[compat.Result], var_names: Sequence[str] | str | None
) -> list[str]:
    """Return the variables asked for, or by default the coefficients that all results have."""
    held = [list(posterior_of(result).data_vars) for result in results]
    shared = [str(name) for name in held[0] if all(name in names for names in held)]
    if var_names is not None:
        wanted = arguments.names(var_names)
        if missing := [name for name in wanted if name not in shared]:
            raise ValueError(f"{missing} are not in every result. They share {shared}.")
        return wanted
    fits = [fit for result in results if (fit := compat.group(result, "fit")) is not None]
    labels = [str(label) for fit in fits for label in fit["rows"].values]
    if not shared:
        raise ValueError("The results have no variable in common.")
    free = [n for n in shared if any(text == n or text.startswith(f"{n}[") for text in labels)]
    if not fits and INCLUSION not in shared:  # as with hyperparameters, which are to come first
        posteriors = [posterior_of(result) for result in results]
        free = [n for n in shared if any(is_free_variable(p.attrs, n) for p in posteriors)]
        free.sort(key=lambda name: posteriors[0][name].size)
    return free or [name for name in shared if name != INCLUSION]


def marginal_accuracy(
    approximate: compat.Result,
    exact: compat.Result,
    *,
    var_names: Sequence[str] | str | None = None,
) -> pd.Series:
    """Measure each marginal of one result against another: one minus half their L1 distance.

    The distance is taken on 40 bins of equal mass under `exact`. Approximations are compared
    through their densities, and other results through their draws, whose noise lowers the figure
    by about 2.5 over the root of the effective sample size.

    Parameters
    ----------
    approximate, exact : xarray.DataTree or arviz.InferenceData
        Two results for one model, from this package or from ``pm.sample``.
    var_names : list of str, optional
        By default, the free variables.

    Returns
    -------
    pandas.Series
        One entry a coefficient, from 0 (no overlap) to 1 (the same).

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> exact = br.sample(20_000, model=model, random_seed=1)
    >>> bool(br.marginal_accuracy(br.fit_ep(model=model), exact).min() > 0.97)
    True
    """
    names = shared_variables([approximate, exact], var_names)
    judged, truths = marginals_of(approximate, names), marginals_of(exact, names)
    if set(judged) != set(truths):
        differing = sorted(set(judged) ^ set(truths))
        raise ValueError(f"The results are not of one model: only one has {differing[:5]}.")
    accuracy = {}
    for label, truth in truths.items():
        edges = np.unique(truth.quantiles(np.arange(1, _BINS) / _BINS))
        gaps = judged[label].mass_below(edges) - truth.mass_below(edges)
        accuracy[label] = 1.0 - 0.5 * np.abs(np.diff(gaps, prepend=0.0, append=0.0)).sum()
    return pd.Series(accuracy, name="marginal_accuracy")
