"""Read Dask collections: check them, standardise them, and leave them on the workers."""

from collections import ChainMap
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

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
from pymc_binreg.reading.likelihoods.binomial import log_binomial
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

Vector: TypeAlias = da.Array | dd.Series | str | float  # a string names a column
_INVALID = (
    ("`trials` is negative or not a whole number", "use `weights` for fractions of a row"),
    ("`weights` is negative", "pass weights of zero or more"),
    ("y is not 0 or 1, or a count up to its `trials`,", "recode it, or pass its `trials`"),
)


def _split_frame(frame: pd.DataFrame, names: list[str], vectors: list[str | float]) -> Partition:
    """Go by name: each file of a collection may have its columns in an order of its own."""
    found, named = dict(named_series(frame) or []), [v for v in vectors if isinstance(v, str)]
    series = needed_columns(found, [*names, *named], "Some partitions")
    if extra := [name for name in found if name not in series]:
        raise refuse(f"Only some partitions have {listed(extra)}", "give all the same columns")
    numbers: dict = {name: required_numbers(name, column) for name, column in series.items()}
    matrix = np.column_stack([np.empty((len(frame), 0)), *(numbers[name] for name in names)])
    return _as_arrays(matrix, *(numbers.get(vector, vector) for vector in vectors))


def _as_arrays(matrix: np.ndarray, *vectors: np.ndarray | float) -> Partition:
    if any(np.shape(vector) not in ((), (len(matrix),)) for vector in vectors):
        raise refuse("The chunks of X and of a vector differ in length", "chunk them alike")
    full = (np.broadcast_to(np.asarray(as_array(v), float), len(matrix)) for v in vectors)
    return Partition(np.ascontiguousarray(as_array(matrix), float), *full)


def _faults(partition: Partition) -> Array:
    """Count the rows, those that count, those of each `_INVALID` kind, and bad values by column."""
    matrix, y, trials, weights, _ = partition
    is_odd = trials != np.abs(trials.round()), weights < 0.0, y != y.round().clip(0.0, trials)
    flags = np.column_stack([weights * trials > 0.0, *is_odd, ~np.isfinite(partition[1:]).T])
    return np.r_[len(y), flags.sum(axis=0), np.count_nonzero(~np.isfinite(matrix), axis=0)]


def _slips(names: list[str], partition: Partition) -> tuple[dict[str, str], list[str]]:
    matrix, y, trials, _, offset = partition
    marks = missing_numbers(matrix, names) | missing_numbers(offset[:, None], ["offset"])
    return marks, stray_columns(matrix, list(map(Column, names)), y, trials)


def _terms(link: Link, slopes: Array, constant: Array, partition: Partition) -> list[Terms]:
    matrix, y, trials, weights, offset = partition
    design = ProductDesign((Product(matrix, slopes), Product(np.ones((len(y), 1)), constant[None])))
    counts = weights * y, weights * (trials - y)
    whole = likelihood_terms(link, design, offset.copy(), *counts, merge=False)
    return [block for terms in whole for block in in_blocks(terms)]


def _summarise(function: Callable[[Array, Array], Array], partition: Partition) -> list[Array]:
    return list(blocks_in_memory(partition.matrix, partition.weights * partition.trials)(function))


def _checksum(partition: Partition, first_row: int) -> Array:
    _, y, trials, weights, _ = partition
    return partial_checksum(y, trials - y, weights, first_row)


def _check_kinds(kinds: dict[str, str]) -> None:
    if others := [name for name, kind in kinds.items() if kind not in "biuf"]:
        raise refuse(
            f"Only numbers and booleans are read, unlike {listed(others)}",
            "code them first, as with `dask.dataframe.get_dummies`",
        )


def _delayed_partitions(
    X: da.Array | dd.DataFrame, vectors: dict[str, Vector]
) -> tuple[list[str], list[Delayed]]:
    """Return the predictors' names, and a task for each partition."""
    given: dict[str, Any] = {
        n: v for n, v in vectors.items() if n == "y" or not isinstance(v, Real)
    }
    if isinstance(X, dd.DataFrame) and all(isinstance(v, str | dd.Series) for v in given.values()):
        # One frame, so that Dask cuts all the columns in the same places.
        frame = X.assign(**{f"the {n}": v for n, v in given.items() if not isinstance(v, str)})
        columns = {n: v if isinstance(v, str) else f"the {n}" for n, v in given.items()}
        refuse_repeats([str(name) for name in frame.columns])
        if absent := [name for name in columns.values() if name not in frame.columns]:
            raise refuse(f"X has no column {listed(absent)}", f"choose from {listed(X.columns)}")
        _check_kinds({str(name): dtype.kind for name, dtype in frame.dtypes.items()})
        names = [str(name) for name in frame.columns if name not in columns.values()]
        split = partial(_split_frame, names=names, vectors=list((vectors | columns).values()))
        return names, [dask.delayed(split)(part) for part in frame.to_delayed()]

    if [isinstance(a, da.Array) and a.ndim for a in (X, *given.values())] != [2] + [1] * len(given):
        raise TypeError(
            "Pass a Dask frame with column names or series, or a Dask matrix with Dask vectors."
        )
    _check_kinds({name: array.dtype.kind for name, array in {"X": X, **given}.items()})
    X = X.rechunk({1: -1})
    chunks = {name: [vector] * X.numblocks[0] for name, vector in vectors.items()}
    for name, vector in given.items():
        if X.shape[0] == vector.shape[0]:
            vector = vector.rechunk(X.chunks[:1])
        elif X.numblocks[0] != vector.numblocks[0] or not np.isnan(X.shape[0] + vector.shape[0]):
            raise refuse(f"X and {name} differ in length or in their chunks", "chunk them alike")
        chunks[name] = vector.to_delayed()
    tasks = map(dask.delayed(_as_arrays), X.to_delayed().ravel(), *chunks.values())
    return [f"x{j}" for j in range(X.shape[1])], list(tasks)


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
    trials: Vector | None = None,
    weights: Vector | None = None,
    offset: Vector | None = None,
    robit_df: float | None = None,
) -> tuple[ParsedModel, RemoteRegression, str]:
    """Return a model without the data, which names the results; the regression; the digest."""
    robit_df = check_options(link, robit_df, intercept, intercept_prior)
    given = zip(Partition._fields[1:], (y, trials, weights, offset), (y, 1, 1, 0), strict=True)
    names, tasks = _delayed_partitions(X, {n: usual if v is None else v for n, v, usual in given})
    partitions = client.compute(tasks)

    def everywhere(function: Callable, *arguments: list[int]) -> list[Any]:
        return client.gather(client.map(function, partitions, *arguments, pure=False))

    faults = np.array(everywhere(_faults))
    n_rows, n_counted, *counts = faults.sum(axis=0).tolist()
    missing = zip([*Partition._fields[1:], *names], counts[len(_INVALID) :], strict=True)
    refuse_missing({name: count for name, count in missing if count})  # a name may be in both
    for (finding, remedy), count in zip(_INVALID, counts, strict=False):
        if count:
            raise refuse(f"{finding} in {count} of {n_rows} rows", remedy)
    if not n_counted:
        raise refuse("The data are empty", "pass a row whose weight and trials are above zero")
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

    form = intercept, link, robit_df, offset is not None, "1" if trials is None else None
    coding = Coding(list(map(Column, names)), *form)
    model = assemble_model(
        coding, np.zeros((1, len(names))), np.zeros(1, int), {}, prior, intercept_prior, scaling
    )
    parsed = read_model(model)
    if not parsed.regression.prior.is_proper or has_mixture(parsed.regression):
        raise refuse("Flat and mixture priors are not fitted on Dask data", "use another prior")
    beta = to_dense(parsed.graph[model["beta"]].jacobian())
    terms_of = partial(_terms, coding.link_factor(), beta[int(intercept) :], beta[0] * intercept)
    constant = sum(everywhere(lambda p: float(p.weights @ log_binomial(p.y, p.trials - p.y))))
    remote = client, partitions, terms_of, n_rows
    return parsed, RemoteRegression((), parsed.regression.prior, constant, *remote), checksum
