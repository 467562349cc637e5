"""Importance weights for tall data, from a random few of the rows, and still without bias.

Posterior over Gaussian is a product of one ratio per term, of factor to site. With many rows each
is within a hair of constant. A term that is taken with probability c counts as 1 + (ratio - 1) / c,
and one that is left out as 1, so the product has the right mean. The draws and the evidence stay
exact.

These are random-weight importance weights, with the sites as control variates. `sample` uses them
on a plain regression with thousands of rows, if a tenth of the rows or fewer will do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.terms import Terms
from pymc_binreg.sampling.targets.regression import RegressionTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_NOISE = 1e-4  # the order of the variance that subsampling adds to a log weight
_FEWEST_ROWS, _LARGEST_SHARE = 5000, 0.1
_PROBES = np.array([[-2.0], [2.0]])  # in standard deviations
_LEAST_PROBABILITY = 0.1  # of the mean, in case the probes miss a term's curvature
_FEWEST_TAKEN = 200  # so that no one term counts for much, and none turns negative
_SHARING = 256  # particles for each choice of terms. More would hide its noise from the error.
_TERMS_AT_ONCE = 1 << 16


class _Block(NamedTuple):
    """Terms, with their predictors and log values at the mean, and their sites' gradients there."""

    terms: Terms
    centre: Array
    value: Array
    gradient: Array
    precision: Array

    def log_ratios(self, rows: Indices | slice, shifts: Array) -> Array:
        """Return the change in the log of factor over site, as the predictors move."""
        terms = self.terms
        value = evaluate(terms.factor, self.centre[rows] + shifts, terms.parameter[rows])[0]
        site = shifts * (self.gradient[rows] - 0.5 * self.precision[rows] * shifts)
        return terms.weight[rows] * (value - self.value[rows] - site)


@dataclass(frozen=True, eq=False)
class SubsampledTarget(RegressionTarget):
    """Only `weigh` is subsampled."""

    blocks: Sequence[_Block] = field(kw_only=True)
    probabilities: Sequence[Array] = field(kw_only=True)
    at_the_mean: float = field(kw_only=True)

    def weigh(self, whitened: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        deviations = self.gaussian.times_root(whitened)
        batches = np.array_split(deviations, -(-len(whitened) // _SHARING))
        logs = np.hstack([self._from_a_few_terms(batch, rng) for batch in batches])
        return logs, deviations + self.gaussian.mean

    def _from_a_few_terms(self, deviations: Array, rng: np.random.Generator) -> Array:
        logs = np.full(len(deviations), self.at_the_mean)
        stride = _TERMS_AT_ONCE // len(deviations)
        for block, probability in zip(self.blocks, self.probabilities, strict=True):
            taken = np.flatnonzero(rng.random(probability.size) < probability)
            for first in range(0, taken.size, stride):
                rows = taken[first : first + stride]
                ratios = block.log_ratios(rows, block.terms.design.take(rows).predict(deviations))
                with np.errstate(divide="ignore", over="ignore"):
                    counted = np.log1p(np.maximum(np.expm1(ratios) / probability[rows], -1.0))
                logs += np.where(probability[rows] < 1.0, counted, ratios).sum(axis=1)
                workers.advance()
        return logs


def subsampled(target: RegressionTarget) -> RegressionTarget:
    """Return the target with subsampled weights, or as it is if too many rows would be needed."""
    regression, gaussian = target.regression, target.gaussian
    if regression.n_rows < _FEWEST_ROWS or target.sites is None:
        return target

    def measure(pair: tuple[Terms, Sites]) -> tuple[_Block, Array]:
        terms, sites = pair
        centre, variance = terms.predictor(gaussian.mean), sites.variance
        variance = terms.design.variances(gaussian) if variance is None else variance
        value, gradient = evaluate(terms.factor, centre, terms.parameter)[0].copy(), sites.shift
        block = _Block(terms, centre, value, gradient - sites.precision * centre, sites.precision)
        ratios = block.log_ratios(slice(None), _PROBES * np.sqrt(variance))
        return block, np.abs(ratios).max(axis=0) / 2.0

    pairs = zip(regression.terms, target.sites, strict=True)
    blocks, sizes = zip(*workers.share(measure, pairs), strict=True)
    # Probabilities in proportion to the sizes give the least noise for their sum.
    total = sum(float(size.sum()) for size in sizes)
    least = _LEAST_PROBABILITY * total / regression.n_rows
    scale = max(total / _NOISE, _FEWEST_TAKEN / (total + 1e-300))
    probabilities = [np.minimum(np.maximum(size, least) * scale, 1.0) for size in sizes]
    for probability in probabilities[len(regression.likelihood) :]:
        probability[:] = 1.0  # a prior may have a kink anywhere
    if (
        not sum(probability.sum() for probability in probabilities)
        < _LARGEST_SHARE * regression.n_rows
    ):
        return target
    at_the_mean = float(regression.log_density(gaussian.mean[None])[0] - gaussian.log_peak)
    return SubsampledTarget(
        regression,
        gaussian,
        target.sites,
        blocks=blocks,
        probabilities=probabilities,
        at_the_mean=at_the_mean,
    )
