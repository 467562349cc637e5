"""Factors, the one-dimensional pieces of a posterior, and the kernels that evaluate them.

A factor is a link's probability or a prior's density. It is a named tuple whose method
`derivatives(x, tag)` gives its logarithm, that logarithm's slope, and its curvature (minus the
second derivative). The tag is one number a term: the outcome's sign for a link, the shape for
a prior. Kernels are compiled for each class of factor, and drop the outputs they do not use.
"""

from typing import Any, Protocol

import numpy as np
from numba.extending import overload

from pymc_binreg.core.jit import INLINE_OPTIONS, Array, kernel, use_widest_vectors

Derivatives = tuple[float, float, float]


class Factor(Protocol):
    """What algorithms need of a link or a prior."""

    @property
    def name(self) -> str:
        """The name shown to users."""

    def derivatives(self, x: float, tag: float) -> Derivatives:
        """Return the log value, slope and curvature. Only kernels may call this."""


def derivatives(factor: Factor, x: float, tag: float) -> Derivatives:
    """Call a factor's method from a kernel, where the call is resolved at compile time."""
    return factor.derivatives(x, tag)


@overload(derivatives, jit_options=INLINE_OPTIONS, strict=False)
def _compile_derivatives(factor: Any, x: Any, tag: Any) -> Any:
    return factor.instance_class.derivatives


@kernel
def add_log_values(
    factor: Factor, x: Array, offset: Array, tag: Array, weight: Array, totals: Array
) -> None:
    """Add each row's weighted sum of log values to `totals`."""
    use_widest_vectors()
    for row in range(x.shape[0]):
        total = 0.0
        for i in range(x.shape[1]):
            total += weight[i] * derivatives(factor, x[row, i] + offset[i], tag[i])[0]
        totals[row] += total


@kernel
def add_log_values_leaving_slopes(
    factor: Factor, x: Array, offset: Array, tag: Array, weight: Array, totals: Array
) -> None:
    """Do as `add_log_values`, and overwrite `x` with the weighted slopes."""
    use_widest_vectors()
    for row in range(x.shape[0]):
        total = 0.0
        for i in range(x.shape[1]):
            value, slope, _ = derivatives(factor, x[row, i] + offset[i], tag[i])
            total += weight[i] * value
            x[row, i] = weight[i] * slope
        totals[row] += total


@kernel
def leave_slopes(factor: Factor, x: Array, offset: Array, tag: Array, weight: Array) -> None:
    """Overwrite `x` with the weighted slopes."""
    use_widest_vectors()
    for row in range(x.shape[0]):
        for i in range(x.shape[1]):
            x[row, i] = weight[i] * derivatives(factor, x[row, i] + offset[i], tag[i])[1]


@kernel
def _fill_derivatives(
    factor: Factor, x: Array, tag: Array, value: Array, slope: Array, curvature: Array
) -> None:
    use_widest_vectors()
    for i in range(x.size):
        value[i], slope[i], curvature[i] = derivatives(factor, x[i], tag[i])


def evaluate(factor: Factor, x: Array, tag: Array | float) -> Array:
    """Return log values, slopes and curvatures at `x`, stacked on a new first axis."""
    tags = np.empty(x.shape)
    tags[...] = tag
    result = np.empty((3, x.size))
    _fill_derivatives(factor, np.ascontiguousarray(x, float).ravel(), tags.ravel(), *result)
    return result.reshape(3, *x.shape)
