"""The log density of `Terms` on features, and its gradient, at a different point in each lane."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, Routine, Single, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros, on_the_stack
from pymc_binreg.compute.simd_values import add_to, load, store, zero_for
from pymc_binreg.compute.tape.instructions import FIRST_ROW, collect, gather, seed
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core import whitened
from pymc_binreg.core.factor import (
    Factor,
    derivatives,
    gradient_float32,
    partial_derivatives,
)
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms

ROWS_AT_ONCE = 64  # their predictors stay in the nearest cache
# Dense products are several times as quick for each entry, and repay a call from some size on.
_MOST_ZEROS, _FEWEST_COLUMNS, _DENSE_ENTRIES = 3, 6, 1 << 17


class LaneTerms(Protocol):
    """One thread's workspace for some terms. Arrays are indexed by feature and lane."""

    def adding(self, values: Array, totals: Array | None, gradient: Array | None) -> Routine:
        """Adds the log density to `totals`, and its gradient, in single precision, to `gradient`.

        `totals` has one row.
        """


class SparseRows(NamedTuple):
    """A design in compressed rows, and the vectors of its `Terms`."""

    indptr: Indices
    indices: Indices
    data: Array
    offset: Array
    parameter: Array
    weight: Array

    @classmethod
    def of(cls, terms: Terms) -> "SparseRows":
        assert isinstance(terms.design, SparseDesign)
        indptr, indices, data = terms.design.arrays  # unsigned, so that no index is wrapped round
        return cls(
            indptr.view(np.uintp),
            indices.view(np.uintp),
            data,
            terms.offset,
            terms.parameter,
            terms.weight,
        )


@lean_kernel
def fill_predictors(rows: SparseRows, first: int, stop: int, values: Array, x: Array) -> None:
    use_widest_vectors()
    for i in range(np.uintp(first), np.uintp(stop)):
        total = zero_for(values) + rows.offset[i]
        for entry in range(rows.indptr[i], rows.indptr[i + np.uintp(1)]):
            total += rows.data[entry] * load(values, rows.indices[entry])
        store(x, i - np.uintp(first), total)


@lean_kernel
def pull_back_predictors(rows: SparseRows, first: int, stop: int, x: Array, out: Array) -> None:
    use_widest_vectors()
    for i in range(np.uintp(first), np.uintp(stop)):
        row_gradient = load(x, i - np.uintp(first))
        for entry in range(rows.indptr[i], rows.indptr[i + np.uintp(1)]):
            add_to(out, rows.indices[entry], rows.data[entry] * row_gradient)


@lean_kernel
def _add_log_values(
    factor: Factor,
    rows: SparseRows,
    scaling: Indices | None,
    values: Array,
    x: Array,
    totals: Array,
) -> None:
    use_widest_vectors()
    sums, above, below = on_the_stack(), on_the_stack(), on_the_stack()
    for first in range(0, rows.offset.size, ROWS_AT_ONCE):
        stop = min(first + ROWS_AT_ONCE, rows.offset.size)
        fill_predictors(rows, first, stop, values, x)
        for w in range(LANES):
            sums[w], above[w], below[w] = 0.0, 1.0, 1.0
        for k in range(np.uintp(stop - first)):
            i = np.uintp(first) + k
            parameter, weight = rows.parameter[i], rows.weight[i]
            if scaling is not None:
                feature = np.uintp(scaling[i])
                for w in range(LANES):
                    sums[w] += (
                        weight * derivatives(factor, x[k, w], parameter * values[feature, w])[0]
                    )
            else:
                whitened.add_term(factor, x, k, 0.0, parameter, weight, sums, above, below)
        for w in range(LANES):
            totals[0, w] += sums[w] + log(above[w] / below[w])


@lean_kernel
def _add_gradient(
    factor: Factor,
    rows: SparseRows,
    scaling: Indices | None,
    precise: bool | None,
    values: Array,
    x: Array,
    gradient: Array,
) -> None:
    """An argument that is None compiles its branch away."""
    use_widest_vectors()
    in_shape = on_the_stack()
    for first in range(0, rows.offset.size, ROWS_AT_ONCE):
        stop = min(first + ROWS_AT_ONCE, rows.offset.size)
        fill_predictors(rows, first, stop, values, x)
        for k in range(np.uintp(stop - first)):
            i = np.uintp(first) + k
            parameter, weight = rows.parameter[i], rows.weight[i]
            if scaling is not None:
                feature = np.uintp(scaling[i])
                for w in range(LANES):
                    row_gradient, in_shape[w] = partial_derivatives(
                        factor, x[k, w], parameter * values[feature, w]
                    )
                    x[k, w] = weight * row_gradient
                for w in range(LANES):
                    gradient[feature, w] += weight * parameter * in_shape[w]
            elif precise is None:
                for w in range(LANES):
                    x[k, w] = weight * gradient_float32(factor, Single(x[k, w]), Single(parameter))
            else:
                for w in range(LANES):
                    x[k, w] = weight * derivatives(factor, x[k, w], parameter)[1]
        pull_back_predictors(rows, first, stop, x, gradient)


class SparseLaneTerms:
    """The kernels above, which take any terms in compressed rows."""

    def __init__(self, terms: Terms) -> None:
        self._arguments = terms.factor, SparseRows.of(terms), terms.scaling
        self._precise = bool(terms.weight.sum() > whitened.MOST_TRIALS) or None
        self._predictors = aligned_zeros(ROWS_AT_ONCE, LANES)

    def adding(self, values: Array, totals: Array | None, gradient: Array | None) -> Routine:
        own, x = self._arguments, self._predictors
        in_totals = partial(_add_log_values, *own, values, x, totals)
        in_gradient = partial(_add_gradient, *own, self._precise, values, x, gradient)
        return [in_totals] * (totals is not None) + [in_gradient] * (gradient is not None)


class DenseLaneTerms:
    """The kernels of a whitened regression, on the features that these terms have."""

    def __init__(self, terms: Terms, used: Indices) -> None:
        vectors, no_sites = (
            np.array([terms.offset, terms.parameter, terms.weight]),
            np.zeros((2, terms.size)),
        )
        matrix = terms.matrix[:, used].toarray()
        self._work = whitened.Rows.of([terms], 1, vectors, no_sites, matrix, 0.0).workspace()
        self._used, self._found = used, aligned_zeros(1 + used.size, LANES)

    def adding(self, values: Array, totals: Array | None, gradient: Array | None) -> Routine:
        work, used, found = self._work, self._used, self._found
        routine: Routine = [partial(gather, used, values, found)]
        if totals is not None:
            routine.append(partial(whitened.fill_log_density, work, found[1:], found[0]))
            routine.append(partial(seed, FIRST_ROW, found, totals))
        if gradient is not None:
            routine.append(partial(whitened.fill_gradient, work, found[1:], found[1:]))
            routine.append(partial(collect, used, found, gradient))
        return routine


def quickest_lane_terms(terms: Terms) -> list[LaneTerms]:
    used, entries = np.unique(terms.matrix.indices), terms.matrix.nnz
    is_dense = _FEWEST_COLUMNS <= used.size <= (1 + _MOST_ZEROS) * entries / terms.size
    if not is_dense or terms.scaling is not None or terms.weight.sum() > whitened.MOST_TRIALS:
        return [SparseLaneTerms(terms)]
    stride = max(_DENSE_ENTRIES // used.size, 256)
    blocks = (terms.take(slice(first, first + stride)) for first in range(0, terms.size, stride))
    return [DenseLaneTerms(block, used) for block in blocks]
