"""Elementwise operations on constants, affine tensors and curves."""

import importlib
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_binreg.bridge.affine import Affine, uniform_value
from pymc_binreg.bridge.curve import Apply, Curve, Formula
from pymc_binreg.core.jit import Array

Value = Any  # a NumPy or sparse constant, an `Affine` or a `Curve`

NON_LINEAR = "is not a link function of a predictor that is linear in the coefficients"
CLIPPED = "is clipped, or its predictor is"

_OWN_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Erfcx": special.erfcx,
    "BetaInc": special.betainc,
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
_CLIPS = frozenset("Clip Maximum Minimum ScalarMaximum ScalarMinimum".split())


class NotReadable(Exception):
    """An operation leaves the class of models that can be proved to be regressions."""

    def __init__(self, cause: str, variable: Any = None) -> None:
        super().__init__(cause)
        self.cause, self.variable = cause, variable


def is_constant(value: Value) -> bool:
    return not isinstance(value, Affine | Curve)


def numpy_function(scalar_op: Any) -> Callable[..., Any]:
    """Return the NumPy or SciPy function for one of PyTensor's scalar operations."""
    if (own := _OWN_FUNCTIONS.get(type(scalar_op).__name__)) is not None:
        return own
    if (spec := getattr(scalar_op, "nfunc_spec", None)) is not None:
        module, _, name = spec[0].rpartition(".")
        return getattr(importlib.import_module(module or "numpy"), name)
    return np.vectorize(scalar_op.impl)


def apply_elementwise(scalar_op: Any, inputs: Sequence[Value], dtype: str) -> Value:
    """Apply a scalar operation, or raise `NotReadable`."""
    name = type(scalar_op).__name__
    shape = np.broadcast_shapes(*(value.shape for value in inputs))
    if all(map(is_constant, inputs)):
        if dtype.startswith("float") and name != "Cast" and np.prod(shape) == 1:
            # PyMC 5 would take the root of a literal 2 in single precision.
            inputs, dtype = [np.asarray(value, float) for value in inputs], "float64"
        elif dtype.startswith("float"):  # NumPy would take the log of int8 in half precision
            inputs = [x if x.dtype.kind == "f" else x.astype(float) for x in inputs]
        with np.errstate(all="ignore"):
            result = np.asarray(numpy_function(scalar_op)(*inputs), dtype)
        return result if result.shape == shape else np.broadcast_to(result, shape)

    if name == "Cast" and dtype.startswith("float"):
        return inputs[0]
    if name in ("Identity", "Second"):
        value = inputs[-1]
        return np.broadcast_to(value, shape) if is_constant(value) else value.broadcast(shape)
    if (
        name == "Switch"
        and is_constant(inputs[0])
        and (fixed := uniform_value(inputs[0])) is not None
    ):
        value = inputs[1 if fixed else 2]
        return np.broadcast_to(value, shape) if is_constant(value) else value.broadcast(shape)
    if not any(isinstance(value, Curve) for value in inputs):
        with np.errstate(all="ignore"):
            if (affine := _stay_affine(name, inputs)) is not None:
                return affine
    return _bend(scalar_op, inputs, shape)


def add(*terms: Value) -> Value:
    """Add affine tensors and constants."""
    return reduce(
        lambda a, b: a.plus(b) if isinstance(a, Affine) else a + b,
        sorted(terms, key=is_constant),
    )


def multiply(value: Value, factor: Array) -> Value:
    """Multiply an affine tensor or a constant by a constant."""
    return value * factor if is_constant(value) else value.times(np.asarray(factor))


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
        chosen = (first != 0).astype(float)
        return add(multiply(inputs[1], chosen), multiply(last, 1.0 - chosen))
    return None


def _bend(scalar_op: Any, inputs: Sequence[Value], shape: tuple[int, ...]) -> Curve:
    """Apply a non-linear step. All that varies in it must be a function of one affine tensor."""
    name = type(scalar_op).__name__
    cuts_off = name == "Switch" and getattr(inputs[0], "is_threshold", False)
    if name in _CLIPS or (cuts_off and is_constant(inputs[1]) != is_constant(inputs[2])):
        raise NotReadable(CLIPPED)
    corners = []
    if name in _THRESHOLDS or name in ("Abs", "Sign"):
        # On a line the corner is known exactly, and the grid is made to straddle it.
        if any(isinstance(value, Curve) for value in inputs):
            raise NotReadable(CLIPPED)
        corners = [add(inputs[0], *(multiply(value, np.array(-1.0)) for value in inputs[1:]))]
    elif name not in _SMOOTH and name not in _GUARDS:
        raise NotReadable(NON_LINEAR)

    base: Affine | None = None
    arguments: list[Formula | float] = []
    lines: frozenset[tuple[float, float]] = frozenset()
    for value in [*inputs, *corners]:
        if is_constant(value):
            if (number := uniform_value(value)) is None:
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
    return Curve(
        base, Apply(numpy_function(scalar_op), arguments[: len(inputs)]), lines, is_threshold
    )
