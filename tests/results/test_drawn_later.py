import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg.results.user_model import UserModel
from tests.support import BOUND, any_draws, simulate

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
X, Y = simulate(60, 2)
GONE = np.arange(60) % 10 == 3
GROUP, LOADINGS = np.arange(60) % 4, np.array([0.0, 1.0, -0.5])
COUNTS = np.random.default_rng(0).integers(3, size=60)


def regression(kind="bernoulli", keep=slice(None), is_grouped=False):
    with pm.Model(coords={"row": np.arange(60)[keep]}) as model:
        eta = pm.Data("X", X[keep]) @ pm.Normal("beta", 0, 2, shape=2)
        if is_grouped:
            effects = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=4)
            eta += effects[pm.Data("group", GROUP[keep])]
        y = np.where(GONE, np.nan, Y if kind == "bernoulli" else COUNTS)[keep]
        if kind == "bernoulli":
            pm.Bernoulli("y", logit_p=eta, observed=y, dims="row")
        elif kind == "binomial":
            pm.Binomial("y", 2, logit_p=eta, observed=y, dims="row")
        else:
            pm.Categorical("y", logit_p=eta[:, None] * LOADINGS, observed=y, dims="row")
    return model


def assert_drawn_from(values, means, variances):
    """The residuals have no mean, and do not follow the draw's own expectation."""
    for weights in (np.ones(means.shape), means - means.mean(axis=(0, 1))):
        error = np.sum(weights * (values - means), axis=(0, 1))
        assert np.all(np.abs(error) <= BOUND * np.sqrt(np.sum(weights**2 * variances, axis=(0, 1))))


@pytest.mark.parametrize("kind", ["bernoulli", "binomial", "categorical"])
def test_missing_outcomes_are_drawn_and_change_nothing_else(kind):
    model, complete = regression(kind), regression(kind, ~GONE)
    result, truth = (br.sample(model=m, random_seed=1) for m in (model, complete))
    posterior = result.posterior
    assert set(posterior.data_vars) == {"beta", "y_unobserved", "y"}
    assert (posterior["y"].dims[2:], posterior["y"].dtype) == (("row",), np.int64)
    assert np.all(posterior["y"].values[..., ~GONE] == truth.observed_data["y"].values)
    assert np.all(posterior["y"].values[..., GONE] == posterior["y_unobserved"].values)
    ours, theirs = br.log_evidence(result), br.log_evidence(truth)
    assert abs(ours.value - theirs.value) < BOUND * np.hypot(ours[1], theirs[1])

    eta = posterior["beta"].values @ X[GONE].T
    if kind == "categorical":
        values, p = posterior["y_unobserved"] == 1, special.softmax(eta[..., None] * LOADINGS, -1)
        assert_drawn_from(values.values, p[..., 1], p[..., 1] * (1 - p[..., 1]))
        expected = p.mean(axis=(0, 1))
    else:
        n, p = 1 + (kind == "binomial"), special.expit(eta)
        assert_drawn_from(posterior["y_unobserved"].values, n * p, n * p * (1 - p))
        assert UserModel.of(model).read().hyper is None
        expected = p.mean(axis=(0, 1))
    found = br.predict(result, {"X": X[GONE]}, model=model, var_name="y")["mean"]
    np.testing.assert_allclose(found, expected)
    assert found.dims[0] == "row"
    assert br.loo(result, model=model).pareto_k.size == 54
    assert "54 rows" in br.describe(model)


def test_group_effects_go_with_missing_outcomes():
    result = br.sample(model=(model := regression(is_grouped=True)), random_seed=1)
    posterior = result.posterior
    p = special.expit(posterior["beta"].values @ X.T + posterior["u"].values[..., GROUP])
    assert_drawn_from(posterior["y_unobserved"].values, p[..., GONE], (p * (1 - p))[..., GONE])
    for rows in (slice(None), slice(7)):
        found = br.predict(result, {"X": X[rows], "group": GROUP[rows]}, model=model)["mean"]
        np.testing.assert_allclose(found, p.mean(axis=(0, 1))[rows])


def with_a_forecast():
    with regression(keep=~GONE) as model:
        p = pm.Deterministic("p", pm.math.sigmoid(X[:3] @ model["beta"]))
        new = pm.Bernoulli("y_new", p)
        cost = pm.Normal("cost", 10.0 * new + model["beta"][0], 0.5)
        pm.Deterministic("total", cost.sum() + p[0])
        pm.Bernoulli("coin", 0.3, shape=(2, 2))
        pm.ZeroInflatedBinomial("claims", psi=0.5, n=4, p=p)
    return model


def test_what_follows_from_a_later_draw_is_drawn_too():
    draws = {k: x.values for k, x in any_draws(with_a_forecast(), 250).posterior.data_vars.items()}
    p = draws["p"]
    assert_drawn_from(draws["y_new"], p, p * (1 - p))
    assert_drawn_from(draws["cost"], 10.0 * draws["y_new"] + draws["beta"][..., :1], 0.25)
    assert_drawn_from(draws["claims"], 2 * p, 2 * p * (1 - p) + 4 * p**2)
    assert abs(draws["coin"].mean() - 0.3) < BOUND * np.sqrt(0.21 / 4000)
    assert draws["coin"].shape == (4, 250, 2, 2)
    np.testing.assert_allclose(draws["total"], draws["cost"].sum(axis=-1) + p[..., 0])


def test_later_draws_follow_the_seed_and_var_names():
    model = with_a_forecast()
    whole, some = any_draws(model, 10), any_draws(model, 10, var_names=["total", "claims"])
    assert set(some.posterior.data_vars) == {"total", "claims"}
    assert all(some.posterior[name].equals(whole.posterior[name]) for name in ("total", "claims"))
    assert set(any_draws(model, 10, var_names=["beta"]).posterior.data_vars) == {"beta"}
    assert any_draws(model, 10, return_inferencedata=False)["y_new"].shape == (40, 3)
    assert len(model.free_RVs) == 5


@pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning")
@pytest.mark.parametrize(
    "fit", [name for name in br.__all__ if name.startswith(("fit_", "sample", "select"))]
)
def test_every_fitting_function_draws_them(fit):
    with pm.Model():
        eta = X @ pm.Normal("beta", 0, 2, shape=2)
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=np.where(GONE, np.nan, Y))
        result = getattr(br, fit)(draws=100, random_seed=1, progressbar=False)
    assert result.posterior["y"].shape == (4, 100, 60)


def test_a_forgotten_observed_and_a_latent_that_matters_are_still_refused():
    with pm.Model(), pytest.raises(br.UnsupportedModelError, match="has no `observed=`"):  # noqa: PT012
        pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=2))
        br.sample()
    with regression() as model:
        pm.Bernoulli("second", logit_p=model["y"] * model["beta"][0], observed=Y)
    with pytest.raises(br.UnsupportedModelError, match="'y_unobserved' is a discrete latent"):
        br.sample(model=model)


def test_a_step_does_not_ignore_them():
    """PyMC's own step for them would then have the wrong distribution."""
    with pytest.raises(br.UnsupportedModelError, match="y_unobserved"):
        br.EPCalibratedRWMH(model=regression())
