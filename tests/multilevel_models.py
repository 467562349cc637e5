"""Small models with hyperparameters, as people spell them. Each function returns a predictor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

_rng = np.random.default_rng(3)
N, J, K = 120, 8, 3
G, H = _rng.integers(0, J, N), _rng.integers(0, 5, N)
PARENT, TIME = np.arange(J) % K, np.arange(N) // 10
X, DOSE = _rng.normal(size=(N, 3)), _rng.gamma(3.0, 0.5, N)
Y = _rng.binomial(1, special.expit(0.2 + X[:, 0] + _rng.normal(0, 0.9, J)[G]))
RING = np.roll(np.eye(J, dtype=int), 1, 0) + np.roll(np.eye(J, dtype=int), -1, 0)
SPELLINGS = {}


def spelling(predictor):
    SPELLINGS[predictor.__name__] = predictor
    return predictor


def model_of(name):
    with pm.Model(coords={"group": list("abcdefgh")}) as model:
        if (eta := SPELLINGS[name]()) is not None:
            pm.Bernoulli("y", logit_p=eta, observed=Y)
    return model


def _common():
    return pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * X[:, 0]


def _sd(name="sd", **options):
    return pm.HalfNormal(name, 1.5, **options)


def _root(n=2):
    return pm.LKJCholeskyCov("chol", n=n, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]


def _with_scale(name, scale):
    def predictor():
        return _common() + pm.Normal("u", 0, scale(), dims="group")[G]

    SPELLINGS[f"scale_{name}"] = predictor


_with_scale("half_normal", _sd)
_with_scale("exponential", lambda: pm.Exponential("sd", 1.0))
_with_scale("uniform", lambda: pm.Uniform("sd", 0, 3))
_with_scale("half_cauchy", lambda: pm.HalfCauchy("sd", 2.5))
_with_scale("half_student", lambda: pm.HalfStudentT("sd", 3, 2.5))
_with_scale("truncated_normal", lambda: pm.TruncatedNormal("sd", 1, 1, lower=0))
_with_scale("truncated", lambda: pm.Truncated("sd", pm.Cauchy.dist(0, 1), lower=0.1, upper=9))
_with_scale("vague_precision", lambda: 1 / pt.sqrt(pm.Gamma("tau", 0.001, 0.001)))
_with_scale("exp_of_normal", lambda: pt.exp(pm.Normal("log_sd")))
_with_scale("untransformed", lambda: pm.Gamma("sd", 3, 3, default_transform=None))
_with_scale("with_a_hyperprior", lambda: pm.Exponential("sd", pm.Gamma("rate", 4, 4)))
_with_scale(
    "derived", lambda: pm.CustomDist("sd", dist=lambda size: pt.exp(pm.Normal.dist(size=size)))
)
_with_scale("by_parent", lambda: _sd(shape=K)[PARENT])


@spelling
def non_centred():
    return _common() + pm.Deterministic("u", _sd() * pm.Normal("z", shape=J))[G]


@spelling
def precision():
    return _common() + pm.Normal("u", 0, tau=pm.Gamma("tau", 2, 1), shape=J)[G]


@spelling
def scaled_after_indexing():
    return _common() + pm.Normal("z", shape=J)[pm.Data("g", G)] * _sd()


@spelling
def exp_after_indexing():
    return _common() + pm.Normal("z", shape=J)[G] * pt.exp(pm.Normal("s", shape=K)[PARENT[G]])


@spelling
def divided():
    return _common() + (pm.Normal("z", shape=J) / pm.Gamma("root", 4, 4))[G]


@spelling
def product_of_scales():
    return _common() + (_sd() * pm.Beta("share", 2, 2) * pm.Normal("z", shape=J))[G]


@spelling
def shared_scale():
    sd = _sd()
    return _common() + pm.Normal("u", 0, sd, shape=J)[G] + pm.Normal("w", 0, sd, shape=5)[H]


@spelling
def nested_means():
    region = pm.Normal("region", pm.Normal("mean"), _sd("between"), shape=K)
    centre = region[PARENT] + pm.Normal("gamma") * np.linspace(-1, 1, J)
    return pm.Normal("u", centre, _sd(), shape=J)[G]


@spelling
def mean_with_the_scale():
    sd = _sd()
    return _common() + pm.Normal("u", -(sd**2) / 2, sd, shape=J)[G]


@spelling
def free_mean_fixed_scale():
    return pm.Normal("u", pm.Normal("mean"), 0.7, shape=J)[G]


@spelling
def demeaned():
    u = pm.Normal("u", 0, _sd(), shape=J + 2)  # two groups have no rows
    return _common() + (u - u.mean())[G]


@spelling
def correlated_centred():
    u = pm.MvNormal("u", pm.Normal("mean", shape=2), chol=_root(), shape=(J, 2))
    return u[G, 0] + u[G, 1] * X[:, 0]


@spelling
def correlated_three():
    u = (_root(3) @ pm.Normal("z", shape=(3, J))).T
    return _common() + u[G, 0] + (u[G, 1:] * X[:, :2]).sum(axis=1)


@spelling
def covariance_by_hand():
    s, rho = _sd(shape=2), pm.Uniform("rho", -1, 1)
    cov = pt.stack([[s[0] ** 2, rho * s[0] * s[1]], [rho * s[0] * s[1], s[1] ** 2]])
    u = pm.MvNormal("u", np.zeros(2), cov=cov, shape=(J, 2))
    return _common() + pt.einsum("ij,ij->i", u[G], pt.as_tensor(X[:, :2]))


@spelling
def student_effects():
    return _common() + pm.StudentT("u", 4, mu=0, sigma=_sd(), shape=J)[G]


@spelling
def free_degrees_of_freedom():
    return _common() + pm.StudentT("u", pm.Gamma("nu", 2, 0.1), mu=0, sigma=_sd(), shape=J)[G]


@spelling
def overdispersed_probit():
    eta = pm.Cauchy("a", 0, 5) + _sd() * pm.Normal("z", shape=J)
    pm.Binomial("y", np.bincount(G), pm.math.invprobit(eta), observed=np.bincount(G, Y).astype(int))


@spelling
def two_likelihoods():
    u = pm.Normal("u", 0, _sd(), shape=J)
    pm.Bernoulli("y", logit_p=_common() + u[G], observed=Y)
    pm.Bernoulli("w", 1 - pt.exp(-pt.exp(u[G[:40]])), observed=Y[:40])


@spelling
def outcomes_in_a_matrix():
    ability, difficulty = (
        pm.Normal("ability", 0, _sd(), shape=12),
        pm.Normal("difficulty", shape=10),
    )
    pm.Bernoulli("y", logit_p=ability[:, None] - difficulty, observed=Y.reshape(12, 10))


@spelling
def paired_comparisons():
    skill = pm.Normal("skill", 0, _sd(), shape=J)
    pm.Bernoulli("y", logit_p=skill[G] - skill[(G + 1 + H) % J], observed=np.ones(N, int))


@spelling
def bounded_slope():
    return pm.Normal("a") + pm.HalfNormal("b", 2) * X[:, 0] - pm.LogNormal("c") * X[:, 1]


@spelling
def all_bounded():
    return pm.Uniform("a", -1, 1) + X @ pm.Exponential("b", 1, shape=3)


@spelling
def ordered_effects():
    ordered = pm.distributions.transforms.ordered
    return _common() + pm.Normal("u", np.arange(5) / 9, 1, transform=ordered)[H]


@spelling
def monotonic_effect():
    steps = pt.concatenate([[0.0], pm.Dirichlet("steps", np.full(4, 2.0))]).cumsum()
    return _common() + pm.Normal("total") * steps[H]


@spelling
def zero_sum():
    return _common() + pm.ZeroSumNormal("u", sigma=_sd(), dims="group")[G]


@spelling
def zero_sum_on_two_axes():
    return _common() + pm.ZeroSumNormal("u", sigma=0.8, shape=(J, 5), n_zerosum_axes=2)[G, H]


@spelling
def random_walk():
    first = pm.Normal.dist(0, 2)
    return pm.GaussianRandomWalk("u", pm.Normal("drift", 0, 0.2), _sd(), init_dist=first, shape=12)[
        TIME
    ]


@spelling
def cumulative_sum():
    return _common() + pt.cumsum(_sd() * pm.Normal("z", shape=12))[TIME]


@spelling
def autoregression():
    rho, first = pm.Uniform("rho", -1, 1), pm.Normal.dist(0, 1)
    return _common() + pm.AR("u", rho, _sd(), init_dist=first, ar_order=1, shape=12)[TIME]


@spelling
def autoregression_of_order_two():
    rho, first = pm.Normal("rho", 0, 0.3, shape=3), pm.StudentT.dist(5, mu=0, sigma=1)
    return pm.AR("u", rho, 0.5, constant=True, init_dist=first, ar_order=2, shape=12)[TIME]


@spelling
def bym2():
    share, spatial, own = pm.Beta("share", 1, 1), pm.ICAR("phi", RING), pm.Normal("theta", shape=J)
    return _common() + (_sd() * (pt.sqrt(1 - share) * own + pt.sqrt(share / 0.7) * spatial))[G]


@spelling
def hilbert_space_process():
    kernel = _sd() ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 5, 5))
    return pm.Normal("a") + pm.gp.HSGP(m=[12], c=1.5, cov_func=kernel).prior("f", X[:, :1])


@spelling
def latent_process():
    kernel = _sd() ** 2 * pm.gp.cov.ExpQuad(1, pm.InverseGamma("length", 5, 15))
    return pm.gp.Latent(cov_func=kernel).prior("f", np.arange(12.0)[:, None])[TIME]


@spelling
def lasso():
    return pm.Normal("a") + X @ pm.Laplace("b", 0, pm.Exponential("scale", 1), shape=3)


@spelling
def threshold():
    return pm.Normal("b", 0, 2) * (X[:, 0] - pm.Normal("c"))


@spelling
def free_exponent():
    return _common() + pm.Normal("c") * DOSE ** pm.LogNormal("power", 0, 0.4)


@spelling
def decay():
    return _common() + pm.Normal("c") * pt.exp(-pm.Exponential("rate", 1) * DOSE)


@spelling
def hinge():
    return _common() + pm.Normal("c") * pt.maximum(X[:, 0] - pm.Normal("knot", 0, 0.5), 0)
