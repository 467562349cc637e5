import numpy as np
import pytest
from scipy import stats

from pymc_binreg.sampling.evidence.bridge import bridge
from tests.support import BOUND


def test_bridge_sampling_between_two_normals():
    rng = np.random.default_rng(0)

    def log_ratio(x):
        return 3.0 + stats.norm.logpdf(x, 1.5) - stats.norm.logpdf(x)

    runs = [
        bridge(log_ratio(rng.normal(1.5, size=(4, 250))), log_ratio(rng.normal(size=3000)))
        for _ in range(200)
    ]
    values, errors = np.transpose(runs)
    assert values.mean() == pytest.approx(3.0, abs=BOUND * errors.mean() / np.sqrt(200))
    assert values.std() == pytest.approx(errors.mean(), rel=0.2)
