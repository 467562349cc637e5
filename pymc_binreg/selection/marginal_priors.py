"""Independent priors, evaluated for a different choice of coefficients in each row."""

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.factor import Factor, evaluate
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.priors import Normal


class MarginalPriors:
    """Independent priors, looked up by coefficient."""

    def __init__(self, prior: Prior) -> None:
        self.centre, self.scale = prior.centre, prior.scale
        self.families: list[Factor] = [Normal(), *(part.family for part in prior.independent)]
        self.family_of, self.parameter = np.zeros(prior.size, int), np.zeros(prior.size)
        self.log_constant = np.full(prior.size, -HALF_LOG_2PI)
        for number, part in enumerate(prior.independent, 1):
            self.family_of[part.index], self.parameter[part.index] = number, part.parameter
            self.log_constant[part.index] = part.family.log_normaliser(part.parameter)
        self.log_constant -= np.log(prior.scale)
        self._in_use = np.unique(self.family_of).tolist()

    def _standardised(self, index: Indices, values: Array) -> Array:
        x, family_of = (values - self.centre[index]) / self.scale[index], self.family_of[index]
        return np.select(
            [family_of == number for number in self._in_use],
            [evaluate(self.families[number], x, self.parameter[index]) for number in self._in_use],
        )

    def log_density(self, index: Indices, values: Array) -> Array:
        logs = self._standardised(index, values)[0] + self.log_constant[index]
        return np.asarray(logs.sum(axis=-1))

    def derivatives(self, index: Indices, values: Array) -> Array:
        """Return the log density up to a constant, and its gradient and curvature."""
        result = self._standardised(index, values)
        result[1:] /= self.scale[index]
        result[2] /= self.scale[index]
        return result
