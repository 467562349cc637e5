"""New rows as people pass them, and what a result makes of them."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import listed
from pymc_binreg.reading.link_matching import LinkMatch
from pymc_binreg.reading.multilevel.factors import Factor
from pymc_binreg.reading.multilevel.redrawing import Levels
from pymc_binreg.reading.outcome import PointwiseOutcome
from pymc_binreg.reading.unobserved import OBSERVED
from pymc_binreg.results.stored import Labels
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.tables.columns import as_array

# Gives some of the features that a predictor is affine in, with one column a draw.
FeatureValues = Callable[[Indices], Array]


class NewRows(NamedTuple):
    """A predictor with its link and the names of its axes, and its rows' counts if known."""

    match: LinkMatch | None  # None if the predictor is the probability itself
    predictor: Affine
    dims: Sequence[str]
    labels: pd.Index | None = None
    trials: Array | None = None
    weights: Array | None = None
    features: FeatureValues | None = None  # None if it is affine in the draws themselves
    categories: np.ndarray | None = None  # the labels of the last axis, if it is of categories


class OldRows(NamedTuple):
    """An outcome that was fitted, and the labels along its axes."""

    outcome: PointwiseOutcome
    axes: Labels
    features: FeatureValues | None = None
    factors: Sequence[Factor] = ()
    # Puts draws from the prior in place of some levels' effects, under the features.
    redraw: Callable[[Levels, np.random.Generator], None] | None = None


class Substitution(NamedTuple):
    """New rows in the terms of a model's graph."""

    variable: Variable  # the observed variable to read
    values: dict[Variable, Any]  # for some of the symbols under it
    lengths: Set[int]  # the lengths that changed, one of which the predictor must have
    left_behind: str | None = None  # says which data still have the old rows' length
    labels: pd.Index | None = None
    trials: Array | None = None  # if not the graph's; empty if unknown
    has_data: bool = True  # False if the predictor was written anew, with nothing of the old rows
    weights: Array | None = None  # as for `trials`


def choose_outcome(names: Sequence[str], var_name: str | None) -> str:
    if var_name in names or (var_name is None and len(names) == 1):
        return var_name or names[0]
    if (known_part := f"{var_name}{OBSERVED}") in names:
        return known_part
    raise ValueError(f"Choose one of the observed variables {listed(names)} with `var_name`.")


def _is_single(value: Any) -> bool:
    return pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0


def as_table(data: Any, names: Sequence[str]) -> Any:
    """Make a table of a single row, of a dict with scalars, or of an array with labelled columns.

    `names` are the columns that the model needs. Anything else is returned as it is.
    """
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        for dim in data.dims:
            if not set(names).isdisjoint(i for i in data.get_index(dim) if isinstance(i, str)):
                return as_table(data.transpose(..., dim).to_pandas(), names)
    if isinstance(data, pd.Series):
        is_labelled = data.index.inferred_type == "string" and set(names) <= set(data.index)
        if len(names) > 1 or (names and is_labelled):
            label = 0 if data.name is None else data.name
            index = pd.Index([label], tupleize_cols=False)
            return pd.DataFrame([data.tolist()], index, data.index)
    elif isinstance(data, Mapping):
        length = max((len(value) for value in data.values() if not _is_single(value)), default=1)
        return {
            name: np.repeat(as_array(value), length) if _is_single(value) else value
            for name, value in data.items()
        }
    elif isinstance(data, np.ndarray | list | tuple) and len(data) == len(names) > 1:
        if all(map(_is_single, data)):
            return data[None] if isinstance(data, np.ndarray) else [data]
    return data


def row_index(table: Any) -> pd.Index | None:
    return table.index if isinstance(table, pd.DataFrame | pd.Series) else None
