"""Draws of predictions, population averages and leaving groups out, against quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.compute import memory
from tests.support import BOUND

RNG = np.random.default_rng(11)
LEVELS, N = 12, 120
NAMES = np.array(list("abcdefghijkl"))
G, X, W = RNG.permutation(N) % LEVELS, RNG.normal(size=N), RNG.normal(size=LEVELS)
Y = RNG.binomial(1, special.expit(0.5 + X + RNG.normal(0, 1.2, LEVELS)[G]))
TABLE, PARENT = pd.DataFrame({"x": X, "site": NAMES[G]}), np.arange(LEVELS) // 2
NEW_X = np.array([-1.0, 0.0, 0.0, 2.0])
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
WEIGHTS /= WEIGHTS.sum()
POINTWISE = "loo_i" if compat.IS_PYMC_5 else "elpd_i"


def sample(model, draws=500):
    return br.sample(draws, model=model, chains=2, random_seed=1, quiet=True)


def written(effects=None, rows=slice(None), ordinal=False):
    with pm.Model(coords={"site": NAMES, "region": range(LEVELS // 2)}) as model:
        a, sd = pm.Normal("a", 0, 2), pm.HalfNormal("sd")
        u = effects(a, sd) if effects else pm.Normal("u", a, sd, dims="site")
        eta = pm.Normal("b", 0, 2) * pm.Data("x", X[rows]) + u[pm.Data("g", G[rows])]
        if ordinal:
            pm.OrderedLogistic(
                "y", eta, np.array([0.0, 1.0]), observed=Y + (X > 0), compute_p=False
            )
        else:
            pm.Bernoulli("y", logit_p=eta, observed=Y[rows])
    return model


def draws_of(result, *names):
    return [result.posterior[name].values[..., None] for name in names]


@pytest.fixture(scope="module", params=["built", "bambi", "written"])
def fit(request):
    """A result, its model, new rows with no levels, and draws of the intercept, slope and scale."""
    rows = pd.DataFrame({"x": NEW_X})
    if request.param == "built":
        result = sample(br.build_model(TABLE, Y, groups=["site"]))
        beta, sd = draws_of(result, "beta", "sd_site")
        return result, None, rows, (beta[:, :, 0], beta[:, :, 1], sd)
    if request.param == "bambi":
        bmb = pytest.importorskip("bambi")
        model = bmb.Model("y ~ x + (1|site)", TABLE.assign(y=Y), family="bernoulli")
        result = sample(model)
        return result, model, rows, draws_of(result, "Intercept", "x", "1|site_sigma")
    result = sample(model := written())
    return result, model, {"x": NEW_X}, draws_of(result, "a", "b", "sd")


def assert_standard_normal(z):
    """Check draws by row, which must be independent of each other."""
    z = z.reshape(-1, z.shape[-1])
    assert np.abs(z.mean(0)).max() < BOUND / np.sqrt(len(z))
    assert np.abs(z.T @ z / len(z) - np.eye(z.shape[1])).max() < BOUND * np.sqrt(2 / len(z))


def test_zero_effects_and_draws(fit):
    result, model, rows, (a, b, _) = fit
    for effects in ("zero", {"site": "zero"}):
        found = br.predict(result, rows, model=model, effects=effects, draws=True)
        assert found["probability"].dims == ("chain", "draw", *found["mean"].dims)
        np.testing.assert_allclose(found["probability"], special.expit(a + b * NEW_X))


def test_new_effects(fit):
    result, model, rows, (a, b, sd) = fit
    found = br.predict(result, rows, model=model, effects="new", draws=True)
    assert_standard_normal((special.logit(found["probability"].values) - a - b * NEW_X) / sd)
    assert br.predict(result, rows, model=model, effects="new")["mean"].equals(found["mean"])


def test_many_rows_hold_no_effect_each(fit, monkeypatch):
    result, model, _, (a, _, sd) = fit
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e7)
    rows = {"x": np.zeros(2000)}
    found = br.predict(result, rows, model=model, effects="new")["mean"]
    expected = (special.expit(a + sd * NODES) @ WEIGHTS).mean()
    assert np.abs(found - expected).max() < BOUND * 0.3 / np.sqrt(a.size)
    with pytest.raises(MemoryError, match="1,000 draws of 2,000 probabilities"):
        br.predict(result, rows, model=model, effects="zero", draws=True)


def test_bad_choices(fit):
    result, model, rows, _ = fit
    with pytest.raises(ValueError, match="must be one of 'fitted', 'new', 'zero'"):
        br.predict(result, rows, model=model, effects="none")
    with pytest.raises(ValueError, match="has 'town', but the factors are 'site'"):
        br.predict(result, rows, model=model, effects={"town": "new"})
    with pytest.raises(ValueError, match="has 'town', but the factors are 'site'"):
        br.loo(result, model=model, group="town")


def test_a_model_with_no_factor():
    result = br.fit_ep(model=br.build_model(TABLE[["x"]], Y))
    with pytest.raises(ValueError, match="needs a factor"):
        br.predict(result, TABLE, effects="new")
    with pytest.raises(ValueError, match="needs a factor"):
        br.loo(result, group="site")


def test_by_factor_with_or_without_the_column():
    table = TABLE.assign(site=G, kind=np.arange(N) % 5)
    result = sample(br.build_model(table, Y, groups=["site", "kind"]))
    beta, u = result.posterior["beta"].values, result.posterior["u_kind"].values
    expected = special.expit(beta[..., :1] + beta[..., 1:] * X + u[..., table["kind"]]).mean((0, 1))
    held = {"X": X[:, None], "kind_index": table["kind"]}
    for rows in (table, table[["kind", "x"]], table.values, table[["x", "kind"]].values, held):
        found = br.predict(result, rows, effects={"site": "zero", "kind": "fitted"})
        np.testing.assert_allclose(found["mean"], expected)


def test_levels_keep_their_data():
    model = written(lambda a, sd: pm.Normal("u", a * pm.Data("w", W), sd, dims="site"))
    a, b, sd = draws_of(result := sample(model), "a", "b", "sd")
    rows = {"x": NEW_X, "g": [3, 1, 1, 0]}
    zero, new = (
        special.logit(
            br.predict(result, rows, model=model, effects=e, draws=True).probability.values
        )
        for e in ("zero", "new")
    )
    np.testing.assert_allclose(zero, a * W[rows["g"]] + b * NEW_X)
    assert_standard_normal((new - zero) / sd)
    with pytest.raises(ValueError, match="give the rows' levels too"):
        br.predict(result, {"x": NEW_X}, model=model, effects="new")


def by_quadrature(
    eta, sd, index, density=lambda eta: stats.bernoulli.logpmf(Y, special.expit(eta))
):
    """Return each level's leave-out log density, from its exact likelihood in each draw."""
    members = 1.0 * (index[:, None] == np.unique(index))
    logs = np.array([density(eta + sd * node) @ members for node in NODES / 2])
    weights = WEIGHTS * np.exp(3 * NODES**2 / 8) / 2  # for nodes at half the spacing
    return -np.log(np.mean(1 / np.tensordot(weights, np.exp(logs), 1), (0, 1)))


def test_leaving_levels_out(fit):
    result, model, _, (a, b, sd) = fit
    before = compat.group(result, "posterior").copy(deep=True)
    found = br.loo(result, model=model, group="site")
    assert getattr(found, POINTWISE)["site"].values.tolist() == NAMES.tolist()
    assert found.n_data_points == found.pareto_k.size == LEVELS
    expected = by_quadrature(a + b * X, sd, G)
    np.testing.assert_allclose(getattr(found, POINTWISE), expected, atol=0.12)
    assert abs(np.mean(getattr(found, POINTWISE) - expected)) < 0.03
    assert before.equals(compat.group(result, "posterior"))
    other = br.loo(result, model=model, group="site", random_seed=1)
    assert len(az.compare({"one": found, "other": other})) == 2


def test_leaving_levels_out_against_refits():
    found = getattr(br.loo(sample(model := written(), 2000), model=model, group="site"), POINTWISE)
    for level in (0, 1, found.values.argmin()):
        a, b, sd = draws_of(sample(written(rows=level != G), 2000), "a", "b", "sd")
        x, y = X[level == G], Y[level == G]
        likelihoods = [stats.bernoulli.pmf(y, special.expit(a + b * x + sd * z)) for z in NODES]
        refitted = np.log(WEIGHTS @ np.prod(likelihoods, -1).mean((1, 2)))
        assert found[level] == pytest.approx(refitted, abs=0.1)


@pytest.mark.parametrize(("rows", "copies"), [(1, 1), (2, 1), (2, 2)])
@pytest.mark.slow
def test_a_row_of_a_small_level_has_its_effect_integrated_out(rows, copies):
    level, rng = np.arange(24) // rows, np.random.default_rng(3)
    won = rng.binomial(30, special.expit(X[:24] + rng.normal(size=24)[level]))
    model = br.build_model(
        pd.DataFrame({"x": X[:24], "plate": level}),
        won,
        groups=["plate"],
        trials=30,
        weights=copies,
    )
    beta, sd = draws_of(result := sample(model, 1000), "beta", "sd_plate")
    before = compat.group(result, "posterior").copy(deep=True)
    found = br.loo(result)
    assert before.equals(compat.group(result, "posterior"))
    assert not found.warning

    nodes = np.linspace(-6, 6, 161)[:, None, None, None]
    logs = stats.binom.logpmf(
        won, 30, special.expit(beta[:, :, 0] + beta[:, :, 1] * X[:24] + sd * nodes)
    )
    whole = copies * logs @ (level[:, None] == level) - nodes**2 / 2
    ratios = special.logsumexp(whole - logs, 0) - special.logsumexp(whole, 0)
    expected = -np.log(np.exp(ratios).mean((0, 1)))
    errors = getattr(found, POINTWISE).values[::copies] - expected
    assert abs(errors.mean()) < 0.02
    assert np.abs(errors).max() < 0.1


def test_an_ordinal_outcome():
    a, b, sd = draws_of(result := sample(model := written(ordinal=True)), "a", "b", "sd")

    def table(eta):
        return np.diff(special.expit([0.0, 1.0] - eta[..., None]), prepend=0.0, append=1.0)

    found = br.predict(result, {"x": NEW_X}, model=model, effects="zero", draws=True)
    np.testing.assert_allclose(found["probability"], table(a + b * NEW_X))
    cells = ..., np.arange(N), Y + (X > 0)
    expected = by_quadrature(a + b * X, sd, G, lambda eta: np.log(table(eta)[cells]))
    found = br.loo(result, model=model, group="site")
    np.testing.assert_allclose(getattr(found, POINTWISE), expected, atol=0.15)


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.slow
def test_nested_factors(centred):
    def effects(a, sd):
        mean = pm.Normal("v", a, pm.HalfNormal("tau"), dims="region")[pm.Data("parent", PARENT)]
        if centred:
            return pm.Normal("u", mean, sd, dims="site")
        return mean + sd * pm.Normal("z", dims="site")

    result = sample(model := written(effects))
    a, b, sd, tau = draws_of(result, "a", "b", "sd", "tau")
    found = br.predict(result, {"x": NEW_X}, model=model, effects="new", draws=True)
    z = (special.logit(found["probability"].values) - a - b * NEW_X) / np.hypot(sd, tau)
    assert_standard_normal(z)

    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    members = 1.0 * (G[:, None] == np.arange(LEVELS))
    likelihood = 0.0
    for outer, weight in zip(nodes, weights / weights.sum(), strict=True):
        eta = a + b * X + tau * outer + sd * nodes[:, None, None, None]
        sites = np.average(np.exp(special.log_expit((2 * Y - 1) * eta) @ members), 0, weights)
        likelihood += weight * sites[..., ::2] * sites[..., 1::2]
    found = getattr(br.loo(result, model=model, group="region"), POINTWISE)
    np.testing.assert_allclose(found, -np.log(np.mean(1 / likelihood, (0, 1))), atol=0.25)


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.slow
def test_correlated_slopes():
    result = sample(model := br.build_model(TABLE, Y, groups={"site": ["x"]}))
    beta, sd, corr = (result.posterior[name].values for name in ("beta", "sd_site", "corr_site"))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    weights, likelihood = weights / weights.sum(), 0.0
    for first, weight in zip(nodes, weights, strict=True):
        second = corr * first + np.sqrt(1 - corr**2) * nodes[:, None, None, None]
        eta = beta[..., :1] + sd[..., :1] * first + (beta[..., 1:] + sd[..., 1:] * second) * X
        logs = special.log_expit((2 * Y - 1) * eta) @ (G[:, None] == np.arange(LEVELS))
        likelihood += weight * np.average(np.exp(logs), 0, weights)
    expected = -np.log(np.mean(1 / likelihood, (0, 1)))
    found = br.loo(result, model=model, group="site")
    np.testing.assert_allclose(getattr(found, POINTWISE), expected, atol=0.2)


def subtracts_the_mean(a, sd):
    z = pm.Normal("z", dims="site")
    return a + sd * (z - z.mean())


def is_also_measured(a, sd):
    u = pm.Normal("u", a, sd, dims="site")
    pm.Normal("measured", u, 1.0, observed=W)
    return u


@pytest.mark.parametrize(
    ("effects", "reason"),
    [
        (subtracts_the_mean, "depend on the effects of others"),
        (is_also_measured, "'measured' depends on 'u' too"),
        (lambda a, sd: a + sd * pm.ZeroSumNormal("z", dims="site"), "ties the levels"),
    ],
)
def test_levels_that_are_not_independent(effects, reason):
    result = sample(model := written(effects), 100)
    with pytest.raises(ValueError, match=reason):
        br.loo(result, model=model, group="site")
    found = br.predict(result, {"x": np.zeros(1)}, model=model, effects="zero", draws=True)
    if effects is not subtracts_the_mean:
        np.testing.assert_allclose(found["probability"], special.expit(*draws_of(result, "a")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:The prior of", "ignore:The intercept is")
def test_fresh_effects_that_round_a_probability_to_zero():
    """Bambi's table is a plain difference of normal distribution functions."""
    bmb, rng, level = pytest.importorskip("bambi"), np.random.default_rng(1), np.arange(80) // 2
    y = np.digitize(3 * rng.normal(size=40)[level] + X[:80] + rng.normal(size=80), [-1.5, 0, 1.5])
    table = pd.DataFrame({"x": X[:80], "g": level, "y": pd.Categorical(y, ordered=True)})
    model = bmb.Model("y ~ x + (1|g)", table, family="cumulative", link="probit")
    b, sd = draws_of(result := sample(model), "x", "1|g_sigma")
    cuts = np.pad(result.posterior["threshold"], [(0, 0), (0, 0), (1, 1)])
    cuts[..., 0], cuts[..., -1], z = -np.inf, np.inf, np.linspace(-6, 6, 241)
    eta = b * X[:80] + sd * z[:, None, None, None]
    rows = special.ndtr(cuts[..., y + 1] - eta) - special.ndtr(cuts[..., y] - eta)
    other = rows[..., np.arange(80) ^ 1]
    both, alone = (np.tensordot(0.05 * stats.norm.pdf(z), x, 1) for x in (rows * other, other))
    by_row = getattr(br.loo(result, model=model), POINTWISE)
    assert by_row.sum() == pytest.approx(-np.log(np.mean(alone / both, (0, 1))).sum(), abs=1.5)
    by_level = getattr(br.loo(result, model=model, group="g"), POINTWISE)
    assert by_level.sum() == pytest.approx(-np.log(np.mean(1 / both, (0, 1)))[::2].sum(), abs=1.5)
