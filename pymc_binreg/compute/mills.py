"""Mills ratios by quadrature, from which the probit and robit polynomials are built.

For a Student distribution with density f and upper tail T, T(x) / (f(x) (1 + x²/ν)) is the mean of
(x² + ν(1 - exp(-2r/ν)))^(-1/2) over a standard exponential r. The normal distribution is the limit,
with 2r under the root. The integrand is positive, so nothing cancels or underflows at any x.
"""

import numpy as np

from pymc_binreg.compute.jit import Array

# The trapezoid rule in log r; its error is about exp(-π² / step).
_STEP = 0.1875
_NODES = np.exp(_STEP * np.arange(-420, 22))
_WEIGHTS = _STEP * _NODES * np.exp(-_NODES)


def student_ratio(x: Array, df: float) -> Array:
    """Return T(x) / (f(x) (1 + x²/ν)) for x of at least zero."""
    root = np.sqrt(x[:, None] ** 2 - df * np.expm1(-2.0 * _NODES / df))
    return np.sum(_WEIGHTS / root, axis=1)


def normal_hazard_excess(x: Array) -> Array:
    """Return f(x) / T(x) - x for the normal distribution and x of at least zero."""
    root = np.sqrt(x[:, None] ** 2 + 2.0 * _NODES)
    shortfall = np.sum(_WEIGHTS * 2.0 * _NODES / (root * (root + x[:, None])), axis=1)
    return shortfall / np.sum(_WEIGHTS / root, axis=1)
