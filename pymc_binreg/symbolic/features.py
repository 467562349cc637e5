"""Evaluate a graph in which traced tensors scale the coefficients.

Such a graph is affine in *features*: a coefficient, or the number one, times a *multiplier*, which
is one element of a traced tensor. So an `Affine` here has one column per feature, and each product
of a traced tensor with another makes new ones.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.functions import divide, select
from pymc_binreg.compute.tape.instructions import CONSTANT_ROW, SUM
from pymc_binreg.compute.tape.recording import Tape, Traced, by_cases
from pymc_binreg.symbolic.affine import LARGEST_DENSE, Affine
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import (
    NON_LINEAR,
    NotReadable,
    Value,
    add,
    multiply,
)
from pymc_binreg.symbolic.linear_algebra import SOLVING
from pymc_binreg.symbolic.op_identity import step_name
from pymc_binreg.symbolic.operations import CHECKING, apply_operation
from pymc_binreg.symbolic.tracing import trace_operation

_MOST_TERMS = 256  # in an element, since sums within sums can multiply without bound
_DEEPEST_LINK = 24  # steps; a recursion written as a Python loop goes back thousands
Combine = Callable[[Traced, Traced], Traced]  # makes the multiplier of a product

ONE = -1  # in place of a coefficient


class TooManyFeatures(Exception):
    """There are more features than columns. Start again with at least `args[0]`."""


def as_sparse(tensor: Affine) -> sparse.csr_array:
    """Return the Jacobian in compressed rows, with no dense array on the way."""
    pieces = [sparse.csr_array(c) @ sparse.csr_array(m) for c, m in tensor.products]
    pieces += [] if tensor.direct is None else [sparse.csr_array(tensor.direct, copy=True)]
    total = sum(pieces[1:], pieces[0]).astype(float, copy=False)
    total.eliminate_zeros()
    return total


def _expanded(tensor: Traced) -> tuple[Traced, Indices]:
    """Replace sums by their terms, at any depth. Also return the element that each belongs to."""
    terms, owners = tensor.gather(np.arange(tensor.size)), np.arange(tensor.size)
    while (is_sum := terms.codes == SUM).any():
        sums = terms[is_sum]
        inner, counts = tensor.tape.operands_of(sums.rows)
        terms = tensor.tape.joined(
            [terms[~is_sum], sums.shift, inner.rescaled(sums.scale.repeat(counts))]
        )
        owners = np.concatenate([owners[~is_sum], owners[is_sum], owners[is_sum].repeat(counts)])
        # In a recursion the sums are mostly each other's terms, and would give a dense triangle.
        is_recursion = np.isin(sums.rows, inner.rows).mean() > 0.5
        if is_recursion or terms.size > _MOST_TERMS * tensor.size:
            break
    return terms, owners


def as_rows(tensor: Traced) -> Traced:
    """Return the tensor with no shifts, so that each element is a multiple of one row."""
    has_shift = (lambda x: (x.shift != 0.0) & ~x.is_fixed), partial(tensor.tape.record, SUM)
    return by_cases([tensor], has_shift, otherwise=lambda x: x)


class FeatureSpace:
    """The features so far. Their multipliers are rows of the tape. The first is the number one."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.n_coefficients, self.tape = capacity, 0, Tape()
        self.coefficient, self.multiplier = np.array([ONE]), np.array([CONSTANT_ROW])
        self._lifted: dict[Traced, Affine] = {}
        self._curves: dict[Traced, Curve | None] = {}

    def _new_features(self, coefficient: Indices, multiplier: Indices) -> Indices:
        first, count = self.coefficient.size, coefficient.size
        if first + count > self.capacity:
            raise TooManyFeatures(first + count)
        self.coefficient = np.concatenate([self.coefficient, coefficient])
        self.multiplier = np.concatenate([self.multiplier, multiplier])
        return np.arange(first, first + count)

    def _affine(self, constant: Array, matrix: sparse.csr_array) -> Affine:
        is_small = constant.size * self.capacity <= LARGEST_DENSE
        return Affine(constant, self.capacity, matrix.toarray() if is_small else matrix)

    def new_coefficients(self, shape: tuple[int, ...]) -> Affine:
        """Return a tensor of the next coefficients."""
        index = self.n_coefficients + np.arange(int(np.prod(shape)))
        self.n_coefficients += index.size
        self._new_features(index, np.zeros_like(index))
        return Affine.variable(self.coefficient.size - index.size, shape, self.capacity)

    def features_for(self, tensor: Traced) -> Indices:
        """Return the feature that equals each element."""
        rows, which = np.unique(
            self.tape.record(SUM, tensor.gather(np.arange(tensor.size))).rows, return_inverse=True
        )
        return self._new_features(np.full(rows.size, ONE), rows)[which].reshape(tensor.shape)

    def lift(self, value: Value) -> Value:
        """Write a traced tensor in features."""
        if isinstance(value, Traced) and value not in self._lifted:
            self._lifted[value] = self.as_features(value)
        return self._lifted[value] if isinstance(value, Traced) else value

    def curve(self, value: Value, depth: int = 0) -> Curve | None:
        """Return a tensor as a curve of features, if it is one."""
        if not isinstance(value, Traced):
            return value if isinstance(value, Curve) else None
        if value not in self._curves:
            self._curves[value] = self._as_curve(value, depth)
        return self._curves[value]

    def _as_curve(self, value: Traced, depth: int) -> Curve | None:
        """Repeat the steps that made a tensor, as far back as they are those of a link."""
        if not isinstance(value.origin, tuple) or depth > _DEEPEST_LINK:
            return None
        node, inputs = value.origin
        if any(isinstance(x, Traced) and x.size != value.size for x in inputs):
            return None
        curves = [self.curve(x, depth + 1) for x in inputs]
        if step_name(node.op) in ("Add", "Sub") and not any(curves):  # so none need be lifted
            return None
        with suppress(NotReadable):
            lifted = [curve or self.lift(x) for curve, x in zip(curves, inputs, strict=True)]
            if isinstance(found := self._apply_lifted(node, lifted)[0], Curve):
                return found
        return None

    def as_features(self, tensor: Traced) -> Affine:
        """Sums, such as `X @ slopes`, are expanded, so that their terms are the multipliers."""
        terms, owners = _expanded(tensor)
        # One multiplier serves a scale like `1 + exp(v)`, but `x - c` would need one for each row.
        if np.ptp(tensor.shift) == 0.0 and (terms.size == tensor.size or np.ptp(tensor.rows) == 0):
            owners = np.arange(tensor.size)
            terms = as_rows(tensor).gather(owners)
        constant = np.bincount(owners, terms.shift, tensor.size).reshape(tensor.shape)
        terms, owners = terms[~terms.is_fixed], owners[~terms.is_fixed]
        rows, which = np.unique(terms.rows, return_inverse=True)
        features = self._new_features(np.full(rows.size, ONE), rows)[which]
        entries = terms.scale.copy(), (owners, features)
        return self._affine(constant, sparse.csr_array(entries, (tensor.size, self.capacity)))

    def times(self, left: Value, right: Value, combine: Combine = Traced.times) -> Value:
        """Multiply elementwise, unless that would multiply two coefficients."""
        left, right = self.lift(left), self.lift(right)
        if not (isinstance(left, Affine) and isinstance(right, Affine)):
            return multiply(left, right)
        shape = np.broadcast_shapes(left.shape, right.shape)
        a, b = (self._with_constant(side, shape) for side in (left, right))
        # Each entry of a row of the one meets each entry of that row of the other.
        a_counts, b_counts = np.diff(a.indptr), np.diff(b.indptr)
        counts = a_counts.astype(np.intp) * b_counts
        row, starts = np.repeat(np.arange(counts.size), counts), np.append(0, counts.cumsum())
        a_at, b_at = np.divmod(np.arange(row.size) - starts[row], b_counts[row])
        a_at, b_at = a_at + a.indptr[row], b_at + b.indptr[row]
        pairs = a.indices[a_at].astype(np.intp), b.indices[b_at].astype(np.intp)
        features = self._products(*pairs, combine)
        values = a.data[a_at] * b.data[b_at] * (features > 0)
        matrix = sparse.csr_array((values, features, starts), (counts.size, self.capacity))
        return self._affine(np.asarray(left.constant * right.constant), matrix)

    def _with_constant(self, tensor: Affine, shape: tuple[int, ...]) -> sparse.csr_array:
        matrix, constant = as_sparse(tensor), tensor.constant.ravel()
        if constant.any():
            entries = constant, np.zeros(constant.size, int), np.arange(constant.size + 1)
            matrix = matrix + sparse.csr_array(entries, matrix.shape)
        if tensor.shape == shape:
            return matrix
        return matrix[np.broadcast_to(tensor.positions(), shape).ravel()]

    def _products(self, left: Indices, right: Indices, combine: Combine) -> Indices:
        """Return the feature that is the product of each pair."""
        products, is_new = left + right, (left > 0) & (right > 0)
        keys, which = np.unique(left[is_new] * self.capacity + right[is_new], return_inverse=True)
        pairs = np.array(np.divmod(keys, self.capacity))
        coefficients, multipliers = self.coefficient[pairs], self.multiplier[pairs]
        if np.any(coefficients.min(axis=0) != ONE):
            raise NotReadable(NON_LINEAR)
        rows = multipliers.max(axis=0)
        if (both := multipliers.min(axis=0) != CONSTANT_ROW).any():
            rows[both] = combine(*map(self.tape.at_rows, multipliers[:, both])).rows
        products[is_new] = self._new_features(coefficients.max(axis=0), rows)[which]
        return products

    def _switch(self, condition: Traced, if_true: Value, if_false: Value) -> Value:
        """Select among the multipliers. Multiplying by zero would not be rid of a NaN."""
        parts = []
        for gate, branch in zip(np.eye(2), (if_true, if_false), strict=True):
            side = select(condition, *gate)
            if isinstance(branch, Affine | Curve):
                parts.append(self.times(side, branch, lambda a, b: select(a, b, 0.0)))
            else:
                parts.append(self.lift(select(side, branch, 0.0)))
        return add(*parts)

    def apply(self, node: Apply, inputs: Sequence[Value]) -> list[Value]:
        """Do as `apply_operation`, where inputs may be traced too."""
        if not any(isinstance(value, Traced) for value in inputs):
            return self._apply_lifted(node, inputs)
        name = step_name(node.op)
        if name in CHECKING or not any(isinstance(value, Affine | Curve) for value in inputs):
            return trace_operation(node, inputs)
        if name == "TrueDiv" and isinstance(inputs[1], Traced):
            return [self.times(inputs[0], divide(1.0, inputs[1]))]
        if name == "Switch" and isinstance(inputs[0], Traced):
            return [self._switch(*inputs)]
        if name not in SOLVING:
            inputs = [self.lift(value) for value in inputs]
        return self._apply_lifted(node, inputs)

    def _apply_lifted(self, node: Apply, inputs: Sequence[Value]) -> list[Value]:
        if sum(isinstance(value, Affine) for value in inputs) > 1 and step_name(node.op) == "Mul":
            with suppress(NotReadable):  # a link's formula may square its predictor
                return [reduce(self.times, inputs)]
        return apply_operation(node, inputs, self.times)
