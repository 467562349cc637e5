"""Linear algebra on batches of small matrices, indexed first by the batch."""

import numpy as np

from pymc_binreg.compute.jit import Array, kernel


@kernel
def covariance_roots(precisions: Array) -> Array:
    """Return the lower triangular roots W with covariance W'W. This uses up `precisions`.

    NumPy's batched inverse is several times slower.
    """
    roots, size = np.zeros(precisions.shape), precisions.shape[1]
    for batch in range(precisions.shape[0]):
        cholesky, root = precisions[batch], roots[batch]
        for i in range(size):
            floor = 1e-14 * cholesky[i, i]
            for j in range(i + 1):
                total = cholesky[i, j]
                for k in range(j):
                    total -= cholesky[i, k] * cholesky[j, k]
                cholesky[i, j] = total / cholesky[j, j] if j < i else np.sqrt(max(total, floor))
            root[i, i] = 1.0 / cholesky[i, i]
            for j in range(i):
                share = cholesky[i, j] * root[i, i]
                for k in range(j + 1):
                    root[i, k] -= share * root[j, k]
    return roots


def times_covariance(roots: Array, vectors: Array) -> Array:
    return (roots.mT @ (roots @ vectors[..., None]))[..., 0]


def add_diagonal(matrices: Array, diagonals: Array) -> Array:
    np.einsum("...ii->...i", matrices)[...] += diagonals
    return matrices
