"""Informed proposals for wide data, where no one linear model describes all the likely subsets.

One candidate is taken out, or none. The remainder is fitted, and its own sites score every
candidate that could join it. The move back has the same remainder, and so the same scores: they
serve as the first stage of a delayed acceptance. Each move is among a few hundred candidates: the
most frequent ones, whose probabilities need the most moves, and some at random.
"""

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.sampling.indicators.linear import LinearModel, savage_dickey
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.selection.fits import Fits, Subproblems

# Tuning constants were found by trial, unless a reason or a source is given.
_NONE_OUT = 0.15  # the probability that the remainder is the whole subset
_SCORES_AT_ONCE = 1 << 17
_FAVOURITES, _OTHERS = 16, 400


def favourites(subsets: Subsets) -> Indices:
    return np.argsort(-subsets.sum(axis=0), kind="stable")[:_FAVOURITES]


def _rises(problem: Subproblems, fits: Fits, guide: LinearModel, index: Indices) -> Array:
    """Return the rise in the log evidence from adding each column, under each fit's sites."""
    columns, precision, centre = problem.columns[index], guide.precision[index], guide.centre[index]
    curvature, shift = np.moveaxis(problem.weight * fits.sites, 1, 0)
    gradient = shift - curvature * problem.predict(fits.mean, fits.columns)
    left, linear = curvature @ (columns * columns).T, gradient @ columns.T + precision * centre
    loadings = fits.roots @ fits.columns * curvature[:, None]
    stride = max(1, _SCORES_AT_ONCE // (len(columns) * max(loadings.shape[1], 1)))
    for start in range(0, len(left), stride):
        some = loadings[start : start + stride]
        explained = (some.reshape(-1, some.shape[2]) @ columns.T).reshape(
            *some.shape[:2], len(columns)
        )
        left[start : start + stride] -= np.einsum("bkp,bkp->bp", explained, explained)
    variance = 1.0 / (np.maximum(left, 0.0) + precision)
    return savage_dickey(linear * variance, variance, precision, centre)


def propose_swaps(
    problem: Subproblems,
    subsets: Subsets,
    guide: LinearModel,
    always: Indices,
    inverse_temperature: float,
    rng: np.random.Generator,
) -> tuple[Subsets, Array, Array]:
    """Return the proposals, and the scores of the old and of the new subsets."""
    space, count, order = problem.space, len(subsets), problem.space.members[0]
    among = np.union1d(always, rng.permutation(space.size)[:_OTHERS])
    index = order[np.isin(space.candidate_of[order], among)]
    firsts = np.searchsorted(space.candidate_of[index], among) if index.size > among.size else None
    flags, none = subsets[:, among], among.size
    sizes, shown, keeps_all = subsets.sum(axis=1), flags.sum(axis=1), rng.random(count) < _NONE_OUT
    members = np.flatnonzero(flags) % among.size
    losing, leaving = np.flatnonzero(~keeps_all & (shown > 0)), np.full(count, none)
    leaving[losing] = members[(shown.cumsum() - shown)[losing] + rng.integers(shown[losing])]
    proposed = subsets.copy()
    proposed[losing, among[leaving[losing]]] = flags[losing, leaving[losing]] = False
    sizes[losing] -= 1
    shown[losing] -= 1

    before, after = np.zeros((2, count))
    free = np.flatnonzero((leaving < none) | (keeps_all & (sizes < space.most_active)))
    for fits in problem.fit(proposed[free], guide):
        rows, own = free[fits.rows], np.arange(fits.rows.size)
        scores, size = np.zeros((rows.size, none + 1)), sizes[rows, None]
        rises = _rises(problem, fits, guide, index)
        scores[:, :-1] = rises if firsts is None else np.add.reduceat(rises, firsts, axis=1)
        # Each completion has its prior, and its own probability of leaving this remainder.
        logs = inverse_temperature * scores
        logs[:, :-1] += space.log_odds[among] + space.by_size[size + 1]
        logs[:, :-1] += np.log((1 - _NONE_OUT) / (shown[rows, None] + 1))
        logs[:, -1:] += space.by_size[size] + np.log(_NONE_OUT)
        logs[:, :-1][flags[rows]] = -np.inf
        cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        entering = np.sum(cumulative <= rng.random((rows.size, 1)) * cumulative[:, -1:], axis=1)
        before[rows], after[rows] = scores[own, leaving[rows]], scores[own, entering]
        proposed[rows[entering < none], among[entering[entering < none]]] = True
    return proposed, before, after
