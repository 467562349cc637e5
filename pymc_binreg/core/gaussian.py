"""Gaussians over the coefficients, held as a mean and a square root of the covariance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.sparse_cholesky import SMALLEST_PIVOT
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.precision import DiagonalPlusRows


@dataclass(frozen=True)
class Gaussian(ABC):
    """The distribution of `mean + root @ z` for standard normal z. Methods act on each row."""

    mean: Array

    @abstractmethod
    def times_root(self, whitened: Array) -> Array:
        """Multiply by the root: map standard normals to deviations from the mean."""

    @abstractmethod
    def pull_back(self, gradients: Array) -> Array:
        """Multiply by the root's transpose: map gradients to the whitened coordinates."""

    @abstractmethod
    def whiten(self, points: Array) -> Array:
        """Undo `unwhiten`."""

    @cached_property
    @abstractmethod
    def sd(self) -> Array:
        """Each coefficient's standard deviation."""

    @abstractmethod
    def _log_determinant_of_root(self) -> float: ...

    @cached_property
    def log_peak(self) -> float:
        """The log density at the mean."""
        return -self._log_determinant_of_root() - self.size * HALF_LOG_2PI

    @property
    def size(self) -> int:
        return self.mean.size

    @cached_property
    def covariance(self) -> Array:
        return self.times_covariance(np.eye(self.size))

    def times_covariance(self, vectors: Array) -> Array:
        return self.times_root(self.pull_back(vectors))

    def regression_on(self, index: int) -> Array:
        """Return how far the conditional mean moves when one coefficient moves by one."""
        column = self.times_covariance(np.eye(1, self.size, index)[0])
        return column / column[index]

    def unwhiten(self, whitened: Array) -> Array:
        """Map standard normals to draws."""
        points = self.times_root(whitened)
        points += self.mean
        return points

    def log_density_of_whitened(self, whitened: Array) -> Array:
        """Return the log density at `unwhiten(whitened)`."""
        return self.log_peak - 0.5 * np.einsum("...j,...j", whitened, whitened)

    def draw(self, rng: np.random.Generator, *shape: int) -> Array:
        return self.unwhiten(rng.standard_normal((*shape, self.size)))


@dataclass(frozen=True)
class DenseGaussian(Gaussian):
    """A Gaussian with a full, upper triangular root."""

    root: Array

    @classmethod
    def centred(cls, precision: Array) -> "DenseGaussian | None":
        """Return the Gaussian about zero, if the matrix is safely positive definite."""
        cholesky, failed = lapack.dpotrf(precision)
        if failed or not np.all(cholesky.diagonal() ** 2 > SMALLEST_PIVOT * precision.diagonal()):
            return None
        return cls(np.zeros(len(cholesky)), lapack.dtrtri(cholesky, overwrite_c=True)[0])

    @cached_property
    def _whitener(self) -> Array:
        return lapack.dtrtri(self.root)[0]

    @cached_property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    def times_root(self, whitened: Array) -> Array:
        return whitened @ self.root.T

    def pull_back(self, gradients: Array) -> Array:
        return gradients @ self.root

    def whiten(self, points: Array) -> Array:
        return (points - self.mean) @ self._whitener.T

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.root, self.root))

    def _log_determinant_of_root(self) -> float:
        return float(np.log(self.root.diagonal()).sum())


@dataclass(frozen=True)
class WideGaussian(Gaussian):
    """Independent coefficients of these `scales`, but for `widths` along a few orthonormal `axes`.

    The root is `diag(scales) @ (I + axes.T @ diag(widths - 1) @ axes)`, so each product is O(np).
    """

    scales: Array
    axes: Array
    widths: Array

    @classmethod
    def independent(cls, mean: Array, scales: Array | float = 1.0) -> "WideGaussian":
        return cls(mean, scales * np.ones(mean.size), np.zeros((0, mean.size)), np.zeros(0))

    @classmethod
    def centred(cls, precision: DiagonalPlusRows) -> "WideGaussian | None":
        """Return the Gaussian about zero, if the matrix is safely positive definite, in O(n²p)."""
        diagonal, blocks = precision.diagonal.copy(), list(precision.blocks)
        # A flat or negative entry is made positive, and the difference becomes one more row.
        if (weak := np.flatnonzero(diagonal <= 0.0)).size > sum(len(rows) for rows, _ in blocks):
            return None
        if weak.size:
            added = sum(np.abs(weights) @ rows[:, weak] ** 2 for rows, weights in blocks) + 1e-300
            units = np.zeros((weak.size, diagonal.size))
            units[np.arange(weak.size), weak] = 1.0
            blocks.append((units, diagonal[weak] - added))
            diagonal[weak] = added
        scales = diagonal**-0.5
        weights = np.concatenate([np.zeros(0), *(weights for _, weights in blocks)])
        scaled = np.vstack([np.zeros((0, scales.size)), *(rows for rows, _ in blocks)])
        scaled *= np.sqrt(np.abs(weights))[:, None]
        scaled *= scales
        if not np.isfinite(gram := scaled @ scaled.T).all():
            return None

        sizes, vectors = np.linalg.eigh(gram)
        kept = sizes > 1e-14 * max(sizes.max(initial=0.0), 1.0)
        loadings = vectors[:, kept] * np.sqrt(sizes[kept])
        eigenvalues, rotation = np.linalg.eigh((loadings.T * np.sign(weights)) @ loadings)
        if not np.all(1.0 + eigenvalues > 1e2 * SMALLEST_PIVOT * max(sizes.max(initial=0.0), 1.0)):
            return None
        axes = ((loadings / sizes[kept]) @ rotation).T @ scaled
        return cls(np.zeros(scales.size), scales, axes, (1.0 + eigenvalues) ** -0.5)

    def _stretch(self, vectors: Array, widths: Array) -> Array:
        stretched = ((vectors @ self.axes.T) * (widths - 1.0)) @ self.axes
        stretched += vectors
        return stretched

    def times_root(self, whitened: Array) -> Array:
        deviations = self._stretch(whitened, self.widths)
        deviations *= self.scales
        return deviations

    def pull_back(self, gradients: Array) -> Array:
        return self._stretch(gradients * self.scales, self.widths)

    def push_forward(self, gradients: Array) -> Array:
        """Undo `pull_back`."""
        return self._stretch(gradients, 1.0 / self.widths) / self.scales

    def whiten(self, points: Array) -> Array:
        return self._stretch((points - self.mean) / self.scales, 1.0 / self.widths)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(
            self.scales**2 * np.maximum(1.0 + (self.widths**2 - 1.0) @ self.axes**2, 1e-15)
        )

    def _log_determinant_of_root(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.widths).sum())
