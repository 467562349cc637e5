"""The evidence from any sampler's draws, with no approximation of the posterior at hand.

The draws are bridged to a Gaussian copula that has their own marginal quantiles.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np
import scipy
from scipy import special

from pymc_binreg.approximation.multilevel.transport import LogDensity, through_quantiles, weigh
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling.evidence.bridge import PROPOSALS_PER_DRAW, bridge_halves


def _root_of_correlation(points: Array) -> Array:
    """Most correlations are noise, and would together cost more overlap than the rest gain."""
    scores = special.ndtri(scipy.stats.rankdata(points, axis=0) / (len(points) + 1))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(scores.T)))
    # Noise alone spreads the eigenvalues this far about their median (Marchenko and Pastur).
    reach = np.sqrt(2.0 * points.shape[1] / len(points))
    is_noise = np.abs(np.sqrt(np.abs(values) / np.median(values)) - 1.0) < reach
    values = np.where(is_noise, values[is_noise].sum() / max(is_noise.sum(), 1), values)
    return np.linalg.cholesky((vectors * np.maximum(values, 1e-6)) @ vectors.T)


def _log_ratios(
    log_density: LogDensity, fitted: Array, chains: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    transport = through_quantiles(fitted, _root_of_correlation(fitted))
    standard = transport.inverse(points := chains.reshape(-1, transport.size))
    logs = log_density(points) + transport(standard)[1] + (0.5 * standard**2 + HALF_LOG_2PI).sum(1)
    at_proposal = weigh(transport, log_density, PROPOSALS_PER_DRAW * len(points), rng)[1]
    return logs.reshape(chains.shape[:2]), np.fmax(at_proposal, -np.inf)


@np.errstate(all="ignore")
def bridge_to_copula(log_density: LogDensity, draws: Array, rng: np.random.Generator) -> Evidence:
    """Estimate from draws indexed (chain, draw, coordinate). Chains that never move give NaN."""
    with suppress(ValueError, IndexError):
        # Each chain is cut in two, so that one is enough.
        halves = draws[:, draws.shape[1] % 2 :].reshape(2 * len(draws), -1, draws.shape[-1])
        return bridge_halves(partial(_log_ratios, log_density), halves, rng)
    return Evidence(math.nan, math.nan)
