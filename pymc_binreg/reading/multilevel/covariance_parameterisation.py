"""Coordinates for `LKJCholeskyCov` that separate its scales from its correlations.

PyMC's are the factor's entries, with logarithms on the diagonal. As a scale shrinks, the rest of
its row must shrink with it, which is a funnel. Here each row is the log of its length, and the
asinh of its other entries over its diagonal one.
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.functions import exp, log, select
from pymc_binreg.compute.tape.recording import Traced


def _rows(length: int) -> tuple[Indices, Indices, np.ndarray]:
    """Return each entry's row, where each row's diagonal is, and flags for the other entries."""
    row, column = np.tril_indices(math.isqrt(2 * length))
    return row, np.flatnonzero(row == column), row != column


def to_pymc(parameterisation: Traced) -> tuple[Traced, Traced]:
    """Return PyMC's coordinates, and the log Jacobian as one term for each entry."""
    row, diagonal, is_inside = _rows(parameterisation.size)
    up, down = exp(parameterisation), exp(-parameterisation)
    ratios = select(is_inside, 0.5 * (up - down), 1.0)
    logs = (
        parameterisation[diagonal] - 0.5 * log((ratios * ratios).sum_into(row, diagonal.shape))
    )[row]
    log_jacobian = select(is_inside, log(0.5 * (up + down)), row * logs)
    return select(is_inside, ratios * exp(logs), logs), log_jacobian


def from_pymc(packed: Array) -> Array:
    row, diagonal, is_inside = _rows(packed.size)
    ratios = np.where(is_inside, packed * np.exp(-packed[diagonal])[row], 1.0)
    logs = packed[diagonal] + 0.5 * np.log(np.bincount(row, ratios**2))
    return np.where(is_inside, np.arcsinh(ratios), logs[row])
