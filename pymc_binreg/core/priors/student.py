"""The Student prior, of which the Cauchy is the case of one degree of freedom."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Single
from pymc_binreg.compute.tape import functions as fn
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.compute.vector_math import log1p
from pymc_binreg.core.factor import Derivatives


class Student(NamedTuple):
    """Student's density. Its parameter is the degrees of freedom."""

    @property
    def name(self) -> str:
        return "StudentT"

    @property
    def flattest_cavity(self) -> float:
        """Where the data are silent the variance may be infinite; this keeps EP near the bulk."""
        return 0.02

    def derivatives(self, x: float, df: float) -> Derivatives:
        square = x * x
        inverse = 1.0 / (df + square)
        precision = (df + 1.0) * inverse
        value = -0.5 * (df + 1.0) * log1p(square / df)
        return value, -precision * x, precision * (df - square) * inverse

    def gradient_float32(self, x: Single, df: Single) -> Single:
        return -(df + Single(1.0)) * x / (df + x * x)

    def partial_derivatives(self, x: float, df: float) -> tuple[float, float]:
        gradient = -(df + 1.0) * x / (df + x * x)
        return gradient, -0.5 * (log1p(x * x / df) + gradient * x / df)

    def on_tape(self, w: Traced, df: Traced) -> tuple[Traced, Traced]:
        """Here x is sinh w, which makes the tails exponential."""
        up, down = fn.exp(w), fn.exp(-w)
        x, stretch = 0.5 * (up - down), 0.5 * (up + down)
        return x, fn.log(stretch) - 0.5 * (df + 1.0) * fn.log1p(fn.divide(x * x, df))

    def undo(self, x: Array) -> Array:
        return np.arcsinh(x)

    def log_normaliser(self, df: Array) -> Array:
        return -0.5 * np.log(df) - special.betaln(0.5, 0.5 * df)
