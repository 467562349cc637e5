"""The evidence from posterior draws, by bridge sampling (Meng and Wong, 1996)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from pymc_binreg.core import workers
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.jit import Array
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.importance import log_weights
from pymc_binreg.sampling.mixing import effective_size

_PARTS = 4
_PROPOSALS_A_DRAW = 2  # they need no gradient, so they cost much less than a draw


def bridge(at_posterior: Array, at_proposal: Array) -> Evidence:
    """Estimate from log(posterior / proposal), at chains of the one and draws of the other.

    The error is that of Frühwirth-Schnatter (2004), with the chains' autocorrelation.
    """
    effective = min(float(effective_size(at_posterior[..., None])[0]), at_posterior.size)
    balance = math.log(effective / at_proposal.size)

    def shares(value: float) -> tuple[Array, Array]:
        return (
            special.expit(value - at_posterior - balance),
            special.expit(at_proposal - value + balance),
        )

    def imbalance(value: float) -> float:
        posterior, proposal = shares(value)
        return float(proposal.mean() * at_proposal.size - posterior.mean() * effective)

    middle = float(np.median(at_posterior))
    reach = 50.0 + abs(middle - float(at_proposal.max())) + float(np.ptp(at_posterior))
    value = optimize.brentq(imbalance, middle - reach, middle + reach, xtol=1e-8)
    posterior, proposal = shares(value)
    if not posterior.mean() * proposal.mean() > 1e-100:
        return Evidence(value, math.inf)
    independent = min(float(effective_size(posterior[..., None])[0]), posterior.size)
    variance = posterior.var() / posterior.mean() ** 2 / independent
    return Evidence(
        value, math.sqrt(variance + proposal.var() / proposal.mean() ** 2 / proposal.size)
    )


def bridge_to_gaussian(
    regression: Regression, gaussian: Gaussian, draws: Array, rng: np.random.Generator
) -> Evidence:
    """Estimate from chains of posterior draws, and new draws of the Gaussian."""
    count = math.ceil(max(_PROPOSALS_A_DRAW * draws[..., 0].size, 2000) / _PARTS)

    def ratio(standard: Array) -> Array:
        return log_weights(regression, gaussian, standard)[1]

    at_posterior = workers.share(lambda chain: ratio(gaussian.whiten(chain)), draws)
    at_proposal = workers.share(
        lambda own: ratio(own.standard_normal((count, gaussian.size))), rng.spawn(_PARTS)
    )
    return bridge(np.stack(at_posterior), np.concatenate(at_proposal))


def bridge_halves(
    log_ratios: Callable[[Array, Array, np.random.Generator], tuple[Array, Array]],
    draws: Array,
    rng: np.random.Generator,
) -> Evidence:
    """Bridge each half of the chains to a proposal that was fitted to the other half.

    `log_ratios` takes the points to fit to and the chains, and returns the arguments of `bridge`.
    """
    halves = np.array_split(draws, 2)

    def estimate(task: tuple[int, np.random.Generator]) -> Evidence:
        side, own = task
        return bridge(*log_ratios(halves[1 - side].reshape(-1, draws.shape[-1]), halves[side], own))

    values, errors = np.transpose(workers.share(estimate, enumerate(rng.spawn(2))))
    # Each half fits the other's proposal, so their errors are somewhat alike; allow for that.
    return Evidence(float(values.mean()), float(np.sqrt(np.mean(errors**2) / 1.5)))
