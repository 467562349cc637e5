"""The standardisation of Gelman and others (2008), which the default priors assume.

Each column is centred. One with two values is divided by its range, and any other by twice its
standard deviation (section 2.1 of the paper).
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.product_design import Matrix, to_dense

_ENTRIES_AT_ONCE = 1 << 20

# Applies a function of some rows and their numbers of copies to every block, wherever it lives.
OverBlocks = Callable[[Callable[[Matrix, Array], Array]], Sequence[Array]]


def _extent(matrix: Matrix, copies: Array) -> Array:
    """Return each column's least and greatest value, its sum, and the number of rows."""
    if matrix.shape[0] == 0:
        return np.outer([np.inf, -np.inf, 0.0, 0.0], np.ones(matrix.shape[1]))
    low, high = (to_dense(end).ravel() for end in (matrix.min(axis=0), matrix.max(axis=0)))
    return np.array([low, high, copies @ matrix, np.full(low.size, copies.sum())])


def _scatter(low: Array, high: Array, centres: Array, matrix: Matrix, copies: Array) -> Array:
    """Return each column's sum of squares, and its number of values between the extremes."""
    if not sparse.issparse(matrix):
        return np.array(
            [copies @ (matrix - centres) ** 2, ((matrix > low) & (matrix < high)).sum(0)]
        )
    entries = matrix.tocoo()
    entries.sum_duplicates()
    column, values, weights = entries.col, entries.data, copies[entries.row]
    total = partial(np.bincount, column, minlength=matrix.shape[1])
    has_zeros = total() < matrix.shape[0]
    squares = total(weights * (values - centres[column]) ** 2)
    squares += has_zeros * (copies.sum() - total(weights)) * centres**2
    inside = total((values > low[column]) & (values < high[column]))
    return np.array([squares, inside + has_zeros * (low * high < 0)])


def blocks_in_memory(matrix: Matrix, copies: Array) -> OverBlocks:
    """Row i counts `copies[i]` times, so weights and trials standardise as repeated rows would."""
    stride = max(1, _ENTRIES_AT_ONCE * matrix.shape[0] // max(matrix.size, 1))

    def over_blocks(function: Callable[[Matrix, Array], Array]) -> list[Array]:
        blocks = (slice(start, start + stride) for start in range(0, matrix.shape[0], stride))
        return [
            function(matrix[rows][copies[rows] > 0], copies[rows][copies[rows] > 0])
            for rows in blocks
        ]

    return over_blocks


def centres_and_scales(over_blocks: OverBlocks) -> tuple[Array, Array]:
    """Return each column's mean, and its range if two-valued, else twice its sd."""
    lows, highs, sums, counts = np.swapaxes(over_blocks(_extent), 0, 1)
    low, high, count = lows.min(axis=0), highs.max(axis=0), counts.sum(axis=0)
    centres = sums.sum(axis=0) / count
    squares, n_inside = np.sum(over_blocks(partial(_scatter, low, high, centres)), axis=0)
    scales = np.where(n_inside > 0, 2.0 * np.sqrt(squares / count), high - low)
    # A column that varies only by rounding is constant; dividing would blow the rounding up.
    is_constant = high - low <= 1e-14 * np.maximum(np.abs(low), np.abs(high))
    return np.where(is_constant, low, centres), np.where(is_constant, 1.0, scales)
