"""The posterior of a model with few rows, from draws of its prior weighted by the likelihood."""

import numpy as np
import pymc as pm

import pymc_binreg as br
from pymc_binreg.sampling.diagnostics.mixing import effective_size

SIMULATED, LEVELS = 200_000, np.array([0.05, 0.25, 0.5, 0.75, 0.95])


class InPymc:
    """A prior is written once, for this and for `Simulated`."""

    def __getattr__(self, dist):
        return lambda name, *args, size=None: getattr(pm, dist)(name, *args, shape=size)

    def Dirichlet(self, name, a):
        return pm.Dirichlet(name, a)


class Simulated:
    """Draws of NumPy's, with one row each."""

    def __init__(self, count=SIMULATED):
        self.rng, self.values, self.count = np.random.default_rng(1), {}, count

    def __getattr__(self, dist):
        rng = self.rng
        draw = {
            "Normal": rng.normal,
            "Laplace": rng.laplace,
            "Logistic": rng.logistic,
            "Beta": rng.beta,
            "Uniform": rng.uniform,
            "Cauchy": lambda mu, s, shape: mu + s * rng.standard_cauchy(shape),
            "HalfNormal": lambda s, shape: s * np.abs(rng.normal(size=shape)),
            "HalfCauchy": lambda s, shape: s * np.abs(rng.standard_cauchy(shape)),
            "Exponential": lambda rate, shape: rng.exponential(1 / rate, shape),
            "InverseGamma": lambda a, b, shape: b / rng.gamma(a, size=shape),
            "Dirichlet": lambda a, shape: rng.dirichlet(a, shape[0]),
        }[dist]
        return lambda name, *args, size=1: self.values.setdefault(
            name, draw(*args, (self.count, size))
        )


def largest_error(draws, quantiles, levels, variance):
    """In standard errors, of the share of draws below each of one quantity's true quantiles."""
    below = 1.0 * (draws[..., None] < quantiles)
    variance = variance + levels * (1 - levels) / effective_size(below)
    return np.max(np.abs(below.mean(axis=(0, 1)) - levels) / np.sqrt(variance))


def assert_exact(result, truths, weights, levels=LEVELS):
    """`truths` has the prior's draws of some variables, as columns."""
    for name, values in truths.items():
        draws = result.posterior[name].values
        for k, column in enumerate(values.T):
            quantiles = np.quantile(column, levels, weights=weights, method="inverted_cdf")
            variance = (
                weights**2 @ ((column[:, None] < quantiles) - levels) ** 2 / weights.sum() ** 2
            )
            own = draws.reshape(*draws.shape[:2], -1)[..., k]
            assert largest_error(own, quantiles, levels, variance) < 4.5, (name, k)
    (value, error), effective = br.log_evidence(result), weights.sum() ** 2 / (weights @ weights)
    assert abs(value - np.log(weights.mean())) < 4 * np.hypot(error, effective**-0.5)
