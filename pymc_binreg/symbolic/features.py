"""Evaluate a graph in which traced tensors scale the coefficients.

Such a graph is affine in *features*: a coefficient, or the number one, times a *multiplier*, which
is one element of a traced tensor. So an `Affine` here has one column a feature, and each product
of a traced tensor with another makes new ones.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.symbolic.affine import LARGEST_DENSE, Affine, one_hot
from pymc_binreg.symbolic.batching import trace_operation
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import (
    NON_LINEAR,
    NotReadable,
    Value,
    add,
    is_constant,
    multiply,
)
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import apply_operation, sum_over
from pymc_binreg.symbolic.tape import Traced, reciprocal, side_by_side

ONE = -1  # in place of a coefficient
_LINEAR = frozenset("Add Sub Neg Mul TrueDiv Identity Second Cast".split())
_FEW = 8  # a traced tensor of so few elements is not searched for repeats


class OutOfRoom(Exception):
    """There are more features than columns. Start again with at least `args[0]`."""


def as_sparse(tensor: Affine) -> Any:
    """Return the Jacobian in compressed rows, with no dense array on the way."""
    pieces = [sparse.csr_array(c) @ sparse.csr_array(m) for c, m in tensor.products]
    pieces += [] if tensor.direct is None else [sparse.csr_array(tensor.direct, copy=True)]
    total = sum(pieces[1:], pieces[0]).astype(float, copy=False)
    total.eliminate_zeros()
    return total


class FeatureSpace:
    """The features so far. The first is the number one, as is the first multiplier."""

    def __init__(self, room: int) -> None:
        self.room, self.n_coefficients = room, 0
        self.coefficient, self.multiplier = np.array([ONE]), np.array([0])
        self._blocks: list[Traced] = []
        self._lifted: dict[Traced, Value] = {}

    def multipliers(self, any_input: Traced) -> Traced:
        """Return the vector of all multipliers."""
        return Traced.of(side_by_side, *(self._blocks or [any_input.gather(np.arange(0))]))

    def _new_features(self, coefficient: Indices, multiplier: Indices) -> Indices:
        first, count = self.coefficient.size, coefficient.size
        if first + count > self.room:
            raise OutOfRoom(first + count)
        self.coefficient = np.concatenate([self.coefficient, coefficient])
        self.multiplier = np.concatenate([self.multiplier, multiplier])
        return np.arange(first, first + count)

    def _new_multipliers(self, block: Traced) -> Indices:
        first = 1 + sum(known.size for known in self._blocks)
        self._blocks += [block] * bool(block.size)
        return np.arange(first, first + block.size)

    def _affine(self, constant: Array, matrix: Any) -> Affine:
        is_small = constant.size * self.room <= LARGEST_DENSE
        return Affine(constant, self.room, matrix.toarray() if is_small else matrix)

    def _tensor(self, features: Indices, shape: tuple[int, ...]) -> Affine:
        if features.size * self.room > LARGEST_DENSE:
            return Affine(np.zeros(shape), self.room, one_hot(features, self.room))
        return Affine(np.zeros(shape), self.room, 1.0 * (features[:, None] == np.arange(self.room)))

    def new_coefficients(self, shape: tuple[int, ...]) -> Affine:
        """Return a tensor of the next coefficients."""
        index = self.n_coefficients + np.arange(int(np.prod(shape)))
        self.n_coefficients += index.size
        return self._tensor(self._new_features(index, np.zeros_like(index)), shape)

    def as_multipliers(self, traced: Traced) -> Indices:
        """Make each element a multiplier, and return their numbers."""
        return self._new_multipliers(traced).reshape(traced.shape)

    def lift(self, value: Value, may_bend: bool = False) -> Value:
        """Write a traced tensor in features, with as few new multipliers as its recipe allows.

        With `may_bend` the result can be a curve, as a probability must be.
        """
        if not isinstance(value, Traced):
            return value
        if may_bend and value.node is not None:
            with suppress(NotReadable):
                inputs = [self.lift(x, may_bend=x.shape == value.shape) for x in value.inputs]
                return self._apply_lifted(value.node, inputs)[0]
        if value not in self._lifted:
            self._lifted[value] = self._through_recipe(value) or self._as_features(value)
        return self._lifted[value]

    def _through_recipe(self, traced: Traced) -> Affine | None:
        node = traced.node
        if node is None or traced.size <= 1 or len(node.outputs) > 1:
            return None
        if op_name(node.op) == "Elemwise" and op_name(node.op.scalar_op) not in _LINEAR:
            return None
        if traced.example.dtype.kind != "f" or op_name(node.op).startswith(("Check", "Assert")):
            return None
        with suppress(NotReadable):
            if isinstance(found := self._apply_affine(node, traced.inputs)[0], Affine):
                return found
        return None

    def _as_features(self, traced: Traced) -> Affine:
        kept, spread = np.arange(traced.size), traced.positions()
        if traced.size > _FEW and traced.node is not None and op_name(traced.node.op) == "Elemwise":
            kept, spread = self._distinct(traced)
        multipliers = self._new_multipliers(traced.gather(kept))
        features = self._new_features(np.full(kept.size, ONE), multipliers)
        return self._tensor(features, kept.shape).gather(spread)

    def _distinct(self, traced: Traced) -> tuple[Indices, Indices]:
        """Find the elements of an elementwise step that have the same inputs, as in exp(s[g])."""
        probes, keys = np.random.default_rng(0).uniform(1.0, 2.0, (2, self.room)), []
        for value in map(self.lift, traced.inputs):
            for key in [value] if is_constant(value) else value.at(probes):
                keys.append(np.broadcast_to(key, traced.shape).ravel())
        _, kept, spread = np.unique(np.array(keys, float), True, True, axis=1)
        return kept, spread.reshape(traced.shape)

    def times(self, left: Value, right: Value) -> Value:
        """Multiply elementwise, unless that would multiply two coefficients."""
        left, right = sorted((self.lift(left), self.lift(right)), key=is_constant)
        if is_constant(right):
            return multiply(left, right)
        if isinstance(left, Curve) or isinstance(right, Curve):
            raise NotReadable(NON_LINEAR)
        shape = np.broadcast_shapes(left.shape, right.shape)
        a, b = (self._with_constant(side, shape) for side in (left, right))
        # Each entry of a row of the one meets each entry of that row of the other.
        a_counts, b_counts = np.diff(a.indptr), np.diff(b.indptr)
        counts = a_counts.astype(np.intp) * b_counts
        row, starts = np.repeat(np.arange(counts.size), counts), np.append(0, counts.cumsum())
        a_at, b_at = np.divmod(np.arange(row.size) - starts[row], b_counts[row])
        a_at, b_at = a_at + a.indptr[row], b_at + b.indptr[row]
        features = self._products(a.indices[a_at].astype(np.intp), b.indices[b_at].astype(np.intp))
        values = a.data[a_at] * b.data[b_at] * (features > 0)
        matrix = sparse.csr_array((values, features, starts), (counts.size, self.room))
        return self._affine(np.asarray(left.constant * right.constant), matrix)

    def _with_constant(self, tensor: Affine, shape: tuple[int, ...]) -> Any:
        matrix, constant = as_sparse(tensor), tensor.constant.ravel()
        if constant.any():
            entries = constant, np.zeros(constant.size, int), np.arange(constant.size + 1)
            matrix = matrix + sparse.csr_array(entries, matrix.shape)
        if tensor.shape == shape:
            return matrix
        return matrix[np.broadcast_to(tensor.positions(), shape).ravel()]

    def _products(self, left: Indices, right: Indices) -> Indices:
        """Return the feature that is the product of each pair."""
        products, is_new = left + right, (left > 0) & (right > 0)
        keys, spread = np.unique(left[is_new] * self.room + right[is_new], return_inverse=True)
        pairs = np.array(np.divmod(keys, self.room))
        coefficients, (low, high) = self.coefficient[pairs], np.sort(self.multiplier[pairs], axis=0)
        if np.any(coefficients.min(axis=0) != ONE):
            raise NotReadable(NON_LINEAR)
        if (both := low > 0).any():
            (i, j), which = np.unique([low[both], high[both]], return_inverse=True, axis=1)
            known = self.multipliers(self._blocks[0])
            block = Traced.of(np.multiply, known.gather(i), known.gather(j))
            high[both] = self._new_multipliers(block)[which.ravel()]
        products[is_new] = self._new_features(coefficients.max(axis=0), high)[spread]
        return products

    def _matrix_product(self, left: Affine, right: Affine) -> Affine:
        a, b = left.positions(), right.positions()
        if b.ndim > 1:
            a, b = (a[..., None, :], b.mT[..., None, :, :]) if a.ndim > 1 else (a, b.mT)
        if a.shape[-1] != b.shape[-1]:
            raise ValueError(f"shapes {left.shape} and {right.shape} cannot be multiplied")
        return sum_over(self.times(left.gather(a), right.gather(b)), (-1,))

    def apply(self, node: Apply, inputs: Sequence[Value]) -> list[Value]:
        """Do as `apply_operation`, where inputs may be traced too."""
        if not any(isinstance(value, Traced) for value in inputs):
            return self._apply_lifted(node, inputs)
        if not any(isinstance(value, Affine | Curve) for value in inputs):
            return trace_operation(node, inputs)
        return self._apply_affine(node, inputs)

    def _apply_affine(self, node: Apply, inputs: Sequence[Value]) -> list[Value]:
        name = op_name(getattr(node.op, "scalar_op", None))
        if name == "TrueDiv" and isinstance(inputs[1], Traced):
            return [self.times(inputs[0], Traced.of(reciprocal, inputs[1]))]
        if name == "Switch" and isinstance(inputs[0], Traced):
            sides = (Traced.of(lambda x, k=k: 1.0 * ((x != 0) == k), inputs[0]) for k in (1, 0))
            return [add(*map(self.times, sides, inputs[1:]))]
        return self._apply_lifted(node, [self.lift(value) for value in inputs])

    def _apply_lifted(self, node: Apply, inputs: Sequence[Value]) -> list[Value]:
        if sum(isinstance(value, Affine) for value in inputs) > 1:
            if op_name(getattr(node.op, "scalar_op", None)) == "Mul":
                with suppress(NotReadable):  # a link's formula may square its predictor
                    return [reduce(self.times, inputs)]
            elif op_name(getattr(node.op, "core_op", node.op)) == "Dot":
                return [self._matrix_product(*inputs)]
        return apply_operation(node, inputs)
