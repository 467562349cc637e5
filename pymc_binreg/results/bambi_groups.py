"""Bambi's group-specific and HSGP terms on new rows, as symbols made from the model's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.results.extrapolation import warn_beyond_the_boundary
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.tables.groups import learn_levels, level_numbers

AsSymbol = Callable[[np.ndarray], Variable]
_KEEP_LABELS = ("C(", "S(", "T(")  # functions that give each value a level of its own


def _both_numbered(name: str, fitted: pd.Series, new: pd.Series) -> Indices:
    """Number the labels of the fitted rows, and after them those of the new rows."""
    levels, numbers = learn_levels(name, fitted)
    return np.append(numbers, level_numbers(name, new, levels))


def levels_of(term: Any, fitted: pd.DataFrame, frame: pd.DataFrame) -> Indices:
    """Return each new row's level, with numbers beyond the fitted ones for those not seen."""
    factor = term.term.factor
    names = sorted(set(factor.var_names) & set(fitted))
    numbers = [_both_numbered(name, fitted[name], frame[name]) for name in names]
    combinations = np.unique(numbers, return_inverse=True, axis=1)[1].ravel()
    levels = np.full(combinations.max() + 1, -1)
    levels[combinations[: len(fitted)]] = term.group_index
    is_new = levels < 0
    if is_new.any() and not all(
        part.name in fitted or part.name.startswith(_KEEP_LABELS) for part in factor.components
    ):
        raise UnsupportedModelError(
            f"The factor '{factor.name}' is computed, and the new rows have values of "
            f"{listed(names)} that were not fitted. Make it a column of the data, and fit again."
        )
    levels[is_new] = len(term.groups) + np.arange(is_new.sum())
    return levels[combinations[len(fitted) :]]


def group_term(
    term: Any, effects: Variable, index: Indices, frame: pd.DataFrame, symbol: AsSymbol
) -> Variable:
    columns = np.asarray(term.term.expr.eval_new_data(frame), float)
    picked = effects[symbol(index)]
    # The effects have an axis of levels, perhaps one of columns, and perhaps one of categories.
    if len(term.coords) == 1:
        return picked * symbol(columns.reshape(len(frame), *[1] * (effects.ndim - 1)))
    return (picked * symbol(columns.reshape(len(frame), -1, *[1] * (effects.ndim - 2)))).sum(axis=1)


def hsgp_term(term: Any, weights: Variable, columns: Array, symbol: AsSymbol) -> Variable:
    """`columns` are what the formula gives: the inputs, and then any level of `by`."""
    scale = term.maximum_distance if term.scale_predictors else 1.0

    by = np.zeros(len(columns), int) if term.by_levels is None else columns[:, -1].astype(int)
    if np.any(by < 0):
        raise UnsupportedModelError(
            f"{np.sum(by < 0)} of the new rows have a level of `by` for which '{term.name}' has no "
            f"curve. Recode those rows to one of {listed(term.by_levels)}."
        )
    centred = (columns if term.by_levels is None else columns[:, :-1]) - term.mean[by]

    def basis(process: Any, level: int) -> Variable:
        is_own, graph = (by == level)[:, None], Graph({})
        # The rows of other levels are put at zero, the mean of the fitted ones.
        functions = process.prior_linearized(is_own * centred / scale)[0]
        warn_beyond_the_boundary(functions, graph, f"'{term.name}'")
        return symbol(is_own * graph[functions])

    if term.by_levels is None:
        return pt.dot(basis(term.hsgp, 0), weights)
    return sum(
        pt.dot(basis(term.hsgp[level], k), weights[:, k]) for k, level in enumerate(term.by_levels)
    )
