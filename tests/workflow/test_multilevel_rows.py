"""Predictions and leave-one-out for hand-written models, against NumPy on the draws."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.results import blocks
from tests.support import QUIET, any_draws

RNG = np.random.default_rng(0)
N, J = 90, 6
X, G = RNG.normal(size=N), np.arange(N) % J
PARENT = np.arange(J) % 3
Y = RNG.binomial(1, special.expit(0.8 * X + RNG.normal(size=J)[G]))
NEW = {"x": np.array([0.5, -1.0, 2.0, 2.0]), "g": np.array([4, 0, 5, 1])}
pytestmark = pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")


def scale():
    return pm.HalfNormal("sd", 1.0)


def root():
    return pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1.0))[0]


def with_slopes(u, x, g):
    return u[g, 0] + u[:, 1][g] * x


def nested(centred):
    means = pm.Normal("m", 0, pm.HalfNormal("top", 1.0), shape=3)[pm.Data("parent", PARENT)]
    return pm.Normal("u", means, scale(), shape=J) if centred else means + scale() * standard(J)


def standard(*shape):
    return pm.Normal("z", shape=shape)


def about_its_mean(u):
    return u - u.mean()


def smooth(x):
    kernel = scale() ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("ell", 4, 4))
    return pm.gp.HSGP(m=[6], L=[5.0], cov_func=kernel).prior("f", x[:, None])


RING = np.roll(np.eye(J, dtype=int), 1, 0) + np.roll(np.eye(J, dtype=int), -1, 0)
START = pm.Normal.dist(0, 1)
TERMS = {
    "centred": lambda x, g: pm.Normal("u", pm.Normal("m"), scale(), dims="site")[g],
    "noncentred": lambda x, g: pm.Deterministic("u", scale() * standard(J), dims="site")[g],
    "late scale": lambda x, g: standard(J)[g] * scale(),
    "student": lambda x, g: pm.StudentT("u", pm.Gamma("nu", 8, 2), sigma=scale(), shape=J)[g],
    "mvnormal": lambda x, g: with_slopes(
        pm.MvNormal("u", np.zeros(2), chol=root(), shape=(J, 2)), x, g
    ),
    "z root": lambda x, g: with_slopes(standard(J, 2) @ root().T, x, g),
    "root z": lambda x, g: with_slopes(pt.dot(root(), standard(2, J)).T, x, g),
    "nested centred": lambda x, g: nested(True)[g],
    "nested": lambda x, g: nested(False)[g],
    "mean removed": lambda x, g: about_its_mean(scale() * standard(J))[g],
    "fixed": lambda x, g: standard(J)[g] + pm.HalfNormal("c") * x,
    "zero sum": lambda x, g: pm.ZeroSumNormal("u", scale(), shape=J)[g],
    "walk": lambda x, g: pm.GaussianRandomWalk("u", 0, scale(), init_dist=START, shape=J)[g],
    "cumsum": lambda x, g: (scale() * standard(J)).cumsum()[g],
    "ar": lambda x, g: pm.AR("u", pm.Uniform("r", shape=1), scale(), init_dist=START, shape=J)[g],
    "icar": lambda x, g: scale() * pm.ICAR("u", RING)[g],
    "hsgp": lambda x, g: smooth(x),
    "lasso": lambda x, g: pm.Laplace("u", 0, scale(), shape=J)[g],
    "horseshoe": lambda x, g: (scale() * pm.HalfCauchy("local", 1, shape=50) * standard(50))[g],
    "threshold": lambda x, g: pm.Normal("k") * (x - pm.Normal("c")),
    "exponent": lambda x, g: pm.Normal("k") * pt.abs(x) ** pm.LogNormal("power", 0, 0.3),
}


def model_of(kind, x=X, g=G, y=Y):
    with pm.Model(coords={"site": list("abcdef")}) as model:
        x, g = pm.Data("x", x), pm.Data("g", g)
        eta = pm.Deterministic("eta", pm.Normal("b") * x + TERMS[kind](x, g))
        pm.Bernoulli("y", logit_p=eta, observed=pm.Data("seen", y), shape=x.shape)
    return model


def made_up(model, draws=60, **fixed):
    """A result whose draws are arbitrary values in each variable's support, or are `fixed`."""
    rng, values = np.random.default_rng(1), {}
    for variable in model.free_RVs:
        size = (2, draws, *variable.shape.eval(mode="FAST_COMPILE"))
        is_bounded = model.rvs_to_transforms[variable] is not None
        values[variable.name] = rng.uniform(0.2 if is_bounded else -0.9, 0.9, size)
        if variable.name in fixed:
            values[variable.name][:] = fixed[variable.name]

    return compat.make_result({"posterior": Labeller(model).dataset(values, ("chain", "draw"))})


def predictors_by_pymc(model, result, **data):

    stand_ins = {v: v.type() for v in model.free_RVs}
    given = {
        model[name]: pt.as_tensor(values).astype(model[name].dtype) for name, values in data.items()
    }
    given = {v: v.type.filter_variable(value) for v, value in given.items()}
    eta = pytensor.graph.replace.clone_replace(model["eta"], stand_ins | given)
    function = pytensor.function(
        list(stand_ins.values()),
        eta,
        mode=pytensor.compile.Mode("py", None),
        on_unused_input="ignore",
    )
    draws = [result.posterior[v.name].values for v in model.free_RVs]
    return np.array([[function(*(d[c, k] for d in draws)) for k in range(60)] for c in range(2)])


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.slow
def test_known_levels_and_fitted_rows(kind, monkeypatch):
    monkeypatch.setattr(blocks, "_FEATURE_VALUES_AT_ONCE", 1)
    monkeypatch.setattr(blocks, "_PREDICTORS_AT_ONCE", 1200)
    model = model_of(kind)
    result = made_up(model)
    probabilities = special.expit(predictors_by_pymc(model, result, **NEW))
    found = br.predict(result, NEW, model=model)
    np.testing.assert_allclose(found["mean"], probabilities.mean((0, 1)), rtol=1e-6)
    np.testing.assert_allclose(found["upper"], np.quantile(probabilities, 0.97, (0, 1)), rtol=1e-6)
    logs = special.log_expit((2 * Y - 1) * predictors_by_pymc(model, result))
    loo = br.loo(result, model=model)
    within = loo.elpd_loo + loo.p_loo if compat.IS_PYMC_5 else loo.elpd + loo.p
    assert within == pytest.approx(np.log(np.exp(logs).mean((0, 1))).sum())
    assert "Hyperparameters" in br.describe(model)


ROOT = {"chol": [1.0, -0.6, 0.8], "b": 0.0}  # at x = 2 the effect has variance 2.6
TWO = {"b": 0.0, "sd": 1.2, "top": 0.5, "m": [0.0, 0.0, 0.7]}
PARENTS = {"parent": [*PARENT, 0, 0, 0, 2]}


@pytest.mark.parametrize(
    ("kind", "fixed", "more", "dist"),
    [
        ("centred", {"b": 0.0, "m": 0.4, "sd": 1.5}, {}, stats.norm(0.4, 1.5)),
        ("noncentred", {"b": 0.5, "sd": 1.5}, {}, stats.norm(1.0, 1.5)),
        ("late scale", {"b": 0.0, "sd": 1.5}, {}, stats.norm(0, 1.5)),
        ("student", {"b": 0.0, "sd": 0.5, "nu": 2.0}, {}, stats.t(2, 0, 0.5)),
        ("lasso", {"b": 0.0, "sd": 0.5}, {}, stats.laplace(0, 0.5)),
        ("mvnormal", ROOT, {}, stats.norm(0, 2.6**0.5)),
        ("z root", ROOT, {}, stats.norm(0, 2.6**0.5)),
        ("root z", ROOT, {}, stats.norm(0, 2.6**0.5)),
        ("nested", TWO, PARENTS, stats.norm(0.7, 1.2)),
        ("nested centred", TWO, PARENTS, stats.norm(0.7, 1.2)),
        ("nested", TWO, {"parent": [*PARENT, 0, 0, 0, 3]}, stats.norm(0, 1.3)),
        ("nested centred", TWO, {"parent": [*PARENT, 0, 0, 0, 3]}, stats.norm(0, 1.3)),
        ("mean removed", {"b": 0.0, "sd": 2.0, "z": 0.5}, {}, stats.norm(-1.0, 2.0)),
    ],
)
def test_a_new_level_is_drawn_from_its_prior(kind, fixed, more, dist):
    model = model_of(kind)
    result = made_up(model, 10_000, **fixed)
    new = {"x": np.full(4, 2.0), "g": [9, 1, 9, 7], **more}
    found = br.predict(result, new, model=model, prob=0.9)
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        assert abs(dist.cdf(special.logit(found[end].values[0])) - level) < 4.5 * 0.00155
    mean = found["mean"].values
    assert mean[0] == mean[2] != mean[3]
    known = br.predict(result, {"x": [2.0], "g": [1], **more}, model=model)
    assert mean[1] == pytest.approx(known["mean"].item())
    assert found.equals(br.predict(result, new, model=model, prob=0.9))
    assert not found.equals(br.predict(result, new, model=model, prob=0.9, random_seed=1))


@pytest.mark.parametrize(
    ("kind", "level", "message"),
    [
        ("centred", -1, "whole numbers"),
        ("centred", 1.5, "whole numbers"),
        ("fixed", J, "share no hyperparameter"),
        ("zero sum", J, "ties the levels"),
        ("walk", J, "ties the levels"),
        ("icar", J, "no hyperparameter|ties the levels"),
        ("cumsum", J, "ties the levels"),
        ("nested", J, "'parent' has no entry"),
        ("nested centred", J, "'parent' has no entry"),
    ],
)
def test_a_level_without_an_effect_is_refused(kind, level, message):
    model = model_of(kind)
    with pytest.raises(ValueError, match=message):
        br.predict(made_up(model), {"x": [0.0, 0.0], "g": [0, level]}, model=model)


@pytest.mark.parametrize(
    ("dist", "truth"),
    [
        (lambda s: pm.HalfCauchy("u", s, shape=J), stats.halfcauchy(scale=0.5)),
        (lambda s: pm.Weibull("u", 2.0, s, shape=J), stats.weibull_min(2.0, scale=0.5)),
    ],
)
def test_a_new_level_under_a_law_that_pymc_composes(dist, truth, monkeypatch):
    monkeypatch.setitem(TERMS, "composed", lambda x, g: dist(scale())[g])
    model = model_of("composed")
    result, new = made_up(model, 4000, sd=0.5), {"x": [0.0], "g": [J]}
    found = br.predict(result, new, model=model, prob=0.5)
    assert found.equals(br.predict(result, new, model=model, prob=0.5))
    masses = truth.cdf(special.logit([found[end].item() for end in ("lower", "upper")]))
    np.testing.assert_allclose(masses, [0.25, 0.75], atol=4 * np.sqrt(0.25 * 0.75 / 8000))


def test_a_computed_index_may_not_turn_negative(monkeypatch):
    monkeypatch.setitem(TERMS, "from one", lambda x, g: TERMS["centred"](x, g - 1))
    model = model_of("from one", g=G + 1)
    with pytest.raises(ValueError, match="from zero"):
        br.predict(made_up(model), {"x": [0.0], "g": [0]}, model=model)


def test_effects_of_the_fitted_rows_are_not_lent_silently(monkeypatch):
    monkeypatch.setitem(TERMS, "rows", lambda x, g: scale() * standard(N))
    model = model_of("rows")
    with pytest.raises(ValueError, match="one effect for each fitted row"):
        br.predict(made_up(model), {"x": [0.0]}, model=model)
    with pytest.warns(br.ApproximationWarning, match="taken for the fitted ones"):
        br.predict(made_up(model), {"x": -X}, model=model)


@pytest.fixture(scope="module")
def fit():
    model = model_of("noncentred")
    extras = {"log_likelihood": True, "log_prior": True, "include_transformed": True}
    extras |= {"dims": {"eta": ["row"]}}
    return model, br.sample(500, model=model, random_seed=1, idata_kwargs=extras)


def test_extra_groups_and_loo(fit):
    model, result = fit
    draws = result.posterior
    eta = draws["b"].values[..., None] * X + draws["u"].values[..., G]
    np.testing.assert_allclose(result.log_likelihood["y"], special.log_expit((2 * Y - 1) * eta))
    np.testing.assert_allclose(result.log_prior["sd"], stats.halfnorm.logpdf(draws["sd"]))
    np.testing.assert_allclose(draws["sd_log__"], np.log(draws["sd"]))
    assert draws["eta"].dims[-1] == "row"
    name = "elpd_loo" if compat.IS_PYMC_5 else "elpd"
    ours, theirs = br.loo(result, model=model), az.loo(result)
    assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=0.02)
    trace = br.fit_ep(50, model=model, return_inferencedata=False)
    assert trace["u"].shape == (200, J)


def test_pairing_survives_files_sorting_and_other_data(fit, tmp_path):
    model, result = model_of("noncentred"), fit[1]
    before = br.predict(result, NEW, model=model), str(br.loo(result, model=model))
    result.to_netcdf(tmp_path / "fit.nc")
    pm.set_data({"x": X[:9], "g": G[:9][::-1], "seen": Y[:9]}, model=model)
    saved = az.from_netcdf(tmp_path / "fit.nc")
    assert br.predict(saved, NEW, model=model).equals(before[0])
    assert str(br.loo(saved, model=model)) == before[1]

    model = model_of("centred")
    result = made_up(model)
    turned = compat.make_result(
        {"posterior": compat.group(result, "posterior").isel(site=[3, 1, 2, 0, 5, 4])}
    )
    assert br.predict(turned, NEW, model=model).equals(br.predict(result, NEW, model=model))


@pytest.mark.parametrize("bounded", [False, True])
def test_a_model_on_other_fixed_rows_is_refused(bounded):
    def fixed(g):
        with pm.Model() as model:
            u = pm.HalfNormal("u", shape=J) if bounded else pm.Normal("u", 0, scale(), shape=J)
            pm.Bernoulli("y", logit_p=u[g] + X, observed=Y)
        return model

    result = any_draws(fixed(G))
    br.loo(result, model=fixed(G))
    with pytest.raises(ValueError, match="not those that the result was fitted to"):
        br.loo(result, model=fixed(np.r_[1, G[1:]]))


def test_marginals_and_calibration(fit):
    model, exact = fit
    accuracy = br.marginal_accuracy(br.fit_ep(model=model, random_seed=1), exact)
    assert list(accuracy.index[:2]) == ["b", "sd"]
    assert accuracy.size == 2 + J
    assert br.plot_marginals(exact).axes[1].get_title() == "sd"
    br.plot_calibration(exact, model=model)
    br.plot_calibration(exact, {"x": X, "g": G + 3}, Y, model=model)


def test_one_new_level_has_one_effect_wherever_it_is_picked():
    with pm.Model() as model:
        skill = pm.Normal("u", 0, scale(), shape=J)
        gap = skill[pm.Data("home", G)] - skill[pm.Data("away", np.roll(G, 1))]
        pm.Bernoulli("y", p=pm.math.invprobit(gap), observed=Y)
    found = br.predict(made_up(model), {"home": [8, 8, 6], "away": [8, 6, 8]}, model=model)
    assert found["lower"][0] == found["upper"][0] == pytest.approx(0.5)
    assert found["mean"][1] + found["mean"][2] == pytest.approx(1.0)


def test_a_new_level_takes_its_own_predictors(monkeypatch):
    def term(x, g):
        centre = pm.Data("w", np.eye(J, 2)) @ pm.Normal("k", shape=2)
        return pm.Normal("u", centre, scale())[g]

    monkeypatch.setitem(TERMS, "regressed", term)
    model = model_of("regressed")
    result = made_up(model, k=[1.0, -2.0], sd=1e-9)
    new = {"x": np.zeros(N), "g": np.full(N, J), "w": np.vstack([np.eye(J, 2), [3.0, 1.0]])}
    np.testing.assert_allclose(br.predict(result, new, model=model)["mean"], special.expit(1.0))


@pytest.mark.parametrize("is_observed", [False, True])
def test_weights_in_a_potential(is_observed):
    weights = 0.5 + G % 2
    with pm.Model() as model:
        eta = pm.Normal("u", 0, scale(), shape=J)[pm.Data("g", G)]
        seen, w = pm.Data("seen", Y), pm.Data("w", weights)
        if is_observed:
            y = pm.Bernoulli("y", logit_p=eta, observed=seen)
            pm.Potential("more", (w - 1) * pm.logp(y, seen))
        else:
            pm.Potential("y", w * pm.logp(pm.Bernoulli.dist(logit_p=eta), seen))
    result = any_draws(model, idata_kwargs={"log_likelihood": True})
    u = result.posterior["u"].values
    logs = weights * special.log_expit((2 * Y - 1) * u[..., G])
    np.testing.assert_allclose(result.log_likelihood["y"], logs)
    found = br.predict(result, {"g": [2, J]}, model=model)
    assert found["mean"][0] == pytest.approx(special.expit(u[..., 2]).mean())
    assert "6 levels" in br.describe(model)
    before = str(br.loo(result, model=model))
    pm.set_data({"g": G[:5], "seen": Y[:5], "w": weights[:5]}, model=model)
    assert str(br.loo(result, model=model)) == before


def test_a_result_of_a_step_method():
    model = model_of("centred")
    result = pm.sample(
        60,
        tune=20,
        chains=2,
        step=br.EPCalibratedHMC(model=model),
        model=model,
        random_seed=1,
        **QUIET,
    )
    eta = result.posterior["eta"].values
    found = br.predict(result, {"x": X, "g": G}, model=model)
    np.testing.assert_allclose(found["mean"], special.expit(eta).mean((0, 1)))
    assert br.loo(result, model=model).n_data_points == N
    assert br.predict(result, {"x": X[:0], "g": G[:0]}, model=model)["mean"].size == 0
    assert br.plot_groups(result, "site").axes[0].get_title() == "u"
