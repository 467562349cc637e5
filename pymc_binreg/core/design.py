"""Design matrices. Algorithms reach the rows only through these products."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.precision import DiagonalPlusRows, Precision


class Design(Protocol):
    """A matrix with one row per term and one column per coefficient."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @property
    def is_sparse(self) -> bool:
        """Whether `dense` would take far more memory than the design does."""

    def predict(self, coefficients: Array) -> Array:
        """Return the predictors of one coefficient vector, or of each row of a matrix of them."""

    def pull_back(self, row_gradients: Array) -> Array:
        """Map gradients in the predictors to those in the coefficients: `predict` transposed."""

    def gram(self, weights: Array) -> Precision:
        """Return X' diag(weights) X."""

    def variances(self, gaussian: Gaussian) -> Array:
        """Return each predictor's variance."""

    def has_same_rows(self, other: Self) -> bool:
        """Say whether another choice of this design's rows is exactly the same."""

    def take(self, rows: Indices | slice) -> "Design":
        """Return the design of some rows."""

    def dense(self) -> Array:
        """Return the matrix itself."""


@dataclass(frozen=True)
class DenseDesign:
    """A design held as one array."""

    matrix: Array
    is_sparse = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @cached_property
    def _transposed(self) -> Array:
        # BLAS has quicker paths for small products when neither operand is transposed.
        return np.ascontiguousarray(self.matrix.T)

    def predict(self, coefficients: Array) -> Array:
        return coefficients @ self._transposed

    def pull_back(self, row_gradients: Array) -> Array:
        return row_gradients @ self.matrix

    def gram(self, weights: Array) -> Precision:
        if weights.min() < 0.0:
            return (self.matrix.T * weights) @ self.matrix
        scaled = self.matrix * np.sqrt(weights)[:, None]
        return scaled.T @ scaled  # NumPy sees the symmetry, and halves the work

    def variances(self, gaussian: Gaussian) -> Array:
        scaled = gaussian.pull_back(self.matrix)
        return np.einsum("ij,ij->i", scaled, scaled)

    def has_same_rows(self, other: Self) -> bool:
        return np.array_equal(self.matrix, other.matrix)

    def take(self, rows: Indices | slice) -> "DenseDesign":
        return type(self)(self.matrix[rows])

    def dense(self) -> Array:
        return self.matrix


class WideDesign(DenseDesign):
    """A design with more columns than rows, whose Gram matrix is left as its rows."""

    def predict(self, coefficients: Array) -> Array:
        return coefficients @ self.matrix.T

    def gram(self, weights: Array) -> Precision:
        return DiagonalPlusRows(np.zeros(self.shape[1]), ((self.matrix, weights),))


@dataclass(frozen=True)
class Selection:
    """The design of a prior: each row picks one coefficient, none twice, and rescales it."""

    index: Indices
    scale: Array
    n_columns: int
    is_sparse = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.index.size, self.n_columns

    def predict(self, coefficients: Array) -> Array:
        return np.take(coefficients, self.index, axis=-1) * self.scale

    def pull_back(self, row_gradients: Array) -> Array:
        gradients = np.zeros((*row_gradients.shape[:-1], self.n_columns))
        gradients[..., self.index] = row_gradients * self.scale
        return gradients

    def gram(self, weights: Array) -> Precision:
        return DiagonalPlusRows(self.pull_back(weights * self.scale))

    def variances(self, gaussian: Gaussian) -> Array:
        return (gaussian.sd[self.index] * self.scale) ** 2

    def has_same_rows(self, other: Self) -> bool:
        return np.array_equal([self.index, self.scale], [other.index, other.scale])

    def take(self, rows: Indices | slice) -> "Selection":
        return Selection(self.index[rows], self.scale[rows], self.n_columns)

    def dense(self) -> Array:
        return self.pull_back(np.eye(self.index.size))
