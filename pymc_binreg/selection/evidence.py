"""Unbiased estimates of the evidence of many subsets at once, by importance sampling.

Each subset gets a Laplace fit, warm-started from a linear model of the whole problem. Fitting
them one at a time would spend most of its time in the interpreter, so here the subsets of one
size form a batch of small matrices.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.approximation.laplace import without_kinks
from pymc_binreg.core import memory, workers
from pymc_binreg.core.factor import Factor, add_log_values, evaluate
from pymc_binreg.core.jit import Array, Indices, kernel
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.vector_math import HALF_LOG_2PI
from pymc_binreg.sampling.importance import log_student
from pymc_binreg.selection.linear import LinearModel
from pymc_binreg.selection.space import Subsets, SubsetSpace

_ENTRIES_AT_ONCE = 1 << 17
_MOST_ITERATIONS = 40
_NEAR_THE_MODE = 0.5  # the Newton decrement from which one more full step is safe
PARTICLES = 16


class Estimates(NamedTuple):
    """For each subset: the log estimate, its relative variance, and particles drawn by weight.

    `sites` sums the subsets' own sites: the precisions, and the shifts.
    """

    log_evidence: Array
    variance: Array
    coefficients: Array
    sites: Array


@kernel
def _invert_cholesky(matrices: Array, roots: Array) -> None:
    """Fill each lower triangular root W, for which the matrix's inverse is W'W."""
    size = matrices.shape[1]
    for batch in range(matrices.shape[0]):
        factor, root = matrices[batch], roots[batch]
        for i in range(size):
            floor = 1e-14 * factor[i, i]
            for j in range(i + 1):
                total = factor[i, j]
                for k in range(j):
                    total -= factor[i, k] * factor[j, k]
                factor[i, j] = total / factor[j, j] if j < i else np.sqrt(max(total, floor))
            root[i, i] = 1.0 / factor[i, i]
            for j in range(i):
                share = factor[i, j] * root[i, i]
                for k in range(j + 1):
                    root[i, k] -= share * root[j, k]


def covariance_roots(precisions: Array) -> Array:
    """Return the roots W with covariance W'W. NumPy's batched inverse is several times slower."""
    roots = np.zeros(precisions.shape)
    _invert_cholesky(precisions, roots)
    return roots


def times_covariance(roots: Array, vectors: Array) -> Array:
    return (roots.mT @ (roots @ vectors[..., None]))[..., 0]


def add_diagonal(matrices: Array, diagonals: Array) -> Array:
    np.einsum("...ii->...i", matrices)[...] += diagonals
    return matrices


class _Coordinates:
    """Independent priors, looked up by coefficient."""

    def __init__(self, prior: Prior) -> None:
        self.centre, self.scale = prior.centre, prior.scale
        self.families: list[Factor] = [Normal(), *(part.family for part in prior.independent)]
        self.family_of, self.tag = np.zeros(prior.size, int), np.zeros(prior.size)
        self.log_constant = np.full(prior.size, -HALF_LOG_2PI)
        for number, part in enumerate(prior.independent, 1):
            self.family_of[part.index], self.tag[part.index] = number, part.tag
            self.log_constant[part.index] = part.family.log_normaliser(part.tag)
        self.log_constant -= np.log(prior.scale)

    def _standard(self, index: Indices, values: Array) -> Array:
        x, family_of = (values - self.centre[index]) / self.scale[index], self.family_of[index]
        first, *others = np.unique(family_of).tolist() or [0]
        result = evaluate(self.families[first], x, self.tag[index])
        for number in others:
            np.copyto(
                result,
                evaluate(self.families[number], x, self.tag[index]),
                where=family_of == number,
            )
        return result

    def log_density(self, index: Indices, values: Array) -> Array:
        return self._standard(index, values)[0].sum(axis=-1) + self.log_constant[index].sum(axis=-1)

    def derivatives(self, index: Indices, values: Array) -> Array:
        """Return the log density up to a constant, and its slope and curvature."""
        result = self._standard(index, values)
        result[1:] /= self.scale[index]
        result[2] /= self.scale[index]
        return result


def transposed_design(regression: Regression) -> Array:
    """Return the design of all the likelihood's terms, with one row a coefficient."""
    memory.require(
        4 * regression.n_rows * regression.size,
        "Selection, which holds the design densely,",
        "Use fewer rows or columns.",
    )
    blocks = [terms.design.dense().T for terms in regression.likelihood]
    return np.ascontiguousarray(np.hstack(blocks), float)


@dataclass(frozen=True)
class SubsetEvidence:
    """A regression with independent proper priors, seen one subset at a time."""

    regression: Regression
    space: SubsetSpace
    columns: Array

    @cached_property
    def _rows(self) -> list[slice]:
        stops = np.cumsum([terms.size for terms in self.regression.likelihood]).tolist()
        return list(map(slice, [0, *stops], stops))

    @cached_property
    def _prior(self) -> _Coordinates:
        return _Coordinates(self.regression.prior)

    @cached_property
    def _smooth_prior(self) -> _Coordinates:
        return _Coordinates(without_kinks(self.regression).prior)

    @cached_property
    def _weight(self) -> Array:
        return np.concatenate([terms.weight for terms in self.regression.likelihood])

    @cached_property
    def _offset(self) -> Array:
        return np.concatenate([terms.offset for terms in self.regression.likelihood])

    def linear_model(self, sites: Array | None = None) -> LinearModel:
        """Return the linear model with these mean sites, or with those of a zero predictor."""
        if sites is None:
            _, slope, curvature = self._links(np.zeros((1, self._weight.size)))[:, 0]
            sites = np.stack([np.abs(curvature), slope])
        prior = self.regression.prior
        # A Student density peaks like a normal that is a little wider than its scale.
        precision = np.where(prior.normal_precision > 0, 1.0, 0.5) / prior.scale**2
        blocks = [Sites(*sites[:, rows]) for rows in self._rows]
        return LinearModel.of_sites(
            self.columns, self.regression.likelihood, blocks, precision, prior.centre
        )

    def _links(self, predictors: Array) -> Array:
        blocks = zip(self.regression.likelihood, self._rows, strict=True)
        parts = [evaluate(terms.factor, predictors[:, rows], terms.tag) for terms, rows in blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def estimate(
        self, subsets: Subsets, guide: LinearModel, rng: np.random.Generator, picks: int = 1
    ) -> Estimates:
        """Weight `PARTICLES * picks` particles for each subset, and draw `picks` of them."""
        active = self.space.per_coefficient(subsets)
        sizes, n_rows = active.sum(axis=1), self._weight.size
        found = Estimates(
            np.zeros(len(subsets)),
            np.zeros(len(subsets)),
            np.zeros((len(subsets), picks, active.shape[1])),
            np.zeros((2, n_rows)),
        )
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            stride = max(1, _ENTRIES_AT_ONCE // (n_rows * max(size, PARTICLES)))
            for batch in np.split(alike, range(stride, alike.size, stride)):
                index = np.nonzero(active[batch])[1].reshape(batch.size, size)
                columns = self.columns[index]
                mean, roots, sites = self._fit(index, columns, guide)
                found.sites[...] += sites
                values = self._weigh(index, columns, mean, roots, picks, rng)
                found.log_evidence[batch], found.variance[batch], chosen = values
                found.coefficients[
                    batch[:, None, None], np.arange(picks)[:, None], index[:, None]
                ] = chosen
                workers.advance()
        return found

    def _newton_step(
        self, columns: Array, links: Array, priors: Array
    ) -> tuple[Array, Array, Array]:
        """Return the step, the covariance's root and the Newton decrement."""
        gradient = (columns @ (self._weight * links[1])[..., None])[..., 0] + priors[1]
        scaled = columns * (self._weight * np.abs(links[2]))[:, None]
        roots = covariance_roots(add_diagonal(scaled @ columns.mT, np.abs(priors[2]) + 1e-12))
        step = times_covariance(roots, gradient)
        return step, roots, np.einsum("bk,bk->b", step, gradient)

    def _fit(
        self, index: Indices, columns: Array, guide: LinearModel
    ) -> tuple[Array, Array, Array]:
        """Return each subset's Gaussian, which depends on that subset and on `guide` alone."""
        precision = guide.precision[index]
        roots = covariance_roots(add_diagonal(guide.gram_of(index), precision))
        point = times_covariance(roots, guide.shift[index] + precision * guide.centre[index])
        step, best = np.zeros(point.shape), np.full(len(point), -np.inf)
        moving = np.arange(len(point))
        for _ in range(_MOST_ITERATIONS):
            own = columns if moving.size == len(point) else columns[moving]
            trial = point[moving] + step[moving]
            links = self._links((trial[:, None] @ own)[:, 0] + self._offset)
            priors = self._smooth_prior.derivatives(index[moving], trial)
            value = links[0] @ self._weight + priors[0].sum(axis=1)
            newton, new_roots, decrement = self._newton_step(own, links, priors)
            rose = value >= best[moving]
            step[moving[~rose]] *= 0.3
            taken = moving[rose]
            point[taken], best[taken] = trial[rose], value[rose]
            step[taken], roots[taken] = newton[rose], new_roots[rose]
            if (moving := moving[~rose | (decrement > _NEAR_THE_MODE)]).size == 0:
                break
        step[moving] = 0.0
        point += step

        # The mean lies beyond the mode, which would cost the weights dearly. One more step, on
        # derivatives averaged over each predictor's spread, goes most of the way to it.
        predictors, spread = (point[:, None] @ columns)[:, 0] + self._offset, roots @ columns
        deviation = np.minimum(np.sqrt(np.einsum("bkn,bkn->bn", spread, spread)), 2.0)
        links = 0.5 * (self._links(predictors + deviation) + self._links(predictors - deviation))
        step, roots, _ = self._newton_step(
            columns, links, self._smooth_prior.derivatives(index, point)
        )
        curvature = np.abs(links[2])
        return (
            point + step,
            roots,
            np.stack([curvature, links[1] + curvature * predictors]).sum(axis=1),
        )

    def _weigh(
        self,
        index: Indices,
        columns: Array,
        mean: Array,
        roots: Array,
        picks: int,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        count, size = index.shape
        # Heavy-tailed priors leave heavy-tailed posteriors, which need a wider proposal.
        df = (4.0 + size) if self.regression.prior.independent else (10.0 + 3.0 * size)
        log_peak = -np.log(np.einsum("bii->bi", roots)).sum(axis=1, keepdims=True)
        radius = np.sqrt(df / rng.chisquare(df, (count, picks * PARTICLES, 1)))
        standard = radius * rng.standard_normal((count, picks * PARTICLES, size))
        points = mean[:, None] + standard @ roots
        logs = self._prior.log_density(index[:, None], points)
        logs -= log_peak + log_student(np.einsum("bmk,bmk->bm", standard, standard), size, df)
        stride = max(PARTICLES, _ENTRIES_AT_ONCE // columns[:, :1].size if size else PARTICLES)
        for start in range(0, logs.shape[1], stride):
            some = points[:, start : start + stride]
            totals = np.zeros(count * some.shape[1])
            for terms, rows in zip(self.regression.likelihood, self._rows, strict=True):
                predictors = (some @ columns[..., rows]).reshape(totals.size, -1)
                add_log_values(
                    terms.factor, predictors, terms.offset, terms.tag, terms.weight, totals
                )
            logs[:, start : start + stride] += totals.reshape(count, -1)

        peak = logs.max(axis=1)
        weights = np.exp(logs - peak[:, None])
        average, cumulative = weights.mean(axis=1), weights.cumsum(axis=1)
        marks = (np.arange(picks) + rng.random((count, 1))) / picks * cumulative[:, -1:]
        if picks == 1:
            chosen = np.sum(cumulative < marks, axis=1, keepdims=True)
        else:
            chosen = rng.permuted(np.array(list(map(np.searchsorted, cumulative, marks))), axis=1)
        variance = weights.var(axis=1, ddof=1) / (average**2 * weights.shape[1])
        log_evidence = peak + np.log(average) + self.regression.log_constant
        return log_evidence, variance, np.take_along_axis(points, chosen[..., None], axis=1)
