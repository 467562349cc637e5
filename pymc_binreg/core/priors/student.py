"""The Student prior, of which the Cauchy is the case of one degree of freedom."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Single
from pymc_binreg.compute.vector_math import log1p
from pymc_binreg.core.factor import Derivatives


class Student(NamedTuple):
    """Student's density. The tag is the degrees of freedom."""

    @property
    def name(self) -> str:
        return "StudentT"

    @property
    def flattest_cavity(self) -> float:
        """Where the data are silent the variance may be infinite; this keeps EP near the bulk."""
        return 0.02

    def derivatives(self, x: float, tag: float) -> Derivatives:
        square = x * x
        inverse = 1.0 / (tag + square)
        precision = (tag + 1.0) * inverse
        value = -0.5 * (tag + 1.0) * log1p(square / tag)
        return value, -precision * x, precision * (tag - square) * inverse

    def rough_slope(self, x: Single, tag: Single) -> Single:
        return -(tag + Single(1.0)) * x / (tag + x * x)

    def both_slopes(self, x: float, tag: float) -> tuple[float, float]:
        slope = -(tag + 1.0) * x / (tag + x * x)
        return slope, -0.5 * (log1p(x * x / tag) + slope * x / tag)

    def log_normaliser(self, tag: Array) -> Array:
        return -0.5 * np.log(tag) - special.betaln(0.5, 0.5 * tag)
