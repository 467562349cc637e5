"""Predictors as people have them, and their coding as numbers.

The coding is learnt from the training rows, stored with the result, and applied to new rows.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.tables.labels import level_name, match_labels

# Digits with separators, a sign, a currency, a bound or a per cent sign: "3,5", "$1,200", "<5".
_NUMBER = re.compile(r"[\s<>=~≤≥(+\-−$€£¥]*[\d.,][\d.,'’\s]*([eE][+-]?\d+)?[\s%‰$€£¥)]*")
_FEWEST_IDENTIFIERS = 8


class Column(NamedTuple):
    """A predictor. A categorical one has `levels`, of which the first is the baseline."""

    name: str
    levels: Sequence[str] | None = None

    @property
    def coded_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


def as_array(values: Any) -> np.ndarray:
    """Return an array in which masked entries are NaN, not whatever lies under the mask."""
    if isinstance(values, list | tuple) and any(map(np.ma.is_masked, values)):
        values = np.ma.stack(values)
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)


def as_series(values: Any) -> pd.Series:
    """Return one column of any supported kind as a pandas Series."""
    if isinstance(values, pd.Series):
        return values
    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        # NumPy would give a list's elements one type, and so turn 3.0 into "3.0".
        is_list = isinstance(values, list | tuple) and not any(map(np.ma.is_masked, values))
        is_kept = is_list or isinstance(values, pd.Categorical)
        return pd.Series(values if is_kept else as_array(values))
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), list(series.dtype.categories)))  # type: ignore[attr-defined]
    if series.dtype == nw.Categorical:
        return pd.Series(pd.Categorical(series.to_list()))
    has_zone = getattr(series.dtype, "time_zone", None)  # which NumPy would drop
    return pd.Series(series.to_list() if has_zone else series.to_numpy())


def named_series(data: Any) -> list[tuple[str, pd.Series]] | None:
    """Return the columns of a frame, a named Series or a dict, and None for a bare array."""
    if isinstance(data, pd.Series):
        columns = [("x0" if data.name is None else data.name, data)]
    elif isinstance(data, pd.DataFrame | dict):
        columns = [(name, as_series(column)) for name, column in data.items()]
    else:
        frame = nw.from_native(data, allow_series=True, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
        if not isinstance(frame, nw.DataFrame):
            return None
        columns = [(column.name, as_series(column.to_native())) for column in frame.iter_columns()]
    named = [(str(name), column) for name, column in columns]
    refuse_repeats([name for name, _ in named])
    if len({len(column) for _, column in named}) > 1:
        raise UnsupportedModelError("The columns of X differ in length. Give each one value a row.")
    return named


def refuse_repeats(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        hint = " ('Intercept' is added unless `intercept=False`)" if "Intercept" in repeated else ""
        raise UnsupportedModelError(
            f"Duplicate column names: {listed(repeated)}{hint}. Rename or drop them."
        )


def needed_columns(
    series: Mapping[str, pd.Series],
    names: Sequence[str],
    holder: str = "The new rows",
    groups: Iterable[str] = (),
) -> dict[str, pd.Series]:
    """Pick columns by name, whatever their order. `groups` are those that may have new levels."""
    if absent := [name for name in names if name not in series]:
        hint = " For a group that is unknown or was not fitted, give any new label."
        raise UnsupportedModelError(
            f"{holder} lack the columns {listed(absent)}. Add them."
            + hint * (not set(groups).isdisjoint(absent))
        )
    return {name: series[name] for name in names}


def refuse_missing(counts: dict[str, int]) -> None:
    """Refuse the columns whose count of missing or infinite values is not zero."""
    found = [f"'{name}' in {n} row{'s' * (n > 1)}" for name, n in counts.items() if n]
    if found:
        more = f" and {len(found) - 8} more columns" if len(found) > 8 else ""
        raise UnsupportedModelError(
            f"Missing (NaN) or infinite values: {', '.join(found[:8])}{more}. No row is dropped "
            "silently: remove or impute them first."
        )


def as_numbers(column: pd.Series) -> np.ndarray | None:
    """Return a column of numbers or booleans as floats, and None for any other."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "cmMUS":
        return None
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if all(isinstance(value, Real | Decimal | np.bool_) for value in column.dropna()):
        return np.array([np.nan if pd.isna(value) else float(value) for value in column])
    return None


def _is_numeral(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) and re.search(r"\d", text))


def odd_cells(cells: Iterable[Any]) -> str:
    """Quote the cells that are least like numbers, or if all look like numbers, the first few."""
    texts = pd.Series(list(dict.fromkeys(map(str, cells))), dtype=object)
    odd = sorted(texts[pd.to_numeric(texts, errors="coerce").isna()], key=_is_numeral)
    return listed(odd or texts[:3], 3)


def required_numbers(name: str, column: pd.Series) -> np.ndarray:
    """Return as floats a column that the model takes for numbers."""
    if (numbers := as_numbers(column)) is None:
        raise UnsupportedModelError(
            f"Column '{name}' held numbers when the model was built, and now holds "
            f"{odd_cells(column)}. Convert it."
        )
    return numbers


def count_missing(column: pd.Series) -> int:
    numbers = as_numbers(column)
    return int(column.isna().sum() if numbers is None else np.count_nonzero(~np.isfinite(numbers)))


def _learn_column(name: str, column: pd.Series) -> Column:
    if as_numbers(column) is not None:
        return Column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
        return Column(name, list(dict.fromkeys(map(level_name, levels))))
    values = (
        list(column.astype(object).drop_duplicates())
        if pd.api.types.is_scalar(column.iloc[0])
        else [[]]
    )
    if not all(isinstance(value, str) for value in values):
        kinds = sorted({type(value).__name__ for value in column})
        raise UnsupportedModelError(
            f"Column '{name}' holds {' and '.join(kinds)} values, such as {odd_cells(column)}. "
            "Convert it to numbers or to categories, or drop it."
        )
    if "dictionary" in str(column.dtype):  # Arrow's categorical type
        return Column(name, sorted(values))
    if 2 * sum(map(_is_numeral, values)) > len(values):
        raise UnsupportedModelError(
            f"Column '{name}' is text that looks like numbers, with cells such as "
            f'{odd_cells(values)}. Convert it to numbers, or with `astype("category")` if these '
            "are categories."
        )
    if len(values) >= _FEWEST_IDENTIFIERS and 2 * len(values) > len(column):
        raise UnsupportedModelError(
            f"Column '{name}' looks like an identifier: {len(values)} different texts in "
            f'{len(column)} rows. Drop it, or use `astype("category")` to keep it.'
        )
    return Column(name, sorted(values))


def as_matrix(data: Any, columns: Sequence[Column] | None) -> Matrix:
    """Return a bare array in two dimensions. Large arrays of floats are not copied."""
    matrix = data if sparse.issparse(data) else as_array(data)
    if matrix.dtype.kind in "US" and not isinstance(data, np.ndarray):
        matrix = np.asarray(data, object)  # a list of mixed rows keeps its numbers
    if matrix.ndim not in (1, 2):
        raise UnsupportedModelError(f"X must be a frame or a matrix, but has shape {matrix.shape}.")
    matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
    if columns is not None and matrix.shape[1] != len(columns):
        raise UnsupportedModelError(
            f"The new rows have {matrix.shape[1]} columns, but the model has {len(columns)}: "
            f"{listed(column.name for column in columns)}. Pass one row an observation."
        )
    return sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else matrix


def _checked_numbers(matrix: Matrix, columns: Sequence[Column]) -> Matrix:
    matrix = matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(float)
    entries = matrix.data if sparse.issparse(matrix) else matrix
    if entries.size and not np.isfinite([entries.min(), entries.max()]).all():
        bad = ~np.isfinite(entries)
        counts = np.bincount(matrix.indices[bad]) if sparse.issparse(matrix) else bad.sum(axis=0)
        refuse_missing({c.name: int(n) for c, n in zip(columns, counts, strict=False)})
    return matrix


def code_predictors(
    data: Any, columns: Sequence[Column] | None = None
) -> tuple[Matrix, Sequence[Column]]:
    """Return the numeric matrix and its coding, which is learnt unless `columns` gives it."""
    named = named_series(data)
    if named is None:
        matrix = as_matrix(data, columns)
        bare = columns or [Column(f"x{j}") for j in range(matrix.shape[1])]
        if matrix.dtype.kind in "biuf" and all(column.levels is None for column in bare):
            return _checked_numbers(matrix, bare), bare
        named = [(column.name, pd.Series(matrix[:, j])) for j, column in enumerate(bare)]

    series = dict(named)
    if columns is not None:
        series = needed_columns(series, [column.name for column in columns])
    refuse_missing({name: count_missing(column) for name, column in series.items()})
    if columns is None:
        columns = [_learn_column(name, column) for name, column in series.items()]
    n_rows = len(named[0][1]) if named else len(data)
    pieces = [_code_column(column, series[column.name]) for column in columns]
    return np.column_stack([np.empty((n_rows, 0)), *pieces]), columns


def _code_column(column: Column, values: pd.Series) -> np.ndarray:
    if column.levels is None:
        return required_numbers(column.name, values)
    levels, unseen = match_labels(column.name, values, column.levels)
    if unseen:
        raise UnsupportedModelError(
            f"Column '{column.name}' has categories that the model has not seen: "
            f"{listed(unseen)}. Recode those rows to one of {listed(column.levels)}."
        )
    return levels[:, None] == np.arange(1, len(column.levels))
