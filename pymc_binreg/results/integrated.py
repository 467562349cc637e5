"""The likelihood of each level of a factor, with its effects integrated over their prior.

For each draw, a level's likelihood is averaged over the draw's own effects and M - 1 fresh ones.
That is the likelihood of a model with M copies of the effects, of which the rows pick one at
random, and the copies are draws from that model's posterior. So its reciprocal is an exact
importance weight for any M, as in pseudo-marginal methods. More copies only lighten the tail of the
weights, which Pareto k measures. One row of a level is left out in the same way: in that model, its
density given the level's other rows is the sum over the copies with it, over the sum without it.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.vector_math import exp, log1p
from pymc_binreg.reading.multilevel.factors import Factor
from pymc_binreg.reading.multilevel.fresh_effects import NoNewLevel
from pymc_binreg.results.blocks import by_blocks
from pymc_binreg.results.new_rows import OldRows

# A level gets copies until its own effects have this share of their total likelihood, on average.
# About eight copies then count, and the weights' relative variance grows by about an eighth.
_OWN_SHARE, _MOST_COPIES = 0.125, 400
_NEGLIGIBLE = 40.0  # a gap between logarithms, beyond which the smaller is lost in rounding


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


def _membership(index: Indices) -> sparse.csr_array:
    """Return the matrix that sums the rows of each level."""
    return sparse.csr_array((np.ones(index.size), (index, np.arange(index.size))))


def _log_likelihoods(rows: OldRows, draws: Array, sums: sparse.csr_array) -> Array:
    """Multiply this matrix by the rows' weighted log densities, which have one column a draw."""
    outcome, wanted = rows.outcome, pd.unique(sums.indices)  # a level's rows stay together
    by_row = sums.T.tocsr()

    def summarise(block: slice, predictors: Array) -> tuple[Indices, Array]:
        own = wanted[block]
        # Under fresh effects a probability can round to zero or below. Zero times -inf is NaN.
        logs = np.fmax(outcome.log_densities(own, predictors), -1e100) * outcome.weights[own, None]
        present = np.unique((terms := by_row[own]).indices)
        return present, terms[:, present].T @ logs

    totals = np.zeros((sums.shape[0], draws[..., 0].size))
    for places, part in by_blocks(
        summarise, outcome.predictor.gather(wanted), draws, rows.features
    ):
        totals[places] += part
    return totals


@lean_kernel
def _add_exponentials(totals: Array, places: Indices, logs: Array) -> None:
    """Do `totals[places] = np.logaddexp(totals[places], logs)`, which NumPy does not vectorise."""
    use_widest_vectors()
    for k in range(places.size):
        total, term = totals[places[k]], logs[k]
        for draw in range(total.size):
            gap = abs(total[draw] - term[draw])  # NaN if both are -inf
            rise = log1p(exp(-gap if gap < _NEGLIGIBLE else -_NEGLIGIBLE))
            total[draw] = np.maximum(total[draw], term[draw]) + rise


def _over_copies(
    rows: OldRows,
    draws: Array,
    factor: Factor,
    wanted: Indices,
    parts: sparse.csr_array,
    level_of_part: Indices,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Add up likelihoods over copies of the effects, until each wanted level has enough.

    Return the logs of the totals, for those levels and then for `parts` of them, which are sums of
    rows. For the levels, also return those of the fresh copies alone, and the numbers of those.
    """
    index, redraw = levels_of_rows(factor, rows), rows.redraw
    assert redraw is not None
    levels, members, nested = np.unique(index), _membership(index), _nested(rows, index)
    sums, level_of_sum = (
        sparse.vstack([members[wanted], parts], "csr"),
        np.r_[wanted, level_of_part],
    )

    def with_fresh(some: Indices, summed: sparse.csr_array) -> Array:
        redraw([(f, np.flatnonzero(np.isin(owners, some))) for f, owners in nested], rng)
        return _log_likelihoods(rows, draws, summed)

    total = _log_likelihoods(rows, draws, sums)
    unchanged = _log_likelihoods(rows, draws, others := members[levels[::2]])
    if not np.allclose(with_fresh(levels[1::2], others), unchanged):
        raise NoNewLevel("the rows of one level depend on the effects of others")
    own, active = total[: wanted.size].copy(), np.arange(wanted.size)
    fresh, count = np.full(own.shape, -np.inf), np.zeros((wanted.size, 1))
    while active.size and count.max() < _MOST_COPIES:
        places = np.flatnonzero(np.isin(level_of_sum, wanted[active]))
        logs = with_fresh(wanted[active], sums[places])
        _add_exponentials(total, places, logs)
        _add_exponentials(fresh, active, logs)
        count[active] += 1
        active = active[np.exp(own[active] - total[active]).mean(axis=1) > _OWN_SHARE]
    return total, fresh, count


def level_likelihoods(
    rows: OldRows, draws: Array, factor: Factor, rng: np.random.Generator
) -> tuple[Indices, Array, Array]:
    """Return the levels that have rows, and their log likelihoods with and without own effects.

    The first are for weights, and the second are unbiased. The effects in `rows` are overwritten.
    """
    levels = np.unique(index := levels_of_rows(factor, rows))
    no_parts = sparse.csr_array((0, index.size)), index[:0]
    total, fresh, count = _over_copies(rows, draws, factor, levels, *no_parts, rng)
    return levels, total - np.log1p(count), fresh - np.log(count)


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
    index = levels_of_rows(factor, rows)
    levels, place = np.unique(index[chosen], return_inverse=True)
    left_out = sparse.csr_array(
        (shares, (np.arange(chosen.size), chosen)), (chosen.size, index.size)
    )
    rest = _membership(index)[index[chosen]] - left_out
    total = _over_copies(rows, draws, factor, levels, rest, index[chosen], rng)[0]
    return total[place] - total[levels.size :]
