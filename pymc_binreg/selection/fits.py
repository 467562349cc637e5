"""A Gaussian for each of many subsets, as a proposal for its importance sampling.

Newton's method climbs from a linear model of the whole problem, and sweeps of EP follow. One at
a time, by `approximation`, these small fits would spend nearly all their time in the interpreter.
So the subsets of one size form a batch of small matrices.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_binreg.approximation.ep import cavities, matched_sites
from pymc_binreg.approximation.fit import Sites
from pymc_binreg.approximation.laplace import without_kinks
from pymc_binreg.compute import memory, workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.small_matrices import (
    add_diagonal,
    covariance_roots,
    times_covariance,
)
from pymc_binreg.sampling.indicators.space import Subsets, SubsetSpace
from pymc_binreg.selection.marginal_priors import MarginalPriors

# Tuning constants were found by trial, unless a reason or a source is given.
ENTRIES_AT_ONCE = 1 << 17
_MOST_ITERATIONS, _MOST_SWEEPS = 40, 25
# The Newton decrement from which one more full step is safe.
_NEAR_THE_MODE, _NEAR_THE_MEAN = 0.5, 0.3
_SETTLED_WIDTH = 0.07  # the relative change in any conditional standard deviation
_DAMPING, _LONGEST_STEP = 0.8, 5.0  # standard deviations


@dataclass(frozen=True)
class Fits:
    """Subsets of one size: their `rows` among all, their coefficients' `index` and `columns`.

    Each has a mean, a root of the covariance, the precisions and shifts of its `sites`, and the
    number of `sweeps` that it took.
    """

    rows: Indices
    index: Indices
    columns: Array
    mean: Array
    roots: Array
    sites: Array
    sweeps: Indices

    def take(self, chosen: np.ndarray) -> "Fits":
        return self if chosen.all() else Fits(*(part[chosen] for part in vars(self).values()))


def transposed_design(regression: Regression) -> Array:
    """Return the design of all the likelihood's terms, with one row per coefficient."""
    memory.require(
        4 * regression.n_rows * regression.size,
        "Selection, which holds the design densely,",
        "Use fewer rows or columns.",
    )
    blocks = [terms.design.dense().T for terms in regression.likelihood]
    return np.ascontiguousarray(np.hstack(blocks), float)


class Subproblems:
    """A regression with independent proper priors, seen one subset at a time."""

    def __init__(self, regression: Regression, space: SubsetSpace, columns: Array) -> None:
        self.regression, self.space, self.columns = regression, space, columns
        self.is_wide = len(columns) > columns.shape[1]
        self.prior = MarginalPriors(regression.prior)
        self.smooth_prior = MarginalPriors(without_kinks(regression).prior)
        self.weight = np.concatenate([terms.weight for terms in regression.likelihood])
        self.offset = np.concatenate([terms.offset for terms in regression.likelihood])
        stops = np.cumsum([terms.size for terms in regression.likelihood]).tolist()
        self.spans = list(map(slice, [0, *stops], stops))
        # The precision of the normal distribution whose density at zero is that of each link.
        at_zero = [evaluate(t.factor, np.zeros(1), 1.0)[:, 0] for t in regression.likelihood]
        self._steepness = [
            2.0 * math.pi * (math.exp(value) * gradient) ** 2 for value, gradient, _ in at_zero
        ]

    def linear_model(self, sites: Array | None = None) -> LinearModel:
        """Return the linear model with these mean sites, or with those of a zero predictor."""
        if sites is None:
            _, gradient, curvature = self.links(np.zeros((1, self.weight.size)))[:, 0]
            sites = np.stack([np.abs(curvature), gradient])
        prior = self.regression.prior
        # A Student density peaks like a normal that is a little wider than its scale.
        precision = np.where(prior.normal_precision > 0, 1.0, 0.5) / prior.scale**2
        blocks = [Sites(*sites[:, rows]) for rows in self.spans]
        return LinearModel.of_sites(
            self.columns, self.regression.likelihood, blocks, precision, prior.centre
        )

    def links(self, predictors: Array) -> Array:
        """Return the log values, gradients and curvatures at rows of predictors."""
        blocks = zip(self.regression.likelihood, self.spans, strict=True)
        parts = [
            evaluate(terms.factor, predictors[:, rows], terms.parameter) for terms, rows in blocks
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def fit(self, subsets: Subsets, guide: LinearModel) -> Iterator[Fits]:
        """Yield the fits in batches. Each depends on its own subset and on `guide` alone."""
        active = self.space.per_coefficient(subsets)
        sizes = active.sum(axis=1)
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            stride = max(1, ENTRIES_AT_ONCE // (self.weight.size * max(size, 16)))
            for rows in np.split(alike, range(stride, alike.size, stride)):
                index = np.nonzero(active[rows])[1].reshape(rows.size, size)
                columns = self.columns[index]
                found = self._propagate(index, columns, *self._climb(index, columns, guide))
                yield Fits(rows, index, columns, *found)
                workers.advance()

    def predict(self, points: Array, columns: Array) -> Array:
        return (points[:, None] @ columns)[:, 0] + self.offset

    def _newton_step(
        self, columns: Array, row_gradients: Array, curvature: Array, priors: Array
    ) -> tuple[Array, Array, Array]:
        """Return the step, the covariance's root and the Newton decrement."""
        gradient = (columns @ (self.weight * row_gradients)[..., None])[..., 0] + priors[1]
        scaled = columns * (self.weight * curvature)[:, None]
        roots = covariance_roots(add_diagonal(scaled @ columns.mT, np.abs(priors[2]) + 1e-12))
        step = times_covariance(roots, gradient)
        return step, roots, np.einsum("bk,bk->b", step, gradient)

    def _climb(self, index: Indices, columns: Array, guide: LinearModel) -> tuple[Array, ...]:
        """Return the means, roots and sites of Newton's last expansion."""
        precision = guide.precision[index]
        roots = covariance_roots(add_diagonal(guide.gram_of(index), precision))
        point = times_covariance(roots, guide.shift[index] + precision * guide.centre[index])
        step, best = np.zeros(point.shape), np.full(len(point), -np.inf)
        moving, sites = np.arange(len(point)), np.zeros((len(point), 2, self.weight.size))
        for _ in range(_MOST_ITERATIONS):
            own = columns if moving.size == len(point) else columns[moving]
            trial = point[moving] + step[moving]
            predictors = self.predict(trial, own)
            logs, gradient, curvature = self.links(predictors)
            priors, curvature = self.smooth_prior.derivatives(index[moving], trial), abs(curvature)
            value = logs @ self.weight + priors[0].sum(axis=1)
            newton, new_roots, decrement = self._newton_step(own, gradient, curvature, priors)
            rose = value >= best[moving]
            step[moving[~rose]] *= 0.3
            taken = moving[rose]
            point[taken], best[taken] = trial[rose], value[rose]
            step[taken], roots[taken] = newton[rose], new_roots[rose]
            sites[taken] = np.stack([curvature, gradient + curvature * predictors], axis=1)[rose]
            if (moving := moving[~rose | (decrement > _NEAR_THE_MODE)]).size == 0:
                break
        step[moving] = 0.0
        return point + step, roots, sites

    def _propagate(
        self, index: Indices, columns: Array, mean: Array, roots: Array, sites: Array
    ) -> tuple[Array, Array, Array, Indices]:
        """Move from the mode to the mean, which is far beyond it under separation."""
        moving, sweeps = np.arange(len(mean)), np.zeros(len(mean), np.intp)
        laplace = mean.copy(), roots.copy(), sites.copy()
        for sweep in range(_MOST_SWEEPS):
            own = columns if moving.size == len(mean) else columns[moving]
            predictors, scaled = self.predict(mean[moving], own), roots[moving] @ own
            old, variances = sites[moving], np.einsum("bkn,bkn->bn", scaled, scaled)
            new = self._match(old, predictors, variances)
            sites[moving] = new = new + (1.0 - _DAMPING) * (old - new) if sweep else new
            priors = self.smooth_prior.derivatives(index[moving], mean[moving])
            gradient = new[:, 1] - new[:, 0] * predictors
            step, new_roots, decrement = self._newton_step(own, gradient, new[:, 0], priors)
            growth = np.einsum("bii->bi", new_roots) / np.einsum("bii->bi", roots[moving])
            mean[moving] += (
                step * (_LONGEST_STEP / np.maximum(np.sqrt(abs(decrement)), _LONGEST_STEP))[:, None]
            )
            roots[moving], sweeps[moving] = new_roots, sweep + 1
            is_far = decrement > _NEAR_THE_MEAN + 0.02 * index.shape[1]
            is_growing = np.abs(growth - 1.0).max(axis=1, initial=0.0) > _SETTLED_WIDTH
            if (moving := moving[is_far | is_growing]).size == 0:
                break

        # A mean lies about half a unit per coefficient below the mode. Far lower, EP has run away.
        if (long := np.flatnonzero((sweeps > 1) | ~np.isfinite(mean).all(axis=1))).size:
            top, here = (
                self._log_density(index[long], columns[long], m[long]) for m in (laplace[0], mean)
            )
            lost = long[~(here > top - 5.0 - 2.0 * index.shape[1])]
            mean[lost], roots[lost], sites[lost] = (part[lost] for part in laplace)
        return mean, roots, sites, sweeps

    def _log_density(self, index: Indices, columns: Array, points: Array) -> Array:
        logs = self.links(self.predict(points, columns))[0]
        return logs @ self.weight + self.prior.log_density(index, points)

    def _match(self, sites: Array, mean: Array, variance: Array) -> Array:
        """Return EP's new sites. Every link is smoothed as probit is, by rescaling its argument."""
        matched = np.empty(sites.shape)
        for terms, rows, steepness in zip(
            self.regression.likelihood, self.spans, self._steepness, strict=True
        ):
            old = Sites(sites[:, 0, rows], sites[:, 1, rows])
            cavity = cavities(terms, old, mean[:, rows], variance[:, rows])
            shrink = 1.0 / np.sqrt(1.0 + steepness * cavity.variance)
            _, gradient, curvature = evaluate(terms.factor, shrink * cavity.mean, terms.parameter)
            curvature = np.minimum(abs(curvature) * shrink**2, 0.95 / (cavity.variance + 1e-300))
            new = matched_sites(cavity, cavity.power * shrink * gradient, cavity.power * curvature)
            matched[:, 0, rows], matched[:, 1, rows] = new
        return matched
