"""The outcome and the other row-long inputs of `build_model`, checked and coded."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.tables.columns import (
    as_array,
    as_numbers,
    as_series,
    count_missing,
    named_series,
    odd_cells,
    refuse_missing,
)
from pymc_binreg.tables.labels import level_name


def check_indexes(inputs: dict[str, Any]) -> None:
    """Refuse pandas inputs of one length whose rows are labelled differently."""
    indexes = {n: v.index for n, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)}
    for name, index in indexes.items():
        first, expected = next(iter(indexes.items()))
        if len(index) == len(expected) and not index.equals(expected):
            raise UnsupportedModelError(
                f"The pandas indexes of {first} and {name} disagree, so their rows may not "
                "match. Align them, or pass `.to_numpy()` to match rows by position."
            )


def one_column(name: str, values: Any, n_rows: int) -> pd.Series:
    """Return a vector or an (n, 1) table as a Series with one valid entry a row."""
    if (named := named_series(values)) is None:
        array = values if isinstance(values, pd.Categorical) else as_array(values)
        shape = array.shape
        named = [(name, as_series(array.ravel()))]
    else:
        shape = (len(named[0][1]) if named else 0, len(named))
    if len(shape) == 0 or shape[1:] not in ((), (1,)):
        raise UnsupportedModelError(f"{name} must be one column, but has shape {shape}.")
    if shape[0] != n_rows:
        raise UnsupportedModelError(
            f"X has {n_rows} rows but {name} has {shape[0]}. Give them the same length."
        )
    refuse_missing({name: count_missing(named[0][1])})
    return named[0][1]


def row_numbers(name: str, values: Any, n_rows: int, least: float = -np.inf) -> Array:
    """Return one number a row, from a column or from a single number."""
    values = np.full(n_rows, values) if np.isscalar(values) else values
    numbers = as_numbers(column := one_column(name, values, n_rows))
    if numbers is None:
        raise UnsupportedModelError(
            f"{name} must be numbers, but has {odd_cells(column)}. Convert them first."
        )
    if (low := numbers < least).any():
        raise UnsupportedModelError(
            f"{name} must not be negative, but {low.sum()} rows have values such as "
            f"{listed(np.unique(numbers[low]).tolist())}."
        )
    return numbers


def code_extras(extras: dict[str, Any], n_rows: int) -> dict[str, Array]:
    """Return those of the trials, weights and offset that are given."""
    return {
        name: row_numbers(name, values, n_rows, -np.inf if name == "offset" else 0.0)
        for name, values in extras.items()
        if values is not None
    }


def code_counts(column: pd.Series, trials: Array) -> np.ndarray:
    """Return successes out of `trials`, given as counts or as proportions."""
    if (uneven := trials != np.floor(trials)).any():
        raise UnsupportedModelError(
            f"trials must be whole numbers, but has {listed(np.unique(trials[uneven]).tolist())}. "
            "Use `weights` for fractions of a row."
        )
    if trials.max() > np.iinfo(np.int32).max:
        raise UnsupportedModelError(
            f"trials go up to {trials.max():g}, and PyMC's Binomial holds at most 2**31 - 1. Give "
            "each such row as one success and one failure, with their counts as `weights`."
        )
    if (numbers := as_numbers(column)) is None:
        raise UnsupportedModelError(
            f"With `trials`, y must count the successes in each row, but has {odd_cells(column)}."
        )
    are_proportions = np.any(numbers != np.floor(numbers)) and numbers.max() <= 1.0
    counts = numbers * trials if are_proportions else numbers
    whole = np.round(counts)
    if (bad := (np.abs(counts - whole) > 1e-6 * trials) | (whole < 0) | (whole > trials)).any():
        raise UnsupportedModelError(
            "y must be counts from 0 to `trials`, or their exact proportions, but "
            f"{bad.sum()} rows have {listed(np.unique(numbers[bad]).tolist())}."
        )
    return whole.astype(np.int64)


def code_binary(column: pd.Series, success: Any) -> tuple[np.ndarray, str]:
    """Return ones and zeros, and the name of the level that is one."""
    numbers = as_numbers(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.categories)
        if len(levels) > 2:
            levels = list(column.cat.remove_unused_categories().cat.categories)
        if all(isinstance(level, int | float | np.number | np.bool_) for level in levels):
            levels = sorted(levels)
    elif numbers is not None:
        levels = np.unique(numbers).tolist()
        if pd.api.types.infer_dtype(column) == "boolean":
            levels = [False, True]
    else:
        levels = sorted(column.drop_duplicates(), key=str)
    found = listed(map(level_name, levels))
    if numbers is not None and np.any(numbers != np.floor(numbers)):
        raise UnsupportedModelError(
            f"y has the values {found}. For proportions, pass `trials`; otherwise recode it to "
            "two levels."
        )
    if len(levels) > 2:
        raise UnsupportedModelError(
            f"y must have two levels, but has {len(levels)}: {found}. Recode it, or pass "
            "`trials` if it counts successes."
        )
    if len(levels) == 1 and levels[0] in (-1, 0, 1):
        levels = sorted({levels[0], 0 if levels[0] == 1 else 1})
    if success is None and len(levels) == 1:
        raise UnsupportedModelError(
            f"y has the one level {found}. Pass it as `success` if it is the success, or code y "
            "as zeros if it is the failure."
        )
    matches = [k for k in levels if success is None or k == success or level_name(k) == success]
    if not matches:
        raise UnsupportedModelError(f"`success` is {success!r}, but y has the levels {found}.")
    values = column.to_numpy(object) if numbers is None else numbers
    return (values == matches[-1]).astype(np.int64), level_name(matches[-1])
