"""The Laplace (double exponential) prior."""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape import functions as fn
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.compute.vector_math import LOG_2
from pymc_binreg.core.factor import Derivatives


class _RoundedLaplace(NamedTuple):
    """The hyperbola with the same tails, whose curvature at zero is the Fisher information."""

    @property
    def name(self) -> str:
        return "rounded Laplace"

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        root = math.sqrt(1.0 + x * x)
        return -root, -x / root, 1.0 / (root * root * root)

    def log_normaliser(self, parameter: Array) -> Array:
        return Laplace().log_normaliser(parameter)


class Laplace(NamedTuple):
    """The double exponential density."""

    @property
    def name(self) -> str:
        return "Laplace"

    @property
    def knee_for_quadrature(self) -> float:
        """The width within which nodes must be dense: the kink needs them very close."""
        return 1e-4

    @property
    def rounded(self) -> _RoundedLaplace:
        """A stand-in without the kink, for methods that need a curvature at the mode."""
        return _RoundedLaplace()

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        return -abs(x), (-1.0 if x > 0.0 else 1.0), 0.0

    def on_tape(self, w: Traced, parameter: Traced) -> tuple[Traced, Traced]:
        """Here x is w + w|w|/2, whose Jacobian cancels the kink."""
        size = fn.maximum(w, -w)
        return w * (1.0 + 0.5 * size), fn.log1p(size) - size - 0.5 * w * w

    def undo(self, x: Array) -> Array:
        return 2.0 * x / (1.0 + np.sqrt(1.0 + 2.0 * np.abs(x)))

    def log_normaliser(self, parameter: Array) -> Array:
        return np.full(parameter.shape, -LOG_2)
