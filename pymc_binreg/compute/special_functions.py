"""The normal distribution function and the gamma function, without branches, for kernels."""

from pymc_binreg.compute.jit import inline
from pymc_binreg.compute.mills import normal_hazard_excess
from pymc_binreg.compute.vector_math import (
    HALF_LOG_2PI,
    LOG_2,
    exp,
    interpolate,
    log,
    polynomial,
    split_float,
    twice_atanh,
)


def excess_series(degree: int) -> tuple[float, ...]:
    """With t = 1 / (1 + x/4), the hazard's excess over x, divided by t, is smooth in u = 2t - 1."""
    return interpolate(
        lambda u: normal_hazard_excess(8.0 / (u + 1.0) - 4.0) * 2.0 / (u + 1.0), degree
    )


_EXCESS = excess_series(22)
# Stirling's series in 1 / x², which is right to rounding from the shift on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_DERIVATIVE = tuple((2 * k + 1) * c for k, c in enumerate(_STIRLING))
_SHIFT = 8.0


@inline
def normal_tail(z: float) -> tuple[float, float, float]:
    """Return the size of z, the hazard's excess over it, and the log density."""
    x = 1e140 if abs(z) > 1e140 else abs(z)
    t = 4.0 / (4.0 + x)
    return x, t * polynomial(2.0 * t - 1.0, _EXCESS), -0.5 * x * x - HALF_LOG_2PI


@inline
def log_normal_cdf(z: float) -> tuple[float, float, float]:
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


@inline
def log_gamma(x: float) -> tuple[float, float]:
    """Return the log of the gamma function and its derivative, for a positive and normal x.

    A small x is shifted up, which multiplies the function by x (x + 1) ... (x + 7).
    """
    is_small, u = x < _SHIFT, x * (x + 7.0)
    left, right = u * (u + 6.0), (u + 10.0) * (u + 12.0)
    in_u = (2.0 * u + 6.0) * right + (2.0 * u + 22.0) * left
    y, product = (x + _SHIFT, left * right) if is_small else (x, 1.0)
    log_y, r = log(y), 1.0 / y
    value = (y - 0.5) * log_y - y + HALF_LOG_2PI + r * polynomial(r * r, _STIRLING) - log(product)
    derivative = log_y - r * (0.5 + r * polynomial(r * r, _STIRLING_DERIVATIVE))
    return value, derivative - ((2.0 * x + 7.0) * in_u / product if is_small else 0.0)
