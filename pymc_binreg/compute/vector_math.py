"""Branch-free `exp` and `log` for kernels.

Numba's own are calls into the C library, which stop LLVM from vectorising a loop. These are
polynomials with a relative error of a few units in the last place. All of them pass NaN on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from pymc_binreg.compute.jit import Lowering, Single, inline

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

LOG_2 = math.log(2.0)
HALF_LOG_2PI = 0.5 * math.log(2.0 * math.pi)

# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# Adding this rounds to an integer, which is left in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA = (1 << 52) - 1
_BIAS = 1023


def interpolate(function: Callable[[Any], Any], degree: int) -> tuple[float, ...]:
    """Return the power series of the Chebyshev interpolant of `function` on [-1, 1]."""
    series = chebyshev.chebinterpolate(function, degree)
    return tuple(float(c) for c in chebyshev.cheb2poly(series))


def _economise(taylor: list[float], low: float, high: float, degree: int) -> tuple[float, ...]:
    shortened = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high]).cutdeg(degree)
    return tuple(float(c) for c in shortened.convert(kind=Polynomial).coef)


_EXP = _economise([1 / math.factorial(k) for k in range(18)], -LOG_2 / 2, LOG_2 / 2, 11)
_EXP2_FLOAT32 = _economise([LOG_2**k / math.factorial(k) for k in range(12)], -0.5, 0.5, 4)
_ATANH = _economise([2 / (2 * k + 1) for k in range(20)], 0.0, 1 / 9, 9)


@inline
def _to_bits(value: float) -> Any:
    return np.float64(value).view(np.int64)


@inline
def _from_bits(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


def emit_polynomial(
    builder: ir.IRBuilder, x: ir.Value, coefficients: Sequence[ir.Value]
) -> ir.Value:
    """Emit Horner's rule on the even and on the odd powers, for numbers or for vectors.

    One chain would leave the processor waiting, and Estrin's many cost more than they save.
    """

    def add_product(low: ir.Value, high: ir.Value, power: ir.Value) -> ir.Value:
        product = builder.fmul(high, power, flags=("contract",))
        return builder.fadd(low, product, flags=("contract",))

    terms, square = list(coefficients), builder.fmul(x, x)
    for k in reversed(range(len(terms) - 2)):
        terms[k] = add_product(terms[k], terms[k + 2], square)
    return add_product(terms[0], terms[1], x)


@intrinsic
def polynomial(typing_context: Context, x: types.Type, coefficients: types.Type) -> Lowering:
    """Evaluate a tuple of coefficients, lowest power first, in the precision of `x`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        terms = [builder.extract_value(args[1], k) for k in range(len(coefficients))]
        if args[0].type != terms[0].type:
            terms = [builder.fptrunc(term, args[0].type) for term in terms]
        return emit_polynomial(builder, args[0], terms)

    return x(x, coefficients), generate


@inline
def exp(x: float) -> float:
    """Return e**x for x up to 709, and zero where it would be subnormal."""
    bounded = -708.0 if x < -708.0 else x
    rounded = bounded * (1 / LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    remainder = bounded - power * _LOG_2_HIGH - power * _LOG_2_LOW
    scale = _from_bits((_to_bits(rounded) + _BIAS) << 52)
    return polynomial(remainder, _EXP) * (0.0 if x < -708.0 else scale)


@inline
def exp2_float32(x: Single) -> Single:
    """Return 2**x in single precision for x up to zero. It stops well short of subnormals."""
    bounded = Single(-60.0) if x < Single(-60.0) else x
    power = np.rint(bounded)
    scale = np.int32((np.int32(power) + 127) << 23).view(Single)
    return polynomial(bounded - power, _EXP2_FLOAT32) * scale


@inline
def twice_atanh(s: float) -> float:
    """Return log((1 + s) / (1 - s)) for s between 0 and 1/3."""
    bounded = 1e-9 if s < 1e-9 else s  # subnormal powers are a hundred times slower
    return s * polynomial(bounded * bounded, _ATANH)


@inline
def split_float(x: float) -> tuple[float, float]:
    """Return the mantissa in [1, 2) and the binary exponent of a positive number."""
    bits = _to_bits(x)
    mantissa = _from_bits((bits & _MANTISSA) | (_BIAS << 52))
    exponent = _from_bits((bits >> 52) + _to_bits(_ROUNDER)) - (_ROUNDER + _BIAS)
    return mantissa, exponent + 0.0 * x


@inline
def log(x: float) -> float:
    """Return the logarithm of a positive number, with an absolute error near 1e-16."""
    mantissa, exponent = split_float(x)
    return exponent * LOG_2 + twice_atanh((mantissa - 1.0) / (mantissa + 1.0))


@inline
def log1p(x: float) -> float:
    """Return log(1 + x) for x of at least zero."""
    mantissa, exponent = split_float(1.0 + x)
    fraction = x if exponent == 0.0 else mantissa - 1.0
    return exponent * LOG_2 + twice_atanh(fraction / (2.0 + fraction))
