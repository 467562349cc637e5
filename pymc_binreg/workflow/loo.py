"""`loo`: leave-one-out cross-validation without a table of draws by rows."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import warn
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.coordinates import numbered
from pymc_binreg.reading.multilevel.chosen_effects import require_factors
from pymc_binreg.reading.multilevel.fresh_effects import NoNewLevel
from pymc_binreg.results.blocks import by_blocks
from pymc_binreg.results.fitted import fitted
from pymc_binreg.results.integrated import level_likelihoods, levels_of_rows, row_likelihoods
from pymc_binreg.results.new_rows import OldRows
from pymc_binreg.results.stored import Labels
from pymc_binreg.sampling.diagnostics.leave_one_out import leave_one_out
from pymc_binreg.sampling.diagnostics.mixing import effective_size

_MOST_COPIES_LISTED = 1 << 24
_FEW_ROWS = 20  # in a level. With more, one row seldom has much sway over its effects.
# With one or two rows, Pareto k often looks better than it is, and the estimate is then too high.
_K_IN_A_PAIR = 0.3
_AT_ONCE = 2048  # rows


def _pointwise(
    held_out: Array, pareto_k: Array, copies: Array, name: str, shape: tuple[int, ...], axes: Labels
) -> tuple[xr.DataArray, xr.DataArray]:
    """Label the values. `az.compare` takes each for one observation, so copies are written out."""
    if np.any(copies != 1.0) and copies.sum() <= _MOST_COPIES_LISTED:
        rows = np.repeat(np.arange(copies.size), copies.astype(int))
        held_out, pareto_k, shape = held_out[rows], pareto_k[rows], rows.shape
        axes = {next(iter(axes)): None}
    elif np.any(copies != 1.0):
        held_out = copies * held_out
        warn(
            "The weights count too many rows to list, so each pointwise value is the total of a "
            "row's copies. The totals are right, but `az.compare`'s `dse` and weights are not.",
            UserWarning,
        )
    coords = {
        dim: numbered(length) if labels is None else labels
        for (dim, labels), length in zip(axes.items(), shape, strict=True)
    }
    return (
        xr.DataArray(held_out.reshape(shape), coords, list(coords), name),
        xr.DataArray(pareto_k.reshape(shape), coords, list(coords), name),
    )


def _by_level(
    rows: OldRows, draws: Array, group: str, efficiency: float, rng: np.random.Generator
) -> tuple[Array, Labels]:
    """Return what `leave_one_out` does, for each level that has rows, and those levels' labels."""
    require_factors("group", [group], factors := {f.name: f for f in rows.factors[::-1]})
    try:
        levels, logs, unbiased = level_likelihoods(rows, draws, factors[group], rng)
    except NoNewLevel as reason:
        raise ValueError(
            f"The effects of a level of '{group}' cannot be integrated out, since {reason}. Refit "
            "without each level and predict it."
        ) from None
    found, labels = leave_one_out(logs, efficiency), factors[group].labels
    found[1] = np.maximum(special.logsumexp(unbiased, axis=1) - np.log(logs.shape[1]), found[0])
    return found, {group: levels if labels is None else labels[levels]}


def loo(
    idata: compat.Result,
    *,
    model: Any = None,
    var_name: str | None = None,
    group: str | None = None,
    random_seed: arguments.Seed = 0,
) -> Any:
    """Estimate the expected log predictive density by Pareto-smoothed leave-one-out.

    The rows are taken in blocks, so memory does not grow with rows times draws. If all weights
    are whole numbers they count copies of their rows, and one copy is left out at a time. The
    pointwise values are then those of the table written out in full. A row with any other weight,
    or with several trials, is left out whole. Where a row has much sway over the effects of a
    level with few rows, those are integrated out.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        Draws of the model's coefficients. No ``log_likelihood`` group is needed.
    model : pymc.Model or bambi.Model, optional
        A result of a model from `build_model` does not need it.
    var_name : str, optional
        The observed variable, if several are discrete.
    group : str, optional
        A factor, as `describe` names it. All the rows of one level are then left out at a time, so
        the estimate is of how well a new level is predicted, and the pointwise values are by level.
        There is no refitting: the level's effects, and those of factors nested in it, are
        integrated over their prior. That takes tens of passes over the rows, or more if the levels
        are large.
    random_seed : int or numpy.random.Generator, default 0
        For the integrals over effects. Nothing else is random.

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
    fit, rng = fitted(idata, model), arguments.generator(random_seed)
    outcome, axes, features, factors, _ = old = fit.old_rows(var_name)
    count = fit.draws[..., 0].size
    efficiency = float(np.nanmean(effective_size(fit.draws))) / count
    are_counts = np.array_equal(outcome.weights, np.round(outcome.weights))
    ones = np.ones(outcome.weights.size)
    copies, powers = (outcome.weights, ones) if are_counts else (ones, outcome.weights)

    def summarise(rows: slice, predictors: Array) -> Array:
        logs = outcome.log_densities(rows, predictors)
        return leave_one_out(logs if are_counts else logs * powers[rows, None], efficiency)

    if group is None:
        found = np.hstack(by_blocks(summarise, outcome.predictor, fit.draws, features))
    else:
        found, axes = _by_level(old, fit.draws, group, efficiency, rng)
        copies = np.ones(found.shape[1])
    held_out, within, pareto_k = found
    good_k = min(1.0 - 1.0 / np.log10(count), 0.7)
    for factor in sorted(factors if group is None else [], key=lambda f: -f.n_levels):
        with suppress(NoNewLevel):
            index = levels_of_rows(factor, old)
            sizes = np.bincount(index)[index]
            most_k = np.select([sizes <= 2, sizes <= _FEW_ROWS], [_K_IN_A_PAIR, good_k], np.inf)
            wanted = np.flatnonzero((pareto_k > most_k) & (copies > 0))
            for chosen in (wanted[k : k + _AT_ONCE] for k in range(0, wanted.size, _AT_ONCE)):
                rows = fit.old_rows(var_name)  # afresh, since their effects get overwritten
                logs = row_likelihoods(rows, fit.draws, factor, chosen, 1.0 / copies[chosen], rng)
                value, _, k = leave_one_out(logs, efficiency)
                is_better = k < np.maximum(pareto_k[chosen], good_k)
                found[::2, chosen[is_better]] = value[is_better], k[is_better]
    elpd, n_points = float(copies @ held_out), int(copies.sum())
    flexibility = float(copies @ within) - elpd
    if doubtful := int(copies @ (pareto_k > good_k)):
        if group is not None:
            remedy = (
                "Such a level has very many rows, or much sway over what the levels share. Refit "
                "without each of them and predict it as a new level."
            )
        elif powers.max() > 1.0:
            remedy = (
                "The weights are not all whole numbers, so each row is left out with all its "
                "weight. If they count rows, round them."
            )
        elif flexibility > 2 * max(fit.draws.shape[-1], sum(f.n_levels for f in factors)):
            remedy = (
                f"p_loo is {flexibility:.0f}, far above the number of coefficients, so the model "
                "probably fits badly, as with overdispersed counts. Revise it."
            )
        else:
            remedy = (
                "Refit without each of them and predict it, or compare models by "
                "`br.compare_evidence`."
            )
        warn(
            f"Pareto k is above {good_k:.2f} in {doubtful} of {n_points} "
            f"{'rows' if group is None else 'levels'} (at most "
            f"{pareto_k[copies > 0].max():.2f}), so their leave-one-out estimates are unreliable. "
            f"{remedy}"
        )
    return compat.make_loo(
        *_pointwise(
            held_out,
            pareto_k,
            copies,
            outcome.name,
            outcome.shape if group is None else copies.shape,
            axes,
        ),
        squares=float(copies @ (held_out - elpd / n_points) ** 2),
        elpd=elpd,
        p=flexibility,
        n_samples=count,
        n_data_points=n_points,
        warning=doubtful > 0,
        good_k=good_k,
    )
