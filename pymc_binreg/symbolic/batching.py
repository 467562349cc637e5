"""What each of PyTensor's operations does to traced tensors, for a whole batch in one NumPy call.

An operation without a rule here is run once for each member of the batch. Where PyTensor would
raise an error for a member, as on an invalid parameter, its value is NaN.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_binreg.symbolic.elementwise import Value, numpy_function
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import CHECKING, PASSING, REARRANGING, WRITING, perform
from pymc_binreg.symbolic.tape import Traced, gatherer

Batched = Callable[..., np.ndarray]

_REDUCTIONS: dict[str, Any] = {
    **{"Sum": np.add.reduce, "Prod": np.multiply.reduce, "Mean": np.mean},
    **{"All": np.logical_and.reduce, "Any": np.logical_or.reduce, "Max": np.max, "Min": np.min},
}


def trace_operation(node: Apply, inputs: Sequence[Value]) -> list[Value]:
    """Return the outputs of a node whose inputs are traced or constant."""
    name = op_name(node.op)
    if name in ("Shape", "Shape_i"):
        return perform(node, [inputs[0].example[0]])
    if name in PASSING and not any(isinstance(value, Traced) for value in inputs[1:]):
        return [inputs[0]]
    if len(node.outputs) == 1 and (rule := _rule(node, inputs)) is not None:
        return [Traced.of(rule, *inputs, node=node)]
    is_traced = [isinstance(value, Traced) for value in inputs]
    examples = perform(node, [x.example[0, ...] if isinstance(x, Traced) else x for x in inputs])
    return [
        Traced.of(partial(_one_by_one, node, is_traced, k, np.asarray(example)), *inputs, node=node)
        for k, example in enumerate(examples)
    ]


def _one_by_one(
    node: Apply, is_traced: list[bool], output: int, example: np.ndarray, *inputs: Any
) -> np.ndarray:
    count = len(inputs[is_traced.index(True)])
    values = np.zeros((count, *example.shape), example.dtype)
    values[:] = np.nan if example.dtype.kind == "f" else 0
    for k in range(count):
        own = [x[k, ...] if traced else x for x, traced in zip(inputs, is_traced, strict=True)]
        with suppress(ValueError, AssertionError, ArithmeticError):
            values[k] = perform(node, own)[output]
    return values


def _rule(node: Apply, inputs: Sequence[Value]) -> Batched | None:
    op, name, first = node.op, op_name(node.op), inputs[0]
    is_traced = [isinstance(value, Traced) for value in inputs]
    dtype = node.outputs[0].type.dtype.replace("float32", "float64")
    if name == "Elemwise":
        if op_name(op.scalar_op) == "Second":
            return lambda shaped, value: np.broadcast_arrays(shaped, value)[1]
        return numpy_function(op.scalar_op, dtype)
    if name in CHECKING and dtype == "float64":
        return partial(_checked, len(first.shape))
    if name in REARRANGING and not any(is_traced[1:]):
        moved = perform(node, [first.positions(), *inputs[1:]])[0]
        return gatherer(np.asarray(moved).astype(np.intp), first.size)
    if name in _REDUCTIONS:
        axes = range(len(first.shape)) if op.axis is None or not first.shape else op.axis
        return partial(_REDUCTIONS[name], axis=tuple(axis % len(first.shape) + 1 for axis in axes))
    if name == "CumOp":
        accumulate = np.cumsum if op.mode == "add" else np.cumprod
        if op.axis is None:
            return lambda x: accumulate(x.reshape(len(x), -1), axis=1)
        return partial(accumulate, axis=op.axis % len(first.shape) + 1)
    if name == "MakeVector" or (name == "Join" and hasattr(op, "axis")):
        return _copier(node, inputs, range(len(inputs)))
    if name == "Join":  # PyMC 5's PyTensor passes the axis as the first input
        return _copier(node, inputs, range(1, len(inputs)))
    if name in WRITING and not any(is_traced[2:]) and dtype == "float64":
        return _copier(node, inputs, range(2)) if op.set_instead_of_inc else _adder(node, inputs)
    core = op.core_op if name == "Blockwise" else op
    if all(len(value.shape) and not hasattr(value, "nnz") for value in inputs):
        return _linear_algebra(core, inputs)
    return None


def _checked(ndim: int, value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    holds = np.asarray(reduce(np.logical_and, conditions))
    return np.where(holds.reshape(holds.shape + (1,) * ndim), value, np.nan)


def _copier(node: Apply, inputs: Sequence[Value], copied: range) -> Batched:
    """Batch an operation that only copies elements, by running it on their numbers."""
    numbered, start, sizes = list(inputs), 0, [math.prod(inputs[k].shape) for k in copied]
    for k, size in zip(copied, sizes, strict=True):
        numbered[k] = np.arange(start, start := start + size, dtype=float).reshape(inputs[k].shape)
    if op_name(node.op) in WRITING:
        index = perform(node, numbered)[0]
    elif op_name(node.op) == "MakeVector":
        index = np.arange(start)
    else:
        axis = node.op.axis if copied[0] == 0 else int(inputs[0])
        index = np.concatenate(numbered[copied[0] :], axis)
    is_traced, index = [isinstance(value, Traced) for value in inputs], index.astype(np.intp)

    def copy(*values: np.ndarray) -> np.ndarray:
        count = len(values[is_traced.index(True)])
        parts = [
            values[k].reshape(count, size)
            if is_traced[k]
            else np.tile(values[k].ravel(), (count, 1))
            for k, size in zip(copied, sizes, strict=True)
        ]
        return np.concatenate(parts, axis=1).take(index, axis=1)

    return copy


def _adder(node: Apply, inputs: Sequence[Value]) -> Batched | None:
    """Batch `x[index].inc(y)`, unless an index repeats."""
    old, new, count = inputs[0], inputs[1], math.prod(inputs[1].shape)

    def written(values: np.ndarray) -> np.ndarray:
        return np.asarray(
            perform(node, [np.zeros(old.shape), values.reshape(new.shape), *inputs[2:]])[0]
        )

    if count == 0 or written(np.ones(count)).max() > 1.0:
        return None
    source = written(np.arange(1.0, count + 1)).astype(np.intp) - 1
    return lambda x, y, *_: (
        x + np.where(source >= 0, y.reshape(-1, count).take(source, axis=1), 0.0)
    )


def _linear_algebra(op: Any, inputs: Sequence[Value]) -> Batched | None:
    name, ndims = op_name(op), [len(value.shape) for value in inputs]
    if name == "Dot":
        if ndims[0] == ndims[1] > 1:
            return np.matmul
        with_vectors: dict[Any, Batched] = {
            (1, 1): np.vecdot,
            (2, 1): _matrix_vector,
            (1, 2): _vector_matrix,
        }
        return with_vectors.get(tuple(ndims))
    if name == "Cholesky":
        return cholesky if op.lower else lambda x: cholesky(x.mT).mT
    if name == "MatrixInverse":
        return partial(_each_matrix, np.linalg.inv)
    if name == "SolveTriangular" and not (op.unit_diagonal or getattr(op, "trans", 0)):
        triangle, product = np.tril if op.lower else np.triu, (_matrix_vector, np.matmul)
        return lambda a, b: product[op.b_ndim - 1](_each_matrix(np.linalg.inv, triangle(a)), b)
    return None


def _matrix_vector(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.asarray((matrix @ vector[..., None])[..., 0])


def _vector_matrix(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return _matrix_vector(matrix.mT, vector)


def _each_matrix(function: Batched, matrices: np.ndarray) -> np.ndarray:
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1 or matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_each_matrix(function, h) for h in np.array_split(matrices, 2)])


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return a batch's lower factors, with NaN for the members that have none."""
    return _each_matrix(np.linalg.cholesky, matrices)
