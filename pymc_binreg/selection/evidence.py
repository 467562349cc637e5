"""Unbiased estimates of the evidence of many subsets at once, by importance sampling.

    Z(γ) ≈ mean of p(β, y | γ) / q(β) over draws β of q,

where q is a Student distribution around the subset's Gaussian (section 6.2 of the paper).
"""

from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.sampling.importance import proposal_df
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.sampling.weights import evenly, log_student, refuse_nan
from pymc_binreg.selection.fits import ENTRIES_AT_ONCE, Fits, Subproblems

# Tuning constants were found by trial, unless a reason or a source is given.
_PARTICLES = 16
# A fit that takes more sweeps than this is of a skewed posterior, whose weights are uneven.
_USUAL_SWEEPS, _PARTICLES_IF_SKEWED = 2, 64
_TYPICAL_SUBSETS = 24


class Estimates(NamedTuple):
    """For each subset: the log estimate, its relative variance, and particles drawn by weight.

    `sites` sums the subsets' own sites: the precisions, and the shifts.
    """

    log_evidence: Array
    variance: Array
    coefficients: Array
    sites: Array


def estimate(
    problem: Subproblems,
    subsets: Subsets,
    guide: LinearModel,
    rng: np.random.Generator,
    picks: int = 1,
) -> Estimates:
    """Draw `picks` particles for each subset by weight, from at least 16 times as many."""
    found = Estimates(
        np.zeros(len(subsets)),
        np.zeros(len(subsets)),
        np.zeros((len(subsets), picks, problem.regression.size)),
        np.zeros((2, problem.weight.size)),
    )
    for batch in problem.fit(subsets, guide):
        found.sites[...] += batch.sites.sum(axis=0)
        counts = np.where(batch.sweeps > _USUAL_SWEEPS, _PARTICLES_IF_SKEWED, _PARTICLES)
        for count in np.unique(counts).tolist():
            fits = batch.take(counts == count)
            rows, index = fits.rows, fits.index
            values = _weigh(problem, fits, count * picks, picks, rng)
            found.log_evidence[rows], found.variance[rows], chosen = values
            found.coefficients[rows[:, None, None], np.arange(picks)[:, None], index[:, None]] = (
                chosen
            )
    refuse_nan(found.log_evidence)
    return found


def typical_model(
    problem: Subproblems, subsets: Subsets, guide: LinearModel, rng: np.random.Generator
) -> LinearModel:
    """Return the linear model made of the mean sites of a few of these subsets."""
    some = subsets[evenly(_TYPICAL_SUBSETS, len(subsets), rng)]
    return problem.linear_model(estimate(problem, some, guide, rng).sites / len(some))


def _weigh(
    problem: Subproblems, fits: Fits, particles: int, picks: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    index, columns, mean, roots = fits.index, fits.columns, fits.mean, fits.roots
    count, size = index.shape
    df = proposal_df(problem.regression.prior, size)
    log_peak = -np.log(np.einsum("bii->bi", roots)).sum(axis=1, keepdims=True)
    radius = np.sqrt(df / rng.chisquare(df, (count, particles, 1)))
    whitened = radius * standard_normal(rng, count, particles, size)
    points = mean[:, None] + whitened @ roots
    logs = problem.prior.log_density(index[:, None], points)
    logs -= log_peak + log_student(np.einsum("bmk,bmk->bm", whitened, whitened), size, df)
    stride = max(_PARTICLES, ENTRIES_AT_ONCE // columns[:, :1].size if size else _PARTICLES)
    for start in range(0, logs.shape[1], stride):
        some = points[:, start : start + stride]
        totals = np.zeros(count * some.shape[1])
        for terms, rows in zip(problem.regression.likelihood, problem.spans, strict=True):
            terms.add_log_values((some @ columns[..., rows]).reshape(totals.size, -1), totals)
        logs[:, start : start + stride] += totals.reshape(count, -1)

    peak = logs.max(axis=1)
    weights = np.exp(logs - peak[:, None])
    average, cumulative = weights.mean(axis=1), weights.cumsum(axis=1)
    marks = (np.arange(picks) + rng.random((count, 1))) / picks * cumulative[:, -1:]
    chosen = rng.permuted(np.array(list(map(np.searchsorted, cumulative, marks))), axis=1)
    variance = weights.var(axis=1, ddof=1) / (average**2 * weights.shape[1])
    log_evidence = peak + np.log(average) + problem.regression.log_constant
    return log_evidence, variance, np.take_along_axis(points, chosen[..., None], axis=1)
