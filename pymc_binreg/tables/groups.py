"""The columns of a table that name groups. Their values are labels, even if they are numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.tables.columns import (
    Column,
    as_matrix,
    as_numbers,
    count_missing,
    named_series,
    needed_columns,
    refuse_missing,
)
from pymc_binreg.tables.labels import (
    SPELLING,
    distinct_labels,
    level_name,
    loose_key,
    match_labels,
    places_of,
)


class Group(NamedTuple):
    """A factor: its place among the columns of X, and the coded columns whose slopes vary."""

    name: str
    position: int
    levels: Sequence[str]
    slopes: Sequence[str]

    @property
    def index_name(self) -> str:
        """The `pm.Data` that has each row's level, counted from zero."""
        return f"{self.name}_index"

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The dimensions of the effects, with their labels."""
        terms = {f"{self.name}_coef": np.array(["Intercept", *self.slopes])}
        return {self.name: np.array(self.levels)} | (terms if self.slopes else {})

    @property
    def pairs(self) -> dict[str, np.ndarray]:
        """The dimension of the correlations, which lie above the diagonal, row by row."""
        terms = ["Intercept", *self.slopes]
        labels = [f"{a}, {b}" for k, a in enumerate(terms) for b in terms[k + 1 :]]
        return {f"{self.name}_pair": np.array(labels)}


class SplitTable(NamedTuple):
    """`columns` names the rest if that is a sparse matrix, which cannot say so itself."""

    labels: dict[str, pd.Series]
    positions: dict[str, int]
    rest: Any
    columns: list[Column] | None


def split_groups(
    data: Any, names: Sequence[str], bare: Sequence[str] | None = None, holder: str = "The new rows"
) -> SplitTable:
    """Take the named columns out of a table. `bare` names an array's, if not x0, x1, ..."""
    columns, may_be_new = None, () if bare is None else names
    if (named := named_series(data)) is not None:
        series = dict(named)
        bare = list(series)
    else:
        matrix = as_matrix(data, None if bare is None else [Column(name) for name in bare])
        bare = bare or [f"x{j}" for j in range(matrix.shape[1])]
        if sparse.issparse(matrix):
            kept = [j for j, name in enumerate(bare) if name not in names]
            columns, rest = [Column(bare[j]) for j in kept], matrix[:, kept]
            series = {
                n: pd.Series(matrix[:, [j]].toarray()[:, 0])
                for j, n in enumerate(bare)
                if n in names
            }
        else:
            series = {name: pd.Series(matrix[:, j]) for j, name in enumerate(bare)}
    labels = needed_columns(series, names, holder, may_be_new)
    refuse_missing({name: count_missing(column) for name, column in labels.items()})
    if columns is None:
        others = {
            n: column.reset_index(drop=True) for n, column in series.items() if n not in names
        }
        rest = pd.DataFrame(others, pd.RangeIndex(len(labels[names[0]])))
    return SplitTable(labels, {name: bare.index(name) for name in names}, rest, columns)


def learn_levels(name: str, column: pd.Series) -> tuple[list[str], Indices]:
    """Return the labels that occur, and each row's place among them.

    Categories keep their order, and numbers or text are sorted.
    """
    codes, values = distinct_labels(name, column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        in_order = values.sort_values()
    else:
        in_order = sorted(values, key=level_name if as_numbers(pd.Series(values)) is None else None)
    levels = list(dict.fromkeys(map(level_name, in_order)))
    return levels, places_of(name, list(map(level_name, values)), levels)[codes]


def level_numbers(name: str, column: Any, levels: Sequence[str]) -> Indices:
    """Return each new row's place in `levels`, with numbers beyond them for new levels."""
    numbers, unseen = match_labels(name, column, levels)
    known = {loose_key(level): level for level in levels} if unseen else {}
    if near := [label for label in unseen if loose_key(label) in known]:
        warn(
            f"Column '{name}' has {listed(near)}, which differ only in {SPELLING} from the fitted "
            f"{listed(known[loose_key(label)] for label in near)}. They are predicted as new "
            "levels. If they are the same, spell them alike.",
            UserWarning,
        )
    elif unseen and numbers.min() >= len(levels):
        warn(
            f"Column '{name}' has no label that was fitted: it has {listed(unseen, 3)}, and the "
            f"fit had {listed(levels, 3)}. Every row is predicted as a new level. If you meant "
            "that, the prediction is right; otherwise write the labels as they were fitted.",
            UserWarning,
        )
    return numbers
