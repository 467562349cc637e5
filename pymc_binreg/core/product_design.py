"""A design kept as a sum of products, so that large or sparse data are never copied or filled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.core.design import DenseDesign
from pymc_binreg.core.jit import Array, Indices

Matrix = Any  # a NumPy array or a SciPy CSR array


def to_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.diags_array(factors) @ matrix
    return matrix * factors[:, None]


class Product(NamedTuple):
    """The user's columns as they stand, and the small map from the coefficients to theirs."""

    columns: Matrix
    mapping: Matrix


@dataclass(frozen=True)
class ProductDesign:
    """The sum of `columns @ mapping` over its products."""

    products: tuple[Product, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.products[0].columns.shape[0], self.products[0].mapping.shape[1]

    def predict(self, coefficients: Array) -> Array:
        total = sum(columns @ (mapping @ coefficients.T) for columns, mapping in self.products)
        return np.ascontiguousarray(np.transpose(total))

    def pull_back(self, slopes: Array) -> Array:
        return np.asarray(sum((slopes @ columns) @ mapping for columns, mapping in self.products))

    def gram(self, weights: Array) -> Array:
        return DenseDesign(self.dense()).gram(weights)

    def variances(self, root: Array) -> Array:
        return DenseDesign(self.dense()).variances(root)

    def take(self, rows: Indices | slice) -> "ProductDesign":
        return ProductDesign(tuple(Product(p.columns[rows], p.mapping) for p in self.products))

    def dense(self) -> Array:
        return np.asarray(sum(to_dense(columns @ mapping) for columns, mapping in self.products))
