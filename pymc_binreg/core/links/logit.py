"""The logistic link."""

from types import ModuleType
from typing import Any, NamedTuple

from scipy import special

from pymc_binreg.compute.jit import Array, Single, inline
from pymc_binreg.compute.vector_math import LOG_2, exp, exp2_float32, twice_atanh
from pymc_binreg.core.factor import Derivatives, Ratio


@inline
def log_sigmoid(z: float) -> Derivatives:
    """Return the log value, gradient and curvature of the logistic function."""
    odds = exp(-abs(z))
    likelier = 1.0 / (1.0 + odds)
    value = (0.0 if z > 0.0 else z) - twice_atanh(odds / (2.0 + odds))
    return value, (odds if z > 0.0 else 1.0) * likelier, odds * likelier * likelier


class Logit(NamedTuple):
    """The logistic distribution function."""

    @property
    def name(self) -> str:
        return "logit"

    @property
    def widest_narrow_cavity(self) -> float:
        """The sd up to which twelve Gauss-Hermite nodes are right to seven digits."""
        return 0.7

    def derivatives(self, x: float, sign: float) -> Derivatives:
        value, gradient, curvature = log_sigmoid(sign * x)
        return value, sign * gradient, curvature

    def as_ratio(self, x: float, sign: float) -> Ratio:
        z = sign * x
        return 0.0 if z > 0.0 else z, 1.0, 1.0 + exp(-abs(z))

    def gradient_float32(self, x: Single, sign: Single) -> Single:
        odds = exp2_float32(abs(x) * Single(-1.0 / LOG_2))
        return sign * (odds if sign * x > Single(0.0) else Single(1.0)) / (Single(1.0) + odds)

    def quantile(self, probability: Array) -> Array:
        return special.logit(probability)

    def log_odds(self, x: Any, ops: ModuleType) -> Any:
        return x
