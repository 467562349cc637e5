"""A tape, replayed on a batch, gives PyTensor's value for each member."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.distributions.dist_math import check_parameters

from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.symbolic.tape import Traced

FIXED = np.arange(9.0).reshape(3, 3) / 9
# Each takes a 3 x 3 matrix to another.
STEPS = [
    pt.tanh,
    pt.transpose,
    lambda x: x * x[0] - FIXED,
    lambda x: pt.switch(x > 0.1, x, FIXED),
    lambda x: x[[2, 0, 2]] + x.sum(axis=1),
    lambda x: x.cumsum(axis=1) / (1 + x.max() ** 2),
    lambda x: x[1:, 0].set(x[0, :2] ** 2),
    lambda x: x[[0, 2]].inc(x[1]),
    lambda x: x[[0, 0]].inc(x[1:]),
    lambda x: pt.concatenate([FIXED[:, :1], x[:, 1:]], axis=1),
    lambda x: pt.stack([x[0, 0], 1.0, x.mean()]) + x,
    lambda x: x @ FIXED + FIXED @ x[0] + x[1] @ x + x[0] @ x[1],
    lambda x: pt.linalg.cholesky(x @ x.T + np.eye(3)),
    lambda x: pt.linalg.cholesky(x @ x.T + np.eye(3), lower=False),
    lambda x: pt.linalg.inv(x @ x.T + np.eye(3)),
    lambda x: pt.linalg.solve_triangular(pt.exp(pt.tanh(x)), x, lower=True),
    lambda x: pt.sort(x) * pt.prod(pt.tanh(x), axis=0),
]


def replay(build, points):
    x = pt.matrix(shape=(3, 3))
    return Graph({x: Traced(points[:1])}, FeatureSpace(1).apply)[build(x)].at(points)


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4), st.integers(0, 99))
def test_generated_expressions(steps, seed):
    def build(x):
        for step in steps:
            x = step(x)
        return x

    points, x = np.random.default_rng(seed).normal(size=(4, 3, 3)), pt.matrix(shape=(3, 3))
    function = pytensor.function([x], build(x))
    np.testing.assert_allclose(replay(build, points), list(map(function, points)), 1e-8, 1e-9)


@pytest.mark.parametrize("build", [pt.linalg.cholesky, lambda x: check_parameters(x, x[0, 0] > 0)])
def test_an_invalid_member_is_nan_and_spares_the_rest(build):
    found = replay(build, np.eye(3) * np.array([1.0, -1.0, 1.0])[:, None, None])
    assert np.isnan(found[1]).all()
    np.testing.assert_allclose(found[::2], [np.eye(3)] * 2)
