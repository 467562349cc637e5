"""Newton's method on θ by finite differences, since densities come cheaply in batches.

Central differences give the gradient and the Hessian of k coordinates from k² + k + 1 points. The
Hessian's eigenvalues are replaced by their sizes, so the step goes uphill from a saddle too, and
one batch of step lengths is the line search.
"""

from itertools import combinations

import numpy as np

from pymc_binreg.approximation.multilevel.transport import LogDensity
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES

# Tuning constants were found by trial, unless a reason or a source is given.
_DIFFERENCE = 0.2  # of a conditional standard deviation
_LENGTHS = np.append(4.0 * 0.7 ** np.arange(LANES - 1), 0.0)
_LEAST_CURVATURE = 1e-2  # in units of the last sds, which so grow at most tenfold per step


def newton_step(log_density: LogDensity, point: Array, covariance: Array) -> tuple[Array, Array]:
    """Return a higher point and the inverse curvature, given the last estimate of that."""
    size = point.size
    scales = np.linalg.inv(covariance).diagonal() ** -0.5
    pairs = np.array(list(combinations(range(size), 2)), np.intp).reshape(-1, 2).T
    units = np.eye(size)
    moves = np.vstack([units, units[pairs[0]] + units[pairs[1]]])
    for _ in range(20):
        stencil = _DIFFERENCE * scales * np.vstack([np.zeros(size), moves, -moves])
        if np.isfinite(values := log_density(point + stencil)).all():
            break
        scales = scales / 4.0  # the support ends nearby
    else:
        return point, covariance
    up, down = np.split(values[1:] - values[0], 2)
    gradient, second_differences = (
        (up - down)[:size] / (2.0 * _DIFFERENCE),
        -(up + down) / _DIFFERENCE**2,
    )
    curvature = np.diag(second_differences[:size])
    mixed = (
        second_differences[size:] - second_differences[pairs[0]] - second_differences[pairs[1]]
    ) / 2.0
    curvature[pairs[0], pairs[1]] = curvature[pairs[1], pairs[0]] = mixed
    sizes, axes = np.linalg.eigh(curvature)
    inverse = (axes / np.maximum(np.abs(sizes), _LEAST_CURVATURE)) @ axes.T
    candidates = point + _LENGTHS[:, None] * (scales * (inverse @ gradient))
    return candidates[np.argmax(log_density(candidates))], inverse * np.outer(scales, scales)
