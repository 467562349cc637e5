"""Linear algebra on batches of small matrices, indexed first by the batch."""

import numpy as np

from pymc_binreg.compute.jit import Array, kernel


@kernel
def _invert_cholesky(matrices: Array, roots: Array) -> None:
    """Fill each lower triangular root W, for which the matrix's inverse is W'W."""
    size = matrices.shape[1]
    for batch in range(matrices.shape[0]):
        cholesky, root = matrices[batch], roots[batch]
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


def covariance_roots(precisions: Array) -> Array:
    """Return the roots W with covariance W'W. NumPy's batched inverse is several times slower."""
    roots = np.zeros(precisions.shape)
    _invert_cholesky(precisions, roots)
    return roots


def times_covariance(roots: Array, vectors: Array) -> Array:
    return (roots.mT @ (roots @ vectors[..., None]))[..., 0]


def add_diagonal(matrices: Array, diagonals: Array) -> Array:
    np.einsum("...ii->...i", matrices)[...] += diagonals
    return matrices
