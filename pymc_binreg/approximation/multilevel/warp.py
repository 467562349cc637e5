"""An increasing map of each standard coordinate, which gives it the skew that a Gaussian lacks.

Given everything else, the effects of a factor are independent, so their small departures from a
Gaussian add up over the levels. Removing those keeps importance weights tame at any size.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, on_the_stack
from pymc_binreg.compute.vector_math import log

# Nearer than this the five curves act as a quartic. Further out they are straight, so tails stay
# Gaussian.
_REACH = 4.0
_LEAST_SLOPE, _MOST_SLOPE = 0.2, 5.0
_CHECKED = _REACH * np.tan(np.linspace(-1.0, 1.0, 41) * (math.pi / 2 - 1e-6))
_LONGEST_PRODUCT = 256  # of slopes
_MOST_STEPS, _PRECISION = 100, 1e-13


def curves(z: Array) -> Array:
    """Return the five curves at these points: their values, slopes and second derivatives."""
    return np.array([_bend(unit[None], 0, z) for unit in np.eye(5)]).swapaxes(0, 1)


def _bend(weights: Array, j: int, z: Any) -> tuple[Any, Any, Any]:
    """Return the weighted sum of 1, z, s, u and r, and its first two derivatives."""
    s = np.sqrt(1.0 + z * z * (1.0 / _REACH**2))
    r = 1.0 / s
    u, square = z * r * (1.0 / _REACH), r * r
    c, d, e = weights[j, 2], weights[j, 3], weights[j, 4]
    return (
        weights[j, 0] + weights[j, 1] * z + c * s + d * u + e * r,
        weights[j, 1] + (c * u + (d * r - e * u) * square) * (1.0 / _REACH),
        (c - 3.0 * d * u * r - e * (square - 2.0 * u * u)) * r * square * (1.0 / _REACH**2),
    )


_bend_inline = inline(_bend)


class Warp(NamedTuple):
    """Each row weights the five `curves`. Arrays of points have one column a lane."""

    weights: Array

    @classmethod
    def identity(cls, size: int) -> "Warp":
        return cls(np.tile([0.0, 1.0, 0.0, 0.0, 0.0], (size, 1)))

    def changed_by(self, change: Array) -> "Warp":
        """Go as far along each row of `change` as keeps the slope within its bounds."""
        slopes = curves(_CHECKED)[1]
        now, rise = self.weights @ slopes, change @ slopes
        room = np.where(rise < 0.0, now - _LEAST_SLOPE, _MOST_SLOPE - now)
        share = np.min(room / (np.abs(rise) + 1e-12), axis=1, keepdims=True)
        return Warp(self.weights + np.clip(share, 0.0, 1.0) * change)

    def apply(self, standard: Array, out: Array) -> Array:
        """Fill `out`, which may be `standard`, and return each lane's log Jacobian."""
        _apply(self.weights, standard, out, log_jacobian := np.zeros(LANES))
        return log_jacobian

    def pull_back(self, standard: Array, force: Array) -> None:
        """Turn the log density's gradient plus `standard` into the same for the warped density."""
        _pull_back(self.weights, standard, force)

    def undo(self, points: Array) -> None:
        _undo(self.weights, points)


@lean_kernel
def _apply(weights: Array, standard: Array, out: Array, log_jacobian: Array) -> None:
    use_widest_vectors()
    product, row = on_the_stack(), on_the_stack()
    for first in range(0, len(out), _LONGEST_PRODUCT):
        for w in range(LANES):
            product[w] = 1.0
        for j in range(np.uintp(first), np.uintp(min(first + _LONGEST_PRODUCT, len(out)))):
            for w in range(LANES):
                row[w], slope, _ = _bend_inline(weights, j, standard[j, w])
                product[w] *= slope
            for w in range(LANES):
                out[j, w] = row[w]
        for w in range(LANES):
            log_jacobian[w] += log(product[w])


@lean_kernel
def _pull_back(weights: Array, standard: Array, force: Array) -> None:
    use_widest_vectors()
    row = on_the_stack()
    for j in range(np.uintp(len(force))):
        for w in range(LANES):
            z = standard[j, w]
            _, slope, bend = _bend_inline(weights, j, z)
            row[w] = z + slope * (force[j, w] - z) + bend / slope
        for w in range(LANES):
            force[j, w] = row[w]


@lean_kernel
def _undo(weights: Array, points: Array) -> None:
    """Newton's method, which bisects whenever a step would leave the root's bracket."""
    use_widest_vectors()
    z, low, high = on_the_stack(), on_the_stack(), on_the_stack()
    for j in range(np.uintp(len(points))):
        for w in range(LANES):
            z[w] = points[j, w] - _bend_inline(weights, j, 0.0)[0]
            high[w] = 2.0 * abs(z[w]) / _LEAST_SLOPE
            low[w] = -high[w]
        for _ in range(_MOST_STEPS):
            unsettled = 0
            for w in range(LANES):
                value, slope, _ = _bend_inline(weights, j, z[w])
                step = (value - points[j, w]) / slope
                low[w], high[w] = z[w] if step < 0.0 else low[w], z[w] if step > 0.0 else high[w]
                is_far = abs(step) > _PRECISION * (100.0 + abs(z[w]))
                is_outside = (z[w] - step <= low[w]) | (z[w] - step >= high[w])
                z[w] = 0.5 * (low[w] + high[w]) if is_far & is_outside else z[w] - step
                unsettled += is_far
            if not unsettled:
                break
        for w in range(LANES):
            points[j, w] = z[w]
