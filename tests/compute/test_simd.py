import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from pymc_binreg.compute import simd


@pytest.fixture(scope="module", params=[1, 3, 12])
def products(request):
    """Compiled as for processors with few registers and with many."""

    @njit
    def both(tiles, vectors, forward, back):
        simd.multiply(tiles, vectors, forward)
        simd.multiply_transposed(tiles, forward, back)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simd, "_rows_in_registers", lambda _: request.param)
        yield both


@given(st.integers(1, 40), st.integers(1, 30))
def test_packed_products_equal_numpys(products, height, width):
    rng = np.random.default_rng(0)
    matrix, vectors = rng.normal(size=(height, width)), rng.normal(size=(width, simd.LANES))
    forward, back = (np.full((simd.padded(n), simd.LANES), np.nan) for n in (height, width))
    products(simd.pack(matrix, float), vectors, forward, back)
    np.testing.assert_allclose(forward[:height], matrix @ vectors, atol=1e-12)
    np.testing.assert_allclose(back[:width], matrix.T @ matrix @ vectors, atol=1e-11)
