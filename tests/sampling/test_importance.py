import pytest

import pymc_binreg as br
from pymc_binreg.sampling import importance
from tests.support import BOUND, benchmark_model, reference, reference_errors


def test_importance_sampling_in_many_small_blocks(monkeypatch):
    monkeypatch.setattr(importance, "_COORDINATES_AT_ONCE", 512)
    model, truth = benchmark_model("pima", "probit"), reference("pima", "probit")
    result = br.sample_importance(model=model, particles=10_001, random_seed=0)
    assert reference_errors(result, truth).max() < BOUND
    assert br.log_evidence(result).value == pytest.approx(truth["log_evidence"], abs=0.003)
    assert result.posterior.attrs["efficiency_factor"] == pytest.approx(
        0.995, abs=0.002
    )  # the paper's
