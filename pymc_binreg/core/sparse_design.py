"""A design, a precision and a Gaussian that are all sparse, as they are under group effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_binreg.compute import sparse_cholesky
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.sparse_pattern import Pattern
from pymc_binreg.core.design import DenseDesign
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.precision import OnPattern, as_matrix

_BLAS_ADVANTAGE, _FEW_PAIRS = 16, 1 << 17


@dataclass(frozen=True)
class SparseGaussian(Gaussian):
    """A Gaussian held as the sparse Cholesky factor of its precision."""

    pattern: Pattern
    cholesky: Array
    scales: Array

    @classmethod
    def centred(cls, precision: OnPattern) -> "SparseGaussian | None":
        """Return the Gaussian about zero, if the matrix is safely positive definite."""
        pattern, values = precision.pattern, precision.values
        if (found := sparse_cholesky.factorise(pattern, values)) is None or not np.all(
            found[1] ** -2.0 > sparse_cholesky.SMALLEST_PIVOT * values[pattern.starts[:-1]]
        ):
            return None
        return cls(np.zeros(pattern.size), pattern, *found)

    @cached_property
    def covariance_on_pattern(self) -> Array:
        return sparse_cholesky.selected_inverse(self.pattern, self.cholesky, self.scales)

    def _each_row(self, solve: Callable[..., None], vectors: Array) -> Array:
        out = np.array(vectors, float, order="C")
        if out.ndim == 1:
            solve(self.pattern, self.cholesky, self.scales, out)
            return out
        rows, lanes = out.reshape(-1, self.size), np.zeros((self.size, LANES))
        for first in range(0, len(rows), LANES):
            some = rows[first : first + LANES]
            lanes[:, : len(some)] = some.T
            solve(self.pattern, self.cholesky, self.scales, lanes)
            some[:] = lanes[:, : len(some)].T
        return out

    def times_root(self, whitened: Array) -> Array:
        return self._each_row(sparse_cholesky.times_root, whitened)

    def pull_back(self, gradients: Array) -> Array:
        return self._each_row(sparse_cholesky.times_root_transposed, gradients)

    def whiten(self, points: Array) -> Array:
        return self._each_row(sparse_cholesky.over_root, points - self.mean)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.covariance_on_pattern[self.pattern.starts[:-1]])

    def _log_determinant_of_root(self) -> float:
        return float(np.log(self.scales).sum())


@dataclass(frozen=True)
class SparseDesign:
    """Compressed rows with sorted entries. `pattern` covers its Gram matrix, where that is used."""

    matrix: sparse.csr_array
    pattern: Pattern | None = None
    is_sparse = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @cached_property
    def arrays(self) -> tuple[Indices, Indices, Array]:
        """The rows' starts, the entries' columns and their values, as kernels take them."""
        matrix = self.matrix
        return np.asarray(matrix.indptr, np.intp), np.asarray(matrix.indices, np.intp), matrix.data

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def _as_dense(self) -> DenseDesign | None:
        """The same design, if its rows are so full that BLAS forms their products sooner."""
        n_rows, size = self.shape
        pairs = np.sum(np.diff(self.matrix.indptr) ** 2.0)
        is_full = pairs > max(n_rows * size**2 / _BLAS_ADVANTAGE, size**2, _FEW_PAIRS)
        return DenseDesign(self.dense()) if is_full else None

    def predict(self, coefficients: Array) -> Array:
        return np.ascontiguousarray((self.matrix @ coefficients.T).T)

    def pull_back(self, row_gradients: Array) -> Array:
        return np.asarray((self._transposed @ row_gradients.T).T)

    def sparse_gram(self, weights: Array) -> sparse.csc_array:
        """Return X' diag(weights) X in compressed columns, whatever its pattern."""
        if self._as_dense is not None:
            return sparse.csc_array(self._as_dense.gram(weights))
        matrix = self.matrix
        data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        return self._transposed @ sparse.csr_array(
            (data, matrix.indices, matrix.indptr), matrix.shape
        )

    def gram(self, weights: Array) -> OnPattern:
        assert self.pattern is not None
        if self._as_dense is not None:
            gram = as_matrix(self._as_dense.gram(weights))
            return OnPattern(self.pattern, gram[self.pattern.rows, self.pattern.columns])
        values = np.zeros(self.pattern.rows.size)
        sparse_cholesky.pair_with_rows(self.pattern, self.arrays, values, weights, True)
        return OnPattern(self.pattern, values)

    def variances(self, gaussian: Gaussian) -> Array:
        assert isinstance(gaussian, SparseGaussian)
        variances, covariance = np.empty(self.shape[0]), gaussian.covariance_on_pattern
        if self._as_dense is not None:  # entries off the pattern meet only zeros
            pattern, rows, lower = (
                gaussian.pattern,
                self._as_dense.matrix,
                np.zeros((gaussian.size,) * 2),
            )
            lower[pattern.rows, pattern.columns] = covariance
            return np.maximum(np.vecdot(rows @ (lower + np.tril(lower, -1).T), rows), 0.0)
        sparse_cholesky.pair_with_rows(self.pattern, self.arrays, covariance, variances, False)
        return variances

    def has_same_rows(self, other: Self) -> bool:
        return not (self.matrix != other.matrix).nnz

    def take(self, rows: Indices | slice) -> "SparseDesign":
        return replace(self, matrix=self.matrix[rows])

    def dense(self) -> Array:
        return np.asarray(self.matrix.toarray())
