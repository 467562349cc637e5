import logging

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile import ops
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.core.errors import UntraceableError
from pymc_binreg.fitting import job, nuts
from tests.support import BOUND, simulate

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
X, Y = simulate(40, 1)
X, GRID = X[:, 0], np.linspace(-8, 8, 4001)
RUN = {"draws": 500, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def under_a_mask(b):
    """Twice `b` if that is positive, by a step whose shape varies."""
    both = pt.stack([b, b])
    return b + 0.5 * both[both > 0].sum()


def by_sorting(b):
    """The same, by a step that the tape has no rule for."""
    return pt.sort(pt.stack([b, 2 * b]))[1]


def bent(slope=under_a_mask, x=X, y=Y, prior=pm.Normal):
    with pm.Model() as model:
        effect = pm.Deterministic("effect", slope(prior("b")))
        pm.Bernoulli("y", logit_p=effect * x, observed=y)
    return model


def assert_is_the_posterior(result, rows=slice(None)):
    eta = np.maximum(GRID, 2 * GRID)[:, None] * X
    logs = stats.norm.logpdf(GRID) + special.log_expit((2 * Y - 1) * eta)[:, rows].sum(axis=1)
    value, error = br.log_evidence(result)
    assert abs(value - special.logsumexp(logs) - np.log(GRID[1] - GRID[0])) < BOUND * error < 0.2
    draws, mean = (
        result.posterior["effect"].values,
        special.softmax(logs) @ np.maximum(GRID, 2 * GRID),
    )
    assert abs(draws.mean() - mean) < BOUND * draws.std() / np.sqrt(az.ess(draws))


@pytest.fixture
def no_nuts(monkeypatch):
    monkeypatch.setattr(nuts, "_run", lambda *args, **given: pytest.fail("NUTS was reached"))


@pytest.mark.nuts
@pytest.mark.slow
def test_a_model_that_cannot_be_traced_is_sampled_with_the_users_arguments(caplog):
    model = bent(y=np.where(np.arange(40) < 3, np.nan, Y))
    extras = {"log_likelihood": True, "log_prior": True, "dims": {"y": ["row"]}}
    with caplog.at_level(logging.INFO, "pymc"):
        result = br.sample(model=model, var_names=["effect", "y"], idata_kwargs=extras, **RUN)
    (line,) = [text for text in caplog.messages if "is sampled by" in text]
    assert "shape depends on the values" in line
    assert result.posterior.attrs["method"] == "nuts"
    assert set(result.posterior.data_vars) == {"effect", "y"}
    assert dict(result.posterior["y"].sizes) == {"chain": 2, "draw": 500, "row": 40}
    assert_is_the_posterior(result, slice(3, None))
    signed = result.posterior["effect"].values[..., None] * (X * (2 * Y - 1))[3:]
    np.testing.assert_allclose(result.log_likelihood["y_observed"], special.log_expit(signed))
    assert result.log_prior["b"].shape == (2, 500)
    with pytest.raises(br.UnsupportedModelError, match="shape depends"):
        br.fit_ep(model=model)


@pytest.mark.nuts
@pytest.mark.slowest
def test_pymcs_nuts_runs_without_nutpie(monkeypatch):
    monkeypatch.setattr(nuts, "find_spec", lambda name: None)
    result, again = (br.sample(model=bent(), **RUN) for _ in range(2))
    assert result.posterior.attrs["method"] == "nuts"
    assert result.posterior["b"].equals(again.posterior["b"])
    assert_is_the_posterior(result)


def test_a_step_with_no_rule_of_its_own_needs_no_nuts(no_nuts):
    assert_is_the_posterior(result := br.sample(model=bent(by_sorting), **RUN))
    assert br.loo(result, model=bent(by_sorting)).pareto_k.size == 40


@pytest.mark.nuts
@pytest.mark.slowest
def test_divergences_and_poor_mixing_warn():
    with bent() as model:
        pm.Normal("funnel", 0, pt.exp(pm.Normal("neck", 0, 5)), shape=5)
    with pytest.warns(br.ApproximationWarning) as caught:
        br.sample(model=model, tune=100, target_accept=0.3, **RUN)
    text = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in text
    assert "mix poorly" in text


@pytest.mark.nuts
@pytest.mark.slowest
def test_a_bambi_model_that_is_misread_goes_to_its_own_fit(monkeypatch):
    import bambi

    def mismatch(*args):
        raise UntraceableError("The model cannot be read faithfully. Use NUTS.")

    data = pd.DataFrame({"x": X + 3, "y": Y, "g": np.arange(40) % 4})
    model = bambi.Model("y ~ x + (1 | g)", data, family="bernoulli")
    ours = br.sample(model=model, random_seed=1)
    monkeypatch.setattr(job, "require_agreement", mismatch)
    result = br.sample(model=model, target_accept=0.99, var_names=["Intercept", "p"], **RUN)
    assert result.posterior.attrs["method"] == "nuts"
    assert set(result.posterior.data_vars) == {"Intercept", "p"}
    table = br.compare_evidence({"nuts": result, "ours": ours})
    assert table["log_bayes_factor"].min() > -BOUND * np.hypot(*table["standard_error"])


@pytest.mark.usefixtures("no_nuts")
def test_a_step_with_no_gradient_stays_on_the_tape():
    wrap = getattr(ops, "wrap_py", None) or ops.as_op
    slope = wrap([pt.dscalar], [pt.dscalar])(lambda b: np.asarray(max(b, 2 * b)))
    assert_is_the_posterior(br.sample(model=bent(slope), random_seed=1))
    with pytest.raises(br.UnsupportedModelError, match=r"shape depends.*pm\.sample"):
        br.sample(model=bent(lambda b: slope(under_a_mask(b))))


def with_more(add):
    with bent() as model:
        add(model["effect"])
    return model


def continuous():
    with pm.Model() as model:
        pm.Normal("y", under_a_mask(pm.Normal("b")), observed=X)
    return model


SLIPS = {
    "NaN or inf": lambda: bent(x=np.where(X > 1, np.nan, X)),
    "masked": lambda: with_more(
        lambda b: pm.Bernoulli(
            "z", logit_p=b * pt.TensorConstant(pt.dvector, np.ma.masked_less(X, 0)), observed=Y
        )
    ),
    "outside its support": lambda: bent(y=2 * Y),
    "broadcast": lambda: bent(y=pt.as_tensor(Y[:, None])),
    "Flat prior of 'b'": lambda: bent(prior=pm.Flat),
    "discrete latent": lambda: bent(lambda b: under_a_mask(b) * pm.Bernoulli("z", 0.5)),
    "minibatch": lambda: with_more(
        lambda b: pm.Potential("z", -((b * pm.Minibatch(X, batch_size=5)) ** 2))
    ),
    "no binary, ordinal or categorical": continuous,
}


@pytest.mark.usefixtures("no_nuts")
@pytest.mark.parametrize("cause", SLIPS)
def test_slips_never_reach_nuts(cause):
    with pytest.raises(br.UnsupportedModelError, match=cause):
        br.sample(model=SLIPS[cause]())
