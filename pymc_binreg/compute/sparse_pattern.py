"""Where the Cholesky factor of a sparse symmetric matrix has entries.

Many matrices share one pattern, so it is worked out once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute import memory
from pymc_binreg.compute.jit import Indices, inline, lean_kernel

_FULL = 0.8  # from the first column that is as full as this, all are held whole
_HUB = 4.0  # times the mean degree of its group


class Pattern(NamedTuple):
    """A lower triangle by columns, each with its diagonal first. From `tail` on they are full."""

    starts: Indices
    rows: Indices
    tail: int

    @property
    def size(self) -> int:
        return self.starts.size - 1

    @property
    def columns(self) -> Indices:
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    @property
    def work(self) -> float:
        """The multiplications that one factorisation takes."""
        return float(np.sum(np.diff(self.starts) ** 2.0) / 2.0)

    def positions(self, rows: Indices, columns: Indices) -> Indices:
        """Return where these entries of the lower triangle are held."""
        found, early = self.starts[columns] + rows - columns, columns < self.tail
        keys = np.repeat(np.arange(self.tail) * self.size, np.diff(self.starts[: self.tail + 1]))
        keys += self.rows[: keys.size]
        found[early] = np.searchsorted(keys, columns[early] * self.size + rows[early])
        return found


@inline
def seek(starts: Indices, rows: Indices, tail: int, column: int, row: int, at: int) -> int:
    """Return where an entry is held, given a position in its column that is not past it."""
    if column >= tail:
        return starts[column] + row - column
    while rows[at] < row:
        at += 1
    return at


def elimination_order(adjacency: sparse.csr_array, group: Indices) -> Indices:
    """Order the unknowns so that the factor stays sparse.

    Groups whose members have few neighbours go first. Each keeps its own order, which is that of
    a chain or a map, but for members with far more neighbours than the rest.
    """
    degree = np.diff(adjacency.indptr)
    usual = (np.bincount(group, degree) / np.maximum(np.bincount(group), 1))[group]
    return np.lexsort((group, np.where(degree > _HUB * usual + 16, degree, usual)))


@lean_kernel
def _walk_tree(
    indptr: Indices, indices: Indices, work: Indices, ends: Indices, rows: Indices, tail: int
) -> None:
    """Advance each column's end once for every entry, and note the rows if there is room.

    A row of the factor is found by climbing the elimination tree from that of the matrix.
    """
    parent, seen = work[0], work[1]
    for row in range(ends.size):
        parent[row], seen[row] = -1, row
        if rows.size:
            for column in range(tail, row + 1):
                rows[ends[column] + row - column] = row
        if row < tail:
            if rows.size:
                rows[ends[row]] = row
            ends[row] += 1
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while column < min(row, tail) and seen[column] != row:
                if rows.size:
                    rows[ends[column]] = row
                ends[column] += 1
                seen[column] = row
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]


def factor_pattern(adjacency: sparse.csr_array) -> Pattern:
    """Return the pattern of the factor of any symmetric matrix with these entries."""
    adjacency = sparse.csr_array(adjacency)
    size = adjacency.shape[0]
    matrix = adjacency.indptr.astype(np.intp), adjacency.indices.astype(np.intp)
    work, lengths = np.empty((2, size), np.intp), np.zeros(size, np.intp)
    _walk_tree(*matrix, work, lengths, np.empty(0, np.intp), size)
    whole = np.arange(size, 0, -1)
    tail = int(np.argmax(lengths >= _FULL * whole))
    lengths[tail:] = whole[tail:]
    memory.require(
        12 * lengths.sum(),
        f"Crossing {size - tail:,} effects with each other",
        "Merge the rarer levels of the smaller factors, or use `pm.sample()`.",
    )
    starts = np.concatenate([[0], np.cumsum(lengths)])
    rows = np.empty(starts[-1], np.intp)
    _walk_tree(*matrix, work, starts[:-1].copy(), rows, tail)
    return Pattern(starts, rows, tail)
