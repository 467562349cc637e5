"""`plot_groups`: the effects of one factor, sorted."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import listed
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.labeller import SAMPLE_DIMS
from pymc_binreg.reading.multilevel.factors import BAMBI_FACTOR
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.workflow.plots import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS, _MOST_PANELS = 60, 12
_LEVELS_AT_ONCE = 1 << 10
_PALE = "#8fbbd9"  # opaque, or thousands of intervals would pile up and hide the means


def _known_factors(posterior: xr.Dataset) -> dict[str, dict[str, str]]:
    """Return, for each factor of a built or a Bambi model, its variables and their levels' axis."""
    factors: dict[str, dict[str, str]] = {}
    for key, array in posterior.data_vars.items():
        name = str(key)
        for dim in map(str, array.dims):
            is_offset = name.endswith("_offset") and name.removesuffix("_offset") in posterior
            if name == f"u_{dim}" or (dim.endswith(BAMBI_FACTOR) and not is_offset):
                factors.setdefault(dim.removesuffix(BAMBI_FACTOR), {})[name] = dim
    return factors


def _chosen(posterior: xr.Dataset, factor: str | None) -> dict[str, str]:
    factors = _known_factors(posterior)
    if factor in factors or (factor is None and len(factors) == 1):
        return factors[factor or next(iter(factors))]
    arrays = [str(name) for name, array in posterior.data_vars.items() if array.ndim > 2]
    along = [name for name in arrays if factor in posterior[name].dims]
    if len(along) == 1 and factor not in SAMPLE_DIMS:
        return {along[0]: str(factor)}
    if factor is None and len(arrays) == 1:
        factor = arrays[0]
    if factor not in arrays:
        choices = f"the factors {listed(factors)}, or of " * bool(factors and not along)
        raise ValueError(
            f"Give as `factor` one of {choices}the variables {listed(along or arrays, 12)}."
            if arrays
            else "The result has no variable with levels."
        )
    axes = [str(dim) for dim in posterior[factor].dims if dim not in SAMPLE_DIMS]
    known = (variables[factor] for variables in factors.values() if factor in variables)
    return {factor: next(known, max(axes, key=posterior.sizes.__getitem__))}


def _panels(array: xr.DataArray, dim: str) -> dict[str, xr.DataArray]:
    """Split a variable into those with one entry a level."""
    others = [other for other in array.dims if other not in (*SAMPLE_DIMS, dim)]
    panels = {}
    for place in np.ndindex(*(array.sizes[other] for other in others)):
        one = array.isel(dict(zip(others, place, strict=True)))
        labels = ", ".join(
            str(array[other].values[k]) for other, k in zip(others, place, strict=True)
        )
        panels[f"{array.name}[{labels}]" if others else str(array.name)] = one.transpose(dim, ...)
    return panels


def _summary(draws: np.ndarray, prob: float) -> Array:
    """Return each level's mean and interval, as three rows, with no copy of all the draws."""
    blocks = (draws[k : k + _LEVELS_AT_ONCE] for k in range(0, len(draws), _LEVELS_AT_ONCE))
    ends = [(1.0 - prob) / 2.0, (1.0 + prob) / 2.0]
    return np.hstack([[b.mean(axis=(1, 2)), *np.quantile(b, ends, axis=(1, 2))] for b in blocks])


def plot_groups(idata: compat.Result, factor: str | None = None, *, prob: float = 0.94) -> "Figure":
    """Draw the posterior mean and interval of each level's effect, sorted by the mean.

    Varying slopes get a panel each, with the levels in the order of the first. Levels are named
    if there are at most 60.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
    factor : str, optional
        The grouping column of a `build_model` or Bambi model, which can be left out if there is
        only one. For any model, the variable that holds the effects; its longest axis is taken
        for the levels.
    prob : float, default 0.94
        The mass of the central intervals.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> X, y = br.datasets.load("cbpp")
    >>> model = br.build_model(X, y, trials=X.pop("size"), groups=["herd"])
    >>> figure = br.plot_groups(br.sample(model=model, random_seed=1))
    """
    prob, posterior = arguments.fraction("prob", prob), posterior_of(idata)
    if not isinstance(factor, str | None):
        raise TypeError(f"`factor` must be a name, not {type(factor).__name__}.")
    variables = _chosen(posterior, factor)
    panels = {k: v for n, dim in variables.items() for k, v in _panels(posterior[n], dim).items()}
    if len(panels) > _MOST_PANELS:
        raise ValueError(
            f"{listed(variables)} has {len(panels)} effects a level, and at most {_MOST_PANELS} "
            "are drawn. Select some of them from the result first."
        )
    summaries = {title: _summary(array.values, prob) for title, array in panels.items()}
    order, dim = np.argsort(next(iter(summaries.values()))[0]), next(iter(variables.values()))
    places, is_named = np.arange(order.size), order.size <= _MOST_LABELS
    figure = new_figure(1.6 + 3.2 * len(panels), 1.4 + 0.17 * order.size if is_named else 6.0)
    row: Any = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, summary) in zip(row, summaries.items(), strict=True):
        mean, lower, upper = summary[:, order]
        axes.axvline(0.0, color="0.6", linestyle="--", zorder=0)
        axes.hlines(places, lower, upper, _PALE, linewidth=1.3 if is_named else 0.6)
        axes.plot(mean, places, "o", color="C0", zorder=3, markersize=4 if is_named else 1.5)
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    name = dim.removesuffix(BAMBI_FACTOR)
    row[0].set_ylabel(name if is_named else f"{name}, by rank", parse_math=False)
    if is_named:
        labels = [str(label) for label in posterior[dim].values[order]]
        row[0].set_yticks(places, labels, fontsize="small", parse_math=False)
        row[0].set_ylim(-0.8, order.size - 0.2)
    figure.supxlabel(f"Effect: mean and {100 * prob:g}% interval", fontsize="medium")
    return figure
