"""Cholesky factors of sparse matrices that share a pattern: one, or one in each lane.

Elimination leaves each column unscaled, with its pivot first. `scales` holds one over the root of
each pivot. The root of the inverse, R, is upper triangular, and P⁻¹ = R R'.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_binreg.compute.jit import Array, Indices, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd_values import add_to, load, square_root, store, zero_for
from pymc_binreg.compute.sparse_pattern import Pattern, seek

# Below this share of its diagonal entry, a pivot has fewer than three correct digits.
SMALLEST_PIVOT = 1e-13


@lean_kernel
def eliminate(pattern: Pattern, values: Array, scales: Array, stop: int) -> None:
    """Eliminate in place up to the tail, or to the end. A pivot lost in rounding leaves NaN."""
    use_widest_vectors()
    starts, rows, tail = pattern
    for j in range(stop):
        store(scales, j, SMALLEST_PIVOT * load(values, starts[j]))
    for j in range(stop):
        first, end = starts[j], starts[j + 1]
        inverse = 1.0 / load(values, first)
        check = 0.0 * square_root(load(values, first) - load(scales, j))
        store(scales, j, square_root(inverse) + check)
        # Full columns go in fours: each updates only the others, and then all update the rest.
        left = 3 - (j - tail) % 4
        for a in range(first + 1, end if j < tail else min(first + 1 + left, end)):
            column, ratio = rows[a], -1.0 * inverse * load(values, a)
            at = starts[column]
            for b in range(a, end):
                at = seek(starts, rows, tail, column, rows[b], at)
                add_to(values, at, ratio * load(values, b))
        if j >= tail and left == 0:
            _update_by_four(starts, values, scales, j - 3)


@inline
def _update_by_four(starts: Indices, values: Array, scales: Array, j: int) -> None:
    size = starts.size - 1
    a, b, c, d = starts[j] - j, starts[j + 1] - j - 1, starts[j + 2] - j - 2, starts[j + 3] - j - 3
    for k in range(j + 4, size):
        first = load(values, a + k) * load(scales, j) * load(scales, j)
        second = load(values, b + k) * load(scales, j + 1) * load(scales, j + 1)
        third = load(values, c + k) * load(scales, j + 2) * load(scales, j + 2)
        fourth = load(values, d + k) * load(scales, j + 3) * load(scales, j + 3)
        for row in range(k, size):
            at = starts[k] - k + row
            entry = (
                load(values, at) - first * load(values, a + row) - second * load(values, b + row)
            )
            store(
                values, at, entry - third * load(values, c + row) - fourth * load(values, d + row)
            )


@lean_kernel
def times_root(pattern: Pattern, values: Array, scales: Array, x: Array) -> None:
    """Replace x by R x."""
    use_widest_vectors()
    starts, rows, _ = pattern
    for j in range(starts.size - 2, -1, -1):
        total, scale = zero_for(x), load(scales, j)
        for a in range(starts[j] + 1, starts[j + 1]):
            total += load(values, a) * load(x, rows[a])
        store(x, j, scale * (load(x, j) - scale * total))


@lean_kernel
def times_root_transposed(pattern: Pattern, values: Array, scales: Array, x: Array) -> None:
    """Replace x by R' x."""
    use_widest_vectors()
    starts, rows, _ = pattern
    for j in range(starts.size - 1):
        own = load(scales, j) * load(x, j)
        store(x, j, own)
        own = -1.0 * load(scales, j) * own
        for a in range(starts[j] + 1, starts[j + 1]):
            add_to(x, rows[a], load(values, a) * own)


@lean_kernel
def over_root(pattern: Pattern, values: Array, scales: Array, x: Array) -> None:
    """Undo `times_root`."""
    use_widest_vectors()
    starts, rows, _ = pattern
    for j in range(starts.size - 1):
        total, scale = zero_for(x), load(scales, j)
        for a in range(starts[j] + 1, starts[j + 1]):
            total += load(values, a) * load(x, rows[a])
        store(x, j, load(x, j) / scale + scale * total)


def factorise(pattern: Pattern, values: Array) -> tuple[Array, Array] | None:
    """Return the factor of one matrix and its scales, if it is positive definite."""
    values, scales = values.copy(), np.empty(pattern.size)
    eliminate(pattern, values, scales, pattern.tail)
    packed, order = values[pattern.starts[pattern.tail] :], pattern.size - pattern.tail
    root, failed = lapack.dpotrf(lapack.dtpttr(order, packed, "L")[0], 1, 0, 1)
    if failed or not np.isfinite(scales[: pattern.tail]).all():
        return None
    scales[pattern.tail :] = 1.0 / root.diagonal()
    root *= root.diagonal().copy()
    packed[:] = lapack.dtrttp(root, "L")[0]
    return values, scales


@lean_kernel
def _invert_head(pattern: Pattern, values: Array, inverse: Array) -> None:
    starts, rows, tail = pattern
    for j in range(tail - 1, -1, -1):
        first, end, reciprocal = starts[j], starts[j + 1], 1.0 / values[starts[j]]
        diagonal = reciprocal
        for a in range(first + 1, end):
            at, ratio = starts[rows[a]], values[a] * reciprocal
            total = values[a] * inverse[at]
            for b in range(a + 1, end):
                at = seek(starts, rows, tail, rows[a], rows[b], at)
                total += values[b] * inverse[at]
                inverse[b] -= ratio * inverse[at]
            inverse[a] -= total * reciprocal
            diagonal -= ratio * inverse[a]
        inverse[first] = diagonal


def selected_inverse(pattern: Pattern, values: Array, scales: Array) -> Array:
    """Return the inverse's entries on the pattern (Takahashi, Fagan and Chen, 1973)."""
    first, inverse = pattern.starts[pattern.tail], np.zeros(values.size)
    root = lapack.dtpttr(pattern.size - pattern.tail, values[first:], "L")[0]
    root *= scales[pattern.tail :]
    inverse[first:] = lapack.dtrttp(lapack.dpotri(root, 1, 1)[0], "L")[0]
    _invert_head(pattern, values, inverse)
    return inverse


@lean_kernel
def pair_with_rows(
    pattern: Pattern,
    matrix: tuple[Indices, Indices, Array],
    values: Array,
    by_row: Array,
    is_gram: bool,
) -> None:
    """Add X' diag(by_row) X to `values`, or else fill `by_row` with the diagonal of X values X'.

    X is given as sorted compressed rows, whose pairs of entries must all be on the pattern.
    """
    (starts, rows, tail), (indptr, indices, data) = pattern, matrix
    for i in range(by_row.size):
        total = 0.0
        for a in range(indptr[i], indptr[i + 1]):
            at = starts[indices[a]]
            total -= data[a] * data[a] * values[at]
            for b in range(a, indptr[i + 1]):
                at = seek(starts, rows, tail, indices[a], indices[b], at)
                if is_gram:
                    values[at] += by_row[i] * data[a] * data[b]
                else:
                    total += 2.0 * data[a] * data[b] * values[at]
        if not is_gram:
            by_row[i] = max(total, 0.0)
