"""Elementwise operations on constants, affine tensors and curves."""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.scalar import ScalarOp
from scipy import special

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.symbolic.affine import Affine, uniform_value
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.formula import Apply, Term
from pymc_binreg.symbolic.op_identity import op_name

Value = Any  # a NumPy or sparse constant, an `Affine`, a `Curve` or a `Traced`

NON_LINEAR = "is not a link function of a predictor that is linear in the coefficients"
# Beside an offset this large, single precision is coarser than a thousandth.
_LARGEST_SINGLE = 1e4

_OWN_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Erfcx": special.erfcx,
    "BetaInc": special.betainc,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Identity": np.asarray,
    "Cast": np.asarray,
    "Second": lambda _, value: value,
}
# Analytic functions, for which agreement with a link on a grid is agreement everywhere.
_SMOOTH = frozenset(
    "Add Sub Mul TrueDiv Neg Reciprocal Pow Sqr Sqrt Exp Exp2 Expm1 Log Log2 Log10 Log1p Sigmoid "
    "Softplus Log1mexp Tanh Sinh Cosh ArcTan ArcTanh Erf Erfc Erfcx BetaInc Ndtr LogNdtr "
    "Identity Second".split()
)
# These change a value only at single points, where a guard or an overflow is handled.
_GUARDS = frozenset("EQ NEQ IsInf IsNan AND OR Invert Switch".split())
_THRESHOLDS = frozenset("LT LE GT GE".split())


class NotReadable(Exception):
    """An operation leaves the class of models that can be proved to be regressions."""

    def __init__(self, cause: str, variable: Variable | None = None) -> None:
        super().__init__(cause)
        self.cause, self.variable = cause, variable


def is_constant(value: Value) -> bool:
    return not isinstance(value, Affine | Curve | Traced)


def numpy_function(scalar_op: ScalarOp, dtype: str) -> Callable[..., Array]:
    """Return a scalar operation as a function of arrays, with PyTensor's types, not NumPy's."""
    name = op_name(scalar_op)
    if name in _OWN_FUNCTIONS:
        function = _OWN_FUNCTIONS[name]
    elif name and (spec := getattr(scalar_op, "nfunc_spec", None)) is not None:
        module, _, attribute = spec[0].rpartition(".")
        function = getattr(importlib.import_module(module or "numpy"), attribute)
    else:
        function = np.vectorize(scalar_op.impl, otypes=[dtype])
    is_float = dtype.startswith("float")

    def typed(*inputs: np.ndarray) -> Array:
        if name in ("Add", "Mul"):  # NumPy would add the first two of three in their own type
            inputs = tuple(np.asarray(x, dtype) for x in inputs)
        elif name and is_float:  # and would take the log of int8 in half precision
            inputs = tuple(
                x if x.dtype.kind in "fc" and x.itemsize >= np.dtype(dtype).itemsize
                else x.astype(np.result_type(x, float))
                for x in inputs
            )  # fmt: skip
        return np.asarray(function(*inputs), dtype)

    return typed


def _cast(scalar_op: ScalarOp, value: Value, dtype: str) -> Value:
    if isinstance(value, Curve) and not getattr(value.formula, "dtype", "float").startswith("f"):
        step = Apply("Cast", dtype, numpy_function(scalar_op, dtype), [value.formula])
        return replace(value, formula=step)
    is_large = isinstance(value, Affine) and np.any(np.abs(value.constant) > _LARGEST_SINGLE)
    if dtype != "float64" and (dtype != "float32" or is_large):
        raise NotReadable(NON_LINEAR)
    return value


def _broadcast(value: Value, shape: tuple[int, ...], dtype: str) -> Value:
    if is_constant(value):
        return np.broadcast_to(np.asarray(value, dtype), shape)
    return value.broadcast(shape)


@np.errstate(all="ignore")
def apply_elementwise(scalar_op: ScalarOp, inputs: Sequence[Value], dtype: str) -> Value:
    """Apply a scalar operation, or raise `NotReadable`."""
    name = op_name(scalar_op)
    shape = np.broadcast_shapes(*(value.shape for value in inputs))
    if all(map(is_constant, inputs)):
        if dtype == "float32" and name != "Cast" and math.prod(shape) == 1:
            dtype = "float64"  # PyMC 5 would take the root of a literal 2 in single precision
        result = numpy_function(scalar_op, dtype)(*inputs)
        return result if result.shape == shape else np.broadcast_to(result, shape)

    if name == "Cast":
        return _cast(scalar_op, inputs[0], dtype)
    if name in ("Identity", "Second"):
        return _broadcast(inputs[-1], shape, dtype)
    if name == "Switch" and is_constant(inputs[0]):
        if (is_true := inputs[0] != 0).all() or not is_true.any():
            return _broadcast(inputs[1 if is_true.all() else 2], shape, dtype)
    if not any(isinstance(value, Curve) for value in inputs):
        if (affine := _stay_affine(name, inputs)) is not None:
            return affine
    return _apply_non_linear(scalar_op, inputs, shape, "float64" if dtype == "float32" else dtype)


def add(*terms: Value) -> Value:
    """Add constants and tensors that are all affine, or all traced."""
    return reduce(
        lambda a, b: a + b if is_constant(a) else a.plus(b),
        sorted(terms, key=is_constant),
    )


def multiply(left: Value, right: Value) -> Value:
    """Multiply elementwise, unless the product would be neither affine nor traced."""
    left, right = sorted((left, right), key=is_constant)
    if is_constant(left) or (isinstance(left, Traced) and isinstance(right, Traced)):
        return left * right
    if isinstance(left, Curve) or not is_constant(right):
        raise NotReadable(NON_LINEAR)
    return left.times(np.asarray(right))


def choose(condition: np.ndarray, if_true: Value, if_false: Value) -> Value:
    """Do as `np.where`, for affine tensors and constants."""
    shape = np.broadcast_shapes(condition.shape, if_true.shape, if_false.shape)
    parts = [
        np.where(keep, value, 0.0)
        if is_constant(value)
        else value.broadcast(shape).zero_unless(keep)
        for value, keep in ((if_true, condition), (if_false, ~condition))
    ]
    return add(*parts)


def _stay_affine(name: str, inputs: Sequence[Value]) -> Affine | None:
    first, last = inputs[0], inputs[-1]
    if name == "Add":
        return add(*inputs)
    if name == "Neg":
        return multiply(first, np.array(-1.0))
    if name == "Sub":
        return add(first, multiply(last, np.array(-1.0)))
    if name == "Mul" and sum(not is_constant(value) for value in inputs) == 1:
        return reduce(multiply, sorted(inputs, key=is_constant))
    if name == "TrueDiv" and is_constant(last):
        return multiply(first, 1.0 / np.asarray(last, float))
    if name == "Pow" and is_constant(last) and uniform_value(last) == 1.0:
        return multiply(first, np.ones(last.shape))
    if name == "Switch" and is_constant(first):
        return choose(first != 0, inputs[1], last)
    return None


def _apply_non_linear(
    scalar_op: ScalarOp, inputs: Sequence[Value], shape: tuple[int, ...], dtype: str
) -> Curve:
    """Apply a non-linear step. All that varies in it must be a function of one affine tensor."""
    name = op_name(scalar_op)
    cuts_off = name == "Switch" and getattr(inputs[0], "is_threshold", False)
    if cuts_off and is_constant(inputs[1]) != is_constant(inputs[2]):  # a clip, spelt as a switch
        raise NotReadable(NON_LINEAR)
    corners = []
    if name in _THRESHOLDS or name in ("Abs", "Sign"):
        # On a line the corner is known exactly, and the grid is made to straddle it.
        if any(isinstance(value, Curve) for value in inputs):
            raise NotReadable(NON_LINEAR)
        corner = add(inputs[0], *(multiply(value, np.array(-1.0)) for value in inputs[1:]))
        corners = [corner] if np.isfinite(corner.constant).all() else []
    elif name not in _SMOOTH and name not in _GUARDS:
        raise NotReadable(NON_LINEAR)

    base: Affine | None = None
    arguments: list[Term] = []
    lines: frozenset[tuple[float, float]] = frozenset()
    for value in [*inputs, *corners]:
        if is_constant(value):
            number = value.flat[0] if value.size else value.dtype.type(1)
            if value.size > 1 and not np.all(value == number):
                raise NotReadable(NON_LINEAR)
            arguments.append(number)
            continue
        curve = (Curve.of(value) if isinstance(value, Affine) else value).broadcast(shape)
        base = base or curve.base
        if (rebased := curve.on(base)) is None:
            raise NotReadable(NON_LINEAR)
        arguments.append(rebased.formula)
        lines |= rebased.lines
    assert base is not None
    is_threshold = name in _THRESHOLDS or (
        name in ("AND", "OR", "Invert") and any(getattr(v, "is_threshold", False) for v in inputs)
    )
    step = Apply(name, dtype, numpy_function(scalar_op, dtype), arguments[: len(inputs)])
    return Curve(base, step, lines, is_threshold)
