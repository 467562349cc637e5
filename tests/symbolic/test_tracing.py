"""A tape, replayed on a batch, gives PyTensor's value for each member."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.distributions.dist_math import check_parameters

from pymc_binreg.compute.tape.program import evaluator
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import Graph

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
    lambda x: pt.linalg.solve(x @ x.T + np.eye(3), x[0]) + pt.linalg.solve(FIXED + np.eye(3), x),
    lambda x: pt.linalg.cho_solve((pt.linalg.cholesky(x @ x.T + np.eye(3)), True), FIXED),
    lambda x: pt.tanh(x) * pt.log(pt.linalg.det(x @ x.T + np.eye(3))),
    lambda x: pt.special.softmax(x, axis=0) + pt.special.log_softmax(x, axis=1),
    lambda x: pt.logsumexp(x, axis=0) + pt.logaddexp(x, np.float64(1.0)),
    lambda x: pt.clip(x, -0.5, x[0] ** 2) + pt.abs(x).min(axis=0),
    lambda x: x * ((x > 0) & ~(x[0] > 1) | (x < -1).any(axis=0)) + (x > -1).all(),
    lambda x: x[x[0].argmax()] + pt.floor(x).astype("int64") % 2,
    lambda x: pytensor.ifelse(x[0, 0] > 0, pt.erf(x), pt.sin(x)),
    lambda x: pt.sort(x) * pt.prod(pt.tanh(x), axis=0),
]


def traced(build):
    x, space = pt.matrix(shape=(3, 3)), FeatureSpace(1)
    inputs = space.tape.inputs((9,))
    return inputs, Graph({x: inputs.gather(np.arange(9).reshape(3, 3))}, space.apply)[build(x)]


def replay(build, points):
    return evaluator(*traced(build))(points.reshape(-1, 9))


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4), st.integers(0, 99))
def test_generated_expressions(steps, seed):
    def build(x):
        for step in steps:
            x = step(x)
        return x

    points, x = np.random.default_rng(seed).normal(size=(4, 3, 3)), pt.matrix(shape=(3, 3))
    function = pytensor.function([x], build(x))
    np.testing.assert_allclose(replay(build, points), list(map(function, points)), 1e-8, 1e-9)


SIGNED = np.eye(3) * np.array([1.0, -1.0, 1.0])[:, None, None]


def test_an_invalid_member_is_nan_and_spares_the_rest():
    found = replay(pt.linalg.cholesky, SIGNED)
    assert np.isnan(found[1][np.tril_indices(3)]).all()
    np.testing.assert_allclose(found[::2], [np.eye(3)] * 2)


def test_a_check_becomes_conditions():
    inputs, _ = traced(lambda x: check_parameters(x, x[0] >= 0, pt.exp(x) > 0))
    holds = evaluator(inputs, inputs.tape.joined(inputs.tape.conditions))(SIGNED.reshape(3, 9))
    assert holds.tolist() == [[1, 1, 1], [0, 1, 1], [1, 1, 1]]


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x[x > 0].sum(),
        lambda x: x[x > 0].size * x,
        lambda x: x[0, : (x[0] > 0).sum()].sum(),
        lambda x: pt.arange((x > 0).sum()).sum() * x,
        lambda x: pt.unique(x).mean(),
        lambda x: pt.nonzero(x[0])[0].sum() * x,
        lambda x: pt.repeat(x[0], (x[1] > 0).astype("int64")).sum(),
    ],
)
def test_a_shape_that_follows_values_is_never_frozen(build):
    with pytest.raises(NotReadable, match="shape depends"):
        traced(build)
