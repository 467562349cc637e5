import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_binreg.sampling import weights
from tests.support import BOUND


def test_a_nan_weight_is_not_taken_for_zero():
    with pytest.raises(FloatingPointError, match="NaN"):
        weights.systematic(np.array([0.0, np.nan, 1.0]), 5, np.random.default_rng(0))


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_pareto_k_finds_a_known_tail(shape):
    logs = np.log(stats.genpareto(shape).rvs(10**6, random_state=0))
    error = (1 + shape) / np.sqrt(weights.tail_length(10**6))
    assert weights.pareto_k(logs, 10**6) == pytest.approx(shape, abs=BOUND * error)


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=30), st.integers(1, 100))
def test_systematic_resampling_rounds_each_expected_count(logs, count):
    chosen = weights.systematic(np.array(logs), count, np.random.default_rng(count))
    expected = count * np.exp(logs) / np.exp(logs).sum()
    assert np.all(np.abs(np.bincount(chosen, minlength=len(logs)) - expected) < 1 + 1e-9)
    assert np.all(np.diff(chosen) >= 0)
