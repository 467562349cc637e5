"""Random models of 8 to 16 rows, whose posterior is known by weighting draws of their prior.

Each part is written twice: for PyMC, and as NumPy draws that share no code with it.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from tests.support import BOUND, quantile_errors

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
SCALES = {
    "half-normal": (lambda: pm.HalfNormal("h", 2.5), lambda r, n: 2.5 * abs(r.normal(size=n))),
    "half-Cauchy": (lambda: pm.HalfCauchy("h", 2.5), lambda r, n: 2.5 * abs(r.standard_cauchy(n))),
    "exponential": (lambda: pm.Exponential("h", 0.5), lambda r, n: r.exponential(2.0, n)),
    "uniform": (lambda: pm.Uniform("h", 0, 10), lambda r, n: r.uniform(0, 10, n)),
    "bare uniform": (
        lambda: pm.Uniform("h", 0, 1, default_transform=None),
        lambda r, n: r.random(n),
    ),
    "log-normal": (lambda: pm.LogNormal("h", 0, 2), lambda r, n: r.lognormal(0, 2, n)),
    "precision": (lambda: pm.Gamma("h", 0.5, 0.5) ** -0.5, lambda r, n: r.gamma(0.5, 2, n) ** -0.5),
}


def _autoregression(rng, sd, count):
    values = [rng.normal(size=sd.size)]
    for _ in range(count - 1):
        values.append(0.7 * values[-1] + sd * rng.normal(size=sd.size))
    return np.array(values)


def _walk(rng, sd, count):
    steps = rng.normal(size=(count, sd.size))
    steps[1:] *= sd
    return steps.cumsum(axis=0)


EFFECTS = {
    "centred": (
        lambda sd, k: pm.Normal("u", 0, sd, shape=k),
        lambda r, sd, k: sd * r.normal(size=(k, sd.size)),
    ),
    "Student": (
        lambda sd, k: sd * pm.StudentT("u", 4, shape=k),
        lambda r, sd, k: sd * r.standard_t(4, (k, sd.size)),
    ),
    "log-normal": (
        lambda sd, k: pt.exp(0.5 * pm.Normal("u", shape=k)) * sd,
        lambda r, sd, k: sd * r.lognormal(0, 0.5, (k, sd.size)),
    ),
    "walk": (
        lambda sd, k: pm.GaussianRandomWalk("u", 0, sd, init_dist=pm.Normal.dist(), steps=k - 1),
        _walk,
    ),
    "AR": (
        lambda sd, k: pm.AR("u", [0.7], sigma=sd, init_dist=pm.Normal.dist(), steps=k - 1),
        _autoregression,
    ),
}


class SmallModel(NamedTuple):
    scale: str
    effects: str
    link: str
    groups: np.ndarray
    y: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        rows = rng.integers(8, 17)
        groups = np.sort(rng.permutation(rows) % rng.choice([2, 4, rows // 2, rows]))
        y = rng.random(rows) < rng.choice([0.1, 0.3, 0.5])
        names = (str(rng.choice(list(kinds))) for kinds in (SCALES, EFFECTS, ["logit", "probit"]))
        return cls(*names, groups, y.astype(int))

    def model(self):
        with pm.Model() as model:
            sd = pm.Deterministic("sd", SCALES[self.scale][0]())
            effects = EFFECTS[self.effects][0](sd, int(self.groups.max()) + 1)
            eta = pm.Normal("a", 0, 2) + effects[self.groups]
            link = pm.math.sigmoid if self.link == "logit" else pm.math.invprobit
            pm.Bernoulli("y", link(eta), observed=self.y)
        return model

    def truth(self, count=1_000_000, copies=1):
        """Return the log evidence, the quantiles of `a` and `sd`, and the weights' ESS.

        Independent effects may have several `copies`, over which each level is averaged.
        """
        rng = np.random.default_rng(0)
        a, sd = rng.normal(0, 2, count), SCALES[self.scale][1](rng, count)
        log_cdf = special.log_expit if self.link == "logit" else special.log_ndtr
        signs, shape = 2 * self.y - 1, (self.groups.max() + 1, count)
        likelihoods = np.zeros(shape)
        for _ in range(copies):
            effects, by_level = EFFECTS[self.effects][1](rng, sd, shape[0]), np.zeros(shape)
            for g, sign in zip(self.groups, signs, strict=True):
                by_level[g] += log_cdf(sign * (a + effects[g]))
            likelihoods += np.exp(by_level) / copies
        logs = np.log(likelihoods + 1e-300).sum(axis=0)
        weights = special.softmax(logs)
        quantiles = [
            np.quantile(x, LEVELS, weights=weights, method="inverted_cdf") for x in (a, sd)
        ]
        return special.logsumexp(logs) - np.log(count), quantiles, 1 / np.sum(weights**2)

    def errors(self, result):
        """Return the largest error in a quantile, and that of the evidence, in standard errors."""
        evidence, quantiles, ess = self.truth()
        if ess < 1000 and self.effects not in ("walk", "AR"):  # such weights miss the scale's tail
            evidence, quantiles, ess = self.truth(100_000, copies=20)
        draws = np.stack([result.posterior[name].values for name in ("a", "sd")], axis=-1)
        attrs = result.posterior.attrs
        gap = abs(attrs["log_evidence"] - evidence) / np.hypot(attrs["log_evidence_se"], ess**-0.5)
        return quantile_errors(draws, LEVELS, quantiles, ess).max(), gap

    def assert_exact(self, result):
        assert max(self.errors(result)) < BOUND
