"""Unbiased estimates of many subsets' evidence, with one set of sites for all of them.

Where the likely subsets predict alike, their own fits differ little but in the mean. So each takes
its covariance from a typical linear model, and needs no product of its columns with themselves.
"""

from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.sampling.importance import proposal_df
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.small_matrices import (
    add_diagonal,
    covariance_roots,
    times_covariance,
)
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.sampling.weights import evenly, log_student, log_sums, refuse_nan
from pymc_binreg.selection.evidence import estimate
from pymc_binreg.selection.fits import Subproblems

# Tuning constants were found by trial, unless a reason or a source is given.
_PARTICLES, _STEPS, _SUBSETS_AT_ONCE = 12, 2, 32
_FEWEST_COEFFICIENTS = 16  # with fewer, a subset's own fit costs little more
_CHECKED, _LARGEST_SQUARED_GAP = 64, 1.0  # subsets, and from the logs of their own fits' estimates
_FEWEST_ROWS = 10


def rests_on_few_rows(problem: Subproblems) -> np.ndarray:
    """Flag the coefficients whose columns vary in only a few rows, by their kurtosis.

    Such a coefficient moves those rows far from the shared sites, whose Gaussian is then too
    narrow. Its subsets' estimates would be skewed, and a chain would visit them too seldom.
    """
    weight, columns = problem.weight, problem.columns
    squares = (columns - np.average(columns, axis=1, weights=weight)[:, None]) ** 2
    return np.asarray((squares @ weight) ** 2 < _FEWEST_ROWS * (squares**2 @ weight))


class SharedSites(NamedTuple):
    """`predictor_sd` is each predictor's typical sd, over which its gradient is averaged.

    A subset with a coefficient that `needs_own_fit` gets one.
    """

    problem: Subproblems
    guide: LinearModel
    predictor_sd: Array
    needs_own_fit: np.ndarray

    @classmethod
    def for_sample(
        cls, problem: Subproblems, subsets: Subsets, guide: LinearModel, rng: np.random.Generator
    ) -> "SharedSites | None":
        """Return None unless, on some of these subsets, it comes close to their own fits."""
        some = subsets[evenly(_CHECKED, len(subsets), rng)]
        if problem.is_wide or some.sum(axis=1).mean() < _FEWEST_COEFFICIENTS:
            return None
        variance = sum(
            np.sum((fits.roots @ fits.columns) ** 2, axis=(0, 1))
            for fits in problem.fit(some[::4], guide)
        )
        shared = cls(problem, guide, np.sqrt(variance / len(some[::4])), rests_on_few_rows(problem))
        gaps = shared.estimate(some, rng)[0] - estimate(problem, some, guide, rng).log_evidence
        return shared if np.mean(gaps**2) < _LARGEST_SQUARED_GAP else None

    def estimate(self, subsets: Subsets, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return each subset's log estimate, and one particle drawn by weight."""
        logs, size = np.empty(len(subsets)), self.problem.regression.size
        particles = np.empty((len(subsets), size))
        is_apart = self.problem.space.per_coefficient(subsets)[:, self.needs_own_fit].any(axis=1)
        if is_apart.any():
            found = estimate(self.problem, subsets[is_apart], self.guide, rng)
            logs[is_apart], particles[is_apart] = found.log_evidence, found.coefficients[:, 0]
        rest = np.flatnonzero(~is_apart)
        for first in range(0, rest.size, _SUBSETS_AT_ONCE):
            some = rest[first : first + _SUBSETS_AT_ONCE]
            logs[some], particles[some] = self._estimate(subsets[some], rng)
        refuse_nan(logs)
        return logs, particles

    def _fit(self, index: Indices, is_in: np.ndarray) -> tuple[Array, Array]:
        """Return the means and the roots. The padding after a subset's own stays apart, at zero."""
        problem, guide, rows = self.problem, self.guide, np.arange(len(index))[:, None]
        gram = guide.gram_of(index) * (is_in[:, :, None] & is_in[:, None])
        roots = covariance_roots(add_diagonal(gram, np.where(is_in, guide.precision[index], 1.0)))
        linear = guide.shift + guide.precision * guide.centre
        mean, full = (
            times_covariance(roots, is_in * linear[index]),
            np.zeros((len(index), linear.size)),
        )
        for _ in range(_STEPS):
            full[rows, index] = mean
            predictors = full @ problem.columns + problem.offset
            row_gradients = sum(
                problem.links(predictors + side * self.predictor_sd)[1] for side in (-1, 1)
            )
            gradient = ((0.5 * problem.weight * row_gradients) @ problem.columns.T)[rows, index]
            gradient += problem.smooth_prior.derivatives(index, mean)[1]
            mean += times_covariance(roots, is_in * gradient)
        return mean, roots

    def _estimate(self, subsets: Subsets, rng: np.random.Generator) -> tuple[Array, Array]:
        problem, regression = self.problem, self.problem.regression
        active, rows = problem.space.per_coefficient(subsets), np.arange(len(subsets))
        sizes = active.sum(axis=1)
        index = np.argsort(~active, axis=1, kind="stable")[:, : sizes.max()]
        is_in = np.arange(index.shape[1]) < sizes[:, None]
        mean, roots = self._fit(index, is_in)

        df = proposal_df(regression.prior, regression.size)
        whitened = standard_normal(rng, len(rows), _PARTICLES, index.shape[1]) * is_in[:, None]
        whitened *= np.sqrt(df / rng.chisquare(df, (len(rows), _PARTICLES, 1)))
        points = mean[:, None] + whitened @ roots
        squares = np.einsum("bmk,bmk->bm", whitened, whitened)
        logs = problem.prior.log_density(index[:, None], points, is_in[:, None])
        logs += np.log(np.einsum("bii->bi", roots)).sum(axis=1, keepdims=True)
        logs -= [log_student(own, size, df) for own, size in zip(squares, sizes, strict=True)]

        full = np.zeros((len(rows), _PARTICLES, regression.size))
        full[rows[:, None], :, index] = points.mT
        totals = logs.reshape(-1)
        for terms in regression.likelihood:
            terms.accumulate(full.reshape(totals.size, -1), totals, None)
        chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
        return log_sums(logs) - np.log(_PARTICLES) + regression.log_constant, full[rows, chosen]
