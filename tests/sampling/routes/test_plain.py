import re
import signal
import threading

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.compute import workers
from pymc_binreg.fitting import progress
from pymc_binreg.sampling.routes import plain
from tests.sampling.methods import FUNCTIONS
from tests.support import (
    BOUND,
    Quadrature,
    benchmark_model,
    quantile_errors,
    reference,
    reference_errors,
)

LINE = np.linspace(-1, 1, 20)
SEPARATED = {
    "completely": (LINE, LINE > 0.2),
    "a rare category": ((np.arange(60) < 6) * 1.0, (np.arange(60) < 6) | (np.arange(60) % 3 == 0)),
    "a column of zeros": (np.zeros(40), np.arange(40) % 3 == 0),
}


def assert_mixed(result, name):
    assert az.ess(result, var_names=[name])[name].min() >= 1000
    assert az.ess(result, var_names=[name], method="tail")[name].min() >= 400
    assert az.rhat(result, var_names=[name])[name].max() < 1.01


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (("breast", "logit", "cauchy"), None),
        (("plasma", "logit", "gaussian"), None),
        (("pima", "probit", "cauchy"), "importance"),
        (("sonar", "logit", "cauchy"), "hmc"),
        (("sonar", "probit", "gaussian"), "hmc"),
        (("musk95", "probit", "gaussian"), "hmc"),
        pytest.param(("dna", "logit", "gaussian"), "hmc", marks=pytest.mark.slowest),
    ],
    ids=str,
)
def test_references(case, method):
    result, truth = br.sample(model=benchmark_model(*case), random_seed=3), reference(*case)
    assert method in (None, result.posterior.attrs["method"])
    assert_mixed(result, "beta_std")
    assert reference_errors(result, truth).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth["log_evidence"]) < BOUND * np.hypot(error, truth["log_evidence_se"])
    assert error < 0.05


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("name", SEPARATED)
@pytest.mark.slow
def test_heavy_tails_against_quadrature(name, link):
    x, y = SEPARATED[name]
    result = br.sample(model=br.build_model(x, y, link=link, standardize=False), random_seed=1)
    dists = [stats.cauchy(0, 10), stats.cauchy(0, 2.5)]
    truth = Quadrature(np.column_stack([np.ones(len(x)), x]), y, link, dists, 1e5, 801)
    assert result.posterior.attrs["heavy_tailed"] > 0
    assert_mixed(result, "beta")
    assert truth.errors(result.posterior["beta"].values).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth.log_evidence) < BOUND * error < 0.08


@pytest.mark.parametrize(
    "method",
    [
        *(FUNCTIONS[name] for name in ("importance", "smc", "rwmh", "hmc", "gibbs")),
        br.fit_ep,
        br.fit_laplace,
        br.fit_improved_laplace,
        br.fit_laplace_em,
        lambda _, model, random_seed: br.EPCalibratedHMC(model=model),
    ],
)
def test_other_methods_warn_of_heavy_tails(method):
    with pytest.warns(br.ApproximationWarning) as caught:
        method(50, model=br.build_model(*SEPARATED["a rare category"]), random_seed=1)
    assert any("heavy tails" in str(w.message) and "br.sample()" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("method", "options", "pattern"),
    [
        (
            br.sample_importance,
            {"calibration": "laplace"},
            r"efficiency factor is 0\.\d%.*Pareto k",
        ),
        (br.sample_smc, {"particles": 40, "threshold": 0.1, "calibration": "laplace"}, "collapsed"),
        (br.sample_rwmh, {"n_steps": 1}, "mix poorly"),
        (br.sample_hmc, {"tune": 0, "n_steps": 3}, "mix poorly"),
        (br.sample_hmc, {"tune": 0, "n_steps": 3}, "evidence is rough"),
        (br.sample_hmc, {"tune": 0, "n_steps": 2}, "diverged"),
    ],
)
def test_a_failing_run_warns(method, options, pattern):
    name = "dna" if method is br.sample_hmc else "sonar"
    with pytest.warns(br.ApproximationWarning) as caught:
        method(200, model=benchmark_model(name, "probit"), random_seed=1, **options)
    assert any(re.search(pattern, str(warning.message)) for warning in caught)


def test_sample_warns_when_its_budget_runs_out(monkeypatch):
    monkeypatch.setattr(plain.PlainPlan, "most_thinning", 1)
    monkeypatch.setattr(plain, "find_ridges", lambda *_, **__: None)
    monkeypatch.setattr(plain, "_LEAST_EFFICIENCY", 1.0)
    with pytest.warns(br.ApproximationWarning) as caught:
        br.sample(model=br.build_model(*SEPARATED["completely"]), random_seed=1)
    assert "stopped at its budget" in str(caught[0].message)


def test_chains_give_the_same_result_for_any_cores():
    model = br.build_model(*SEPARATED["a rare category"])
    first, second = (br.sample(100, chains=3, model=model, random_seed=1, cores=c) for c in (1, 2))
    np.testing.assert_array_equal(first.posterior["beta"], second.posterior["beta"])
    assert br.log_evidence(first) == br.log_evidence(second)


@pytest.mark.parametrize("wanted", [True, False])
def test_a_long_run_shows_a_bar(monkeypatch, capsys, wanted):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich._console", None)
    br.sample_importance(model=benchmark_model("pima"), progressbar=wanted)
    assert ("Importance sampling" in capsys.readouterr().out) == wanted


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_stops_the_workers(monkeypatch, request, cores):
    # A shell makes its background jobs ignore this signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls, advance = [], workers.advance

    def interrupt_once(amount=0.0):
        if amount:
            calls.append(amount)
            if len(calls) == 2:
                signal.raise_signal(signal.SIGINT)
        advance(amount)

    monkeypatch.setattr(workers, "advance", interrupt_once)
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        br.sample_importance(model=benchmark_model("pima"), particles=3 * 10**7, cores=cores)
    assert sum(calls) < 10**7
    assert threading.active_count() == threads


def test_rare_events_are_exact_whatever_the_seed():
    """Under a flat prior each chance is a beta variable, whose logit has one long tail."""
    won, lost, levels = np.array([3, 4, 40, 25]), np.array([50, 30, 4, 30]), [0.005, 0.5, 0.995]
    with pm.Model() as model:
        pm.Binomial("y", won + lost, logit_p=pm.Flat("b", shape=4), observed=won)
    quantiles = special.logit(special.betaincinv(won[:, None], lost[:, None], levels))
    for seed in range(10):
        posterior = br.sample(model=model, random_seed=seed).posterior
        assert quantile_errors(posterior["b"].values, levels, quantiles).max() < BOUND
