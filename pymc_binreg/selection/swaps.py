"""Informed proposals for wide data, where no one linear model describes all the likely subsets.

One candidate is taken out, or none. The remainder is fitted, and its own sites score every
candidate that could join it. The move back has the same remainder, and so the same scores: they
serve as the first stage of a delayed acceptance.
"""

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.indicators.linear import LinearModel, savage_dickey
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.selection.fits import Fits, Subproblems

_NONE_OUT = 0.25  # the chance that the remainder is the whole subset
_SCORES_AT_ONCE = 1 << 17


def _rises(problem: Subproblems, fits: Fits, guide: LinearModel) -> Array:
    """Return the rise in the log evidence from adding each column, under each fit's sites."""
    columns, precision, centre = problem.columns, guide.precision, guide.centre
    curvature, shift = np.moveaxis(problem.weight * fits.sites, 1, 0)
    slope = shift - curvature * problem.predict(fits.mean, fits.columns)
    left, pull = curvature @ problem.squared_columns.T, slope @ columns.T + precision * centre
    loadings = fits.roots @ fits.columns * curvature[:, None]
    stride = max(1, _SCORES_AT_ONCE // (len(columns) * max(loadings.shape[1], 1)))
    for start in range(0, len(left), stride):
        some = loadings[start : start + stride]
        explained = (some.reshape(-1, some.shape[2]) @ columns.T).reshape(
            *some.shape[:2], len(columns)
        )
        left[start : start + stride] -= np.einsum("bkp,bkp->bp", explained, explained)
    variance = 1.0 / (np.maximum(left, 0.0) + precision)
    return savage_dickey(pull * variance, variance, precision, centre)


def propose_swaps(
    problem: Subproblems,
    subsets: Subsets,
    guide: LinearModel,
    heat: float,
    rng: np.random.Generator,
) -> tuple[Subsets, Array, Array]:
    """Return the proposals, and the scores of the old and of the new subsets."""
    space, count = problem.space, len(subsets)
    sizes, keeps_all = subsets.sum(axis=1), rng.random(count) < _NONE_OUT
    members = np.flatnonzero(subsets) % space.size
    losing = np.flatnonzero(~keeps_all & (sizes > 0))
    leaving = np.full(count, space.size)  # one past the candidates stands for none
    leaving[losing] = members[(sizes.cumsum() - sizes)[losing] + rng.integers(sizes[losing])]
    proposed = subsets.copy()
    proposed[losing, leaving[losing]] = False
    sizes[losing] -= 1

    before, after = np.zeros((2, count))
    free = np.flatnonzero((leaving < space.size) | (keeps_all & (sizes < space.most_active)))
    order, starts = space.members
    for fits in problem.fit(proposed[free], guide):
        rows, own = free[fits.rows], np.arange(fits.rows.size)
        scores, size = np.zeros((rows.size, space.size + 1)), sizes[rows, None]
        scores[:, :-1] = np.add.reduceat(
            _rises(problem, fits, guide)[:, order], starts[:-1], axis=1
        )
        # Each completion has its prior, and its own chance of leaving this remainder.
        logs = heat * scores
        logs[:, :-1] += (
            space.log_odds + space.by_size[size + 1] + np.log((1 - _NONE_OUT) / (size + 1))
        )
        logs[:, -1:] += space.by_size[size] + np.log(_NONE_OUT)
        logs[:, :-1][proposed[rows]] = -np.inf
        cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        entering = np.sum(cumulative <= rng.random((rows.size, 1)) * cumulative[:, -1:], axis=1)
        before[rows], after[rows] = scores[own, leaving[rows]], scores[own, entering]
        proposed[rows[entering < space.size], entering[entering < space.size]] = True
    return proposed, before, after
