"""The factor of an ordered probit's inner categories."""

import math
from typing import NamedTuple

from pymc_binreg.compute.jit import inline
from pymc_binreg.compute.special_functions import normal_tail
from pymc_binreg.compute.vector_math import exp, log
from pymc_binreg.core.factor import Derivatives

_NARROW = 1e-5  # a gap below which the midpoint rule is the more accurate


@inline
def _interval(x: float, gap: float) -> tuple[float, float, float]:
    """Return the log mass of an interval about -|x|, and the density at each end over the mass."""
    upper, lower = 0.5 * gap - abs(x), -0.5 * gap - abs(x)
    size, excess, log_density = normal_tail(upper)
    lower_size, lower_excess, _ = normal_tail(lower)
    # Masses are in units of the density at the upper end, or of one if that end is above zero.
    ratio, density = exp(-abs(x) * gap), exp(log_density)
    near, far = 1.0 / (size + excess), ratio / (lower_size + lower_excess)
    mass = 1.0 - density * (near + far) if upper > 0.0 else near - far
    at_upper = (density if upper > 0.0 else 1.0) / mass
    return log(mass / gap) + (0.0 if upper > 0.0 else log_density), at_upper, at_upper * ratio


class ProbitInterval(NamedTuple):
    """The mean of the normal density over an interval about x, whose width is the parameter.

    The mass is the width times this. EP holds the parameter fixed, so it must matter little here.
    """

    @property
    def name(self) -> str:
        return "probit interval"

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        gap = max(parameter, _NARROW)
        value, upper, lower = _interval(x, gap)
        slope = upper - lower
        curvature = slope * (slope - abs(x)) + 0.5 * gap * (upper + lower)
        return value, -math.copysign(slope, x), min(max(curvature, 0.0), 1.0)

    def partial_derivatives(self, x: float, parameter: float) -> tuple[float, float]:
        gap = max(parameter, _NARROW)
        _, upper, lower = _interval(x, gap)
        return -math.copysign(upper - lower, x), 0.5 * (upper + lower) - 1.0 / gap
