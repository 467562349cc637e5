import numpy as np
import pytest

import pymc_binreg as br
from pymc_binreg.sampling.schedule import Schedule
from tests.support import BOUND, benchmark_model, reference, reference_errors


def test_smc_is_one_importance_step_only_when_that_is_enough():
    assert (
        br.sample_smc(model=benchmark_model("pima"), random_seed=0).posterior.attrs["stages"] == 1
    )
    result, truth = br.sample_smc(model=benchmark_model("sonar"), random_seed=0), reference("sonar")
    assert result.posterior.attrs["stages"] > 1
    assert reference_errors(result, truth).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth["log_evidence"]) < BOUND * error < 0.3


@pytest.mark.parametrize(
    ("count", "memory", "has_spread"), [(300, 0.3, True), (300, 0.7, True), (24, 0.7, False)]
)
def test_a_ladder_knows_its_variance(count, memory, has_spread):
    """Temper a standard normal to one with a mean of 2.5, with moves that forget slowly."""
    rng, schedules = np.random.default_rng(0), []
    for _ in range(300):
        schedule, x = Schedule(count, 0.8), rng.standard_normal(count)
        while schedule.temperature < 1.0:
            x = x[schedule.resample(schedule.climb(2.5 * x - 2.5**2 / 2), rng)]
            mean = 2.5 * schedule.temperature
            x = mean + memory * (x - mean) + np.sqrt(1 - memory**2) * rng.standard_normal(count)
        schedules.append(schedule)
    assert (np.median([schedule.families for schedule in schedules]) > 12) == has_spread
    truth = np.var([schedule.log_evidence for schedule in schedules])
    ratio = truth / np.mean([schedule.variance for schedule in schedules])
    assert abs(np.log(ratio)) < (BOUND * np.sqrt(2 / 300) if has_spread else np.log(2))
