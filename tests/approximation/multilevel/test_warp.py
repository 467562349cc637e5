"""What keeps a warp increasing. `tests/test_transforms.py` has its Jacobian and gradient."""

import numpy as np

from pymc_binreg.approximation.multilevel import warp

Z = np.sinh(np.linspace(-8, 8, 2001))


def test_the_curves_know_their_derivatives():
    slopes = (warp.basis_functions(Z + 1e-5) - warp.basis_functions(Z - 1e-5)) / 2e-5
    np.testing.assert_allclose(warp.basis_functions(Z)[1:], slopes[:2], atol=1e-7)


def test_no_change_takes_the_slope_far_past_its_bounds():
    rng, weights = np.random.default_rng(0), warp.identity_weights(200)
    for _ in range(3):
        weights = warp.bounded_update(weights, 10 * rng.normal(size=weights.shape))
    slopes = weights @ warp.basis_functions(Z)[1]
    assert 0.75 * warp._LEAST_DERIVATIVE < slopes.min() < 1.01 * warp._LEAST_DERIVATIVE
    assert slopes.max() < 1.01 * warp._MOST_DERIVATIVE
