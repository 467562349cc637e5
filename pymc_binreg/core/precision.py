"""Precision matrices that are kept in parts, so that wide problems never form a p × p array."""

from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.sparse_pattern import Pattern


@dataclass(frozen=True)
class DiagonalPlusRows:
    """The matrix `diag(diagonal) + sum of rows.T @ diag(weights) @ rows` over its blocks.

    Adding it to a full matrix gives a full matrix.
    """

    diagonal: Array
    blocks: tuple[tuple[Array, Array], ...] = ()

    __array_ufunc__ = None  # makes NumPy leave `array + self` to `__radd__`

    def __add__(self, other: "Precision") -> "Precision":
        if isinstance(other, OnPattern):
            return other + self
        if isinstance(other, DiagonalPlusRows):
            return DiagonalPlusRows(self.diagonal + other.diagonal, self.blocks + other.blocks)
        total = sum(((rows.T * weights) @ rows for rows, weights in self.blocks), other.copy())
        total.flat[:: len(total) + 1] += self.diagonal
        return total

    __radd__ = __add__


@dataclass(frozen=True)
class OnPattern:
    """A sparse matrix, as its lower triangle's values on the pattern of its Cholesky factor."""

    pattern: Pattern
    values: Array

    def __add__(self, other: "Precision") -> "OnPattern":
        if isinstance(other, OnPattern):
            return OnPattern(self.pattern, self.values + other.values)
        assert isinstance(other, DiagonalPlusRows)
        assert not other.blocks
        values = self.values.copy()
        values[self.pattern.starts[:-1]] += other.diagonal
        return OnPattern(self.pattern, values)

    __radd__ = __add__


Precision = Array | DiagonalPlusRows | OnPattern


def as_matrix(precision: Precision) -> Array:
    if isinstance(precision, DiagonalPlusRows):
        return np.asarray(precision + np.zeros((precision.diagonal.size,) * 2))
    assert not isinstance(precision, OnPattern)
    return precision


def decouple(precision: Precision, index: int) -> Precision:
    """Return the matrix with one row and column replaced by those of the identity."""
    if isinstance(precision, DiagonalPlusRows):
        others = np.arange(precision.diagonal.size) != index
        blocks = tuple((rows * others, weights) for rows, weights in precision.blocks)
        return DiagonalPlusRows(np.where(others, precision.diagonal, 1.0), blocks)
    if isinstance(precision, OnPattern):
        starts, rows, _ = precision.pattern
        values = np.where(rows == index, 0.0, precision.values)
        values[starts[index] : starts[index + 1]] = 0.0
        values[starts[index]] = 1.0
        return OnPattern(precision.pattern, values)
    matrix = precision.copy()
    matrix[index, :] = matrix[:, index] = 0.0
    matrix[index, index] = 1.0
    return matrix
