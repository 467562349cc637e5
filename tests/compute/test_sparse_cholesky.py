"""Sparse factors, solves and selected inverses equal their dense counterparts."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pymc_binreg.compute import sparse_cholesky
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.sparse_pattern import elimination_order, factor_pattern

problems = st.tuples(st.integers(0, 999), st.integers(1, 25), st.floats(0.02, 0.5))


def problem(seed, size, fill):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(30, size)) * (rng.random((30, size)) < fill)
    pattern = factor_pattern(sparse.csr_array(np.abs(rows).T @ np.abs(rows) + np.eye(size)))
    return rng, rows, pattern, rows.T @ rows + np.eye(size)


@given(problems)
def test_one_matrix(arguments):
    rng, rows, pattern, matrix = problem(*arguments)
    at, inverse = (pattern.rows, pattern.columns), np.linalg.inv(matrix)
    factor, scales = sparse_cholesky.factorise(pattern, matrix[at])
    np.testing.assert_allclose(-2 * np.log(scales).sum(), np.linalg.slogdet(matrix)[1], atol=1e-10)
    selected = sparse_cholesky.selected_inverse(pattern, factor, scales)
    np.testing.assert_allclose(selected, inverse[at], atol=1e-12)

    design, weights = sparse.csr_array(rows), rng.normal(size=30)
    arrays = design.indptr.astype(np.intp), design.indices.astype(np.intp), design.data
    gram, variances = np.zeros(selected.size), np.empty(30)
    sparse_cholesky.pair_with_rows(pattern, arrays, gram, weights, True)
    sparse_cholesky.pair_with_rows(pattern, arrays, selected, variances, False)
    np.testing.assert_allclose(gram, (rows.T * weights @ rows)[at], atol=1e-12)
    np.testing.assert_allclose(variances, np.vecdot(rows @ inverse, rows), atol=1e-12)


@given(problems)
def test_one_matrix_in_each_lane(arguments):
    rng, _, pattern, matrix = problem(*arguments)
    matrices = matrix + np.arange(LANES)[:, None, None] * np.eye(len(matrix))
    values = matrices[:, pattern.rows, pattern.columns].T.copy()
    scales, x = np.empty((len(matrix), LANES)), rng.normal(size=(len(matrix), LANES))
    sparse_cholesky.eliminate(pattern, values, scales, len(matrix))
    found = x.copy()
    sparse_cholesky.times_root_transposed(pattern, values, scales, found)
    halfway = found.copy()
    sparse_cholesky.times_root(pattern, values, scales, found)
    np.testing.assert_allclose(
        found.T, np.linalg.solve(matrices, x.T[..., None])[..., 0], atol=1e-12
    )
    sparse_cholesky.over_root(pattern, values, scales, found)
    np.testing.assert_allclose(found, halfway, atol=1e-12)


def test_a_pivot_lost_in_rounding_is_not_used():
    pattern = factor_pattern(sparse.csr_array(np.ones((2, 2))))
    values, scales = np.tile([[1e16], [1e16], [1e16 + 4]], LANES), np.empty((2, LANES))
    sparse_cholesky.eliminate(pattern, values, scales, 2)
    assert np.isnan(scales[1]).all()


def test_nested_factors_stay_sparse():
    child = np.arange(3000)
    columns = np.c_[np.zeros(3000, int), 1 + child // 10, 301 + child].ravel()
    design = sparse.csr_array((np.ones(9000), columns, np.arange(0, 9001, 3)))
    adjacency = (design.T @ design).tocsr()
    order = elimination_order(adjacency, np.repeat([0, 1, 2], [1, 300, 3000]))
    assert factor_pattern(adjacency[order][:, order]).rows.size <= 3 * 3301
