"""The likelihood of each level of a factor, with its effects integrated over their prior.

For each draw, a level's likelihood is averaged over the draw's own effects and M - 1 fresh ones.
That is the likelihood of a model with M copies of the effects, of which the rows pick one at
random, and the copies are draws from that model's posterior. So its reciprocal is an exact
importance weight for any M, as in pseudo-marginal methods. More copies only lighten the tail of the
weights, which Pareto k measures. One row of a level is left out in the same way: in that model, its
density given the level's other rows is the sum over the copies with it, over the sum without it.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.reading.multilevel.factors import Factor
from pymc_binreg.reading.multilevel.fresh_effects import NoNewLevel
from pymc_binreg.results.blocks import by_blocks
from pymc_binreg.results.new_rows import OldRows

# A level gets copies until its own effects have this share of their total likelihood, on average.
# About eight copies then count, and the weights' relative variance grows by about an eighth.
_OWN_SHARE, _MOST_COPIES = 0.125, 400


def levels_of_rows(factor: Factor, rows: OldRows) -> Indices:
    """Return each row's level. A factor may be picked by another, as a district's region is."""
    if factor.rows.size == rows.outcome.weights.size:
        return factor.rows.ravel()
    for below in rows.factors:
        if below.n_levels == factor.rows.size < below.rows.size:
            return factor.rows.ravel()[levels_of_rows(below, rows)]
    raise NoNewLevel("a row does not have exactly one level")


def _nested(rows: OldRows, index: Indices) -> list[tuple[Factor, Indices]]:
    """Return the factors whose levels each lie within one of these, and which one that is."""
    found = []
    for factor in rows.factors:
        with suppress(NoNewLevel):
            (owners := np.full(factor.n_levels, -1))[own := levels_of_rows(factor, rows)] = index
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


def _copies(
    rows: OldRows, draws: Array, factor: Factor, wanted: Indices, rng: np.random.Generator
) -> Iterator[tuple[Indices, Array]]:
    """Yield places among the wanted levels, and their log likelihoods with the effects as they are.

    Those are the draws' own at first. Then fresh ones overwrite them, until each level has enough.
    """
    index, redraw = levels_of_rows(factor, rows), rows.redraw
    assert redraw is not None
    levels, nested, active = np.unique(index), _nested(rows, index), np.arange(wanted.size)

    def with_fresh(some: Indices, summed: Indices) -> Array:
        redraw([(f, np.flatnonzero(np.isin(owners, some))) for f, owners in nested], rng)
        return _log_likelihoods(rows, draws, index, summed)

    yield active, (own := _log_likelihoods(rows, draws, index, wanted))
    unchanged = _log_likelihoods(rows, draws, index, levels[::2])
    if not np.allclose(with_fresh(levels[1::2], levels[::2]), unchanged):
        raise NoNewLevel("the rows of one level depend on the effects of others")
    total = own.copy()
    for _ in range(_MOST_COPIES):
        yield active, (fresh := with_fresh(wanted[active], wanted[active]))
        total[active] = np.logaddexp(total[active], fresh)
        active = active[np.exp(own[active] - total[active]).mean(axis=1) > _OWN_SHARE]
        if not active.size:
            break


def level_likelihoods(
    rows: OldRows, draws: Array, factor: Factor, rng: np.random.Generator
) -> tuple[Indices, Array, Array]:
    """Return the levels that have rows, and their log likelihoods with and without own effects.

    The first are for weights, and the second are unbiased. The effects in `rows` are overwritten.
    """
    levels = np.unique(levels_of_rows(factor, rows))
    copies = _copies(rows, draws, factor, levels, rng)
    own = next(copies)[1]
    fresh, count = np.full(own.shape, -np.inf), np.zeros((levels.size, 1))
    for active, logs in copies:
        fresh[active] = np.logaddexp(fresh[active], logs)
        count[active] += 1
    return levels, np.logaddexp(own, fresh) - np.log1p(count), fresh - np.log(count)


def row_likelihoods(
    rows: OldRows,
    draws: Array,
    factor: Factor,
    chosen: Indices,
    shares: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the log density of a share of each chosen row, given the rest of its level.

    The effects in `rows` are overwritten.
    """
    levels, place = np.unique(levels_of_rows(factor, rows)[chosen], return_inverse=True)
    whole, rest = np.full((2, chosen.size, draws[..., 0].size), -np.inf)
    for active, logs in _copies(rows, draws, factor, levels, rng):
        some = np.flatnonzero(np.isin(place, active))
        logs = logs[np.searchsorted(active, place[some])]
        alone = _log_likelihoods(rows, draws, np.arange(rows.outcome.weights.size), chosen[some])
        whole[some] = np.logaddexp(whole[some], logs)
        rest[some] = np.logaddexp(rest[some], logs - shares[some, None] * alone)
    return whole - rest
