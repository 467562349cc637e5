"""A new level's effect has the distribution that the model's prior and its transform give it."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg import _compat as compat
from pymc_binreg.reading.labeller import Labeller
from tests.support import BOUND

J, SD, DRAWS = 4, 0.8, 4000
G = np.arange(24) % J
Y = np.arange(24) % 3 == 0
CENTRES = np.array([0.0, 0.1, 0.2, 0.3, -0.2, 0.9])  # the last two are of new levels
RISING = np.linspace(0.1, 0.4, J)
NORMAL = stats.norm(0.9, SD)


def model_of(effects):
    with pm.Model() as model:
        u = effects(pm.Data("w", CENTRES[:J]), pm.HalfNormal("sd"))
        pm.Bernoulli("y", logit_p=pm.Normal("a") + u[pm.Data("g", G)], observed=Y)
    return model


def fixed_draws(model, count, **fixed):
    """A result whose draws all have these values, and 0.25 for any other variable."""
    shapes = {
        v.name: getattr(v, "values", v).shape.eval(mode="FAST_COMPILE") for v in model.free_RVs
    }
    values = {
        n: np.full((1, count, *shape), fixed.get(n, 0.25), float) for n, shape in shapes.items()
    }
    return compat.make_result({"posterior": Labeller(model).dataset(values, ("chain", "draw"))})


def transformed(transform, start=RISING):
    return lambda w, sd: pm.Normal(
        "u", w, sd, default_transform=transform, initval=start + 0 * RISING
    )


def cut(dist, lower, upper=np.inf):
    return lambda x: (dist.cdf(x) - dist.cdf(lower)) / (dist.cdf(upper) - dist.cdf(lower))


def pairs(w, sd):
    options = {"transform": transforms.ordered, "initval": np.tile([0.0, 1.0], (J, 1))}
    return pm.Normal("u", w[:, None], sd, shape=(J, 2), **options)[:, 1]


def mixture(w, sd):
    parts = [pm.Gamma.dist(2, 1 / sd), pm.LogNormal.dist(w, sd)]
    return pm.Mixture("u", [0.3, 0.7], parts, shape=J)


def walks(w, sd):
    start = pm.Normal.dist(w, 1.0)
    return pm.GaussianRandomWalk("u", 0, sd, init_dist=start, shape=(J, 3))[:, 2]


def custom(step):
    def dist(w, sd, size):
        return step(pm.Normal.dist(w, sd, size=size))

    return lambda w, sd: pm.CustomDist("u", w, sd, dist=dist, shape=J, initval=RISING)


def assert_follows(found, cdf):
    masses = [cdf(special.logit(found[end].values[-1])) for end in ("lower", "upper")]
    np.testing.assert_allclose(masses, [0.25, 0.75], atol=BOUND * np.sqrt(0.25 * 0.75 / DRAWS))


DISTRIBUTIONS = {
    "log": (transformed(transforms.log), cut(NORMAL, 0)),
    "softplus": (transformed(transforms.log_exp_m1), cut(NORMAL, 0)),
    "log odds": (transformed(transforms.logodds), cut(NORMAL, 0, 1)),
    "interval": (transformed(transforms.Interval(-0.5, 0.5)), cut(NORMAL, -0.5, 0.5)),
    "ordered pairs": (pairs, lambda x: NORMAL.cdf(x) ** 2),
    "uniform": (lambda w, sd: pm.Uniform("u", w - sd, w + sd), stats.uniform(0.1, 1.6).cdf),
    "logit-normal": (
        lambda w, sd: pm.LogitNormal("u", w, sd, default_transform=transforms.logodds),
        lambda x: NORMAL.cdf(special.logit(x)),
    ),
    "truncated normal": (lambda w, sd: pm.TruncatedNormal("u", w, sd, lower=0), cut(NORMAL, 0)),
    "truncated": (
        lambda w, sd: pm.Truncated("u", pm.Logistic.dist(w, sd), lower=w - 1, upper=2),
        cut(stats.logistic(0.9, SD), -0.1, 2),
    ),
    "truncated student": (
        lambda w, sd: pm.Truncated("u", pm.StudentT.dist(4, mu=w, sigma=sd), lower=-1, upper=9),
        cut(stats.t(4, 0.9, SD), -1, 9),
    ),
    "truncated above": (
        lambda w, sd: pm.Truncated("u", pm.HalfCauchy.dist(sd), upper=2, shape=J),
        cut(stats.halfcauchy(scale=SD), 0, 2),
    ),
    "censored": (lambda w, sd: pm.Censored("u", pm.Normal.dist(w, sd), -9, 9), NORMAL.cdf),
    "mixture": (
        mixture,
        lambda x: 0.3 * stats.gamma.cdf(x, 2, scale=SD) + 0.7 * NORMAL.cdf(np.log(x)),
    ),
    "custom": (custom(pt.exp), lambda x: NORMAL.cdf(np.log(x))),
    "walks": (walks, stats.norm(0.9, np.sqrt(1 + 2 * SD**2)).cdf),
    "shares": (
        lambda w, sd: w + pm.Dirichlet("u", sd * np.ones(2), shape=(J, 2))[:, 0],
        stats.beta(SD, SD, 0.9).cdf,
    ),
    "zero sum within a level": (
        lambda w, sd: w + pm.ZeroSumNormal("u", sd, shape=(J, 2))[:, 0],
        stats.norm(0.9, SD / np.sqrt(2)).cdf,
    ),
}


@pytest.mark.parametrize("kind", DISTRIBUTIONS)
def test_a_new_level_follows_the_prior_as_it_is_sampled(kind):
    effects, cdf = DISTRIBUTIONS[kind]
    model = model_of(effects)
    result, new = fixed_draws(model, DRAWS, a=0, sd=SD), {"w": CENTRES, "g": [0, J, J + 1]}
    found = br.predict(result, new, model=model, prob=0.5)
    assert_follows(found, cdf)
    assert found.equals(br.predict(result, new, model=model, prob=0.5))


@pytest.mark.parametrize(
    ("effects", "cause"),
    [
        (transformed(transforms.ordered), "ties the levels"),
        (transformed(transforms.simplex, 0.25), "ties the levels"),
        (transformed(transforms.Chain([transforms.log, transforms.ordered])), "ties the levels"),
        (custom(pt.cumsum), "ties the levels"),
        (
            transformed(transforms.Interval(bounds_fn=lambda *_: (RISING - 1, None))),
            "bounds that are not numbers",
        ),
        (transformed(transforms.Interval(0.2499, 0.2501), 0.25), "leaves too little"),
        (lambda w, sd: w + sd * pm.HalfFlat("u", shape=J), "is flat"),
        (
            lambda w, sd: pm.CustomDist(
                "u", w, sd, logp=lambda u, w, sd: -abs(u - w) / sd, shape=J
            ),
            "cannot draw from the prior of 'u'",
        ),
    ],
)
@pytest.mark.slow
def test_a_prior_that_gives_no_new_level_is_refused_with_its_cause(effects, cause):
    model = model_of(effects)
    with pytest.raises(ValueError, match=cause):
        br.predict(fixed_draws(model, 10), {"w": CENTRES, "g": [0, J]}, model=model)


@pytest.mark.parametrize(
    ("effects", "cdf"),
    [
        (lambda w, sd: pmd.Normal("u", w, sd), NORMAL.cdf),
        (lambda w, sd: w + sd * pmd.Normal("u", dims="site"), NORMAL.cdf),
        (lambda w, sd: pmd.LogNormal("u", w, sd), lambda x: NORMAL.cdf(np.log(x))),
        (
            lambda w, sd: pmd.Normal("u", w, sd, dims=("arm", "site")).sum("arm"),
            stats.norm(1.8, SD * np.sqrt(2)).cdf,
        ),
        (lambda w, sd: w + sd * pmd.Normal("u", dims=("site", "arm")).isel(arm=1), NORMAL.cdf),
        (lambda w, sd: pmd.Normal("u", w, sd).cumsum("site"), None),
        (lambda w, sd: pmd.Normal("u", w, sd).isel(site=slice(None, None, -1)), None),
    ],
)
def test_a_new_level_with_named_dimensions(effects, cdf):
    with pm.Model(coords={"site": range(J), "arm": range(2), "row": range(G.size)}) as model:
        u = effects(pmd.Data("w", CENTRES[:J], dims="site"), pmd.HalfNormal("sd"))
        pm.Bernoulli("y", logit_p=u.isel(site=pmd.Data("g", G, dims="row")).values, observed=Y)
    result, new = fixed_draws(model, DRAWS, sd=SD), {"w": CENTRES, "g": [0, J, J + 1]}
    if cdf is None:
        with pytest.raises(ValueError, match="ties the levels"):
            br.predict(result, new, model=model)
    else:
        assert_follows(br.predict(result, new, model=model, prob=0.5), cdf)
        assert "site: 4 levels" in br.describe(model)
