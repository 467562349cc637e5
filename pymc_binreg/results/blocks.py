"""Go through rows in blocks, so that no array of draws by rows is ever held whole."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.results.new_rows import FeatureValues
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.features import as_sparse

_PREDICTORS_AT_ONCE = 1 << 18
_FEATURE_VALUES_AT_ONCE = 1 << 24


def _runs(
    matrix: Matrix, start: int, stop: int, most: int, stride: int
) -> Iterator[tuple[int, int, Indices]]:
    """Cut rows into runs that use at most so many columns, and yield those columns too."""
    used = np.unique(matrix.indices[matrix.indptr[start] : matrix.indptr[stop]])
    if used.size <= most or stop - start <= stride:
        yield start, stop, used
    else:
        yield from _runs(matrix, start, middle := (start + stop) // 2, most, stride)
        yield from _runs(matrix, middle, stop, most, stride)


def by_blocks(
    summarise: Callable[[slice, Array], Any],
    predictor: Affine,
    draws: Array,
    features: FeatureValues | None = None,
) -> list[Any]:
    """List `summarise(rows, predictors)` over blocks, where `predictors` has one column a draw.

    The predictor is affine in the draws, or else in the `features`.
    """
    offset, points = predictor.constant.ravel(), draws.reshape(-1, draws.shape[-1])
    stride = max(1, _PREDICTORS_AT_ONCE // len(points))

    def over(first: int, stop: int, product: Callable[[slice], Array]) -> list[Any]:
        def one(start: int) -> Any:
            rows = slice(start, min(start + stride, stop))
            workers.advance()
            return summarise(rows, np.add(product(rows), offset[rows, None], order="C"))

        return workers.share(one, range(first, max(stop, 1), stride))

    with workers.running(workers.default_cores()):
        if features is None:
            design = predictor.design()
            return over(0, offset.size, lambda rows: design.take(rows).predict(points).T)
        # There can be a feature for each row, so only those of a run of rows are held at once.
        matrix, blocks = sparse.csr_array(as_sparse(predictor)), []
        most = max(_FEATURE_VALUES_AT_ONCE, points.size) // len(points)
        for first, stop, used in _runs(matrix, 0, offset.size, most, stride):
            blocks += over(first, stop, partial(_product, matrix, used, features(used)))
        return blocks


def _product(matrix: Matrix, used: Indices, values: Array, rows: slice) -> Array:
    block = matrix[rows]
    entries = block.data, np.searchsorted(used, block.indices), block.indptr
    return sparse.csr_array(entries, (block.shape[0], used.size)) @ values
