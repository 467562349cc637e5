"""Importance sampling, plain or on scrambled Sobol' points (sections 4.1 and 4.2 of the paper).

The mean of the weights w estimates the evidence, and the efficiency factor is (Σw)² / (N Σw²).
Particles are weighted a block at a time and resampled at once, so memory does not grow with
their number. Each costs O(np). The weights degenerate as p grows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.prior import Prior
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.target import Target

# Tuning constants were found by trial, unless a reason or a source is given.
_FEWEST_SCRAMBLINGS = 8  # independent replicates, whose spread gives the error under QMC
_COORDINATES_AT_ONCE, _FEWEST_AT_ONCE = 1 << 20, 256
_MOST_HELD = 3  # particles for each draw
_SOBOL_BITS = 30
_COST_WORTH_THREADS = 6e7
_PILOT = 256
# Pareto k: above the first the variance is infinite, and above the second estimates are unreliable
# (Vehtari and others, 2024), unless the weights are nearly even.
_FINITE_VARIANCE_K, _WORST_PARETO_K = 0.5, 0.7
_EVEN_WEIGHTS, _WORST_EFFICIENCY = 0.5, 0.1  # efficiency factors
_HARMLESS_WEIGHT = 12.0  # times the mean weight


@dataclass(frozen=True)
class _Summary:
    """Equally weighted points that stand for `count` particles, and sums over those.

    The points are the rows `chosen`, in rising order, of the `blocks` laid end to end.
    """

    blocks: list[Array]
    chosen: Indices
    count: int
    log_sum: float
    log_sum_of_squares: float
    largest: Array

    @property
    def held(self) -> int:
        return sum(map(len, self.blocks))

    def gather(self, out: Array) -> Array:
        """Copy the points to `out`."""
        starts = np.cumsum([0, *map(len, self.blocks)])
        cuts = self.chosen.searchsorted(starts)
        for block, start, first, stop in zip(self.blocks, starts, cuts, cuts[1:], strict=False):
            block.take(self.chosen[first:stop] - start, axis=0, out=out[first:stop], mode="clip")
        return out


def proposal_df(prior: Prior, size: int) -> float:
    """Return a Student proposal's degrees of freedom, which cost a few per cent at any size.

    Heavy-tailed priors leave heavier tails, which need a wider proposal.
    """
    return 1.0 + 2.0 * size if prior.independent else 10.0 + 3.0 * size


def as_student(normals: Array, df: float, rng: np.random.Generator) -> Array:
    """Turn normal rows into Student ones, in place. Return the log of normal over Student."""
    normals *= np.sqrt(df / rng.chisquare(df, (len(normals), 1)))
    squares, size = np.einsum("ij,ij->i", normals, normals), normals.shape[1]
    return -size * HALF_LOG_2PI - 0.5 * squares - weights.log_student(squares, size, df)


class Weighted(NamedTuple):
    """Resampled draws, with the figures that judge their weights."""

    draws: Draws
    efficiency: float
    pareto_k: float
    largest: float  # over the mean weight

    @property
    def has_finite_variance(self) -> bool:
        """A high k is harmless if even the largest weight is ordinary."""
        return self.pareto_k < _FINITE_VARIANCE_K or self.largest < _HARMLESS_WEIGHT

    @property
    def doubt(self) -> Doubt | None:
        is_heavy = self.pareto_k > _WORST_PARETO_K and self.efficiency < _EVEN_WEIGHTS
        if self.efficiency >= _WORST_EFFICIENCY and not is_heavy:
            return None
        return Doubt(
            About.DRAWS,
            f"The importance weights are unreliable: the efficiency factor is "
            f"{self.efficiency:.1%} and Pareto k is {self.pareto_k:.2f}.",
        )


def _merge(first: _Summary, second: _Summary, n_tail: int, rng: np.random.Generator) -> _Summary:
    draws, log_sum = first.chosen.size, float(np.logaddexp(first.log_sum, second.log_sum))
    from_first = min(int(draws * math.exp(first.log_sum - log_sum) + rng.random()), draws)
    kept = weights.evenly(from_first, draws, rng), weights.evenly(draws - from_first, draws, rng)
    merged = _Summary(
        first.blocks + second.blocks,
        np.concatenate([first.chosen[kept[0]], first.held + second.chosen[kept[1]]]),
        first.count + second.count,
        log_sum,
        float(np.logaddexp(first.log_sum_of_squares, second.log_sum_of_squares)),
        np.sort(np.concatenate([first.largest, second.largest]))[-n_tail:],
    )
    if merged.held <= _MOST_HELD * draws:  # copying at every block would take quadratic time
        return merged
    points = merged.gather(np.empty((draws, first.blocks[0].shape[1])))
    return replace(merged, blocks=[points], chosen=np.arange(draws))


def normal_source(size: int, qmc: bool, rng: np.random.Generator) -> Callable[[int], Array]:
    """Return the function that gives the next so many standard normal rows."""
    if not qmc:
        return lambda count: standard_normal(rng, count, size)
    from scipy.stats import qmc as sequences

    engine = sequences.Sobol(size, bits=_SOBOL_BITS, rng=rng)

    def draw(count: int) -> Array:
        # SciPy warns unless the first request is a power of two, so ask for one point first.
        head = [engine.random(1)] if engine.num_generated == 0 else []
        cells = np.concatenate([*head, engine.random(count - len(head))])
        # Neighbours in the sequence are far apart, which would look like negative correlation.
        return special.ndtri(rng.permutation(cells) + 0.5 ** (_SOBOL_BITS + 1))

    return draw


def importance_sampling(
    target: Target,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    particles: int,
    qmc: bool,
    df: float | None = None,
) -> Weighted:
    """Weight `particles` in all, and resample each chain's share to `draws`.

    The proposal is Student's with `df` degrees of freedom, or else the standard normal.
    """
    per_chain = (
        max(min(math.ceil(_FEWEST_SCRAMBLINGS / chains), particles // chains), 1) if qmc else 1
    )
    counts = np.diff(np.linspace(0, particles, chains * per_chain + 1).astype(int))
    n_tail = weights.tail_length(particles) + 1
    stride = 1 << max(_COORDINATES_AT_ONCE // target.size, _FEWEST_AT_ONCE).bit_length() - 1

    def replicate(count: int, own: np.random.Generator) -> _Summary:
        source, total = normal_source(target.size, qmc, own), None
        for done in range(0, count, stride):
            whitened = source(min(stride, count - done))
            correction = 0.0 if df is None else as_student(whitened, df, own)
            logs, points = target.weigh(whitened, own)
            logs = logs + correction
            block = _Summary(
                [points],
                weights.systematic(logs, draws, own),
                logs.size,
                weights.log_sum(logs),
                weights.log_sum(2.0 * logs),
                np.partition(logs, max(logs.size - n_tail, 0))[-n_tail:],
            )
            total = block if total is None else _merge(total, block, n_tail, own)
            workers.advance(logs.size)
        assert total is not None
        return total

    workers.begin("Importance sampling", particles)
    replicates = workers.share_seeded(
        replicate, counts.tolist(), rng, particles * target.cost < _COST_WORTH_THREADS
    )
    by_chain = [
        reduce(lambda a, b: _merge(a, b, n_tail, rng), replicates[k : k + per_chain])
        for k in range(0, len(replicates), per_chain)
    ]
    sums = np.array([summary.log_sum for summary in replicates])
    log_sum = weights.log_sum(sums)
    squares = weights.log_sum(np.array([summary.log_sum_of_squares for summary in replicates]))
    efficiency = math.exp(2.0 * log_sum - squares) / particles
    log_evidence = log_sum - math.log(particles)
    if qmc and counts.size > 1:
        error = np.std(np.exp(sums - np.log(counts) - log_evidence), ddof=1) / math.sqrt(
            counts.size
        )
    else:
        error = math.sqrt(max(1.0 / efficiency - 1.0, 0.0) / particles)
    largest = np.concatenate([summary.largest for summary in replicates])
    points = np.empty((chains, draws, target.size))
    for summary, out in zip(by_chain, points, strict=True):
        summary.gather(out)
    k, share = weights.pareto_k(largest, particles), math.exp(largest.max() - log_sum)
    diagnostics = {
        "particles": particles,
        "efficiency_factor": efficiency,
        "pareto_k": k,
        "largest_weight": share,
    }
    result = Draws(
        "importance", points, None, Evidence(log_evidence, float(error)), {}, diagnostics
    )
    return Weighted(result, efficiency, k, share * particles)


def try_importance(
    target: Target, df: float, draws: int, chains: int, rng: np.random.Generator, least: float
) -> Draws | None:
    """Return draws if a pilot and then the full run have an efficiency above `least`."""
    pilot = standard_normal(rng, _PILOT, target.size)
    logs = as_student(pilot, df, rng) + target.weigh(pilot, rng)[0]
    if not (efficiency := weights.efficiency(logs)) > least:
        return None
    particles = math.ceil(draws * chains / efficiency)
    found = importance_sampling(target, draws, chains, rng, particles, False, df)
    return found.draws if found.has_finite_variance and found.efficiency > least else None
