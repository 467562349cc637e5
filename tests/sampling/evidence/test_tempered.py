"""The evidence by tempering."""

import numpy as np

import pymc_binreg as br
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling.evidence import bridge as bridge_evidence
from pymc_binreg.sampling.routes import plain
from pymc_binreg.sampling.schedule import FixedSchedule, Schedule, pool_evidence
from tests.support import BOUND, benchmark_model, reference


def test_pooled_runs_of_unequal_size_know_their_error():
    """Temper a standard normal to one with a mean of 2, so that the log evidence is zero."""
    rng = np.random.default_rng(0)

    def run(schedule):
        count = schedule.count
        x = rng.standard_normal(count)
        while schedule.temperature < 1.0:
            logs = schedule.climb(2.0 * x - 2.0)
            x, mean = x[schedule.resample(logs, rng)], 2.0 * schedule.temperature
            x = mean + 0.3 * (x - mean) + np.sqrt(0.91) * rng.standard_normal(count)
        return schedule

    pilot = run(Schedule(32, 0.85))
    pools = [
        [run(FixedSchedule(count, pilot)) for count in (160, 160, 160, 480)] for _ in range(200)
    ]
    values, errors = np.transpose([pool_evidence(schedules) for schedules in pools])
    assert abs(values.mean()) < BOUND * values.std() / np.sqrt(200)
    assert abs(np.log(values.var() / np.mean(errors**2))) < BOUND * np.sqrt(2 / 200)


def test_the_tempered_evidence_and_its_error(monkeypatch):
    monkeypatch.setattr(bridge_evidence, "bridge", lambda *_: Evidence(0.0, 1.0))
    monkeypatch.setattr(plain, "_LEAST_EFFICIENCY", 1.0)
    model, truth = benchmark_model("sonar"), reference("sonar")
    monkeypatch.setattr("pymc_binreg.fitting.sample.evidence_goal", lambda _: 0.1)
    values, errors = np.transpose(
        [br.log_evidence(br.sample(model=model, random_seed=seed)) for seed in range(12)]
    )
    allowed = np.hypot(errors.mean() / np.sqrt(12), truth["log_evidence_se"])
    assert abs(values.mean() - truth["log_evidence"]) < BOUND * allowed
    assert values.std(ddof=1) < 1.6 * errors.mean() < 0.1
