"""The evidence by tempering, and the control variate that makes it quick."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling.evidence import bridge as bridge_evidence
from pymc_binreg.sampling.evidence import stein_control
from pymc_binreg.sampling.evidence.stein_control import SteinControl
from pymc_binreg.sampling.routes import plain
from pymc_binreg.sampling.schedule import FixedSchedule, Schedule, pool_evidence
from pymc_binreg.sampling.targets.regression import RegressionTarget
from tests.support import BOUND, benchmark_model, reference, regression_of

PRIORS = {
    "normal": lambda: pm.Normal("beta", 0.5, 4.0, shape=2),
    "student": lambda: pm.StudentT("beta", nu=8, mu=0.5, sigma=4.0, shape=2),
}


def separated_target(prior, link):
    X = np.array([[1.0, -2.0], [1.0, -0.5], [0.0, 0.0], [1.0, 0.7], [1.0, 1.5], [1.0, 3.0]])
    with pm.Model() as model:
        probability = link(X @ PRIORS[prior]() + 0.3)
        pm.Binomial("y", [1, 3, 2, 1, 2, 1], probability, observed=[0, 0, 1, 1, 2, 1])
    regression = regression_of(model)
    return RegressionTarget.around(regression, expectation_propagation(regression))


def on_a_grid(target, temperature):
    """Return the tempered target's masses, log ratios and whitened points."""
    axis = np.linspace(-14, 14, 401)
    standard = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    ratios = replace(target, sites=None).log_weights(standard)
    mass = special.softmax(temperature * ratios - 0.5 * np.sum(standard**2, axis=1))
    return mass, ratios - mass @ ratios, standard


@pytest.mark.parametrize("temperature", [0.0, 0.3, 0.9])
@pytest.mark.parametrize(
    ("prior", "link"), [("normal", pm.math.invprobit), ("student", pm.math.sigmoid)]
)
def test_the_control_has_mean_zero_by_quadrature(prior, link, temperature, monkeypatch):
    monkeypatch.setattr(stein_control, "_ROWS_AT_ONCE", 4)
    target = separated_target(prior, link)
    mass, ratios, points = on_a_grid(target, temperature)
    control = SteinControl.of(target)(temperature, 0.01, points)
    spread = np.sqrt(mass @ control**2)
    assert abs(mass @ control) < 2e-3 * spread
    assert mass @ (control * ratios) > 0.6 * spread * np.sqrt(mass @ ratios**2)


def test_the_control_removes_most_of_the_variance_on_separated_data():
    regression = regression_of(benchmark_model("sonar"))
    target = RegressionTarget.around(regression, expectation_propagation(regression))
    standard = np.random.default_rng(0).standard_normal((2000, regression.size))
    ratios = target.log_weights(standard)
    control = SteinControl.of(target)(0.0, 0.01, standard)
    assert np.var(ratios - control / 0.01) < 0.1 * np.var(ratios)


@pytest.mark.parametrize(("noise", "most_variance"), [(0.3, 0.35), (30.0, 1.1)])
def test_pooled_runs_of_unequal_size_know_their_error(noise, most_variance):
    """Temper a standard normal to one with a mean of 2, so that the log evidence is zero."""
    rng = np.random.default_rng(0)

    def run(schedule):
        count = schedule.count
        x = rng.standard_normal(count)
        while (start := schedule.temperature) < 1.0:
            logs = schedule.climb(2.0 * x - 2.0)
            guesses = x - 2.0 * start + noise * rng.standard_normal(count)
            schedule.control(2.0 * (schedule.temperature - start) * guesses)
            x, mean = x[schedule.resample(logs, rng)], 2.0 * schedule.temperature
            x = mean + 0.3 * (x - mean) + np.sqrt(0.91) * rng.standard_normal(count)
        return schedule

    pilot = run(Schedule(32, 0.85))
    pools = [
        [run(FixedSchedule(count, pilot)) for count in (160, 160, 160, 480)] for _ in range(200)
    ]
    values, errors = np.transpose([pool_evidence(schedules) for schedules in pools])
    plain = [np.average([one.log_evidence for one in pool], weights=[1, 1, 1, 3]) for pool in pools]
    assert abs(values.mean()) < BOUND * values.std() / np.sqrt(200)
    assert abs(np.log(values.var() / np.mean(errors**2))) < BOUND * np.sqrt(2 / 200)
    assert values.var() < most_variance * np.var(plain)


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
