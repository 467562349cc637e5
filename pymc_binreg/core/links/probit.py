"""The probit link."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Single
from pymc_binreg.compute.special_functions import excess_series, log_normal_cdf, normal_tail
from pymc_binreg.compute.vector_math import (
    HALF_LOG_2PI,
    LOG_2,
    exp,
    exp2_float32,
    polynomial,
    split_float,
)
from pymc_binreg.core.factor import Derivatives, Ratio

_EXCESS_FLOAT32 = excess_series(7)
_CERTAIN = 10.0  # from this hazard on, the upper tail is below the rounding of one


class Probit(NamedTuple):
    """The standard normal distribution function."""

    @property
    def name(self) -> str:
        return "probit"

    def derivatives(self, x: float, sign: float) -> Derivatives:
        value, gradient, curvature = log_normal_cdf(sign * x)
        return value, sign * gradient, curvature

    def as_ratio(self, x: float, sign: float) -> Ratio:
        size, excess, log_density = normal_tail(sign * x)
        hazard, density = size + excess, exp(log_density)
        mantissa, exponent = split_float(hazard)
        upper, bounded = sign * x > 0.0, _CERTAIN if hazard > _CERTAIN else hazard
        return (
            0.0 if upper else log_density - exponent * LOG_2,
            bounded - density if upper else 1.0,
            bounded if upper else mantissa,
        )

    def gradient_float32(self, x: Single, sign: Single) -> Single:
        t = Single(4.0) / (Single(4.0) + abs(x))
        hazard = abs(x) + t * polynomial(t + t - Single(1.0), _EXCESS_FLOAT32)
        density = exp2_float32(x * x * Single(-0.5 / LOG_2) - Single(HALF_LOG_2PI / LOG_2))
        share = density / (hazard - density)
        return sign * hazard * (share if sign * x > Single(0.0) else Single(1.0))

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)

    def log_odds(self, x: Any, ops: ModuleType) -> Any:
        # One tail through erfcx gives both logarithms, with no branch that overflows.
        side = ops.switch(x < 0, -1.0, 1.0)
        size = side * x / np.sqrt(2.0)
        log_tail = ops.log(0.5 * ops.erfcx(size)) - size**2
        return side * (ops.log1mexp(log_tail) - log_tail)
