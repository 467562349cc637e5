"""The standardisation of Gelman and others (2008), which the default priors assume."""

import numpy as np
from scipy import sparse

from pymc_binreg.core.jit import Array
from pymc_binreg.core.product_design import Matrix, to_dense

_ENTRIES_AT_ONCE = 1 << 20


def centres_and_scales(matrix: Matrix, copies: Array) -> tuple[Array, Array]:
    """Return each column's mean, and its range if two-valued, else twice its deviation.

    Row i counts `copies[i]` times, so weights and trials standardise as repeated rows would.
    """
    if not copies.all():
        matrix, copies = matrix[copies > 0], copies[copies > 0]
    shares = copies / copies.sum()
    low, high = (to_dense(end).ravel().astype(float) for end in (matrix.min(0), matrix.max(0)))
    n_columns = matrix.shape[1]
    if sparse.issparse(matrix):
        entries = matrix.tocoo()
        entries.sum_duplicates()
        column, values, share = entries.col, entries.data, shares[entries.row]
        centres = np.bincount(column, share * values, n_columns)
        zeros_share = np.maximum(1.0 - np.bincount(column, share, n_columns), 0.0)
        has_zeros = np.bincount(column, minlength=n_columns) < matrix.shape[0]
        variance = np.bincount(column, share * (values - centres[column]) ** 2, n_columns)
        variance += has_zeros * zeros_share * centres**2
        inside = (values > low[column]) & (values < high[column])
        has_third = (np.bincount(column, inside, n_columns) > 0) | (has_zeros & (low * high < 0))
    else:
        stride = max(1, _ENTRIES_AT_ONCE // max(n_columns, 1))
        blocks = [slice(start, start + stride) for start in range(0, len(matrix), stride)]
        centres = sum(shares[rows] @ matrix[rows] for rows in blocks)
        variance = sum(shares[rows] @ (matrix[rows] - centres) ** 2 for rows in blocks)
        has_third = (
            sum(((matrix[rows] > low) & (matrix[rows] < high)).any(0) for rows in blocks) > 0
        )
    scales = np.where(has_third, 2.0 * np.sqrt(variance), high - low)
    # A column that varies only by rounding is constant; dividing would blow the rounding up.
    is_constant = high - low <= 1e-14 * np.maximum(np.abs(low), np.abs(high))
    return np.where(is_constant, low, centres), np.where(is_constant, 1.0, scales)
