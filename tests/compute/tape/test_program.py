"""Programs from random formulas, against NumPy and against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_binreg.compute.jit import run
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.tape import functions as fn
from pymc_binreg.compute.tape.program import Program, evaluator
from pymc_binreg.compute.tape.recording import Tape

EDGES = [np.nan, np.inf, -np.inf, 0.0, -1.0, -1.5, -0.999, -1e-12, 1e-12, 1e-310, 1e300, 750, -750]
# Each keeps positive numbers positive and moderate.
STEPS = [
    (lambda a, b: a + 2 * b, lambda a, b: a + 2 * b),
    (lambda a, b: fn.sqrt(a * b), lambda a, b: np.sqrt(a * b)),
    (lambda a, b: fn.log1p(fn.divide(a, b)), lambda a, b: np.log1p(a / b)),
    (lambda a, b: fn.exp(1 - a), lambda a, b: np.exp(1 - a)),
    (lambda a, b: fn.log(2 + a + b), lambda a, b: np.log(2 + a + b)),
    (lambda a, b: fn.select(fn.less(a, b), a, b), np.minimum),
    (lambda a, b: fn.maximum(a, 1.1 * b), lambda a, b: np.maximum(a, 1.1 * b)),
    (lambda a, b: fn.sigmoid(a - b), lambda a, b: special.expit(a - b)),
    (lambda a, b: fn.softplus(a - b), lambda a, b: np.logaddexp(0, a - b)),
    (lambda a, b: fn.ndtr(a - b), lambda a, b: special.ndtr(a - b)),
    (lambda a, b: -fn.log_ndtr(a - b), lambda a, b: -special.log_ndtr(a - b)),
    (
        lambda a, b: 1 + fn.log_gamma(12 * fn.sigmoid(a - 2 * b)),
        lambda a, b: 1 + special.gammaln(12 * special.expit(a - 2 * b)),
    ),
]


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (fn.exp, np.exp),
        (fn.log, np.log),
        (fn.log1p, np.log1p),
        (fn.sqrt, np.sqrt),
        (fn.sigmoid, special.expit),
        (fn.softplus, lambda x: np.logaddexp(0, x)),
        (fn.ndtr, special.ndtr),
        (fn.log_gamma, special.gammaln),
    ],
)
def test_functions_match_numpy_everywhere(function, truth):
    x, points = Tape().inputs((1,)), np.r_[EDGES, np.linspace(-0.9, 30, 40)][:, None]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluator(x, function(x))(points), truth(points), 1e-13, 1e-300)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        (lambda x: fn.log(3 * fn.exp(x)), lambda x: x + np.log(3)),
        (lambda x: fn.log(1 + fn.exp(x)), lambda x: np.logaddexp(0, x)),
        (
            lambda x: fn.log(fn.exp(x) + fn.exp(2 * x) + 1),
            lambda x: np.logaddexp(np.logaddexp(x, 2 * x), 0),
        ),
        (lambda x: fn.log1p(-fn.sigmoid(x)), lambda x: special.log_expit(-x)),
        (lambda x: fn.log(1 - fn.ndtr(x)), lambda x: special.log_ndtr(-x)),
        (
            lambda x: fn.log(fn.sqrt(fn.exp(x)) * fn.sigmoid(x)),
            lambda x: x / 2 + special.log_expit(x),
        ),
        (lambda x: fn.divide(fn.exp(x), 1 + fn.exp(x)), special.expit),
        (lambda x: fn.less(0.0, fn.exp(x)) + x, lambda x: 1 + x),
    ],
)
def test_nothing_overflows_that_need_not(formula, truth):
    x, points = Tape().inputs((1,)), np.array([[-5000.0], [-40.0], [0.3], [40.0], [5000.0]])
    np.testing.assert_allclose(evaluator(x, formula(x))(points), truth(points), 1e-12, 1e-300)


def test_the_log_gamma_instruction_and_its_derivative():
    x, points = Tape().inputs((1,)), np.r_[-600, -30, np.linspace(-3, 4, LANES - 4), 30, 600][None]
    program, found = Program(x, fn.log_gamma(fn.exp(x))), np.zeros((2, 1, LANES))
    assert len(program.stages) == 1
    buffer, adjoints = np.zeros((2, program.size, LANES))
    run(program.forward(points, buffer, found[0]))
    run(program.pull_back(np.ones((1, LANES)), buffer, adjoints, found[1]))
    positive = np.exp(points)
    truth = special.gammaln(positive), positive * special.digamma(positive)
    np.testing.assert_allclose(found, truth, 1e-13, 1e-14)


@given(st.integers(0, 10_000))
def test_values_and_gradients(seed):
    rng, inputs = np.random.default_rng(seed), Tape().inputs((3,))
    plan = [(STEPS[rng.integers(len(STEPS))], *rng.integers(k, size=2)) for k in range(3, 15)]

    def total(values, side):
        values = list(values)
        for step, a, b in plan:
            values.append(step[side](values[a], values[b]))
        return sum(values[-3:])

    program = Program(inputs, total([inputs[k] for k in range(3)], 0))
    points = rng.uniform(0.5, 2.0, (3, LANES))
    np.testing.assert_allclose(program(points.T)[0], total(points, 1), rtol=1e-9)
    (buffer, adjoints), gradient = np.zeros((2, program.size, LANES)), np.zeros((3, LANES))
    run(program.forward(points, buffer, np.empty((1, LANES))))
    run(program.pull_back(np.ones((1, LANES)), buffer, adjoints, gradient))
    assert not adjoints.any()
    rises = [total(points + d, 1) - total(points - d, 1) for d in 1e-7 * np.eye(3)[..., None]]
    np.testing.assert_allclose(gradient, np.array(rises) / 2e-7, rtol=1e-4, atol=1e-5)


def test_equal_instructions_are_recorded_once():
    scales = Tape().inputs((3,))
    by_row = fn.exp(scales[np.arange(1000) % 3] + 1.0) * np.arange(1.0, 1001.0)
    assert Program(scales, by_row).instructions.size == 1 + 3 + 3
