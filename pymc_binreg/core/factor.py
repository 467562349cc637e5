"""Factors, the one-dimensional pieces of a posterior, and the kernels that evaluate them.

The posterior is a product of factors f(x; parameter), each of one linear form x in the
coefficients (section 3.4 of the paper). A factor is a link's probability, whose
`parameter` is the outcome's sign, or a prior's density, whose `parameter` is its shape.

It is a named tuple whose method `derivatives(x, parameter)` gives log f, its gradient, and its
curvature (minus the second derivative). Kernels are compiled for each class of factor, and drop the
outputs that they do not use.

A factor may also have the methods `as_ratio` and `gradient_float32`, and the property
`widest_narrow_cavity`, for a shorter quadrature. These only make it faster.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from numba import types
from numba.extending import overload

from pymc_binreg.compute.jit import INLINE_OPTIONS, Array, Single, lean_kernel, use_widest_vectors

Derivatives = tuple[float, float, float]
Ratio = tuple[float, float, float]
Method = TypeVar("Method", bound=Callable)

# This many numbers between a tenth and ten can be multiplied without overflow.
LONGEST_PRODUCT = 256


class Factor(Protocol):
    """What algorithms need of a link or a prior."""

    @property
    def name(self) -> str:
        """The name shown to users."""

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        """Return the log value, gradient and curvature. Only kernels may call this."""


def _by_class(default: Method) -> Method:
    """Have kernels call the factor's own method of this name instead, if its class has one."""

    @overload(default, jit_options=INLINE_OPTIONS, strict=False)
    def resolve(factor: types.Type, x: types.Float, parameter: types.Float) -> Callable:
        return getattr(factor.instance_class, default.__name__, default)

    return default


@_by_class
def derivatives(factor: Factor, x: float, parameter: float) -> Derivatives:
    """Call a factor's method from a kernel, where the call is resolved at compile time."""
    return factor.derivatives(x, parameter)


@_by_class
def as_ratio(factor: Factor, x: float, parameter: float) -> Ratio:
    """Return a, b and c for a log value of a + log(b / c), with b and c between 0.1 and 10.

    Many terms can then share one logarithm. The error is absolute, near 1e-16 per term.
    """
    return derivatives(factor, x, parameter)[0], 1.0, 1.0


@_by_class
def gradient_float32(factor: Factor, x: Single, parameter: Single) -> Single:
    """Return the gradient to about five digits, in single precision."""
    return Single(derivatives(factor, np.float64(x), np.float64(parameter))[1])


@_by_class
def partial_derivatives(factor: Factor, x: float, parameter: float) -> tuple[float, float]:
    """Return the derivatives in x and in a shape parameter, for a prior that can learn one."""
    return factor.partial_derivatives(x, parameter)  # type: ignore[attr-defined]


@lean_kernel
def add_log_values(
    factor: Factor,
    x: Array,
    offset: Array,
    parameter: Array,
    weight: Array,
    totals: Array | None,
    with_gradients: bool | None,
) -> None:
    """Add each row's weighted sum of log values to `totals`, and leave its gradients in `x`.

    Either is compiled away if its argument is None. The gradients are weighted too.
    """
    use_widest_vectors()
    for row in range(x.shape[0]):
        total = 0.0
        for i in range(x.shape[1]):
            value, gradient, _ = derivatives(factor, x[row, i] + offset[i], parameter[i])
            total += weight[i] * value
            if with_gradients is not None:
                x[row, i] = weight[i] * gradient
        if totals is not None:
            totals[row] += total


@lean_kernel
def add_log_products(
    factor: Factor,
    x: Array,
    offset: Array,
    parameter: Array,
    totals: Array,
    with_gradients: bool | None,
) -> None:
    """Do as `add_log_values` for unit weights, with few logarithms.

    Unless `with_gradients` is None, which compiles them away, `x` is overwritten with the
    gradients.
    """
    use_widest_vectors()
    for row in range(x.shape[0]):
        for first in range(0, x.shape[1], LONGEST_PRODUCT):
            total, above, below = 0.0, 1.0, 1.0
            for i in range(np.uintp(first), np.uintp(min(first + LONGEST_PRODUCT, x.shape[1]))):
                predictor = x[row, i] + offset[i]
                plain, numerator, denominator = as_ratio(factor, predictor, parameter[i])
                total, above, below = total + plain, above * numerator, below * denominator
                if with_gradients is not None:
                    x[row, i] = derivatives(factor, predictor, parameter[i])[1]
            totals[row] += total + math.log(above / below)


@lean_kernel
def _fill_derivatives(
    factor: Factor, x: Array, parameter: Array, value: Array, gradient: Array, curvature: Array
) -> None:
    use_widest_vectors()
    for i in range(x.size):
        value[i], gradient[i], curvature[i] = derivatives(factor, x[i], parameter[i])


def evaluate(factor: Factor, x: Array, parameter: Array | float) -> Array:
    """Return log values, gradients and curvatures at `x`, stacked on a new first axis."""
    parameters = np.empty(x.shape)
    parameters[...] = parameter
    result = np.empty((3, x.size))
    _fill_derivatives(factor, np.ascontiguousarray(x, float).ravel(), parameters.ravel(), *result)
    return result.reshape(3, *x.shape)
