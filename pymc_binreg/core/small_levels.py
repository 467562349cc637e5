"""Take the effects of a factor with few rows in each level out of a multilevel model.

Each such effect's posterior is skewed, and over many levels the errors of any Gaussian add up. With
them integrated out (see `level_integrals.py`), what remains is nearly Gaussian, and often tiny.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.level_integrals import MOST_TRIALS, WIDTHS, LevelTerms
from pymc_binreg.core.multilevel import Features, Multilevel
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms

_LEAST_SHARE = 0.5  # of the coefficients


class SmallLevels(NamedTuple):
    """`reduced` lacks the coefficients `integrated`. Its last terms are their levels, in order."""

    reduced: Multilevel
    integrated: Indices


def _effects(model: Multilevel, block: int) -> Indices:
    """Return the most features of one scale that this block can have integrated out."""
    terms, (coefficient, multiplier) = model.terms[block], model.features
    matrix = terms.matrix.tocsc()
    entries = np.diff(matrix.indptr)
    is_odd = (matrix.data != 1.0) | (terms.weight[matrix.indices] % 1.0 != 0.0)
    faults = np.bincount(np.repeat(np.arange(entries.size), entries), is_odd, entries.size)
    used = np.concatenate([np.unique(other.matrix.indices) for other in model.terms])
    is_alone = np.bincount(coefficient[used], minlength=model.size + 1) == 1
    is_alone &= np.append(model.prior.normal_precision == 1.0, False)
    is_fit = (entries > 0) & (faults == 0) & (terms.weight @ matrix <= MOST_TRIALS)
    found = np.flatnonzero(is_fit & is_alone[coefficient])
    found = found[multiplier[found] == np.bincount(multiplier[found], minlength=1).argmax()]
    is_shared = np.diff(terms.matrix[:, found].indptr) > 1  # a row may have only one of them
    return found[is_shared @ matrix[:, found] == 0]


def _on_features(terms: Terms, column: Indices, kept: Indices) -> Terms:
    matrix = sparse.hstack([terms.matrix[:, kept], sparse.csr_array((terms.size, 1))], "csr")
    scaling = None if terms.scaling is None else column[terms.scaling]
    return replace(terms, design=SparseDesign(matrix), scaling=scaling)


def small_levels(model: Multilevel) -> SmallLevels | None:
    """Return the model without such effects, if they are most of its coefficients."""
    blocks = [k for k, terms in enumerate(model.likelihood) if terms.factor.name in WIDTHS]
    effects, block = max(
        ((_effects(model, k), k) for k in blocks), key=lambda pair: pair[0].size, default=([], 0)
    )
    if len(effects) < _LEAST_SHARE * model.size:
        return None
    coefficient, multiplier = model.features
    is_kept = ~np.isin(np.arange(model.size + 1), integrated := coefficient[effects])
    place, kept = is_kept.cumsum() - 1, np.flatnonzero(is_kept[coefficient])
    column = np.searchsorted(kept, np.arange(coefficient.size))
    features = Features(  # the last is the effects' scale
        place[np.append(coefficient[kept], model.size)], multiplier[np.append(kept, effects[0])]
    )
    likelihood = [_on_features(terms, column, kept) for terms in model.likelihood]
    terms, members = likelihood.pop(block), model.likelihood[block].matrix[:, effects].tocsc()
    if (others := np.setdiff1d(np.arange(terms.size), members.indices)).size:
        likelihood.append(terms.take(others))
    trials = terms.weight[members.indices].astype(np.intp)
    terms, starts = terms.take(members.indices.repeat(trials)), np.append(0, trials.cumsum())
    vectors = terms.offset, terms.parameter, np.ones(terms.size), np.full(terms.size, kept.size)
    likelihood.append(
        LevelTerms(
            terms.factor, terms.design, *vectors, starts[members.indptr], np.ones(len(effects))
        )
    )
    parts = [replace(part, index=place[part.index]) for part in model.prior.independent]
    prior = Prior(model.prior.centre[is_kept[:-1]], model.prior.scale[is_kept[:-1]], parts)
    scaling = column[model.scaling[is_kept[:-1]]]
    reduced = replace(model, likelihood=likelihood, prior=prior, scaling=scaling, features=features)
    return SmallLevels(reduced, integrated)


def with_merged_levels(terms: LevelTerms) -> LevelTerms:
    """Count levels with the same rows as copies of one, and put those of one size together."""
    probes = np.random.default_rng(0).uniform(1.0, 2.0, (terms.matrix.shape[1], 2))
    rows = np.sin(
        terms.matrix @ probes + (terms.offset + np.e * terms.parameter)[:, None] * probes[0]
    )
    keys, sizes = np.add.reduceat(rows, terms.starts[:-1]).round(12), np.diff(terms.starts)
    keys = np.column_stack([sizes, keys])
    _, first, copies = np.unique(keys, return_index=True, return_counts=True, axis=0)
    starts = np.append(0, sizes[first].cumsum())
    some = terms.take(
        np.repeat(terms.starts[first] - starts[:-1], sizes[first]) + range(starts[-1])
    )
    return replace(terms, **vars(some), starts=starts, copies=copies.astype(float))
