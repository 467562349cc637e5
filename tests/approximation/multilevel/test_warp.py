"""The warp's kernels against each other, and against differences."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_binreg.approximation.multilevel.warp import Warp
from pymc_binreg.compute.simd import LANES


def random_warp(seed, strength, size):
    rng = np.random.default_rng(seed)
    warp = Warp.identity(size).changed_by(strength * rng.normal(size=(size, 5)))
    return warp, rng.standard_t(2, (size, LANES))


def applied(warp, points):
    out = np.empty(points.shape)
    return out, warp.apply(points, out)


@given(st.integers(0, 1000), st.floats(0.0, 30.0))
def test_undo_inverts(seed, strength):
    warp, points = random_warp(seed, strength, 300)
    warp.undo(moved := applied(warp, points)[0])
    np.testing.assert_allclose(moved, points, rtol=1e-9, atol=1e-9)


@given(st.integers(0, 1000), st.floats(0.0, 30.0))
def test_the_jacobian_and_the_force(seed, strength):
    warp, points = random_warp(seed, strength, 1)
    (low, low_log), (moved, log), (high, high_log) = (
        applied(warp, points + shift) for shift in (-1e-5, 0.0, 1e-5)
    )
    np.testing.assert_allclose(np.exp(log), (high - low)[0] / 2e-5, rtol=1e-5)
    force = points + np.cos(moved)  # for a log density of sin
    warp.pull_back(points, force)
    slope = (np.sin(high) + high_log - np.sin(low) - low_log) / 2e-5
    np.testing.assert_allclose(force - points, slope, atol=1e-5)
