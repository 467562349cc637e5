"""Warnings name the true cause, and what they advise runs."""

import numpy as np
import pymc as pm
import pytest

import pymc_binreg as br
from tests.support import simulate


def warnings_of(call, **options):
    with pytest.warns(br.ApproximationWarning) as caught:
        call(**options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("function", [br.fit_laplace, br.fit_improved_laplace])
def test_a_saddle_is_not_called_a_failure_to_converge(function):
    # Either of two equal columns can carry the effect, and halfway between them is a saddle.
    x = np.resize([-1.0, 1.0], 200)
    y = ((x > 0) ^ (np.arange(200) < 20)).astype(int)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Cauchy("b", 0, 0.5, shape=2).sum() * x, observed=y)
    said = warnings_of(function, model=model, random_seed=1)
    assert "Hessian is indefinite" in said
    assert "did not converge" not in said
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Cauchy("b", 0, 0.5) * x, observed=y)
        assert br.fit_laplace().posterior.attrs["converged"]
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 0.5, shape=2).sum() * x, observed=y)
        assert br.fit_laplace().posterior.attrs["converged"]


def test_a_block_is_not_sent_to_sample_with_its_whole_model():
    x = np.linspace(-1, 1, 20)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Cauchy("b", 0, 2.5) * x, observed=x > 0)
        pm.Normal("z", pm.Normal("m"), observed=1.0)
    said = warnings_of(br.EPCalibratedRWMH, vars=[model["b"]], model=model)
    assert "on a model of this regression alone" in said


def test_a_mixture_too_large_for_sample_is_sent_to_selection():
    X, y = simulate(15, 401, size=0.05)
    with pm.Model():
        b = pm.NormalMixture("b", w=[0.9, 0.1], mu=[0, 0], sigma=[0.05, 0.5], shape=401)
        pm.Bernoulli("y", logit_p=X @ b, observed=y)
        said = warnings_of(br.fit_ep, draws=5)
    assert "br.select_variables(max_active=" in said
    assert "br.sample()" not in said
    with pm.Model():
        pm.Bernoulli("y", logit_p=X @ pm.Normal("b", 0, 0.5, shape=401), observed=y)
        br.select_variables(max_active=1, random_seed=1)
