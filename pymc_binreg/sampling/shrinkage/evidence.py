"""The evidence, by a bridge to a copula for θ and EP's Gaussian given it."""

from functools import partial

import numpy as np
import scipy
from scipy import special

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE
from pymc_binreg.approximation.multilevel.joint import JointApproximation
from pymc_binreg.approximation.multilevel.nested import NestedFit, by_ep, fit_at
from pymc_binreg.approximation.multilevel.transport import Transport, through_quantiles
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.sampling.evidence.bridge import bridge_halves
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.multilevel.target import JointTarget
from pymc_binreg.sampling.shrinkage.state import Problem

UNKNOWN = Evidence(np.nan, np.nan)
# Past these a proposal costs too much, and overlaps the posterior too little.
_MOST_HYPERPARAMETERS, _MOST_WORK = 500, 1e7
# A bridge with a larger error rests on so few points that the error itself cannot be trusted.
_LARGEST_ERROR = 0.3
_PROPOSALS_A_DRAW = 2


def _copula(theta: Array) -> Transport:
    """Most correlations are noise, and would together cost more overlap than the rest gain."""
    scores = special.ndtri(scipy.stats.rankdata(theta, axis=0) / (len(theta) + 1))
    correlation = np.corrcoef(scores.T)
    values, vectors = np.linalg.eigh(correlation)
    # Noise alone spreads the eigenvalues this far about their median (Marchenko and Pastur).
    reach, middle = np.sqrt(2.0 * theta.shape[1] / len(theta)), np.median(values)
    is_noise = np.abs(np.sqrt(np.abs(values) / middle) - 1.0) < reach
    values = np.where(is_noise, values[is_noise].sum() / max(is_noise.sum(), 1), values)
    root = np.linalg.cholesky((vectors * np.maximum(values, 1e-6)) @ vectors.T)
    return through_quantiles(theta, root)


def _log_ratios(
    joint: JointApproximation, fitted: Array, chains: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    transport = _copula(fitted[:, : joint.anchor.size])
    target = JointTarget.of(NestedFit(joint, transport, np.eye(transport.size), 0, True))
    points = chains.reshape(-1, chains.shape[-1])
    noise = standard_normal(rng, _PROPOSALS_A_DRAW * len(points), points.shape[1])
    at_posterior = target.log_weights(target.to_standard(points))
    return at_posterior.reshape(chains.shape[:2]), np.fmax(target.log_weights(noise), -np.inf)


def local_evidence(problem: Problem, history: History, rng: np.random.Generator) -> Evidence:
    """Return NaN where it cannot be had."""
    model = problem.model
    if problem.split > _MOST_HYPERPARAMETERS or model.pattern.work > _MOST_WORK:
        return UNKNOWN
    workers.begin("Estimating the evidence")
    points = history.points.copy()
    problem.leave_effects(rows := points.reshape(-1, points.shape[-1]))
    anchor = rows[:, : problem.split].mean(axis=0)
    try:
        fit = fit_at(model, by_ep, None, CALIBRATION_TOLERANCE, anchor)
        joint = JointApproximation.around(model, anchor, *fit)
        with np.errstate(all="ignore"):
            found = bridge_halves(partial(_log_ratios, joint), points, rng)
    except (UnsupportedModelError, ValueError):  # walkers that are stuck fit no proposal
        return UNKNOWN
    return found if found.standard_error < _LARGEST_ERROR else UNKNOWN
