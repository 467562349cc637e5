"""An increasing map of each whitened coordinate, which gives it the skew that a Gaussian lacks.

Given everything else, group effects are independent, so their small departures from a Gaussian add
up over the levels, and so does the variance of the log importance weights. The warp removes them:

    z ↦ a + b z + c s + d z / (4 s) + e / s,        s = √(1 + z²/16).

`sampling/routes/warping.py` fits the five weights.
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array, inline, kernel, use_widest_vectors
from pymc_binreg.compute.vector_math import log

# Tuning constants were found by trial, unless a reason or a source is given.
# Nearer than this the five basis functions act as a quartic. Further out they are straight, so
# tails stay Gaussian.
_REACH = 4.0
_LEAST_DERIVATIVE, _MOST_DERIVATIVE = 0.2, 5.0
_CHECKED = _REACH * np.tan(np.linspace(-1.0, 1.0, 41) * (math.pi / 2 - 1e-6))


def basis_functions(z: Array) -> Array:
    """Return the five basis functions at these points, and their first two derivatives."""
    return np.array([_map(np.eye(5), k, z) for k in range(5)]).swapaxes(0, 1)


def _map(weights: Array, w: int, z: Array) -> tuple[Array, Array, Array]:
    """Return the sum of 1, z, s, u and r by a column of weights, and its first two derivatives."""
    s = np.sqrt(1.0 + z * z * (1.0 / _REACH**2))
    r = 1.0 / s
    u, square = z * r * (1.0 / _REACH), r * r
    c, d, e = weights[2, w], weights[3, w], weights[4, w]
    return (
        weights[0, w] + weights[1, w] * z + c * s + d * u + e * r,
        weights[1, w] + (c * u + (d * r - e * u) * square) * (1.0 / _REACH),
        (c - 3.0 * d * u * r - e * (square - 2.0 * u * u)) * r * square * (1.0 / _REACH**2),
    )


_map_inline = inline(_map)


def identity_weights(size: int) -> Array:
    """Return the weights of the `basis_functions` that leave each coordinate as it is."""
    return np.tile([0.0, 1.0, 0.0, 0.0, 0.0], (size, 1))


def bounded_update(weights: Array, change: Array) -> Array:
    """Go as far along each row of `change` as keeps the derivative within its bounds."""
    derivatives = basis_functions(_CHECKED)[1]
    now, rise = weights @ derivatives, change @ derivatives
    slack = np.where(rise < 0.0, now - _LEAST_DERIVATIVE, _MOST_DERIVATIVE - now)
    share = np.min(slack / (np.abs(rise) + 1e-12), axis=1, keepdims=True)
    return np.asarray(weights + np.clip(share, 0.0, 1.0) * change)


@kernel
def warp(weights: Array, points: Array, first: int) -> Array:
    """Warp each row in place from its coordinate `first`, with a column of weights for each.

    Return what that adds to its log importance weight: the Jacobian, and a ratio of normals.
    """
    use_widest_vectors()
    logs = np.zeros(len(points))
    for i in range(len(points)):
        row, total = points[i, first:], 0.0
        for j in range(row.size):
            value, derivative, _ = _map_inline(weights, j, row[j])
            total += log(derivative) + 0.5 * (row[j] * row[j] - value * value)
            row[j] = value
        logs[i] = total
    return logs
