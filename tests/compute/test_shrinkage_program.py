import numpy as np
import pytest

from pymc_binreg.compute import lane_program as code
from pymc_binreg.compute.simd import LANES

EDGES = [np.nan, np.inf, -np.inf, 0.0, -1.0, -1.5, -0.999, -1e-12, 1e-12, 1e-310, 1e300, 750, -750]


@pytest.mark.parametrize(
    ("operation", "truth"),
    [(code.EXP, np.exp), (code.LOG, np.log), (code.LOG1P, np.log1p), (code.ROOT, np.sqrt)],
)
def test_functions_match_numpy_everywhere(operation, truth):
    buffer = np.tile(np.r_[EDGES, np.linspace(-0.9, 30, LANES - len(EDGES))], (2, 1))
    code.run(np.array([[operation, 1, 0, 0, 0]]), buffer)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(buffer[1], truth(buffer[0]), rtol=1e-13)
