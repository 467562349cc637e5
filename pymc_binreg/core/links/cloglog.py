"""The complementary log-log link."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.vector_math import LOG_2, exp, polynomial, twice_atanh
from pymc_binreg.core.factor import Derivatives

# The series of (exp(-rate) - 1 + rate) / rate².
_SHORTFALL = tuple((-1) ** k / math.factorial(k + 2) for k in range(15))
# Past this predictor the rate grows linearly, so that sums and squares of it stay finite.
_LARGEST = 300.0


class Cloglog(NamedTuple):
    """The distribution function 1 - exp(-exp(x))."""

    @property
    def name(self) -> str:
        return "cloglog"

    def derivatives(self, x: float, sign: float) -> Derivatives:
        beyond = x > _LARGEST
        rate = exp(_LARGEST if beyond else x)
        survival = exp(-rate)

        # The probability is rate * (1 - gap) for a small rate, and 1 - gap for a large one.
        small = rate < LOG_2
        bounded = 1e-20 if rate < 1e-20 else (rate if small else LOG_2)
        gap = rate * polynomial(bounded, _SHORTFALL) if small else survival
        value = (x if small else 0.0) - twice_atanh(gap / (2.0 - gap))
        rate_over_probability = (1.0 if small else rate) / (1.0 - gap)
        gradient = survival * rate_over_probability
        curvature = gradient * (
            gap * rate_over_probability if small else rate_over_probability - 1.0
        )

        failure = -rate * (1.0 + (x - _LARGEST) if beyond else 1.0)
        success = sign > 0.0
        return (
            value if success else failure,
            gradient if success else -rate,
            curvature if success else rate,
        )

    def quantile(self, probability: Array) -> Array:
        return np.log(-np.log1p(-probability))

    def log_odds(self, x: Any, ops: ModuleType) -> Any:
        return ops.log1mexp(-ops.exp(x)) + ops.exp(x)
