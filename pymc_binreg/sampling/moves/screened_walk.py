"""The calibrated random walk, with most of its moves judged by the approximation alone.

This is the surrogate transition method (Liu, 2001). A stretch of Metropolis moves is made on a
Student distribution q around the Gaussian, for O(p) each. With w the posterior over q, its end z'
is then accepted with probability min(1, w(z') / w(z)). The chain is exact, and q's heavy tails let
it return from far out. It is the default of `EPCalibratedRWMH` on small data.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from pymc_binreg.compute.jit import Array, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.factor import Factor, derivatives
from pymc_binreg.core.terms import Terms
from pymc_binreg.sampling.moves.random_walk import OPTIMAL_SCALE, default_steps
from pymc_binreg.sampling.target import pilot_run
from pymc_binreg.sampling.targets.regression import RegressionTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_ENTRIES, _NUMBERS_AT_ONCE = 1 << 18, 1 << 16
_PILOT = 128
_STRETCH_PER_COEFFICIENT = 0.08  # over the log weights' variance, which has most stretches kept
_LONGEST = 2.5  # moves in a stretch, for each coefficient
_MOST_EXTRA = 1.5  # times the plain walk's moves in a draw, where the extra ones are nearly free


class _Block(NamedTuple):
    """Some `Terms` in whitened coordinates, with a transposed design. `predictors` is workspace."""

    factor: Factor
    matrix: Array
    offset: Array
    parameter: Array
    weight: Array
    predictors: Array


@lean_kernel
def _add_terms(block: _Block, z: Array, total: Array) -> None:
    use_widest_vectors()
    x, found = block.predictors, 0.0
    for i in range(x.size):
        x[i] = block.offset[i]
    for j in range(z.size):
        along, row = z[j], block.matrix[j]
        for i in range(x.size):
            x[i] += along * row[i]
    for i in range(x.size):
        found += block.weight[i] * derivatives(block.factor, x[i], block.parameter[i])[0]
    total[0] += found


@inline
def _log_density(blocks: tuple[_Block, ...], z: Array, total: Array) -> float:
    total[0] = 0.0
    for block in literal_unroll(blocks):
        _add_terms(block, z, total)
    return total[0]


@lean_kernel
def _walk(
    blocks: tuple[_Block, ...],
    df: float,
    steps: Array,
    thresholds: Array,
    workspace: Array,
    out: Array,
    taken: Array,
) -> None:
    """Walk from `workspace[0]`. Steps and thresholds are indexed by draw, stretch and move."""
    kept, z, total, power = workspace[0], workspace[1], workspace[2], 0.5 * (df + out.shape[1])
    log_weight = np.nan
    for draw in range(len(out)):
        for stretch in range(steps.shape[1]):
            squares, count = df, 0
            for j in range(z.size):
                z[j] = kept[j]
                squares += z[j] * z[j]
            if log_weight != log_weight:
                log_weight = _log_density(blocks, z, total) + power * math.log(squares)
            for move in range(steps.shape[2]):
                step, trial = steps[draw, stretch, move], df
                for j in range(z.size):
                    trial += (z[j] + step[j]) ** 2
                if trial < squares * thresholds[draw, stretch, move]:
                    squares, count = trial, count + 1
                    for j in range(z.size):
                        z[j] += step[j]
            if count:
                found = _log_density(blocks, z, total) + power * math.log(squares)
                if found > log_weight - power * math.log(thresholds[draw, stretch, -1]):
                    log_weight, taken[draw] = found, taken[draw] + count
                    for j in range(z.size):
                        kept[j] = z[j]
        for j in range(z.size):
            out[draw, j] = kept[j]


class ScreenedWalk(NamedTuple):
    """`blocks` hold the terms in whitened coordinates. A draw is several stretches of moves."""

    target: RegressionTarget
    blocks: list[_Block]
    df: float
    stretch: int
    n_stretches: int

    @classmethod
    def of(cls, target: RegressionTarget, df: float) -> "ScreenedWalk | None":
        """Return None if the design is too large to hold densely in the cache."""
        regression, gaussian, size = target.regression, target.gaussian, target.gaussian.size
        if (regression.n_rows + size) * size > _MOST_ENTRIES:
            return None

        def as_block(terms: Terms) -> _Block:
            columns = np.array(
                [terms.predictor(gaussian.mean), terms.parameter, terms.weight, terms.parameter]
            )
            return _Block(terms.factor, gaussian.pull_back(terms.design.dense()).T.copy(), *columns)

        blocks = [
            as_block(terms) for terms in [*regression.terms, *regression.prior.gaussian_terms]
        ]
        logs = pilot_run(target, _PILOT, np.random.default_rng(0))[1]
        share = _STRETCH_PER_COEFFICIENT / (np.nan_to_num(logs.var(), nan=np.inf) + 1e-12)
        stretch = max(round(min(share, _LONGEST) * size), 1)
        moves = default_steps(size) * (1.0 + _MOST_EXTRA * min(share, 1.0))
        return cls(target, blocks, df, stretch, max(round(moves / stretch), 1))

    def run(self, point: Array, rng: np.random.Generator, n_draws: int) -> tuple[Array, Array]:
        """Return the next draws, and the share of moves accepted in each."""
        gaussian, size, moves = self.target.gaussian, point.size, self.n_stretches * self.stretch
        blocks = tuple(b._replace(predictors=b.predictors.copy()) for b in self.blocks)
        workspace, out, taken = np.empty((3, size)), np.empty((n_draws, size)), np.zeros(n_draws)
        workspace[0], stride = gaussian.whiten(point), max(_NUMBERS_AT_ONCE // (moves * size), 1)
        for first in range(0, n_draws, stride):
            some, shape = (
                slice(first, first + stride),
                (min(stride, n_draws - first), self.n_stretches),
            )
            steps = standard_normal(rng, *shape, self.stretch, size)
            steps *= OPTIMAL_SCALE / math.sqrt(size)
            thresholds = rng.standard_exponential((*shape, self.stretch + 1))
            thresholds = np.exp(thresholds * (2.0 / (self.df + size)))
            _walk(blocks, self.df, steps, thresholds, workspace, out[some], taken[some])
        return gaussian.unwhiten(out), taken / moves
