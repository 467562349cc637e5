"""Most results here hold exact draws, as if by another sampler, so that NUTS need not run."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.sampling.evidence.copula import bridge_to_copula
from tests.support import BOUND, QUIET, Quadrature, logit_model, simulate

WON, SIZE = np.array([3, 9, 14]), (4, 400)
RATES_EVIDENCE = stats.betabinom.logpmf(WON, 20, 2, 3).sum()


@pytest.fixture(autouse=True)
def _no_compiler(request):
    mode = pytensor.config.mode if "nuts" in request.keywords else "FAST_COMPILE"
    with pytensor.config.change_flags(mode=mode):
        yield


def assert_close(found, truth, worst=0.05):
    assert abs(found.value - truth) < BOUND * found.standard_error < BOUND * worst


def result_of(observed=None, **draws):
    variables = {
        name: (["chain", "draw", *(f"{name}_dim_{k}" for k in range(x.ndim - 2))], x)
        for name, x in draws.items()
    }
    groups = {"posterior": xr.Dataset(variables, attrs={"inference_library": "pymc"})}
    if observed is not None:
        groups["observed_data"] = xr.Dataset({"y": ("y_dim_0", observed)})
    return compat.make_result(groups)


def rates(won=WON):
    with pm.Model(coords={"site": list("abc")}) as model:
        pm.Binomial("y", 20, pm.Beta("p", 2, 3, dims="site"), observed=won)
    return model


def rates_result(size=SIZE):
    return result_of(WON, p=np.random.default_rng(0).beta(2 + WON, 23 - WON, (*size, 3)))


@pytest.mark.slow
def test_the_evidence_is_recorded_and_ranked_beside_ours():
    result = rates_result()
    with pytest.raises(ValueError, match=r"log_evidence\(idata, model=model\)"):
        br.log_evidence(result)
    assert_close(found := br.log_evidence(result, model=rates()), RATES_EVIDENCE)
    assert br.log_evidence(result) == found
    table = br.compare_evidence({"theirs": result, "ours": br.sample(model=rates(), random_seed=1)})
    assert table["log_bayes_factor"].min() > -BOUND * np.hypot(*table["standard_error"])


def test_draws_are_matched_by_label_and_one_chain_will_do():
    posterior = compat.group(rates_result((1, 1001)), "posterior").rename(p_dim_0="site")
    posterior = posterior.assign_coords(site=list("abc")).sel(site=list("cab"))
    result = compat.make_result({"posterior": posterior.transpose("site", ...)})
    assert_close(br.log_evidence(result, model=rates()), RATES_EVIDENCE)


def test_a_model_that_is_not_fitted_here_has_its_evidence():
    y = np.array([0.3, 1.9, 1.1])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=y)
    result = result_of(y, mu=np.random.default_rng(0).normal(y.sum() / 4, 0.5, SIZE))
    truth = stats.multivariate_normal.logpdf(y, cov=np.eye(3) + 1)
    assert_close(br.log_evidence(result, model=model), truth)


@pytest.mark.slow
def test_priors_integrate_to_one_even_where_pymcs_do_not():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        pm.Normal("cuts", shape=3, transform=ordered, initval=[-1, 0, 1])
        pm.LKJCholeskyCov("chol", 2, 2, pm.Exponential.dist(1, shape=2), compute_corr=False)
        pm.VonMises("angle", 3.0, 0.5)
    sd, r = rng.exponential(size=(2, *SIZE)), 2 * rng.beta(2, 2, SIZE) - 1
    result = result_of(
        cuts=np.sort(rng.normal(size=(*SIZE, 3))),
        chol=np.stack([sd[0], sd[1] * r, sd[1] * np.sqrt(1 - r**2)], -1),
        angle=rng.vonmises(3.0, 0.5, SIZE),
    )
    assert_close(br.log_evidence(result, model=model), 0.0)


def test_a_flat_prior_and_a_potential_warn():
    draws = np.random.default_rng(0).normal(size=SIZE)
    with pm.Model() as flat:
        pm.Normal("y", pm.Flat("mu"), 1, observed=[0.0])
    with pytest.warns(br.ApproximationWarning, match="Flat prior"):
        assert_close(br.log_evidence(result_of(mu=draws), model=flat), 0.0)
    with pm.Model() as tilted:
        pm.Potential("tilt", 1.0 * pm.Normal("mu"))
    with pytest.warns(br.ApproximationWarning, match="'tilt' is not known to integrate"):
        assert_close(br.log_evidence(result_of(mu=draws + 1), model=tilted), 0.5)


@pytest.mark.parametrize(("spread", "doubt"), [(0.01, "is rough"), (0.0, "is NaN")])
def test_chains_that_have_not_mixed_warn(spread, doubt):
    rng = np.random.default_rng(0)
    draws = rng.uniform(0.2, 0.8, (4, 1, 3)) + spread * rng.normal(size=(4, 50, 3))
    with pytest.warns(br.ApproximationWarning) as caught:
        br.log_evidence(result_of(p=draws), model=rates())
    assert "mix poorly" in str(caught[0].message)
    assert doubt in str(caught[-1].message)


def test_other_data_and_discrete_variables_are_refused():
    for won in (WON + 1, WON[::-1]):
        with pytest.raises(ValueError, match="data are not those"):
            br.log_evidence(rates_result(), model=rates(won))
    with rates() as model:
        pm.Normal("reading", pm.Bernoulli("z", 0.5), observed=0.2)
    with pytest.raises(br.UnsupportedModelError, match="no continuous density in 'z'"):
        br.log_evidence(rates_result(), model=model)


@pytest.mark.slow
def test_the_error_is_honest_in_many_dimensions():
    def log_density(x):
        return stats.loggamma.logpdf(x - 0.5 * x[:, :1] * (np.arange(60) > 0), 3).sum(axis=1)

    errors = []
    for rng in np.random.default_rng(0).spawn(30):
        draws = np.log(rng.gamma(3, size=(4, 500, 60)))
        draws[..., 1:] += 0.5 * draws[..., :1]
        value, error = bridge_to_copula(log_density, draws, rng)
        errors.append(value / error)
        assert error < 0.1
    assert abs(np.mean(errors)) < BOUND / np.sqrt(30)
    assert abs(np.log(np.std(errors))) < BOUND / np.sqrt(60)


@pytest.mark.nuts
@pytest.mark.slow
def test_a_result_of_pm_sample_matches_quadrature():
    X, y = simulate(40, 1)
    result = pm.sample(500, model=(model := logit_model(X, y)), chains=2, random_seed=1, **QUIET)
    truth = Quadrature(np.column_stack([np.ones(40), X]), y, "logit", [stats.norm(0, 2)] * 2)
    assert_close(br.log_evidence(result.isel(draw=slice(9, None)), model=model), truth.log_evidence)
    with pytest.raises(ValueError, match="not the one that the sampler recorded"):
        br.log_evidence(result, model=logit_model(X, y, sigma=3.0))


@pytest.mark.nuts
@pytest.mark.slowest
def test_a_result_of_bambis_fit_matches_ours():
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(3, 1, 200), "g": rng.integers(6, size=200)})
    data["y"] = rng.binomial(1, special.expit(data["x"] + 0.5 * data["g"] - 4))
    model = bambi.Model("y ~ x + (1 | g)", data, family="bernoulli")
    theirs = model.fit(chains=2, random_seed=1, target_accept=0.95, **QUIET)
    br.log_evidence(theirs, model=model)
    table = br.compare_evidence({"theirs": theirs, "ours": br.sample(model=model, random_seed=1)})
    assert table["log_bayes_factor"].min() > -BOUND * np.hypot(*table["standard_error"])
