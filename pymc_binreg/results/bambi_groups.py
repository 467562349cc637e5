"""Bambi's group-specific and HSGP terms on new rows, as symbols made from the model's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import UnsupportedModelError, warn
from pymc_binreg.reading.columns import level_name
from pymc_binreg.reading.groups import level_numbers
from pymc_binreg.reading.refusals import listed
from pymc_binreg.symbolic.graph import Graph

AsSymbol = Callable[[np.ndarray], Variable]
_KEEP_LABELS = ("C(", "S(", "T(")  # functions that give each value a level of its own


def _labels(frame: pd.DataFrame, names: list[str]) -> list[str]:
    columns = (map(level_name, frame[name]) for name in names)
    return [parts[0] if len(parts) == 1 else repr(parts) for parts in zip(*columns, strict=True)]


def _levels(term: Any, fitted: pd.DataFrame, frame: pd.DataFrame) -> Indices:
    """Return each new row's level, with numbers beyond the fitted ones for those not seen."""
    factor = term.term.factor
    names = sorted(set(factor.var_names) & set(fitted))
    known = dict(zip(_labels(fitted, names), term.group_index.tolist(), strict=True))
    numbers = level_numbers(factor.name, _labels(frame, names), list(known))
    is_new = numbers >= len(known)
    if is_new.any() and not all(
        part.name in fitted or part.name.startswith(_KEEP_LABELS) for part in factor.components
    ):
        raise UnsupportedModelError(
            f"The factor '{factor.name}' is computed, and the new rows have values of "
            f"{listed(names)} that were not fitted. Make it a column of the data, and fit again."
        )
    fitted_levels = np.array(list(known.values()))[np.where(is_new, 0, numbers)]
    return np.where(is_new, numbers - len(known) + len(term.groups), fitted_levels)


def group_term(
    term: Any, effects: Variable, fitted: pd.DataFrame, frame: pd.DataFrame, symbol: AsSymbol
) -> Variable:
    columns = np.asarray(term.term.expr.eval_new_data(frame), float)
    picked = effects[symbol(_levels(term, fitted, frame))]
    if effects.ndim == 1:
        return picked * symbol(columns.ravel())
    return (picked * symbol(columns if columns.ndim == 2 else columns[:, None])).sum(axis=1)


def hsgp_term(term: Any, weights: Variable, columns: Array, symbol: AsSymbol) -> Variable:
    """`columns` are what the formula gives: the inputs, and then any level of `by`."""
    scale = term.maximum_distance if term.scale_predictors else 1.0

    by = np.zeros(len(columns), int) if term.by_levels is None else columns[:, -1].astype(int)
    centred = (columns if term.by_levels is None else columns[:, :-1]) - term.mean[by]
    if outside := int(np.any(np.abs(centred / scale) > term.L[by], axis=1).sum()):
        warn(
            f"{outside} of the new rows lie beyond the boundary of '{term.name}', where its basis "
            "repeats itself and says nothing of the process. Fit again with a larger `c` or `L`."
        )

    def basis(process: Any) -> Array:
        return Graph({})[process.prior_linearized(centred / scale)[0]]

    if term.by_levels is None:
        return pt.dot(symbol(basis(term.hsgp)), weights)
    return sum(
        pt.dot(symbol(basis(term.hsgp[level]) * (by == k)[:, None]), weights[:, k])
        for k, level in enumerate(term.by_levels)
    )
