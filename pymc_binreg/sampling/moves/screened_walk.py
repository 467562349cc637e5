"""The calibrated random walk, with most of its moves judged by the approximation alone.

This is the surrogate transition method (Liu, 2001). A stretch of Metropolis moves is made on a
Student distribution q around the Gaussian, for O(p) each. With w the posterior over q, its end z'
is then accepted with probability min(1, w(z') / w(z)). The chain is exact, and q's heavy tails let
it return from far out. It is the default of `EPCalibratedRWMH` on small, nearly Gaussian problems,
where it makes a whole `pm.sample` call about twice as quick.
"""

import math

import numpy as np
from numba import literal_unroll

from pymc_binreg.compute.jit import Array, inline, kernel
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.factor import add_log_values
from pymc_binreg.sampling.moves.random_walk import OPTIMAL_SCALE, Block, all_terms, default_steps
from pymc_binreg.sampling.target import pilot_run
from pymc_binreg.sampling.targets.regression import RegressionTarget

# Found by trial. A stretch has this many moves for each coefficient, over the log weights'
# variance, so that most stretches are kept. Shorter ones than the least do not pay.
_STRETCH, _LONGEST, _LEAST_MOVES, _MOST_ENTRIES, _PILOT = 0.08, 2.5, 4, 1 << 18, 64


@inline
def _log_density(blocks: tuple[Block, ...], z: Array, total: Array) -> float:
    """Each block's `slots` are the rows of the Gaussian's root, times the design."""
    for block in literal_unroll(blocks):
        x = (z @ block.slots).reshape(1, -1)
        add_log_values(block.factor, x, block.offset, block.parameter, block.weight, total, None)
    return total[0]


@kernel
def _walk(blocks: tuple[Block, ...], df: float, steps: Array, bars: Array, kept: Array) -> Array:
    """Return the point after each stretch, and beside it the share of its moves that were taken.

    Steps, and the log uniforms `bars`, are indexed by stretch and move. Stretch 0 has no steps.
    """
    path, power, weight = np.zeros((len(steps), kept.size + 1)), 0.5 * (df + kept.size), -np.inf
    for k in range(len(steps)):
        z, squares, taken = kept, df + np.sum(kept * kept), 0
        for move in range(steps.shape[1] * (k > 0)):
            trial = z + steps[k, move]
            new = df + np.sum(trial * trial)
            if power * math.log(squares / new) > bars[k, move]:
                z, squares, taken = trial, new, taken + 1
        found = _log_density(blocks, z, np.zeros(1)) + power * math.log(squares)
        if found - weight > bars[k, -1]:
            kept, weight, path[k, -1] = z, found, taken / steps.shape[1]
        path[k, :-1] = kept
    return path[1:]


def stretch_for(target: RegressionTarget) -> int:
    """Return the number of moves in a stretch, or zero where the plain walk is as quick."""
    if (target.regression.n_rows + target.size) * target.size > _MOST_ENTRIES:
        return 0
    logs = np.fmax(pilot_run(target, _PILOT, np.random.default_rng(0))[1], -1e100)
    moves = round(min(_STRETCH / (logs.var() + 1e-12), _LONGEST) * target.size)
    return moves * (moves >= _LEAST_MOVES)


def screened_walk(
    target: RegressionTarget,
    point: Array,
    rng: np.random.Generator,
    n_draws: int,
    stretch: int,
    df: float,
) -> tuple[Array, Array]:
    """Return the next draws, and the share of moves accepted in each. `df` is that of q."""
    gaussian, size, each = (
        target.gaussian,
        target.size,
        math.ceil(2 * default_steps(target.size) / stretch),
    )
    blocks = tuple(
        Block(
            t.factor,
            gaussian.pull_back(t.design.dense()).T.copy(),
            t.predictor(gaussian.mean),
            t.parameter,
            t.weight,
        )
        for t in all_terms(target, 1.0)
    )
    steps = (
        OPTIMAL_SCALE / math.sqrt(size) * standard_normal(rng, 1 + n_draws * each, stretch, size)
    )
    bars = -rng.standard_exponential((len(steps), stretch + 1))
    path = _walk(blocks, df, steps, bars, gaussian.whiten(point)).reshape(n_draws, each, -1)
    return gaussian.unwhiten(path[:, -1, :-1]), path[..., -1].mean(axis=1)
