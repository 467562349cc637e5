"""What follows a fit, for outcomes that are no link of a linear predictor."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_binreg as br
from pymc_binreg import _compat as compat
from tests.support import BOUND

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_binreg.ApproximationWarning"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
RNG = np.random.default_rng(3)
N, LEVELS, NAMES = 48, 6, ["low", "middle", "high"]
X, G = RNG.normal(size=N), np.arange(N) % LEVELS
Y, COUNTS = RNG.integers(0, 3, N), RNG.multinomial(5, [0.5, 0.3, 0.2], N)
NEW = {"x": np.array([-1.0, 0.0, 0.5, 2.0]), "g": np.array([5, 0, 0, 2])}
KINDS = [
    *("lapse", "beta-binomial", "zero-inflated", "categorical", "multinomial"),
    *("ordered logit", "ordered probit", "potential", "imputed"),
]


def build(kind, x=X, guess=0.25):
    with pm.Model(coords={"site": list("abcdef"), "answer": NAMES}) as model:
        if kind == "imputed":
            x = pm.Normal(
                "x", pm.Normal("centre"), observed=np.ma.masked_array(x, np.arange(N) < 3)
            )
        else:
            x = pm.Data("x", x)
        u = pm.Deterministic("u", pm.HalfNormal("sd") * pm.Normal("z", dims="site"), dims="site")
        eta = pm.Normal("b") * x + u[pm.Data("g", G)]
        p, scores = pm.math.sigmoid(eta), eta[:, None] * np.arange(3.0)
        if kind == "lapse":
            pm.Bernoulli("y", guess + (1 - guess - pm.Beta("c", 1, 30) / 2) * p, observed=Y > 0)
        elif kind == "beta-binomial":
            size = pm.Gamma("c", 9, 2)
            pm.BetaBinomial("y", n=5, alpha=p * size, beta=(1 - p) * size, observed=COUNTS[:, 0])
        elif kind == "zero-inflated":
            pm.ZeroInflatedBinomial("y", pm.Beta("c", 8, 2), 5, p, observed=COUNTS[:, 1])
        elif kind == "categorical":
            pm.Categorical("y", logit_p=scores + pm.Normal("c", dims="answer"), observed=Y)
        elif kind == "multinomial":
            table = pt.special.softmax(scores + pm.Normal("c", dims="answer"), axis=-1)
            pm.Multinomial("y", 5, table, observed=COUNTS)
        elif kind.startswith("ordered"):
            cuts = pm.Normal("c", [-1, 1], transform=pm.distributions.transforms.ordered)
            family = pm.OrderedLogistic if "logit" in kind else pm.OrderedProbit
            family("y", eta=eta, cutpoints=cuts, observed=Y, compute_p=False)
        else:
            pm.Bernoulli("y", p, observed=Y > 0)
        if kind == "potential":
            pm.Potential("penalty", -guess * model["b"] ** 4)
    return model


def truth(kind, result, x, effects):
    b, c = (result.posterior.get(name, result.posterior["b"]).values for name in "bc")
    eta = b[..., None] * x + effects
    p = special.expit(eta)
    if kind in ("categorical", "multinomial"):
        return special.softmax(eta[..., None] * np.arange(3) + c[:, :, None], axis=-1)
    if kind.startswith("ordered"):
        cdf = special.expit if "logit" in kind else special.ndtr
        return np.diff(cdf(c[:, :, None] - eta[..., None]), prepend=0.0, append=1.0)
    c = c[..., None]
    return {"lapse": 0.25 + (0.75 - c / 2) * p, "zero-inflated": c * p}.get(kind, p)


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    model, extras = build(request.param), {"idata_kwargs": {"log_likelihood": True}}
    result = br.sample(250, model=model, chains=2, random_seed=1, quiet=True, **extras)
    return request.param, model, result


def test_predict(fit):
    kind, model, result = fit
    found = br.predict(result, NEW, model=model)
    expected = truth(kind, result, NEW["x"], result.posterior["u"].values[..., NEW["g"]])
    np.testing.assert_allclose(found["mean"], expected.mean((0, 1)))
    np.testing.assert_allclose(found["upper"], np.quantile(expected, 0.97, (0, 1)))
    if kind in ("categorical", "multinomial"):
        assert found["answer"].values.tolist() == NAMES
    with pytest.raises(ValueError, match="Give new values for 'g'"):
        br.predict(result, {"x": NEW["x"]}, model=model)


def test_new_levels(fit):
    kind, model, result = fit
    found = br.predict(result, NEW | {"g": np.arange(4) + LEVELS}, model=model)["mean"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    sd = result.posterior["sd"].values[..., None]
    values = np.array([truth(kind, result, NEW["x"], sd * node) for node in nodes])
    mean, square = (np.average(v, 0, weights).mean((0, 1)) for v in (values, values**2))
    assert np.all(np.abs(found - mean) < BOUND * np.sqrt((square - mean**2) / sd.size))


def test_log_likelihood_and_loo(fit):
    _, model, result = fit
    bare = compat.make_result({"posterior": compat.group(result, "posterior")})
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    pm.compute_log_likelihood(bare, model=model, **options)
    for name, logs in bare.log_likelihood.data_vars.items():
        np.testing.assert_allclose(result.log_likelihood[name], logs, rtol=1e-6)
    ours, theirs = br.loo(result, model=model), az.loo(bare, var_name="y", pointwise=True)
    name = "loo_i" if compat.IS_PYMC_5 else "elpd_i"
    is_sound = theirs.pareto_k.values < 0.7  # elsewhere we integrate the group's effect out
    assert is_sound.mean() > 0.9
    gaps = np.abs(getattr(ours, name).values - getattr(theirs, name).values)
    assert np.all(gaps < np.where(is_sound, 0.02, 0.2))


def test_calibration(fit):
    kind, model, result = fit
    expected = truth(kind, result, X, result.posterior["u"].values[..., G]).mean((0, 1, 2))
    y = {"beta-binomial": COUNTS[:, 0], "zero-inflated": COUNTS[:, 1], "multinomial": COUNTS}.get(
        kind, Y if np.ndim(expected) else 1 * (Y > 0)
    )
    is_category = np.ndim(expected) and kind != "multinomial"
    frequency = np.bincount(y) / N if is_category else y.mean(0) / (5 if y.max() > 1 else 1)
    labelled = np.array(NAMES)[y] if kind == "categorical" else y
    for rows in [({"x": X, "g": G}, labelled), ()][: 1 if kind == "imputed" else 2]:
        axes = br.plot_calibration(result, *rows, model=model, bins=1).axes[0]
        plt.close(axes.figure)
        points = np.array([bars[0].get_xydata()[0] for bars in axes.containers])
        np.testing.assert_allclose(points, np.column_stack([expected, frequency]))


def test_describe(fit):
    assert "site: 6 levels, with 8 rows each" in br.describe(fit[1])


@pytest.mark.slow
def test_saved_and_with_other_data(fit, tmp_path):
    kind, model, result = fit
    result.to_netcdf(path := tmp_path / "result.nc")
    loaded, again = az.from_netcdf(path), build(kind)
    pm.set_data(NEW if kind != "imputed" else {"g": NEW["g"]}, model=again)
    assert br.predict(loaded, NEW, model=again).equals(br.predict(result, NEW, model=model))
    assert br.loo(loaded, model=again).se == br.loo(result, model=model).se


def test_another_model_is_refused(fit):
    kind, _, result = fit
    other = build("ordered logit" if kind == "ordered probit" else "ordered probit")
    if kind in ("lapse", "potential"):
        other = build(kind, guess=0.5)
    with pytest.raises(ValueError, match="fitted"):
        br.predict(result, NEW, model=other)
