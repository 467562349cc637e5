"""Tensors that are affine in the coefficients, and the operations that keep them so."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.design import DenseDesign, Design
from pymc_binreg.core.product_design import Matrix, Product, ProductDesign, scale_rows, to_dense

# A Jacobian with more entries than this stays sparse, or stays a product with the user's data.
LARGEST_DENSE = 1 << 20


class Rescaling(NamedTuple):
    """The record that a tensor is `scale * source + shift`, for two numbers."""

    source: "Affine"
    scale: float
    shift: float


def uniform_value(array: Array) -> float | None:
    """Return the number that fills the array, if a finite one does."""
    if array.size == 0 or not math.isfinite(first := array.flat[0]):
        return None
    return float(first) if array.size == 1 or np.all(array == first) else None


def one_hot(index: Indices, n_columns: int) -> Matrix:
    """Return the sparse matrix that picks these positions from a vector."""
    entries = np.ones(index.size), index, np.arange(index.size + 1)
    return sparse.csr_array(entries, shape=(index.size, n_columns))


@dataclass(frozen=True, eq=False)
class Affine:
    """A tensor whose flattened value is `constant + (direct + sum of products) @ coefficients`."""

    constant: Array
    n_coefficients: int
    direct: Matrix | None
    products: tuple[Product, ...] = ()
    rescaling: Rescaling | None = field(default=None, repr=False)

    @classmethod
    def variable(cls, start: int, shape: tuple[int, ...], n_coefficients: int) -> "Affine":
        """Return the tensor made of the coefficients from `start` on."""
        size = math.prod(shape)
        if size * n_coefficients <= LARGEST_DENSE:
            return cls(np.zeros(shape), n_coefficients, np.eye(size, n_coefficients, start))
        picker = one_hot(np.arange(start, start + size), n_coefficients)
        return cls(np.zeros(shape), n_coefficients, picker)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def size(self) -> int:
        return self.constant.size

    @property
    def origin(self) -> Rescaling:
        """The tensor before the scalar multiples and shifts that were last applied to it."""
        return self.rescaling or Rescaling(self, 1.0, 0.0)

    def is_finite(self) -> bool:
        matrices = [self.constant, *(matrix for pair in self.products for matrix in pair)]
        matrices += [] if self.direct is None else [self.direct]
        arrays: list[Any] = [m.data if sparse.issparse(m) else m for m in matrices]
        # The extremes show NaN and inf alike, with no array of flags as large as the data.
        return all(a.size == 0 or np.isfinite([a.min(), a.max()]).all() for a in arrays)

    def positions(self) -> Indices:
        """Return each element's flat position, in the tensor's shape."""
        return np.arange(self.constant.size).reshape(self.shape)

    def jacobian(self) -> Matrix:
        """Multiply the products out. If any is sparse and they are large, so is the result."""
        is_sparse = not self._is_small(self.size) and any(p.is_sparse for p in self.products)
        form = sparse.csr_array if is_sparse else lambda matrix: matrix
        pieces = [form(columns) @ form(mapping) for columns, mapping in self.products]
        pieces += [] if self.direct is None else [form(self.direct)]
        return sum(pieces[1:], pieces[0])

    def design(self) -> Design:
        """Return the Jacobian as a design matrix."""
        is_sparse = sparse.issparse(self.direct) or any(p.is_sparse for p in self.products)
        if self._is_small(self.constant.size / (1 if is_sparse else 4)):
            return DenseDesign(np.ascontiguousarray(to_dense(self.jacobian()), float))
        if self.direct is None:
            return ProductDesign(self.products)
        identity = sparse.eye_array(self.n_coefficients, format="csr")
        return ProductDesign((*self.products, Product(self.direct, identity)))

    @cached_property
    def _design(self) -> Design:
        return self.design()

    def at(self, points: Array) -> Array:
        """Return the tensor's value at each row of `points`."""
        if self.constant.size == 0:
            return np.zeros((len(points), *self.shape))
        values = self._design.predict(points)
        values += self.constant.ravel()
        return values.reshape(len(points), *self.shape)

    def _is_small(self, size: float) -> bool:
        return size * self.n_coefficients <= LARGEST_DENSE

    def _direct_for(self, size: int) -> Matrix:
        """Return `direct`, made sparse if a result of this size is to be made from it."""
        return self.direct if self._is_small(size) else sparse.csr_array(self.direct)

    def gather(self, index: Indices) -> "Affine":
        """Return the elements at these flat positions, in the shape of `index`."""
        flat = index.ravel()
        if flat.size == self.constant.size and np.array_equal(flat, np.arange(flat.size)):
            if index.shape == self.shape:
                return self
            return replace(self, constant=self.constant.reshape(index.shape), rescaling=None)
        constant = self.constant.ravel()[flat].reshape(index.shape)
        products = tuple(Product(columns[flat], mapping) for columns, mapping in self.products)
        if self.direct is None:
            return Affine(constant, self.n_coefficients, None, products)
        if self._is_small(flat.size) or flat.size <= self.constant.size:
            return Affine(constant, self.n_coefficients, self.direct[flat], products)
        picked = Product(one_hot(flat, self.constant.size), self.direct)
        return Affine(constant, self.n_coefficients, None, (*products, picked))

    def broadcast(self, shape: tuple[int, ...]) -> "Affine":
        return (
            self if shape == self.shape else self.gather(np.broadcast_to(self.positions(), shape))
        )

    def transform(self, matrix: Matrix, shape: tuple[int, ...]) -> "Affine":
        """Multiply the flattened tensor by a matrix, and give the result a shape."""
        constant = self.constant.ravel()
        moved = np.zeros(shape)
        if constant.any() and moved.size:
            moved = (
                ProductDesign((Product(matrix, constant[:, None]),))
                .predict(np.ones(1))
                .reshape(shape)
            )
        if self._is_small(matrix.shape[0]):
            return Affine(moved, self.n_coefficients, matrix @ self.jacobian())
        return Affine(moved, self.n_coefficients, None, (Product(matrix, self.jacobian()),))

    def sum_into(self, targets: Indices, shape: tuple[int, ...]) -> "Affine":
        """Add each element to the flat position that `targets` gives it, in a tensor of zeros."""
        adder = one_hot(targets.ravel(), math.prod(shape)).T.tocsr()
        constant = np.reshape(adder @ self.constant.ravel(), shape)
        products = tuple(Product(adder @ columns, mapping) for columns, mapping in self.products)
        direct = None if self.direct is None else adder @ self._direct_for(constant.size)
        return Affine(constant, self.n_coefficients, direct, products)

    def zero_unless(self, keep: np.ndarray) -> "Affine":
        """Discard elements. Multiplying them by zero would not be rid of NaN and inf."""
        kept = np.flatnonzero(np.broadcast_to(keep, self.shape))
        return self.gather(kept).sum_into(kept, self.shape)

    def times(self, factor: Array) -> "Affine":
        """Multiply elementwise by constants."""
        wide = self.broadcast(np.broadcast_shapes(self.shape, factor.shape))
        number = uniform_value(factor)
        if number == 1.0:
            return wide
        if number is not None:
            source, scale, shift = wide.origin
            return Affine(
                np.asarray(wide.constant * number),
                self.n_coefficients,
                None if wide.direct is None else wide.direct * number,
                tuple(Product(columns, mapping * number) for columns, mapping in wide.products),
                Rescaling(source, scale * number, shift * number) if number else None,
            )
        factors = np.broadcast_to(factor, wide.shape).astype(float).ravel()
        return Affine(
            wide.constant * factors.reshape(wide.shape),
            self.n_coefficients,
            None if wide.direct is None else scale_rows(wide.direct, factors),
            tuple(Product(scale_rows(p.columns, factors), p.mapping) for p in wide.products),
        )

    def plus(self, other: "Affine | Array") -> "Affine":
        """Add elementwise."""
        shape = np.broadcast_shapes(self.shape, other.shape)
        left = self.broadcast(shape)
        if not isinstance(other, Affine):
            number, (source, scale, shift) = uniform_value(other), left.origin
            rescaling = None if number is None else Rescaling(source, scale, shift + number)
            return replace(left, constant=np.asarray(left.constant + other), rescaling=rescaling)
        right = other.broadcast(shape)
        directs = [
            side._direct_for(side.constant.size)
            for side in (left, right)
            if side.direct is not None
        ]
        return Affine(
            np.asarray(left.constant + right.constant),
            self.n_coefficients,
            sum(directs[1:], directs[0]) if directs else None,
            left.products + right.products,
        )

    @np.errstate(invalid="ignore")
    def relative_to(self, base: "Affine") -> tuple[float, float] | None:
        """Return the two numbers with `self == scale * base + shift`, if there are any."""
        mine, theirs = self.jacobian(), base.jacobian()
        if sparse.issparse(mine) != sparse.issparse(theirs):  # or the difference would be dense
            mine, theirs = sparse.csr_array(mine), sparse.csr_array(theirs)
        if 0 in theirs.shape or abs(theirs).max() == 0:
            return None
        largest = np.unravel_index(abs(theirs).argmax(), theirs.shape)
        scale = float(mine[largest] / theirs[largest])
        if not (abs(mine - scale * theirs) - 1e-13 * abs(mine)).max() <= 0:  # NaN fails too
            return None
        shifts = self.constant - scale * base.constant
        tolerance = 1e-13 * (1.0 + np.abs(self.constant).max())
        return (scale, float(shifts.flat[0])) if np.ptp(shifts) <= tolerance else None
