"""A Gaussian over the coefficients, and the quadratic expansions that it is built from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_binreg.core.jit import Array
from pymc_binreg.core.vector_math import HALF_LOG_2PI

# Below this share of its diagonal entry, a pivot has fewer than three correct digits.
_SMALLEST_PIVOT = 1e-13


@dataclass(frozen=True)
class Gaussian:
    """The law of `mean + root @ z` for standard normal z. The root is upper triangular."""

    mean: Array
    root: Array

    @property
    def size(self) -> int:
        return self.mean.size

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.root, self.root))

    @cached_property
    def log_peak(self) -> float:
        """The log density at the mean."""
        return -float(np.log(np.diag(self.root)).sum()) - self.size * HALF_LOG_2PI

    @cached_property
    def _whitener(self) -> Array:
        return lapack.dtrtri(self.root)[0]

    def covariance(self) -> Array:
        return self.root @ self.root.T

    def times_covariance(self, vectors: Array) -> Array:
        """Multiply each row by the covariance."""
        return self.spread(self.pull_back(vectors))

    def regression_on(self, index: int) -> Array:
        """Return how far the conditional mean moves when one coefficient moves by one."""
        column = self.times_covariance(np.eye(1, self.size, index)[0])
        return column / column[index]

    def spread(self, standard: Array) -> Array:
        """Map standard normal rows to deviations from the mean."""
        return standard @ self.root.T

    def colour(self, standard: Array) -> Array:
        """Map standard normal rows to draws."""
        return self.mean + self.spread(standard)

    def whiten(self, points: Array) -> Array:
        """Undo `colour`."""
        return (points - self.mean) @ self._whitener.T

    def pull_back(self, gradients: Array) -> Array:
        """Map gradients in the coefficients to gradients in the standard coordinates."""
        return gradients @ self.root

    def log_density_of_standard(self, standard: Array) -> Array:
        """Return the log density at `colour(standard)`."""
        return self.log_peak - 0.5 * np.einsum("...j,...j", standard, standard)

    def draw(self, rng: np.random.Generator, *shape: int) -> Array:
        return self.colour(rng.standard_normal((*shape, self.size)))


@dataclass(frozen=True)
class Expansion:
    """A log density's value, gradient and precision (minus its Hessian) at one point."""

    value: float
    gradient: Array
    precision: Array

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(
            self.value + other.value,
            self.gradient + other.gradient,
            self.precision + other.precision,
        )

    def holding(self, index: int) -> "Expansion":
        """Return the expansion with one coefficient fixed; it is left as a standard normal."""
        gradient, precision = self.gradient.copy(), self.precision.copy()
        gradient[index] = precision[index, :] = precision[:, index] = 0.0
        precision[index, index] = 1.0
        return Expansion(self.value, gradient, precision)

    def gaussian(self, point: Array) -> Gaussian | None:
        """Return the Gaussian with this expansion at `point`, if there is one."""
        factor, failed = lapack.dpotrf(self.precision)
        if failed or not np.all(np.diag(factor) ** 2 > _SMALLEST_PIVOT * np.diag(self.precision)):
            return None
        root = lapack.dtrtri(factor)[0]
        mean = point + root @ (self.gradient @ root)
        return Gaussian(mean, root) if np.isfinite(mean).all() else None
