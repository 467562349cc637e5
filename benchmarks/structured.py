"""One realistic model for each kind of bounded, constrained, smooth or spatial prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline

import pymc_binreg as br
from benchmarks.common import header, largest_gap, row, standardised
from benchmarks.multilevel import best_of_nutpie, median_rate
from benchmarks.multilevel_models import bundled_design


def _table(name):
    X, y = br.datasets.load(name)
    return standardised(X), y.to_numpy()


def _on_contraception(term):
    """Add a term in the district or the age to the common effects of the other predictors."""

    def model():
        design, age = bundled_design("contraception"), br.datasets.load("contraception")[0]["age"]
        common = design.common[:, [0, 3, 4, 5, 6]]
        years = np.round(age - age.min()).to_numpy(int)
        eta = common @ pm.Normal("beta", 0, 2.5, shape=5) + term(
            design.factors["district"][0], years
        )
        pm.Bernoulli("y", logit_p=eta, observed=design.successes)

    model.__name__ = term.__name__
    return model


def bounded():
    X, y = _table("pima")
    pm.Bernoulli(
        "y", logit_p=pm.Normal("a", 0, 5) + X @ pm.HalfNormal("beta", 2.5, shape=7), observed=y
    )


@_on_contraception
def zero_sum(district, _):
    return pm.ZeroSumNormal("u", sigma=pm.HalfNormal("sd"), shape=60)[district]


@_on_contraception
def random_walk(_, years):
    first, count = pm.Normal.dist(0, 0.1), int(years.max()) + 1
    return pm.GaussianRandomWalk("u", 0, pm.HalfNormal("sd", 0.3), init_dist=first, shape=count)[
        years
    ]


@_on_contraception
def autoregression(_, years):
    rho, sd, count = pm.Uniform("rho", -1, 1), pm.HalfNormal("sd", 0.3), int(years.max()) + 1
    return pm.AR("u", rho, sd, init_dist=pm.Normal.dist(), ar_order=1, shape=count)[years]


@_on_contraception
def bym2(district, _):
    """The districts are laid on a grid of 6 by 10, since the data have no map."""
    place = np.array(np.divmod(np.arange(60), 10)).T
    neighbours = (np.abs(place[:, None] - place).sum(axis=-1) == 1).astype(int)
    share, spatial = pm.Beta("share", 1, 1), pm.ICAR("phi", neighbours)
    mixed = pt.sqrt(1 - share) * pm.Normal("theta", shape=60) + pt.sqrt(share / 0.7) * spatial
    return (pm.HalfNormal("sd") * mixed)[district]


@_on_contraception
def spline(_, years):
    knots = np.linspace(-0.25, 1.25, 19) * (years.max() + 1e-9)
    basis = BSpline.design_matrix(years, knots, 3, extrapolate=True).toarray()
    return basis @ pt.cumsum(pm.HalfNormal("sd", 0.5) * pm.Normal("z", shape=basis.shape[1]))


@_on_contraception
def hsgp(_, years):
    kernel = pm.Exponential("sd", 1) ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 4, 40))
    process = pm.gp.HSGP(m=[20], c=2.0, cov_func=kernel)
    basis, root = process.prior_linearized(years[:, None].astype(float))
    return basis @ (pm.Normal("z", shape=20) * root)


def lasso():
    X, y = _table("sonar")
    beta = pm.Laplace("beta", 0, pm.HalfCauchy("scale", 1), shape=X.shape[1])
    pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 5) + X @ beta, observed=y)


def threshold():
    X, y = _table("pima")
    glucose = pm.Normal("slope", 0, 5) * (X[:, 1] - pm.Normal("threshold", 0, 1))
    pm.Bernoulli("y", logit_p=glucose + X[:, 2:] @ pm.Normal("beta", 0, 2.5, shape=5), observed=y)


def exponent():
    (X, y), age = _table("pima"), br.datasets.load("pima")[0]["age"].to_numpy()
    curve = pm.Normal("b", 0, 2.5) * ((age - 20) / 20) ** pm.LogNormal("power", 0, 0.7)
    eta = pm.Normal("a", 0, 5) + curve + X[:, :6] @ pm.Normal("beta", 0, 2.5, shape=6)
    pm.Bernoulli("y", logit_p=eta, observed=y)


def weights():
    X, y = _table("pima")
    rows = pm.Bernoulli.dist(logit_p=pm.Normal("a", 0, 5) + X @ pm.Normal("beta", 0, 2.5, shape=7))
    pm.Potential("y", np.random.default_rng(0).gamma(4, 0.25, y.size) * pm.logp(rows, y))


KINDS = [
    *(bounded, zero_sum, random_walk, autoregression, bym2, spline, hsgp),
    *(lasso, threshold, exponent, weights),
]


def speed(settings):
    """Smallest bulk ESS a second over the free variables, beside nutpie's better adaptation."""
    header(
        "kind",
        "seconds",
        "ours",
        "nutpie",
        "ratio",
        "largest gap",
        "error of the evidence",
        "notes",
    )
    ratios = []
    for kind in KINDS[:1] if settings.quick else KINDS:
        if not any(text in kind.__name__ for text in settings.only or [""]):
            continue
        with pm.Model() as model:
            kind()
        names = [variable.name for variable in model.free_RVs]
        rate, result, seconds, warned = median_rate(model, names, settings.repeats)
        peer, note = best_of_nutpie({"": model}, names, settings)
        ratios.append(rate / peer.rates[0])
        gap, error = largest_gap(result, peer.result, names), br.log_evidence(result).standard_error
        row(
            kind.__name__,
            seconds,
            rate,
            peer.rates[0],
            ratios[-1],
            gap,
            error,
            note + "; warned" * warned,
        )
    print(f"\nMedian ratio {np.median(ratios):.1f}, least {min(ratios):.1f}")


PARTS = [speed]
