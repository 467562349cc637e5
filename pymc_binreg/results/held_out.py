"""The outcomes of fitted or held-out rows, as counts of each event that is predicted."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import listed
from pymc_binreg.reading.likelihoods.binomial import BinomialOutcome
from pymc_binreg.results.built_fit import BuiltFit
from pymc_binreg.results.fitted import ModelFit
from pymc_binreg.results.new_rows import NewRows
from pymc_binreg.tables import response
from pymc_binreg.tables.labels import level_name, match_labels


def _levels(fit: BuiltFit | ModelFit) -> tuple[str | None, set[str] | None]:
    """Return the success, unless outcomes are counts, and all the fitted levels if known."""
    if isinstance(fit, BuiltFit):
        return fit.coding.success, None
    if fit.user_model.bambi is None:
        return None, None
    frame, names = fit.user_model.bambi.data, fit.user_model.bambi_response().term.var_names
    levels = {level_name(v) for name in names if name in frame for v in frame[name].unique()}
    return fit.user_model.success_level(), levels


def _successes(column: pd.Series, success: str, levels: set[str] | None) -> Array:
    names = column.astype(object).map(level_name)
    found = set(names)
    if success in found or (levels is not None and found <= levels):
        # Bambi's `vote['red']` sets one level against all others. Elsewhere there is one other.
        is_valid = len(found) <= 2 if levels is None else found <= levels | {"0", "1"}
        if is_valid and not (success == "1" and found & {"True", "False"}):
            return (names == success).to_numpy(float)
    if found == {"1"} and success in ("0", "2"):  # the failure of a coding by 0 and 1, or 1 and 2
        return np.zeros(len(column))
    if not column.isin([0, 1]).all():
        raise ValueError(
            f"`y` has {listed(sorted(found))}, but must be zeros and ones, or the levels that "
            f"were fitted, of which the success is {success!r}."
        )
    return column.to_numpy(float)


def _by_category(observed: np.ndarray, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return a flat table of counts, and its rows' totals. `observed` may number categories."""
    is_table = observed.size == math.prod(shape)
    table = observed if is_table else observed.reshape(-1, 1) == np.arange(shape[-1])
    table = table.reshape(-1, shape[-1]).astype(float)
    return table.ravel(), table.sum(axis=1).repeat(shape[-1])


def _held_out_categories(categories: np.ndarray, y: Any, n_rows: int) -> np.ndarray:
    """Return a table of counts as it is, and otherwise the number of each row's category."""
    names = list(map(level_name, categories))
    if np.shape(y) == (n_rows, len(names)):
        is_named = isinstance(y, pd.DataFrame) and set(y) == set(names)
        return np.asarray(y[names] if is_named else y, float)
    column = response.one_column("y", y, n_rows)
    numbers, unseen = match_labels("y", column, names)
    if unseen and not column.isin(range(len(names))).all():
        raise ValueError(
            f"`y` has {listed(unseen)}, but must be the categories {listed(names)}, or their "
            "numbers from zero."
        )
    return column.to_numpy(int) if unseen else numbers


def fitted_counts(fit: BuiltFit | ModelFit, var_name: str | None) -> tuple[NewRows, Array, Array]:
    """Return the fitted rows, and what `held_out_counts` would for them."""
    old = fit.old_rows(var_name)
    outcome, (won, lost) = old.outcome, old.outcome.counts
    if isinstance(outcome, BinomialOutcome):
        rows = NewRows(outcome.match, outcome.predictor, [], features=old.features)
        total = outcome.weights * (won + lost)
        return rows, outcome.weights * (lost if outcome.match.flipped else won), total
    assert isinstance(fit, ModelFit)
    rows = fit.old_rows_as_new(var_name)
    # All rows may share their probabilities.
    shape = outcome.shape + (() if rows.categories is None else rows.categories.shape)
    counts = (won, won + lost) if rows.categories is None else _by_category(won, shape)
    return rows._replace(predictor=rows.predictor.broadcast(shape)), *counts


def held_out_counts(fit: BuiltFit | ModelFit, rows: NewRows, y: Any) -> tuple[Array, Array]:
    """Return each prediction's successes and trials, both times its weight."""
    n_rows, (success, levels) = rows.predictor.constant.size, _levels(fit)
    if rows.labels is not None:
        response.check_indexes({"the new rows": pd.DataFrame(index=rows.labels), "y": y})
    if rows.categories is not None:
        observed = _held_out_categories(rows.categories, y, n_rows // rows.categories.size)
        return _by_category(observed, rows.predictor.shape)
    column = response.one_column("y", y, n_rows)
    trials = np.ones(n_rows) if rows.trials is None else rows.trials.astype(float)
    if success is not None and np.all(trials == 1.0):
        won = _successes(column, success, levels)
    elif rows.trials is None and not column.isin([0, 1]).all():
        raise ValueError(
            "`y` must be zeros and ones. For counts, give the new rows' trials in `data`, under "
            "the name that they have in the model."
        )
    else:
        won = response.code_counts(column, trials).astype(float)
    weights = 1.0 if rows.weights is None else rows.weights
    return weights * won, weights * trials
