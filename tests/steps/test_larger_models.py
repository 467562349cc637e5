"""A step on a block, with PyMC's samplers on the rest, against quadrature over both."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.steps.calibration import Calibration
from tests.support import BOUND, QUIET, quantile_errors, simulate

X, Y = simulate(20, 2, seed=5)
LEVELS = (0.1, 0.5, 0.9)
B, S = np.meshgrid(np.linspace(-7, 7, 701), np.linspace(0.005, 6, 600), indexing="ij")
SCALE = stats.lognorm(0.5).logpdf(S)


def log_likelihood(predictor):
    return sum(special.log_expit((2 * y - 1) * predictor(x)) for x, y in zip(X, Y, strict=True))


def hierarchical():
    s = pm.LogNormal("s", 0, 0.5)
    b = pm.StudentT("b", 5, mu=s - 1, sigma=s)
    pm.Bernoulli("y", logit_p=b * X[:, 0], observed=Y)
    pm.Normal("other", s, 1, observed=1.5)
    rest = stats.t(5, S - 1, S).logpdf(B) + stats.norm(S).logpdf(1.5)
    return SCALE + rest + log_likelihood(lambda x: B * x[0])


def in_the_predictor():
    s, b = pm.LogNormal("s", 0, 0.5), pm.Normal("b")
    pm.Bernoulli("y", logit_p=s * b * X[:, 0] + pm.math.log(s) * X[:, 1], observed=Y)
    return SCALE + stats.norm.logpdf(B) + log_likelihood(lambda x: S * B * x[0] + np.log(S) * x[1])


@pytest.mark.slowest
@pytest.mark.nuts
@pytest.mark.parametrize("write", [hierarchical, in_the_predictor])
@pytest.mark.parametrize(
    "Step", [br.EPCalibratedRWMH, br.EPCalibratedHMC, br.EPCalibratedNUTS, br.PolyaGammaGibbs]
)
def test_a_block_given_the_rest(Step, write):
    with pm.Model() as model:
        mass = special.softmax(write())
        result = pm.sample(700, tune=150, chains=2, step=Step([model["b"]]), random_seed=1, **QUIET)
    quantiles = [
        np.interp(LEVELS, mass.sum(1).cumsum(), B[:, 0] + 0.01),
        np.interp(LEVELS, mass.sum(0).cumsum(), S[0] + 0.005),
    ]
    draws = np.stack([result.posterior["b"], result.posterior["s"]], axis=-1)
    assert quantile_errors(draws, LEVELS, quantiles).max() < BOUND
    with pytest.raises(ValueError, match="no evidence"):
        br.log_evidence(result)


@pytest.mark.parametrize("write", [hierarchical, in_the_predictor])
def test_the_calibration_follows_the_others_and_not_the_block(write):
    with pm.Model() as model:
        write()
    calibration, rng = Calibration(UserModel(model), [model["b"]]), np.random.default_rng(0)
    chain = calibration.start()

    def gaussian(b, log_s):
        point = {"s_log__": np.array(log_s), "b": np.array(b)}
        found = calibration.advance(chain, point, rng, tuning=False)[0].gaussian
        return found.mean[0], found.sd[0]

    gaussian(0.0, 0.0)
    assert gaussian(-3.0, 1.0) == gaussian(5.0, 1.0) != gaussian(5.0, -1.0)


@pytest.mark.parametrize(
    ("extra", "pattern"),
    [
        (lambda b: pm.Normal("child", b, 1), "'child' depends on 'b'"),
        (lambda b: pm.Poisson("count", pm.math.exp(b), observed=3), "'count' has a Poisson"),
        (lambda b: pm.Potential("extra", -(b**4)), "Potential 'extra'"),
    ],
)
def test_a_block_that_enters_elsewhere_is_refused(extra, pattern):
    with pm.Model() as model:
        in_the_predictor()
        extra(model["b"])
        with pytest.raises(br.UnsupportedModelError, match=pattern):
            br.EPCalibratedRWMH([model["b"]])
