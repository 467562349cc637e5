"""The columns of a table that name groups. Their values are labels, even if they are numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.errors import UnsupportedModelError, warn
from pymc_binreg.reading.columns import (
    Column,
    as_matrix,
    as_numbers,
    count_missing,
    level_name,
    named_series,
    needed_columns,
    plain_text,
    refuse_missing,
)
from pymc_binreg.reading.refusals import listed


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
    columns = None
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
    labels = needed_columns(series, names, holder)
    refuse_missing({name: count_missing(column) for name, column in labels.items()})
    if columns is None:
        others = {
            n: column.reset_index(drop=True) for n, column in series.items() if n not in names
        }
        rest = pd.DataFrame(others, pd.RangeIndex(len(labels[names[0]])))
    return SplitTable(labels, {name: bare.index(name) for name in names}, rest, columns)


def _distinct(name: str, column: Any) -> tuple[Indices, Any]:
    try:
        return pd.factorize(pd.Series(column))
    except TypeError:
        raise UnsupportedModelError(
            f"Column '{name}' holds values that cannot be labels. Convert it to text."
        ) from None


def learn_levels(name: str, column: pd.Series) -> list[str]:
    """Return the labels that occur: categories in their order, and numbers or text sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = column.cat.remove_unused_categories().cat.categories
    else:
        found = _distinct(name, column)[1]
        found = sorted(found, key=level_name if as_numbers(pd.Series(found)) is None else None)
    return list(dict.fromkeys(map(level_name, found)))


def level_numbers(name: str, column: Any, levels: Sequence[str]) -> Indices:
    """Return each row's place in `levels`. Labels that are not there come after, sorted."""
    codes, found = _distinct(name, column)
    labels = [level_name(value) for value in found]
    places = {level: k for k, level in enumerate(levels)}
    if unseen := sorted(set(labels) - set(places)):
        _warn_of_near_misses(name, unseen, {plain_text(level): level for level in levels})
        places |= {label: k for k, label in enumerate(unseen, len(levels))}
    return np.array([places[label] for label in labels], np.int64)[codes]


def _warn_of_near_misses(name: str, unseen: Sequence[str], known: Mapping[str, str]) -> None:
    if near := [label for label in unseen if plain_text(label) in known]:
        warn(
            f"Column '{name}' has {listed(near)}, which differ only in case, spacing or Unicode "
            f"form from the fitted {listed(known[plain_text(label)] for label in near)}. They are "
            "predicted as new levels. If they are the same, spell them alike.",
            UserWarning,
        )
