"""The evidence from posterior draws, by bridge sampling (Meng and Wong, 1996).

With w the ratio of posterior to proposal, and s the ratio of their numbers of draws, the evidence Z
solves

    Σ over the proposal's draws of s w / (s w + Z)  =  Σ over the posterior's of Z / (s w + Z).

Both sides are bounded, so the proposal need only overlap the posterior, and not cover its tails.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling.diagnostics.mixing import effective_size
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.target import Target, pilot_run

_PARTS = 4
_COORDINATES_AT_ONCE = 1 << 16
_HOPELESS = 10.0  # times the variance aimed at, were all the proposals drawn
PROPOSALS_PER_DRAW = 3  # they need no gradient, so they cost much less than a draw


def relative_variance(chains: Array) -> float:
    """Return the variance of the log of the mean, for values indexed by chain and draw."""
    independent = min(float(effective_size(chains[..., None])[0]), chains.size)
    return float(chains.var() / chains.mean() ** 2 / independent)


def bridge(at_posterior: Array, at_proposal: Array) -> Evidence:
    """Estimate from log(posterior / proposal), at chains of the one and draws of the other.

    The error is that of Frühwirth-Schnatter (2004), with the chains' autocorrelation.
    """
    effective = min(float(effective_size(at_posterior[..., None])[0]), at_posterior.size)
    balance = math.log(effective / at_proposal.size)

    def shares(value: float) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):  # SciPy's `expit` takes five times as long
            return (
                1.0 / (1.0 + np.exp(at_posterior + (balance - value))),
                1.0 / (1.0 + np.exp((value - balance) - at_proposal)),
            )

    def imbalance(value: float) -> float:
        posterior, proposal = shares(value)
        return float(proposal.mean() * at_proposal.size - posterior.mean() * effective)

    middle = float(np.median(at_posterior))
    reach = 50.0 + abs(middle - float(at_proposal.max())) + float(np.ptp(at_posterior))
    if not math.isfinite(2.0 * reach):
        return Evidence(math.nan, math.inf)
    # One wild proposal can make the bracket as wide as a double allows.
    value = scipy.optimize.brentq(
        imbalance, middle - reach, middle + reach, xtol=1e-5, maxiter=3000
    )
    posterior, proposal = shares(value)
    if not posterior.mean() * proposal.mean() > 1e-100:
        return Evidence(value, math.inf)
    variance = relative_variance(posterior) + proposal.var() / proposal.mean() ** 2 / proposal.size
    return Evidence(value, math.sqrt(variance))


def bridge_to_normal(
    target: Target, chains: History, rng: np.random.Generator, goal: float = 0.0
) -> Evidence:
    """Estimate from chains of posterior draws, and new standard normal draws.

    Those are added until the standard error is at most `goal`, or more of them would not get there.
    """
    at_posterior = chains.log_weights
    if at_posterior is None:
        at_posterior = np.stack(workers.share(target.log_weights, chains.points))
    most = max(PROPOSALS_PER_DRAW * at_posterior.size, 2000) // _PARTS
    stride = max(_COORDINATES_AT_ONCE // target.size, 256)

    def weigh(count: int, own: np.random.Generator) -> Array:
        sizes = (min(stride, count - done) for done in range(0, count, stride))
        return np.hstack([pilot_run(target, k, own)[1] for k in sizes])

    at_proposal: list[Array] = []
    done, wanted = 0, most // 6 if goal else most
    while True:
        at_proposal += workers.share(partial(weigh, wanted - done), rng.spawn(_PARTS))
        evidence = bridge(at_posterior, np.concatenate(at_proposal))
        done, shortfall = wanted, (evidence.standard_error / goal) ** 2 if goal else 0.0
        if shortfall <= 1.0 or done == most or shortfall > _HOPELESS * most / done:
            return evidence
        wanted = min(math.ceil(1.3 * shortfall * done), most)


def bridge_halves(
    log_ratios: Callable[[Array, Array, np.random.Generator], tuple[Array, Array]],
    draws: Array,
    rng: np.random.Generator,
) -> Evidence:
    """Bridge each half of the chains to a proposal that was fitted to the other half.

    `log_ratios` takes the points to fit to and the chains, and returns the arguments of `bridge`.
    """
    halves = np.array_split(draws, 2)

    def estimate(side: int, own: np.random.Generator) -> Evidence:
        return bridge(*log_ratios(halves[1 - side].reshape(-1, draws.shape[-1]), halves[side], own))

    values, errors = np.transpose(workers.share_seeded(estimate, [0, 1], rng))
    # Each half fits the other's proposal, so their errors are somewhat alike; allow for that.
    return Evidence(float(values.mean()), float(np.sqrt(np.mean(errors**2) / 1.5)))
