"""Polynomials that stand in for terms whose predictors hardly move.

Over a few posterior deviations a link's logarithm is so smooth that a short polynomial matches it
to nine places, at under half of the probit's cost. Elsewhere the link itself is used.
"""

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from pymc_binreg.compute.jit import Array, inline
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.vector_math import polynomial
from pymc_binreg.core.factor import Factor, evaluate

_COEFFICIENTS = 16
_REACH = 4.5  # in standard deviations
_TOLERANCE = 1e-9  # of a weighted log value
# Chebyshev's nodes alternate with the points where the interpolant errs the most.
_POINTS = np.cos(np.linspace(0.0, np.pi, 2 * _COEFFICIENTS + 1))
_POWERS = np.vander(_POINTS, _COEFFICIENTS, increasing=True)
_FIT = np.linalg.inv(_POWERS[1::2])


def interpolants(factor: Factor, offset: Array, tag: Array, weight: Array, sd: Array) -> Array:
    """Return a row for each term: a polynomial in its predictor less `offset`, then its reach.

    The reach is zero if the polynomial is not accurate. A link that is as quick gets no rows.
    """
    if getattr(factor, "is_as_quick_as_a_polynomial", False):
        return np.empty((0, _COEFFICIENTS + 1))
    reach = _REACH * sd[:, None]
    logs = evaluate(factor, offset[:, None] + reach * _POINTS, tag[:, None])[0]
    with np.errstate(all="ignore"):
        values = weight[:, None] * logs
        level = values[:, _COEFFICIENTS].copy()
        values -= level[:, None]  # so that the fit's rounding is relative to the change alone
        series = values[:, 1::2] @ _FIT.T
        error = np.abs(series @ _POWERS[::2].T - values[:, ::2]).max(axis=1)
        series /= np.vander(reach[:, 0], _COEFFICIENTS, increasing=True)
        series[:, 0] += level
    is_accurate = (error < _TOLERANCE) & np.isfinite(series).all(axis=1)
    return np.column_stack([series, np.where(is_accurate, reach[:, 0], 0.0)])


@inline
def add_interpolant(table: Array, x: Array, row: int, sums: Array) -> bool:
    """Add a term's polynomial at each lane of its row, if all are within reach. Say if so."""
    if row >= len(table) or table[row, _COEFFICIENTS] == 0.0:
        return False
    reach, outside = table[row, _COEFFICIENTS], 0
    for w in range(LANES):
        outside |= not abs(x[row, w]) < reach
    if outside:
        return False
    series = to_fixed_tuple(table[row], _COEFFICIENTS)
    for w in range(LANES):
        sums[w] += polynomial(x[row, w], series)
    return True
