"""The likelihood of each level of a factor, with its effects integrated over their prior.

For each draw, a level's likelihood is averaged over the draw's own effects and M - 1 fresh ones.
That is the likelihood of a model with M copies of the effects, of which the rows pick one at
random, and the copies are draws from that model's posterior. So its reciprocal is an exact
importance weight for any M, as in pseudo-marginal methods. More copies only lighten the tail of the
weights, which Pareto k measures.
"""

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.reading.multilevel.factors import Factor
from pymc_binreg.reading.multilevel.fresh_effects import NoNewLevel
from pymc_binreg.results.blocks import by_blocks
from pymc_binreg.results.new_rows import OldRows

# A level gets copies until its own effects have this share of their total likelihood, on average.
# About eight copies then count, and the weights' relative variance grows by about an eighth.
_OWN_SHARE, _MOST_COPIES = 0.125, 400


def _levels_of_rows(factor: Factor, rows: OldRows) -> Indices | None:
    """A factor may be picked by the levels of another, as a district's region is."""
    if factor.rows.size == rows.outcome.weights.size:
        return factor.rows.ravel()
    below = [f for f in rows.factors if f.n_levels == factor.rows.size < f.rows.size]
    index = _levels_of_rows(below[0], rows) if below else None
    return None if index is None else factor.rows.ravel()[index]


def _nested(rows: OldRows, index: Indices) -> list[tuple[Factor, Indices]]:
    """Return the factors whose levels each lie within one of these, and which one that is."""
    found = []
    for factor in rows.factors:
        if (own := _levels_of_rows(factor, rows)) is not None:
            (owners := np.full(factor.n_levels, -1))[own] = index
            found += [(factor, owners)] * np.array_equal(owners[own], index)
    return found


def _log_likelihoods(rows: OldRows, draws: Array, index: Indices, levels: Indices) -> Array:
    """Sum the log densities of the rows of each of these levels, with one column a draw."""
    outcome, order, parts = rows.outcome, np.argsort(index, kind="stable"), {}
    wanted = order[np.isin(index[order], levels)]

    def summarise(block: slice, predictors: Array) -> Array:
        weights = outcome.weights[own := wanted[block], None]
        logs = np.where(weights > 0, outcome.log_densities(own, predictors), 0.0) * weights
        present, starts = np.unique(index[own], return_index=True)
        parts[block.start] = np.searchsorted(levels, present), np.add.reduceat(logs, starts)
        return np.empty(0)

    by_blocks(summarise, outcome.predictor.gather(wanted), draws, rows.features)
    totals = np.zeros((levels.size, draws[..., 0].size))
    for _, (places, sums) in sorted(parts.items()):  # in one order, whatever the threads did
        totals[places] += sums
    return totals


def integrated_likelihoods(
    rows: OldRows, draws: Array, factor: Factor, rng: np.random.Generator
) -> tuple[Indices, Array, Array]:
    """Return the levels that have rows, and their log likelihoods with and without own effects.

    The first are for weights, and the second are unbiased. The effects in `rows` are overwritten.
    """
    if (index := _levels_of_rows(factor, rows)) is None or rows.redraw is None:
        raise NoNewLevel("a row does not have exactly one level")
    levels, nested, redraw = np.unique(index), _nested(rows, index), rows.redraw

    def with_fresh(some: Indices, wanted: Indices) -> Array:
        redraw([(f, np.flatnonzero(np.isin(owners, some))) for f, owners in nested], rng)
        return _log_likelihoods(rows, draws, index, wanted)

    own = _log_likelihoods(rows, draws, index, levels)
    if not np.allclose(with_fresh(levels[1::2], levels[::2]), own[::2]):
        raise NoNewLevel("the rows of one level depend on the effects of others")
    fresh, copies = np.full(own.shape, -np.inf), np.zeros((levels.size, 1))
    active = np.arange(levels.size)
    while active.size and copies.max() < _MOST_COPIES:
        fresh[active] = np.logaddexp(fresh[active], with_fresh(levels[active], levels[active]))
        copies[active] += 1
        active = active[special.expit(own[active] - fresh[active]).mean(axis=1) > _OWN_SHARE]
    return levels, np.logaddexp(own, fresh) - np.log1p(copies), fresh - np.log(copies)
