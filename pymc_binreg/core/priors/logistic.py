"""The logistic prior."""

from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape.functions import softplus
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.factor import Derivatives
from pymc_binreg.core.links.logit import log_sigmoid


class Logistic(NamedTuple):
    """The logistic density, which is sigmoid(x)² exp(-x)."""

    @property
    def name(self) -> str:
        return "Logistic"

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        value, gradient, curvature = log_sigmoid(x)
        return 2.0 * value - x, 2.0 * gradient - 1.0, 2.0 * curvature

    def on_tape(self, w: Traced, parameter: Traced) -> tuple[Traced, Traced]:
        return w, w - 2.0 * softplus(w)

    def undo(self, x: Array) -> Array:
        return x

    def log_normaliser(self, parameter: Array) -> Array:
        return np.zeros(parameter.shape)
