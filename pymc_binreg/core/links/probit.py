"""The probit link."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Single, inline
from pymc_binreg.compute.vector_math import (
    HALF_LOG_2PI,
    LOG_2,
    exp,
    exp2_float32,
    interpolate,
    polynomial,
    split_float,
    twice_atanh,
)
from pymc_binreg.core.factor import Derivatives, Ratio
from pymc_binreg.core.links.mills import normal_hazard_excess


def _excess_series(degree: int) -> tuple[float, ...]:
    """With t = 1 / (1 + x/4), the hazard's excess over x, divided by t, is smooth in u = 2t - 1."""
    return interpolate(
        lambda u: normal_hazard_excess(8.0 / (u + 1.0) - 4.0) * 2.0 / (u + 1.0), degree
    )


_EXCESS, _EXCESS_FLOAT32 = _excess_series(22), _excess_series(7)
_CERTAIN = 10.0  # from this hazard on, the upper tail is below the rounding of one


@inline
def normal_tail(z: float) -> tuple[float, float, float]:
    """Return the size of z, the hazard's excess over it, and the log density."""
    x = 1e140 if abs(z) > 1e140 else abs(z)
    t = 4.0 / (4.0 + x)
    return x, t * polynomial(2.0 * t - 1.0, _EXCESS), -0.5 * x * x - HALF_LOG_2PI


@inline
def log_normal_cdf(z: float) -> Derivatives:
    """Return the log value, gradient and curvature of the normal distribution function."""
    x, excess, log_density = normal_tail(z)
    hazard, density = x + excess, exp(log_density)

    # One series serves both log(1 - density / hazard) and log(hazard).
    mantissa, exponent = split_float(hazard)
    upper = z > 0.0
    series = twice_atanh(
        (density if upper else mantissa - 1.0)
        / (2.0 * hazard - density if upper else mantissa + 1.0)
    )
    value = (0.0 if upper else log_density - exponent * LOG_2) - series
    gradient = hazard * (density / (hazard - density) if upper else 1.0)
    return value, gradient, gradient * (gradient + x if upper else excess)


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
