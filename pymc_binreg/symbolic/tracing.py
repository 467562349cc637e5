"""What each of PyTensor's operations does to traced tensors.

Linear operations share the rules of `operations.py`. One with no rule is recorded as a call, which
PyTensor carries out for one point at a time; where it raises an error, the value is NaN.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from operator import add, mul, neg, sub

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape import functions as fn
from pymc_binreg.compute.tape.instructions import MAXIMUM
from pymc_binreg.compute.tape.program import tensor_call
from pymc_binreg.compute.tape.recording import Call, Traced
from pymc_binreg.symbolic.elementwise import NotReadable, Value, numpy_function
from pymc_binreg.symbolic.graph import Graph, is_random
from pymc_binreg.symbolic.linear_algebra import MATRIX_FUNCTIONS, on_matrices
from pymc_binreg.symbolic.loops import varying_steps
from pymc_binreg.symbolic.op_identity import op_name, step_name
from pymc_binreg.symbolic.operations import (
    CHECKING,
    PASSING,
    REARRANGING,
    WRITING,
    apply_operation,
    perform,
    reduction_targets,
)

VARYING_SHAPE = "has a step whose shape depends on the values of free variables, as under a mask"

_TRACED = Ellipsis  # marks a traced input among a call's constant ones, and survives pickling
_ROOT_2 = math.sqrt(2.0)
_ELEMENTWISE: dict[str, Callable[..., Traced]] = {
    "Add": lambda *terms: reduce(add, terms),
    "Mul": lambda *terms: reduce(mul, terms),
    "Sub": sub,
    "Neg": neg,
    "TrueDiv": fn.divide,
    "Reciprocal": partial(fn.divide, 1.0),
    "Pow": fn.power,
    "Sqr": lambda x: x * x,
    "Sqrt": fn.sqrt,
    "Exp": fn.exp,
    "Log": fn.log,
    "Log1p": fn.log1p,
    "Log2": lambda x: fn.log(x) * (1.0 / math.log(2.0)),
    "Log10": lambda x: fn.log(x) * (1.0 / math.log(10.0)),
    "Sigmoid": fn.sigmoid,
    "Softplus": fn.softplus,
    "Erfc": lambda x: 2.0 * fn.ndtr(-_ROOT_2 * x),
    "Erf": lambda x: 2.0 * fn.ndtr(_ROOT_2 * x) - 1.0,
    "GammaLn": fn.log_gamma,
    "Abs": lambda x: fn.maximum(x, -x),
    **dict.fromkeys(["Maximum", "ScalarMaximum"], fn.maximum),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], fn.minimum),
    "Clip": lambda x, low, high: fn.minimum(fn.maximum(x, low), high),
    "Switch": fn.select,
    "LT": fn.less,
    "LE": fn.at_most,
    "GT": lambda a, b: fn.less(b, a),
    "GE": lambda a, b: fn.at_most(b, a),
    "EQ": fn.equal,
    "NEQ": lambda a, b: 1.0 - fn.equal(a, b),
    "IsNan": lambda x: 1.0 - fn.equal(x, x),
    "IsInf": lambda x: fn.equal(x, np.inf) + fn.equal(x, -np.inf),
    "Identity": lambda x: x,
    "Second": lambda shaped, x: x.broadcast(np.broadcast_shapes(shaped.shape, x.shape)),
}
# On integers these work bit by bit.
_LOGICAL: dict[str, Callable[..., Traced]] = {
    "AND": fn.both,
    "OR": lambda a, b: 1.0 - fn.both(1.0 - a, 1.0 - b),
    "Invert": lambda x: 1.0 - x,
}
# Operations without a rule, whose shape is known to follow real values, or not to follow integers.
_SHAPED_BY_REALS = ("Nonzero", "Unique", "ARange")
_SHAPED_BY_NO_VALUE = ("SortOp", "ArgSortOp", "Argmax", "SearchsortedOp", "CumOp")
# Steps in which rounding and overflow are the same on the tape as in PyTensor's rewritten graph.
_SAFE = frozenset(
    "Add Sub Neg Mul TrueDiv Reciprocal Sqr Sqrt Pow Exp Sigmoid Identity Second Cast Sum Mean Dot "
    "Erf Erfc Softmax CumOp Join MakeVector Cholesky Shape Shape_i".split()
).union(REARRANGING, PASSING, WRITING)


def has_only_safe_steps(symbols: Sequence[Variable], graph: Graph) -> bool:
    """Say whether all that was traced under these symbols is on a short list of plain steps."""
    blockers = [s for s in ancestors(symbols) if s.owner and is_random(s.owner.op)]
    for node in (s.owner for s in ancestors(symbols, blockers) if s.owner and s not in blockers):
        traced = [s for s in node.inputs if isinstance(graph.values.get(s), Traced)]
        steps = varying_steps(node, traced) if op_name(node.op) == "Scan" else [(node, traced)]
        if traced and any(
            step_name(step.op) not in _SAFE or "float" not in symbol.dtype
            for step, symbols in steps
            for symbol in symbols
        ):
            return False
    return True


def trace_operation(node: Apply, inputs: Sequence[Value]) -> list[Value]:
    """Return the outputs of a node whose inputs are traced or constant."""
    outputs = _outputs(node, inputs)
    for k, (value, symbol) in enumerate(zip(outputs, node.outputs, strict=True)):
        if isinstance(value, Traced) and value.is_fixed.all():  # as is a check that always holds
            outputs[k] = value.shift.astype(symbol.dtype.replace("float32", "float64"))
        elif isinstance(value, Traced) and not any(value is given for given in inputs):
            outputs[k] = replace(value, origin=(node, inputs))
    return outputs


def _outputs(node: Apply, inputs: Sequence[Value]) -> list[Value]:
    tape = next(x.tape for x in inputs if isinstance(x, Traced))
    op, first = getattr(node.op, "core_op", node.op), inputs[0]
    name = op_name(op)
    if name == "Elemwise" and len(node.outputs) == 1:
        return [_elementwise(node, [tape.traced(x) for x in inputs])]
    if name in CHECKING:
        for condition in inputs[1:]:
            fn.require(tape.traced(condition))
        return [first]
    if name in MATRIX_FUNCTIONS:
        return on_matrices(name, op, first)
    if op is node.op and isinstance(first, Traced):
        if name in ("All", "Any") and node.inputs[0].dtype != "bool":
            first = fn.select(first, 1.0, 0.0)
        if name in _REDUCTIONS:
            return [_REDUCTIONS[name](first, *reduction_targets(first.shape, op.axis))]
        if name in ("Softmax", "LogSoftmax"):
            targets, shape = reduction_targets(first.shape, op.axis)
            logs = first - fn.log(fn.exp(first).sum_into(targets, shape)).gather(targets)
            return [fn.exp(logs) if name == "Softmax" else logs]
    with suppress(NotReadable):
        return apply_operation(node, inputs)
    return _called(node, inputs)


def _elementwise(node: Apply, inputs: list[Traced]) -> Traced:
    op, dtype = node.op.scalar_op, node.outputs[0].type.dtype
    name, kinds = op_name(op), [symbol.type.dtype for symbol in node.inputs]
    if name == "Cast" and (dtype.startswith("float") or kinds == ["bool"]):
        return inputs[0]
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*inputs)
    if name in _LOGICAL and dtype == "bool":
        return _LOGICAL[name](*inputs)
    function = numpy_function(op, dtype.replace("float32", "float64"))
    return fn.called(Call(partial(_typed, function, kinds)), *inputs)


def _typed(function: Callable[..., Array], dtypes: Sequence[str], *values: Array) -> Array:
    pairs = zip(values, dtypes, strict=True)
    return function(*(x if dtype.startswith("float") else x.astype(dtype) for x, dtype in pairs))


def _maximum(x: Traced, targets: Indices, shape: tuple[int, ...]) -> Traced:
    return x.reduced(MAXIMUM, targets, shape)


def _minimum(x: Traced, targets: Indices, shape: tuple[int, ...]) -> Traced:
    return -_maximum(-x, targets, shape)


def _product(x: Traced, targets: Indices, shape: tuple[int, ...]) -> Traced:
    factors = x.gather(np.argsort(targets.ravel(), kind="stable").reshape(*shape, -1))
    return reduce(mul, (factors[..., k] for k in range(factors.shape[-1])))


_REDUCTIONS: dict[str, Callable[[Traced, Indices, tuple[int, ...]], Traced]] = {
    "Max": _maximum,
    "Min": _minimum,
    "Prod": _product,
    "Any": _maximum,
    "All": _minimum,
}


def _has_fixed_shape(node: Apply, inputs: Sequence[Value]) -> bool:
    """Indexing by integers has, but not by a mask, nor by a slice whose ends may vary."""
    name = op_name(getattr(node.op, "core_op", node.op))
    whole_numbers = [
        symbol
        for symbol, value in zip(node.inputs, inputs, strict=True)
        if isinstance(value, Traced) and not symbol.dtype.startswith("float")
    ]
    if name in WRITING or name in _SHAPED_BY_NO_VALUE:
        return True
    if "Subtensor" not in name:
        return not (whole_numbers or name in _SHAPED_BY_REALS)
    entries = getattr(node.op, "idx_list", ())
    has_ends = any(isinstance(entry, slice) and entry != slice(None) for entry in entries)
    return not any(x.dtype == "bool" or (has_ends and not x.ndim) for x in whole_numbers)


def _called(node: Apply, inputs: Sequence[Value]) -> list[Value]:
    if not _has_fixed_shape(node, inputs):
        raise NotReadable(VARYING_SHAPE)
    traced = [x for x in inputs if isinstance(x, Traced)]
    fixed = [_TRACED if isinstance(x, Traced) else x for x in inputs]
    # A valid argument for most operations: an identity matrix, or zeros as indices.
    trials = [
        np.zeros(x.shape) + (np.eye(x.shape[-2], x.shape[-1]) if x.shape[1:] else 0.0)
        for x in traced
    ]
    with np.errstate(all="ignore"):
        examples = _at_one_point(node, fixed, trials)
    return [
        tensor_call(
            Call(
                partial(_point_by_point, node, fixed, k, np.shape(example)),
                shapes=(*(x.shape for x in traced), np.shape(example)),
            ),
            traced,
        )
        for k, example in enumerate(examples)
    ]


def is_point_by_point(call: Call) -> bool:
    return getattr(call.function, "func", None) is _point_by_point


def _at_one_point(node: Apply, fixed: Sequence[Value], values: Sequence[Array]) -> list[Value]:
    given = iter(values)
    inputs = [
        np.asarray(next(given), symbol.dtype) if value is _TRACED else value
        for symbol, value in zip(node.inputs, fixed, strict=True)
    ]
    return perform(node, inputs)


def _point_by_point(
    node: Apply, fixed: Sequence[Value], output: int, shape: tuple[int, ...], *batches: Array
) -> Array:
    values = np.full((len(batches[0]), *shape), np.nan)
    for k, point in enumerate(zip(*batches, strict=True)):
        try:
            found = _at_one_point(node, fixed, point)[output]
        except (ValueError, IndexError, AssertionError, ArithmeticError):
            continue
        if np.shape(found) != shape:
            raise NotReadable(VARYING_SHAPE)
        values[k] = found
    return values
