"""A design kept as a sum of products, so that large or sparse data are never copied whole."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices, kernel
from pymc_binreg.core.gaussian import Gaussian

Matrix = Any  # a NumPy array or a SciPy CSR array

# Sparse columns as few or as full as this are quicker as a dense block.
_FEW_COLUMNS, _FULL = 8, 0.1
_ROWS_WIDENED_AT_ONCE = 1 << 13  # a product copies single precision to double


def to_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def scale_rows(matrix: Matrix, scales: Array) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.diags_array(scales) @ matrix
    return matrix * scales[:, None]


class Product(NamedTuple):
    """The user's columns as they stand, and the small map from the coefficients to theirs."""

    columns: Matrix
    mapping: Matrix

    @property
    def is_sparse(self) -> bool:
        n_rows, n_columns = self.columns.shape
        is_thin = sparse.issparse(self.columns) and self.columns.nnz < _FULL * n_rows * n_columns
        return is_thin and n_columns > _FEW_COLUMNS


@kernel
def _quadratic_forms(
    starts: Indices, columns: Indices, values: Array, matrix: Array, out: Array
) -> None:
    for row in range(out.size):
        total = 0.0
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                total += values[a] * values[b] * matrix[columns[a], columns[b]]
        out[row] = max(total, 0.0)


@kernel
def _copy_centred(
    columns: np.ndarray, origin: Array, scales: Array, out: Array, first: int
) -> None:
    for i in range(columns.shape[0]):
        row = out[i, first : first + origin.size]
        for j in range(origin.size):
            row[j] = (columns[i, j] - origin[j]) * scales[i]


def _join_sparse(products: tuple[Product, ...]) -> Product:
    """Take the first row off the columns without zeros, as only those can have a large mean."""
    parts, mappings = ([sparse.csr_array(m) for m in side] for side in zip(*products, strict=True))
    columns, mapping = sparse.hstack(parts, "csr", float), sparse.vstack(mappings, "csr")
    columns.sum_duplicates()
    n_rows, n_columns = columns.shape
    is_full = np.bincount(columns.indices, minlength=n_columns) == n_rows
    origin = is_full * to_dense(columns[:1]).ravel()
    columns.data = columns.data - origin[columns.indices]
    ones, first_row = (
        sparse.csr_array(np.ones((n_rows, 1))),
        sparse.csr_array((origin @ mapping)[None]),
    )
    return Product(
        sparse.hstack([ones, columns], "csr"), sparse.vstack([first_row, mapping], "csr")
    )


@dataclass(frozen=True)
class ProductDesign:
    """The sum of `columns @ mapping` over its products."""

    products: tuple[Product, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.products[0].columns.shape[0], self.products[0].mapping.shape[1]

    @cached_property
    def is_sparse(self) -> bool:
        return any(product.is_sparse for product in self.products)

    def predict(self, coefficients: Array) -> Array:
        n_rows = self.shape[0]
        if n_rows > _ROWS_WIDENED_AT_ONCE and any(p.columns.dtype != float for p in self.products):
            starts = range(0, n_rows, _ROWS_WIDENED_AT_ONCE)
            parts = (self.take(slice(k, k + _ROWS_WIDENED_AT_ONCE)) for k in starts)
            return np.concatenate([part.predict(coefficients) for part in parts], axis=-1)
        summands = (
            (p.mapping @ coefficients.T).T @ (p.columns if p.is_sparse else to_dense(p.columns)).T
            for p in self.products
        )
        return np.ascontiguousarray(reduce(np.add, summands), float)

    def pull_back(self, row_gradients: Array) -> Array:
        return np.asarray(
            sum((row_gradients @ columns) @ mapping for columns, mapping in self.products)
        )

    def _as_one_product(self, scales: Array) -> Product:
        """Join the products, with each row multiplied by its factor.

        Taking the first row off keeps large means, as of years, from cancelling in the products.
        """
        if self.is_sparse:
            columns, mapping = _join_sparse(self.products)
            return Product(scale_rows(columns, scales), mapping)
        mappings = [to_dense(product.mapping) for product in self.products]
        joined, first = np.empty((self.shape[0], 1 + sum(map(len, mappings)))), 1
        joined[:, 0], first_row = scales, np.zeros(self.shape[1])
        for product, mapping in zip(self.products, mappings, strict=True):
            dense = to_dense(product.columns)
            origin = dense[0].astype(float)
            _copy_centred(dense, origin, scales, joined, first)
            first, first_row = first + origin.size, first_row + origin @ mapping
        return Product(joined, np.vstack([first_row, *mappings]))

    def gram(self, weights: Array) -> Array:
        columns, mapping = self._as_one_product(np.sqrt(np.abs(weights)))
        signed = columns if weights.min() >= 0.0 else scale_rows(columns, np.sign(weights))
        return np.asarray(mapping.T @ to_dense(columns.T @ signed) @ mapping)

    def variances(self, gaussian: Gaussian) -> Array:
        columns, mapping = self._as_one_product(np.ones(self.shape[0]))
        if not self.is_sparse:
            scaled = columns @ gaussian.pull_back(mapping)
            return np.einsum("ij,ij->i", scaled, scaled)
        covariance = np.ascontiguousarray(mapping @ (mapping @ gaussian.covariance).T)
        variances = np.empty(self.shape[0])
        _quadratic_forms(columns.indptr, columns.indices, columns.data, covariance, variances)
        return variances

    def take(self, rows: Indices | slice) -> "ProductDesign":
        return ProductDesign(tuple(Product(p.columns[rows], p.mapping) for p in self.products))

    def has_same_rows(self, other: Self) -> bool:
        differences = (
            a.columns != b.columns for a, b in zip(self.products, other.products, strict=True)
        )
        return not any(found.sum() for found in differences)

    def dense(self) -> Array:
        return np.asarray(sum(to_dense(columns @ mapping) for columns, mapping in self.products))
