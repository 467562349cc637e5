"""Quadratic expansions of a log density, which add up over blocks and define a Gaussian.

At a point b, the value v, gradient g and precision Q stand for v + g'(β - b) - (β - b)'Q(β - b)/2.
The Gaussian has the covariance Q⁻¹ and the mean b + Q⁻¹g, which is also Newton's step.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.gaussian import DenseGaussian, Gaussian, WideGaussian
from pymc_binreg.core.precision import DiagonalPlusRows, OnPattern, Precision, decouple
from pymc_binreg.core.sparse_design import SparseGaussian


@dataclass(frozen=True)
class Expansion:
    """A log density's value, gradient and precision (minus its Hessian) at one point."""

    value: float
    gradient: Array
    precision: Precision

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(
            self.value + other.value,
            self.gradient + other.gradient,
            self.precision + other.precision,
        )

    def holding(self, index: int) -> "Expansion":
        """Return the expansion with one coefficient fixed; it is left as a standard normal."""
        gradient = self.gradient.copy()
        gradient[index] = 0.0
        return Expansion(self.value, gradient, decouple(self.precision, index))

    def gaussian(self, point: Array) -> Gaussian | None:
        """Return the Gaussian with this expansion at `point`, if there is one."""
        centred: Gaussian | None
        if isinstance(self.precision, DiagonalPlusRows):
            centred = WideGaussian.centred(self.precision)
        elif isinstance(self.precision, OnPattern):
            centred = SparseGaussian.centred(self.precision)
        else:
            centred = DenseGaussian.centred(self.precision)
        if centred is None:
            return None
        mean = point + centred.times_covariance(self.gradient)
        return replace(centred, mean=mean) if np.isfinite(mean).all() else None
