"""Models with one varying intercept, and their posteriors by quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.support import BOUND, quantile_errors

LEVELS = (0.05, 0.3, 0.5, 0.7, 0.95)
# Successes and trials by group.
CASES = {
    "ordinary": ([2, 7, 4, 9, 1, 5, 6, 3], 10),
    "three groups": ([3, 12, 8], 15),
    "no spread": ([10, 10, 9, 11, 10, 10, 11, 9, 10, 10], 20),
    "many all successes": ([4] * 22 + [0] * 5 + [1, 2, 3, 3], 4),
}
SCALE_PRIOR = stats.lognorm(1.2)
SCALES = {
    "log-normal": lambda: pm.LogNormal("sd", 0, 1.2),
    "exp of a normal": lambda: pm.Deterministic("sd", pt.exp(pm.Normal("log_sd", 0, 1.2))),
    "precision": lambda: pm.Deterministic("sd", pm.LogNormal("tau", 0, 2.4) ** -0.5),
}


def one_factor_model(case, scale="log-normal", centred=True):
    won, trials = CASES[case]
    with pm.Model() as model:
        a, sd = pm.Normal("a", 0, 2), SCALES[scale]()
        u = (
            pm.Normal("u", a, sd, shape=len(won))
            if centred
            else a + sd * pm.Normal("z", shape=len(won))
        )
        pm.Binomial("y", trials, logit_p=u, observed=won)
    return model


@cache
def truth(case):
    """Return the log evidence, and the quantiles of the intercept and of the scale."""
    won, trials = CASES[case]
    a, log_sd, z = np.linspace(-9, 11, 201), np.linspace(-6, 4, 151), np.linspace(-7, 7, 701)
    counts, copies = np.unique(won, return_counts=True)
    logs = np.empty((a.size, log_sd.size))
    for k, sd in enumerate(np.exp(log_sd)):
        probabilities, weights = (
            special.expit(a[:, None] + sd * z),
            stats.norm.pdf(z) * (z[1] - z[0]),
        )
        groups = [
            special.comb(trials, c) * probabilities**c * (1 - probabilities) ** (trials - c)
            for c in counts
        ]
        logs[:, k] = (
            copies @ np.log(np.array(groups) @ weights) + SCALE_PRIOR.logpdf(sd) + np.log(sd)
        )
    logs += stats.norm.logpdf(a, 0, 2)[:, None] + np.log((a[1] - a[0]) * (log_sd[1] - log_sd[0]))
    masses = special.softmax(logs)
    intercept, scale = (
        np.interp(LEVELS, masses.sum(axis).cumsum(), grid + (grid[1] - grid[0]) / 2)
        for axis, grid in ((1, a), (0, log_sd))
    )
    return special.logsumexp(logs), [intercept, np.exp(scale)]


def largest_error(result, case):
    draws = np.stack([result.posterior[name].values for name in ("a", "sd")], axis=-1)
    return quantile_errors(draws, LEVELS, truth(case)[1]).max()


def assert_exact(result, case):
    assert largest_error(result, case) < BOUND
    attrs = result.posterior.attrs
    assert abs(attrs["log_evidence"] - truth(case)[0]) < BOUND * attrs["log_evidence_se"] < 0.12
