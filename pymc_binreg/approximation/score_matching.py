"""A Gaussian from points and the gradients of the log density there.

It minimises the Fisher divergence, as nutpie's adaptation does (Seyboldt, Carlson and Carpenter).
Its covariance S solves `S cov(gradients) S = cov(points)`, and its mean is
`mean(points) + S mean(gradients)`. For a Gaussian posterior that is exact from any points at all,
so it serves long before chains have converged.

Each coordinate gets its own scale, and the full equation is solved in the few directions where
those scales are most wrong.
"""

from dataclasses import replace

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.gaussian import WideGaussian

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_AXES, _FEW_AXES, _POWER_ITERATIONS = 48, 12, 2
_NOTICEABLE = 0.15  # a log width that repays its axis, where the axes do not span everything
_RIDGE = 1e-6
_FURTHEST_SHIFT = 3.0  # of the mean from that of the points, in their own standard deviations


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _RIDGE**2) ** exponent) @ vectors.T


def _worst_directions(residuals: Array, rng: np.random.Generator) -> Array:
    """Return orthonormal columns near the leading principal axes (Halko and others, 2011)."""
    size = residuals.shape[1]
    if size <= min(_MOST_AXES, len(residuals) // 3):
        return np.eye(size)
    most = _MOST_AXES if size < 3 * len(residuals) else _FEW_AXES  # the rest would be noise
    basis = rng.standard_normal((size, min(most, len(residuals) // 6)))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(residuals.T @ (residuals @ basis))[0]
    return basis


def match_scores(points: Array, gradients: Array, rng: np.random.Generator) -> WideGaussian:
    """Return the Gaussian for these rows."""
    centre, mean_gradient = points.mean(axis=0), gradients.mean(axis=0)
    sd = np.maximum(points.std(axis=0), 1e-12 * np.abs(centre) + 1e-150)
    # Where the log density is nearly linear, its curvature says nothing of a scale.
    scales = np.sqrt(sd / np.maximum(gradients.std(axis=0), 0.1 / sd))
    x, g = (points - centre) / scales, (gradients - mean_gradient) * scales
    basis = _worst_directions(x + g, rng)
    ridge = _RIDGE * np.eye(basis.shape[1])
    of_x, of_g = (part.T @ part / len(x) + ridge for part in (x @ basis, g @ basis))
    root, inverse_root = _power(of_g, 0.5), _power(of_g, -0.5)
    variances, rotation = np.linalg.eigh(
        inverse_root @ _power(root @ of_x @ root, 0.5) @ inverse_root
    )
    widths = np.sqrt(np.maximum(variances, _RIDGE**2))
    kept = (np.abs(np.log(widths)) > _NOTICEABLE) | (len(basis) == len(widths))
    gaussian = WideGaussian(centre, scales, (basis @ rotation[:, kept]).T.copy(), widths[kept])
    shift = gaussian.times_covariance(mean_gradient)
    shift *= min(_FURTHEST_SHIFT / max(np.abs(shift / sd).max(), 1e-300), 1.0)
    return replace(gaussian, mean=centre + shift)
