"""An increasing map of each whitened coordinate, which gives it the skew that a Gaussian lacks.

Given everything else, group effects are independent, so their small departures from a Gaussian add
up over the levels, and so does the variance of the log importance weights. The warp removes them:

    z ↦ a + b z + c s + d z / (4 s) + e / s,        s = √(1 + z²/16).

`sampling/routes/warping.py` fits the five weights. It makes `sample` 6.7 times as fast on toenail
and 2.4 times on verbagg, and gains nothing on the other multilevel benchmarks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros, lanes_to_rows, on_the_stack
from pymc_binreg.compute.simd_values import load, store, zero_for
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core.factor import LONGEST_PRODUCT

# Tuning constants were found by trial, unless a reason or a source is given.
FAR_OUT = 3.0  # the value of t at which a warp that follows θ is fitted again
# Nearer than this the five basis functions act as a quartic. Further out they are straight, so
# tails stay Gaussian.
_REACH = 4.0
_LEAST_DERIVATIVE, _MOST_DERIVATIVE = 0.2, 5.0
_CHECKED = _REACH * np.tan(np.linspace(-1.0, 1.0, 41) * (math.pi / 2 - 1e-6))
_MOST_STEPS, _PRECISION = 100, 1e-13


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


class LaneWarps(NamedTuple):
    """In each lane, a blend of a `Warp`'s maps. Arrays of points have one column per lane."""

    weights: Array
    shares: Array
    blended: Array

    def apply(self, whitened: Array, out: Array) -> Array:
        """Fill `out`, which may be `whitened`, and return each lane's log Jacobian."""
        _apply(self, whitened, out, log_jacobian := np.zeros(LANES))
        return log_jacobian

    def pull_back(self, whitened: Array, gradient: Array) -> None:
        """Turn the log density's gradient plus `whitened` into the same for the warped density."""
        _pull_back(self, whitened, gradient)

    def undo(self, points: Array) -> None:
        _undo(self, points)


class Warp(NamedTuple):
    """`weights` is indexed by coordinate, basis function and place.

    The first place is the centre of θ. Any others are `FAR_OUT` up each axis of t, and then down.
    A blend of increasing maps is increasing.
    """

    weights: Array

    def at(self, t: Array) -> LaneWarps:
        """Return the maps for up to a lane's worth of rows of t."""
        shares = aligned_zeros(self.weights.shape[2], LANES)
        if len(shares) > 1:
            shares[1:, : len(t)] = np.maximum(np.vstack([t.T, -t.T]), 0.0) / FAR_OUT
            shares /= np.maximum(shares.sum(axis=0), 1.0)
        shares[0] = 1.0 - shares.sum(axis=0)
        return LaneWarps(self.weights, shares, aligned_zeros(5, LANES))

    def apply(self, t: Array, rows: Array) -> None:
        """Warp rows in place."""
        self._by_lanes(lambda warps, lanes: warps.apply(lanes, lanes), t, rows)

    def undo(self, t: Array, rows: Array) -> None:
        self._by_lanes(LaneWarps.undo, t, rows)

    def _by_lanes(
        self, change: Callable[[LaneWarps, Array], Array | None], t: Array, rows: Array
    ) -> None:
        for first in range(0, len(t), LANES):
            some, lanes = slice(first, first + LANES), aligned_zeros(rows.shape[1], LANES)
            lanes[:, : len(t[some])] = rows[some].T
            change(self.at(t[some]), lanes)
            lanes_to_rows(lanes, rows[some])


@inline
def _blend(warps: LaneWarps, j: int) -> None:
    weights, shares, blended = warps
    for k in range(5):
        total = zero_for(shares)
        for place in range(len(shares)):
            total += weights[j, k, place] * load(shares, place)
        store(blended, k, total)


@lean_kernel
def _apply(warps: LaneWarps, whitened: Array, out: Array, log_jacobian: Array) -> None:
    use_widest_vectors()
    product, row = on_the_stack(), on_the_stack()
    for first in range(0, len(out), LONGEST_PRODUCT):
        for w in range(LANES):
            product[w] = 1.0
        for j in range(np.uintp(first), np.uintp(min(first + LONGEST_PRODUCT, len(out)))):
            _blend(warps, j)
            for w in range(LANES):
                row[w], derivative, _ = _map_inline(warps.blended, w, whitened[j, w])
                product[w] *= derivative
            for w in range(LANES):
                out[j, w] = row[w]
        for w in range(LANES):
            log_jacobian[w] += log(product[w])


@lean_kernel
def _pull_back(warps: LaneWarps, whitened: Array, gradient: Array) -> None:
    use_widest_vectors()
    row = on_the_stack()
    for j in range(np.uintp(len(gradient))):
        _blend(warps, j)
        for w in range(LANES):
            z = whitened[j, w]
            _, derivative, second_derivative = _map_inline(warps.blended, w, z)
            row[w] = z + derivative * (gradient[j, w] - z) + second_derivative / derivative
        for w in range(LANES):
            gradient[j, w] = row[w]


@lean_kernel
def _undo(warps: LaneWarps, points: Array) -> None:
    """Newton's method, which bisects whenever a step would leave the root's bracket."""
    use_widest_vectors()
    z, low, high = on_the_stack(), on_the_stack(), on_the_stack()
    for j in range(np.uintp(len(points))):
        _blend(warps, j)
        for w in range(LANES):
            z[w] = points[j, w] - _map_inline(warps.blended, w, 0.0)[0]
            high[w] = 2.0 * abs(z[w]) / _LEAST_DERIVATIVE
            low[w] = -high[w]
        for _ in range(_MOST_STEPS):
            unsettled = 0
            for w in range(LANES):
                value, derivative, _ = _map_inline(warps.blended, w, z[w])
                step = (value - points[j, w]) / derivative
                low[w], high[w] = z[w] if step < 0.0 else low[w], z[w] if step > 0.0 else high[w]
                is_far = abs(step) > _PRECISION * (100.0 + abs(z[w]))
                is_outside = (z[w] - step <= low[w]) | (z[w] - step >= high[w])
                z[w] = 0.5 * (low[w] + high[w]) if is_far & is_outside else z[w] - step
                unsettled += is_far
            if not unsettled:
                break
        for w in range(LANES):
            points[j, w] = z[w]
