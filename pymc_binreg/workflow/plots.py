"""Plots. Each returns a matplotlib figure."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, special

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.multilevel.chosen_effects import ChosenEffects
from pymc_binreg.results.fitted import fitted
from pymc_binreg.results.held_out import fitted_counts, held_out_counts
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.workflow.marginals import Marginal, marginals_of, shared_variables
from pymc_binreg.workflow.predict import probability_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24
_LINE_STYLES = ("-", "--", "-.", ":")
_INTERVAL = 0.94


def new_figure(width: float, height: float) -> "Figure":
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def _density(marginal: Marginal, low: float, high: float) -> tuple[Array, Array]:
    if marginal.table is not None:
        return marginal.table
    # A smoothed histogram of the part that is shown: a heavy tail would spoil a global bandwidth.
    quartiles = np.quantile(marginal.draws, [0.25, 0.75])
    bandwidth = 0.8 * (quartiles[1] - quartiles[0]) * marginal.draws.size**-0.2
    margin = 0.25 * (high - low)
    counts, edges = np.histogram(marginal.draws, 600, (low - margin, high + margin))
    width = edges[1] - edges[0]
    smooth = ndimage.gaussian_filter1d(counts / marginal.draws.size, max(bandwidth / width, 3.0))
    return edges[:-1] + width / 2, smooth / width


def plot_marginals(
    results: Any,
    *,
    var_names: Sequence[str] | str | None = None,
    labels: Sequence[str] | None = None,
) -> "Figure":
    """Overlay the marginal densities of one or several results.

    Parameters
    ----------
    results : result, list of results, or dict of results by name
    var_names : list of str, optional
        By default, the free variables.
    labels : list of str, optional
        The elements to draw, such as ``["beta_std[glu]"]``. By default, the first 24.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("plasma"))
    >>> figure = br.plot_marginals({"EP": br.fit_ep(model=model), "exact": br.sample(model=model)})
    """
    if hasattr(results, "posterior"):
        results = [results]
    if isinstance(results, Mapping):
        named = list(results.items())
    else:
        named = [(posterior_of(r).attrs.get("method", "pm.sample"), r) for r in results]
    if not named:
        raise ValueError("There are no results to plot.")
    names = shared_variables([result for _, result in named], var_names)
    marginals = [marginals_of(result, names) for _, result in named]
    available = list(dict.fromkeys(label for found in marginals for label in found))
    if labels is None:
        labels = available[:_MOST_PANELS]
        if len(available) > _MOST_PANELS:
            message = f"Drawing {_MOST_PANELS} of {len(available)} marginals; see `labels`."
            warn(message, UserWarning)
    elif unknown := [label for label in labels if label not in available]:
        raise ValueError(f"No result has {listed(unknown)}. They have {listed(available)}.")

    n_columns = min(len(labels), 4)
    n_rows = math.ceil(len(labels) / n_columns)
    figure, lines = new_figure(max(2.7 * n_columns, 5.0), 1.9 * n_rows + 0.6), {}
    for position, label in enumerate(labels, 1):
        axes = figure.add_subplot(n_rows, n_columns, position)
        present = {k: found[label] for k, found in enumerate(marginals) if label in found}
        ends = np.array(
            [m.quantiles(np.array([0.002, 0.25, 0.75, 0.998])) for m in present.values()]
        )
        reach = 5.0 * (ends[:, 2] - ends[:, 1])
        reach[reach == 0.0] = np.inf
        low = np.maximum(ends[:, 0], ends[:, 1] - reach).min()
        high = max(np.minimum(ends[:, 3], ends[:, 2] + reach).max(), low + 1e-12 * (1.0 + abs(low)))
        for k, marginal in present.items():
            style: dict[str, Any] = {
                "color": f"C{k}",
                "linestyle": _LINE_STYLES[k % len(_LINE_STYLES)],
            }
            (lines[k],) = axes.plot(*_density(marginal, low, high), label=named[k][0], **style)
        axes.set(xlim=(low, high), ylim=(0, None), yticks=[])
        axes.set_title(label, fontsize="medium")
        axes.spines[["left", "top", "right"]].set_visible(False)
    handles = [lines[k] for k in sorted(lines)]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    return figure


def _binned(columns: Array, bins: int) -> tuple[Array, Array, Array]:
    """Return each bin's mean prediction, its frequency, and the interval for that frequency."""
    (predicted, won, total), levels = columns, np.arange(1, bins) / bins
    group = np.searchsorted(
        np.quantile(predicted, levels, weights=total, method="inverted_cdf"), predicted
    )
    sums = np.array([np.bincount(group, values) for values in (total, won, total * predicted)])
    count, successes, expected = sums[:, sums[0] > 0]
    ends = np.array([[1.0 - _INTERVAL], [1.0 + _INTERVAL]]) / 2.0
    interval = special.betaincinv(successes + 0.5, count - successes + 0.5, ends)
    return expected / count, successes / count, interval


def plot_calibration(
    idata: compat.Result,
    data: Any = None,
    y: Any = None,
    *,
    model: Any = None,
    offset: Any = None,
    bins: int = 10,
    var_name: str | None = None,
) -> "Figure":
    """Plot the observed frequency of success against the predicted probability.

    Rows are grouped into bins of equal size by their prediction. Bars are 94% Jeffreys intervals
    for each bin's frequency, so a calibrated model's bars mostly cross the diagonal. An ordinal
    or categorical outcome has a series for each category. The bars take trials to be independent,
    so they are too short for overdispersed counts.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
    data, y : optional
        Held-out rows, as for `predict`, and their outcomes. Their trials and weights count if
        `data` has them. By default the fitted rows are used, which flatters a model with many
        coefficients. Categories are given by label, by number, or as a table of counts.
    model, offset, var_name : optional
        As for `predict`.
    bins : int, default 10

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = br.plot_calibration(br.fit_ep(model=br.build_model(*br.datasets.load("pima"))))
    """
    bins, fit = arguments.count("bins", bins), fitted(idata, model)
    if (data is None) != (y is None) or (data is None and offset is not None):
        raise ValueError("Pass held-out rows as both `data` and `y`, or pass neither.")
    if data is None:
        rows, won, total = fitted_counts(fit, var_name)
    else:
        rows = fit.new_rows(data, offset, var_name, np.random.default_rng(0), ChosenEffects())
        won, total = held_out_counts(fit, rows, y)
    predicted = probability_summary(rows, fit.draws, _INTERVAL)[0]
    names = ["observed, with 94% interval"] if rows.categories is None else list(rows.categories)
    columns = np.reshape([predicted, won, total], (3, -1, len(names)))
    series = [_binned(columns[..., k], bins) for k in range(len(names))]

    figure = new_figure(4.6, 4.4)
    axes = figure.add_subplot()
    # Rare outcomes fill the plot too.
    top = min(1.0, 1.1 * max(max(x.max(), interval.max()) for x, _, interval in series))
    axes.plot([0, top], [0, top], color="0.6", linestyle="--", label="perfect calibration")
    for name, (expected, observed, interval) in zip(names, series, strict=True):
        errors = np.maximum([observed - interval[0], interval[1] - observed], 0.0)
        axes.errorbar(expected, observed, errors, fmt="o", label=str(name))
    axes.set(xlabel="Predicted probability", ylabel="Observed frequency", aspect="equal")
    axes.set_title("Fitted rows" if data is None else "Held-out rows", fontsize="medium")
    axes.legend(frameon=False, loc="upper left")
    return figure


def plot_inclusion(idata: compat.Result, *, top: int = 40) -> "Figure":
    """Draw the inclusion probabilities, highest first, with two Monte Carlo errors either side.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        A result of `select_variables`, or a fit with a spike-and-slab prior.
    top : int, default 40
        The most coefficients to show.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("plasma"))
    >>> figure = br.plot_inclusion(br.select_variables(model=model, random_seed=1))
    """
    if (selection := compat.group(idata, "selection")) is None:
        raise ValueError("The result has no inclusion probabilities. Use `br.select_variables`.")
    probabilities = selection["inclusion_probability"].to_series()
    order = np.argsort(-probabilities.to_numpy(), kind="stable")[: arguments.count("top", top)]
    errors = 2.0 * np.nan_to_num(selection["inclusion_mcse"].values[order])
    figure = new_figure(5.5, 1.0 + 0.24 * order.size)
    axes = figure.add_subplot()
    axes.barh(
        [str(name) for name in probabilities.index[order]], probabilities.iloc[order], xerr=errors
    )
    axes.axvline(0.5, color="0.6", linestyle="--", zorder=0)
    shown = f" (top {order.size} of {probabilities.size})" * (order.size < probabilities.size)
    axes.set(xlim=(0, 1), ylim=(order.size - 0.4, -0.6), xlabel=f"Inclusion probability{shown}")
    return figure
