"""Coordinates for `LKJCholeskyCov` that separate its scales from its correlations.

PyMC's are the factor's entries, with logarithms on the diagonal. As a scale shrinks, the rest of
its row must shrink with it, which is a funnel. Here each row is the log of its length, and the
asinh of its other entries over its diagonal one.
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array, Indices


def _rows(packed: Array) -> tuple[Indices, Indices, Array]:
    """Return each entry's row, where each row's diagonal is, and flags for the other entries."""
    row, column = np.tril_indices(math.isqrt(2 * packed.shape[-1]))
    return row, np.flatnonzero(row == column), row != column


def _log_lengths(ratios: Array, diagonal: Indices) -> Array:
    return 0.5 * np.log(np.add.reduceat(ratios**2, np.append(0, diagonal[:-1] + 1), axis=-1))


def to_pymc(chart: Array) -> Array:
    row, diagonal, is_inside = _rows(chart)
    ratios = np.where(is_inside, np.sinh(chart), 1.0)
    logs = (chart[..., diagonal] - _log_lengths(ratios, diagonal))[..., row]
    return np.where(is_inside, ratios * np.exp(logs), logs)


def from_pymc(packed: Array) -> Array:
    row, diagonal, is_inside = _rows(packed)
    ratios = np.where(is_inside, packed * np.exp(-packed[..., diagonal])[..., row], 1.0)
    logs = (packed[..., diagonal] + _log_lengths(ratios, diagonal))[..., row]
    return np.where(is_inside, np.arcsinh(ratios), logs)


def log_jacobian(chart: Array, packed: Array) -> Array:
    """Return that of `to_pymc`, as one term an entry."""
    row, _, is_inside = _rows(chart)
    return np.where(is_inside, np.log(np.cosh(chart)), row * packed)
