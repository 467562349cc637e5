"""What each of PyTensor's operations does to constants, affine tensors and curves.

An operation that is not known here to keep a tensor affine is refused. That is the proof that
a predictor is linear: nothing is inferred from its values. Traced tensors share the linear rules.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.utils import MethodNotDefined
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.product_design import to_dense
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import (
    NON_LINEAR,
    NotReadable,
    Value,
    add,
    apply_elementwise,
    choose,
    is_constant,
    multiply,
)
from pymc_binreg.symbolic.linear_algebra import SOLVING, solving_factors
from pymc_binreg.symbolic.op_identity import op_name

# These copy elements of their first input, so running them on positions shows where each goes.
REARRANGING = frozenset(
    "DimShuffle Subtensor AdvancedSubtensor AdvancedSubtensor1 Reshape Alloc Split Repeat "
    "ExtractDiag JoinDims SplitDims".split()
)
PASSING = frozenset(
    "ViewOp SpecifyShape DeepCopyOp Unbroadcast TensorFromScalar ScalarFromTensor "
    "SpecifyAssumptions ZeroGrad DisconnectedGrad GradClip GradScale".split()
)
CHECKING = frozenset("CheckAndRaise CheckParameterValue Assert".split())
WRITING = frozenset("IncSubtensor AdvancedIncSubtensor AdvancedIncSubtensor1".split())
_PRODUCTS = frozenset("Dot StructuredDot TrueDot".split())

Times = Callable[[Value, Value], Value]  # an elementwise product

NOT_IMPLEMENTED = "uses an operation that PyTensor cannot run"


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Run an operation on arrays, without compiling and without touching the user's node."""
    destroyed = {k for places in node.op.destroy_map.values() for k in places}
    inputs = [value.copy() if k in destroyed else value for k, value in enumerate(inputs)]
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node.clone() if hasattr(node, "clone") else node, inputs, outputs)
        results = [cell[0] for cell in outputs]
    except (NotImplementedError, MethodNotDefined):
        results = _run_compiled(node, inputs)
    return [np.asarray(x) if isinstance(x, np.generic | int | float) else x for x in results]


def _run_compiled(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Leave an operation that is not written in Python to PyTensor's compiler."""
    stand_ins = [symbol.type() for symbol in node.inputs]
    outputs = node.op.make_node(*stand_ins).outputs
    try:
        return pytensor.function(stand_ins, outputs, allow_input_downcast=True)(*inputs)
    except (NotImplementedError, MethodNotDefined):
        raise NotReadable(NOT_IMPLEMENTED) from None


def apply_operation(node: Apply, inputs: Sequence[Value], times: Times = multiply) -> list[Value]:
    """Return the values of a node's outputs, or raise `NotReadable`."""
    outputs = _outputs(node, inputs, times)
    for value, symbol in zip(outputs, node.outputs, strict=True):
        # Writing into a tensor of integers, say, rounds with no cast in the graph.
        if isinstance(value, Affine) and symbol.type.dtype not in ("float32", "float64"):
            raise NotReadable(NON_LINEAR)
    return outputs


def _outputs(node: Apply, inputs: Sequence[Value], times: Times) -> list[Value]:
    op = node.op.core_op if op_name(node.op) == "Blockwise" else node.op
    name, first = op_name(op), inputs[0] if inputs else None
    if op is not node.op and name not in _PRODUCTS and name not in SOLVING:
        name = ""  # the other rules know nothing of batch axes
    if name == "Elemwise" and len(node.outputs) == 1:
        try:
            return [apply_elementwise(op.scalar_op, inputs, node.outputs[0].type.dtype)]
        except (NotImplementedError, MethodNotDefined):
            return _run_compiled(node, inputs)
    if name == "Sum" and is_constant(first) and not inputs[0].ndim:  # NumPy would refuse an axis
        return [np.asarray(first, node.outputs[0].type.dtype)]
    if name == "AllocEmpty":  # an element that is never written must not pass for a number
        filling = np.nan if op.dtype.startswith("float") else 0
        return [np.full([int(length) for length in inputs], filling, op.dtype)]
    if name == "Shape":
        return [np.array(inputs[0].shape, np.int64)]
    if name == "Shape_i":
        return [np.array(inputs[0].shape[op.i], np.int64)]
    if all(map(is_constant, inputs)):
        if name == "Dot" and op is not node.op:  # PyTensor would loop in Python
            return [np.matmul(*inputs)]
        return perform(node, inputs)

    if name in _PRODUCTS:
        return [_product(inputs[0], inputs[1], times)]
    if name in SOLVING and not isinstance(first, Affine | Curve):
        return [_solution(op, inputs[0], inputs[1], times)]
    if all(map(is_constant, inputs[1:])):
        if name in PASSING:
            return [first]
        if name in CHECKING:
            perform(node, [np.zeros(()), *inputs[1:]])
            return [first]
        if name in REARRANGING:
            moved = perform(node, [inputs[0].positions(), *inputs[1:]])
            return [inputs[0].gather(np.asarray(index).astype(np.intp)) for index in moved]
    if not any(isinstance(value, Curve) for value in inputs):
        if name in ("Sum", "Mean"):
            total = sum_over(inputs[0], op.axis)
            share = total.size / inputs[0].size if inputs[0].size else np.nan
            return [total.times(np.array(share)) if name == "Mean" else total]
        if name == "CumOp" and op.mode == "add":
            return [_cumulative_sum(inputs[0], op.axis)]
        if name == "MakeVector":
            return [_join(inputs, np.array)]
        if name == "Join":  # PyMC 5's PyTensor passes the axis as the first input
            axis, parts = (op.axis, inputs) if hasattr(op, "axis") else (inputs[0], inputs[1:])
            return [_join(parts, partial(np.concatenate, axis=int(axis)))]
        if name in WRITING and all(map(is_constant, inputs[2:])):
            return [_write(node, inputs)]
    raise NotReadable(NON_LINEAR)


def _with_axes(value: Value, index: tuple[EllipsisType | slice | int | None, ...]) -> Value:
    """Index a tensor of any kind, as to give it new axes."""
    return to_dense(value)[index] if is_constant(value) else value.gather(value.positions()[index])


def _product(left: Value, right: Value, times: Times) -> Value:
    tensor, matrix = (right, left) if is_constant(left) else (left, right)
    if isinstance(left, Curve) or isinstance(right, Curve):
        raise NotReadable(NON_LINEAR)
    left_shape, right_shape = left.shape, right.shape
    if left_shape[-1] != right_shape[-2 if len(right_shape) > 1 else 0]:
        raise ValueError(f"shapes {left_shape} and {right_shape} cannot be multiplied")
    is_plain = is_constant(matrix) and matrix.ndim == 2 and len(tensor.shape) <= 2
    if is_plain and 0 not in left_shape + right_shape:
        matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
        if tensor is right:
            width = math.prod(right_shape[1:])
            wide = matrix if width == 1 else sparse.kron(matrix, sparse.eye_array(width), "csr")
        else:
            height = math.prod(left_shape[:-1])
            wide = (
                matrix.T if height == 1 else sparse.kron(sparse.eye_array(height), matrix.T, "csr")
            )
        return tensor.transform(wide, left_shape[:-1] + right_shape[1:])
    # Otherwise multiply elementwise, and then sum over the shared axis.
    if len(right_shape) == 1:
        return sum_over(times(_with_axes(left, np.s_[...,]), _with_axes(right, np.s_[...,])), (-1,))
    spread = np.s_[..., None, :, :] if len(left_shape) > 1 else np.s_[...,]
    return sum_over(times(_with_axes(left, np.s_[..., None]), _with_axes(right, spread)), (-2,))


def _solution(op: Op, matrix: Value, right: Value, times: Times) -> Value:
    """A solution is linear in the right side, so it is a product with the inverse."""
    right = _with_axes(right, np.s_[..., None]) if op.b_ndim == 1 else right
    for factor in solving_factors(op, matrix):
        right = _product(factor, right, times)
    return _with_axes(right, np.s_[..., 0]) if op.b_ndim == 1 else right


def reduction_targets(
    shape: tuple[int, ...], axes: int | Sequence[int] | None
) -> tuple[Indices, tuple[int, ...]]:
    """Return the flat position that each element is reduced into, and the result's shape."""
    ndim = len(shape)
    reduced = range(ndim) if axes is None else [axis % ndim for axis in np.ravel(axes) if ndim]
    kept = [1 if axis in reduced else length for axis, length in enumerate(shape)]
    targets = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape)
    return targets, tuple(length for axis, length in enumerate(shape) if axis not in reduced)


def sum_over(tensor: Value, axes: Sequence[int] | None) -> Value:
    return tensor.sum_into(*reduction_targets(tensor.shape, axes))


def _cumulative_sum(tensor: Affine, axis: int | None) -> Affine:
    index = tensor.positions().ravel() if axis is None else tensor.positions()
    along = np.moveaxis(index, axis or 0, -1)
    later, earlier = np.tril_indices(along.shape[-1])
    return tensor.gather(along[..., earlier]).sum_into(along[..., later], index.shape)


def _place(value: Value, targets: Indices, shape: tuple[int, ...]) -> Value:
    """Add a value's elements into a tensor of zeros."""
    if is_constant(value):
        weights = np.broadcast_to(value, targets.shape).ravel()
        return np.bincount(targets.ravel(), weights, math.prod(shape)).reshape(shape)
    return value.broadcast(targets.shape).sum_into(targets, shape)


def _join(parts: Sequence[Value], join: Callable[[list[Indices]], Indices]) -> Affine:
    """Number the parts' elements, and `join` the numbers to see where each element goes."""
    starts = np.cumsum([0] + [math.prod(part.shape) for part in parts])
    numbered = [
        np.arange(start, stop).reshape(part.shape)
        for part, start, stop in zip(parts, starts, starts[1:], strict=False)
    ]
    layout = join(numbered)
    targets = np.argsort(layout.ravel())
    pairs = zip(parts, numbered, strict=True)
    return add(*(_place(part, np.asarray(targets[own]), layout.shape) for part, own in pairs))


def _write(node: Apply, inputs: Sequence[Value]) -> Value:
    """Handle `x[index].set(y)` and `x[index].inc(y)`."""
    old, new, indices = inputs[0], inputs[1], inputs[2:]
    count = math.prod(new.shape)

    def written(values: Array) -> Value:
        return perform(node, [np.zeros(old.shape), values.reshape(new.shape), *indices])[0]

    if count == 0:
        return add(old, written(np.zeros(0)))
    is_set = node.op.set_instead_of_inc
    if is_constant(new) and not is_set:
        return add(old, written(np.asarray(new, float)))
    if is_set or not np.any(written(np.ones(count)) > 1.0):
        source = written(np.arange(1.0, count + 1)).astype(np.intp) - 1
        picked: Value = np.ravel(new)[source] if is_constant(new) else new.gather(source % count)
        if is_set:
            return choose(source >= 0, picked, old)
        return add(old, picked.zero_unless(source >= 0))
    # An index may repeat, so read off where each element goes; the operation is linear in them.
    columns = [sparse.csc_array(written(np.eye(1, count, k)).reshape(-1, 1)) for k in range(count)]
    return add(old, new.transform(sparse.hstack(columns, "csr"), old.shape))
