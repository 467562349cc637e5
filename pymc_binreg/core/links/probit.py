"""The probit link."""

from typing import NamedTuple

from scipy import special

from pymc_binreg.core.factor import Derivatives
from pymc_binreg.core.jit import Array, inline
from pymc_binreg.core.links.mills import normal_hazard_excess
from pymc_binreg.core.vector_math import (
    HALF_LOG_2PI,
    LOG_2,
    exp,
    interpolate,
    polynomial,
    split_float,
    twice_atanh,
)

# With t = 1 / (1 + x/4), the hazard's excess over x, divided by t, is smooth in u = 2t - 1.
_EXCESS = interpolate(lambda u: normal_hazard_excess(8.0 / (u + 1.0) - 4.0) * 2.0 / (u + 1.0), 22)


@inline
def log_normal_cdf(z: float) -> Derivatives:
    """Return the log value, slope and curvature of the normal distribution function."""
    x = 1e140 if abs(z) > 1e140 else abs(z)
    t = 4.0 / (4.0 + x)
    excess = t * polynomial(2.0 * t - 1.0, _EXCESS)
    hazard = x + excess
    log_density = -0.5 * x * x - HALF_LOG_2PI
    density = exp(log_density)

    # One series serves both log(1 - density / hazard) and log(hazard).
    mantissa, exponent = split_float(hazard)
    upper = z > 0.0
    series = twice_atanh(
        (density if upper else mantissa - 1.0)
        / (2.0 * hazard - density if upper else mantissa + 1.0)
    )
    value = (0.0 if upper else log_density - exponent * LOG_2) - series
    slope = hazard * (density / (hazard - density) if upper else 1.0)
    return value, slope, slope * (slope + x if upper else excess)


class Probit(NamedTuple):
    """The standard normal distribution function."""

    @property
    def name(self) -> str:
        return "probit"

    def derivatives(self, x: float, tag: float) -> Derivatives:
        value, slope, curvature = log_normal_cdf(tag * x)
        return value, tag * slope, curvature

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)
