"""Read Dask collections: check them, standardise them, and leave them on the workers."""

from collections import ChainMap
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from distributed import Client
from pytensor.graph.basic import Variable

from pymc_binreg.building.model import assemble_model, check_options
from pymc_binreg.building.typed_tables import missing_numbers, report, stray_columns
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import listed
from pymc_binreg.core.links import Link
from pymc_binreg.core.product_design import Product, ProductDesign, to_dense
from pymc_binreg.core.standardise import blocks_in_memory, centres_and_scales
from pymc_binreg.core.terms import Terms, in_blocks, likelihood_terms
from pymc_binreg.distributed._blocks import Partition, RemoteRegression
from pymc_binreg.reading.model import read_model
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.results.outcome_checksum import finish_checksum, partial_checksum
from pymc_binreg.sampling.slab_probabilities import has_mixture
from pymc_binreg.tables.coding import Coding
from pymc_binreg.tables.columns import (
    Column,
    as_array,
    named_series,
    needed_columns,
    refuse_missing,
    refuse_repeats,
    required_numbers,
)

_OUTCOME = "the outcome"


def _split_frame(frame: pd.DataFrame, names: list[str], outcome: str) -> Partition:
    """Go by name: each file of a collection may have its columns in an order of its own."""
    found = dict(named_series(frame) or [])
    series = needed_columns(found, [*names, outcome], "Some partitions")
    if extra := [name for name in found if name not in series]:
        raise refuse(f"Only some partitions have {listed(extra)}", "give all the same columns")
    *columns, outcomes = (required_numbers(name, column) for name, column in series.items())
    return _as_arrays(np.column_stack([np.empty((len(frame), 0)), *columns]), outcomes)


def _as_arrays(matrix: np.ndarray, outcome: np.ndarray) -> Partition:
    if len(matrix) != len(outcome):
        raise refuse("The chunks of X and y differ in length", "chunk them alike")
    return np.ascontiguousarray(as_array(matrix), float), np.asarray(as_array(outcome), float)


def _faults(partition: Partition) -> Array:
    """Return the numbers of rows, of outcomes that are not binary, and of bad values by column."""
    matrix, outcome = partition
    counts = len(outcome), np.count_nonzero((outcome != 0.0) & (outcome != 1.0))
    return np.concatenate([counts, np.count_nonzero(~np.isfinite(matrix), axis=0)])


def _slips(names: list[str], partition: Partition) -> tuple[dict[str, str], list[str]]:
    matrix, outcome = partition
    return missing_numbers(matrix, names), stray_columns(matrix, list(map(Column, names)), outcome)


def _terms(link: Link, slopes: Array, constant: Array, partition: Partition) -> list[Terms]:
    matrix, outcome = partition
    ones = Product(np.ones((len(outcome), 1)), constant[None])
    design = ProductDesign((Product(matrix, slopes), ones))
    whole = likelihood_terms(
        link, design, np.zeros(len(outcome)), outcome, 1.0 - outcome, merge=False
    )
    return [block for terms in whole for block in in_blocks(terms)]


def _summarise(function: Callable[[Array, Array], Array], partition: Partition) -> list[Array]:
    return list(blocks_in_memory(partition[0], np.ones(len(partition[1])))(function))


def _checksum(partition: Partition, first_row: int) -> Array:
    return partial_checksum(partition[1], 1.0 - partition[1], np.ones(len(partition[1])), first_row)


def _check_kinds(kinds: dict[str, str]) -> None:
    if others := [name for name, kind in kinds.items() if kind not in "biuf"]:
        raise refuse(
            f"Only numbers and booleans are read, unlike {listed(others)}",
            "code them first, as with `dask.dataframe.get_dummies`",
        )


def _delayed_partitions(
    X: da.Array | dd.DataFrame, y: da.Array | dd.Series | str
) -> tuple[list[str], list[Delayed]]:
    """Return the predictors' names, and a task for each partition."""
    if isinstance(X, dd.DataFrame) and isinstance(y, str | dd.Series):
        # One frame, so that Dask cuts predictors and outcomes in the same places.
        frame, outcome = (X, y) if isinstance(y, str) else (X.assign(**{_OUTCOME: y}), _OUTCOME)
        refuse_repeats([str(name) for name in frame.columns])
        if outcome not in frame.columns:
            raise refuse(f"X has no column '{outcome}'", f"choose y from {listed(frame.columns)}")
        _check_kinds({str(name): dtype.kind for name, dtype in frame.dtypes.items()})
        names = [str(name) for name in frame.columns if name != outcome]
        split = dask.delayed(partial(_split_frame, names=names, outcome=outcome))
        return names, [split(part) for part in frame.to_delayed()]

    if not (isinstance(X, da.Array) and isinstance(y, da.Array) and (X.ndim, y.ndim) == (2, 1)):
        raise TypeError(
            "Pass a Dask frame with a column name or series, or a Dask matrix and vector."
        )
    _check_kinds({"X": X.dtype.kind, "y": y.dtype.kind})
    X = X.rechunk({1: -1})
    if X.shape[0] == y.shape[0]:
        y = y.rechunk(X.chunks[:1])
    elif X.numblocks[0] != y.numblocks[0] or not np.isnan(X.shape[0] + y.shape[0]):
        raise refuse("X and y differ in length or in their chunks", "give y one entry a row")
    pairs = zip(X.to_delayed().ravel(), y.to_delayed(), strict=True)
    return [f"x{j}" for j in range(X.shape[1])], [dask.delayed(_as_arrays)(*pair) for pair in pairs]


def read_collections(
    client: Client,
    X: da.Array | dd.DataFrame,
    y: da.Array | dd.Series | str,
    *,
    link: str = "logit",
    prior: str | Variable = "cauchy",
    intercept_prior: str | Variable | None = None,
    intercept: bool = True,
    standardize: bool = True,
    robit_df: float | None = None,
) -> tuple[ParsedModel, RemoteRegression, str]:
    """Return a model without the data, which names the results; the regression; the digest."""
    robit_df = check_options(link, robit_df, intercept, intercept_prior)
    names, tasks = _delayed_partitions(X, y)
    partitions = client.compute(tasks)

    def everywhere(function: Callable, *arguments: list[int]) -> list[Any]:
        return client.gather(client.map(function, partitions, *arguments, pure=False))

    faults = np.array(everywhere(_faults))
    n_rows, n_invalid, *missing = faults.sum(axis=0).tolist()
    refuse_missing(dict(zip(names, missing, strict=True)))
    if n_invalid or not n_rows:
        raise refuse(
            f"{n_invalid} of {n_rows} outcomes are not 0 or 1",
            "pass a binary y with at least one row",
        )
    marks, strays = zip(*everywhere(partial(_slips, names)), strict=True)
    # A mark may occur in any partition. A stray column is in all, and clearest in the largest.
    report([*strays[faults[:, 0].argmax()], *ChainMap(*marks).values()])
    scaling = None
    if standardize:
        scaling = centres_and_scales(
            lambda f: [s for part in everywhere(partial(_summarise, f)) for s in part]
        )
    first_rows = (np.cumsum(faults[:, 0]) - faults[:, 0]).tolist()
    checksum = finish_checksum(everywhere(_checksum, first_rows))

    coding = Coding([Column(name) for name in names], intercept, link, robit_df, False, "1")
    model = assemble_model(
        coding, np.zeros((1, len(names))), np.zeros(1, int), {}, prior, intercept_prior, scaling
    )
    parsed = read_model(model)
    if not parsed.regression.prior.is_proper or has_mixture(parsed.regression):
        raise refuse("Flat and mixture priors are not fitted on Dask data", "use another prior")
    beta = to_dense(parsed.graph[model["beta"]].jacobian())
    terms_of = partial(_terms, coding.link_factor(), beta[int(intercept) :], beta[0] * intercept)
    return (
        parsed,
        RemoteRegression((), parsed.regression.prior, 0.0, client, partitions, terms_of, n_rows),
        checksum,
    )
