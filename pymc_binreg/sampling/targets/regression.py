"""A plain regression, whitened by a Gaussian approximation: β = mean + root z."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.gaussian import DenseGaussian, Gaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.whitened import Whitened, Workspace
from pymc_binreg.sampling.target import Evaluator, SmoothTarget, State

# Tuning constants were found by trial, unless a reason or a source is given.
_FAR = 400.0  # a squared length, past that of a typical point, from which rounding would show
_FEWEST_IN_LANES = 4  # with fewer points, the idle lanes cost more than the interpreter


@dataclass(frozen=True, eq=False)
class RegressionTarget(SmoothTarget):
    """The Gaussian's `sites`, if they are known, make it faster."""

    regression: Regression
    gaussian: Gaussian
    sites: Sequence[Sites] | None = None

    @classmethod
    def around(cls, regression: Regression, fit: Fit) -> "RegressionTarget":
        return cls(regression, fit.gaussian, fit.sites)

    @property
    def size(self) -> int:
        return self.gaussian.size

    @property
    def cost(self) -> int:
        return (self.regression.n_rows + self.size) * self.size

    @cached_property
    def whitened(self) -> Whitened | None:
        """The quick form for many points, if there is one. Making it costs a sweep of EP."""
        if not (
            self.sites
            and isinstance(self.gaussian, DenseGaussian)
            and Whitened.suits(self.regression)
        ):
            return None
        sites = [(block.precision, block.shift) for block in self.sites]
        return Whitened.of(self.regression, self.gaussian, sites)

    def log_weights(self, whitened: Array) -> Array:
        if self.whitened is None:
            return self._exact_log_weights(whitened)
        logs = self.whitened.log_weights(whitened)
        # Far out the sites are huge, and would not cancel in single precision.
        squares = np.einsum("ij,ij->i", whitened, whitened)
        if (far := np.flatnonzero(squares > _FAR + 4.0 * self.size)).size:
            logs[far] = self._exact_log_weights(whitened[far])
        return logs

    def _exact_log_weights(self, whitened: Array) -> Array:
        values = self.regression.log_density(self.to_model(whitened))
        return values - self.gaussian.log_density_of_whitened(whitened)

    def to_model(self, whitened: Array) -> Array:
        return self.gaussian.unwhiten(whitened)

    def whiten(self, points: Array) -> Array:
        return self.gaussian.whiten(points)

    def evaluator(self, count: int) -> tuple[Evaluator | Workspace, int]:
        if count < _FEWEST_IN_LANES or self.whitened is None:
            return self, count
        return self.whitened.rows.workspace(), LANES

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        regression, points = self.regression, self.to_model(state.position.T)
        if with_gradient and with_density:
            values, gradients = regression.log_density_and_gradient(points)
        elif with_gradient:
            gradients = regression.gradient(points)
        else:
            values = regression.log_density(points)
        if with_density:
            state.log_density[:] = values - self.gaussian.log_peak
        if with_gradient:
            np.add(self.gaussian.pull_back(gradients).T, state.position, out=state.gradient)
