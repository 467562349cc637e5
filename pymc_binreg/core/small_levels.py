"""Take the effects of a factor with few rows in each level out of a multilevel model.

Each such effect's posterior is skewed, and over many levels the errors of any Gaussian add up. With
them integrated out (see `level_integrals.py`), what remains is nearly Gaussian, and often tiny.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_binreg.compute.jit import Array, Indices, run
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.level_integrals import LevelIntegrals, LevelTerms, widths
from pymc_binreg.core.links import Link, Probit, Robit
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.multilevel import Features, Multilevel
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.priors import Student
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms

_LEAST_SHARE, _FEWEST = 0.5, 2  # of the coefficients
# Past these a Gaussian serves a level, and its likelihood nears the end of single precision.
_MOST_TRIALS, _MOST_ENTROPY = 200, 45.0
_MOST_CONSTANT = 0.25  # of the levels. Past it, EP's importance weights failed on the sweep.
_MOST_SCALES = 128  # distinct ones, as the items of a test have


@dataclass(frozen=True, eq=False)
class SmallLevels:
    """`reduced` lacks the coordinates `integrated`. Its last terms are their levels, in order."""

    reduced: Multilevel
    integrated: Indices

    @property
    def terms(self) -> LevelTerms:
        return self.reduced.likelihood[-1]  # type: ignore[return-value]

    @cached_property
    def kept(self) -> Indices:
        """Where the reduced model's coordinates lie among those of the whole."""
        size = self.reduced.n_hyperparameters + self.reduced.size + self.integrated.size
        return np.delete(np.arange(size), self.integrated)

    @cached_property
    def _for_draws(self) -> LevelIntegrals:
        return LevelIntegrals(self.terms, for_draws=True)

    @cached_property
    def _rules(self) -> list[LevelIntegrals]:
        finer = replace(self.terms.merged, fineness=2.0 * self.terms.fineness)
        return [self.terms.integrals, LevelIntegrals(finer)]

    def refined(self) -> "SmallLevels":
        """Return them with a rule twice as fine."""
        terms = replace(self.terms, fineness=2.0 * self.terms.fineness)
        likelihood = [*self.reduced.likelihood[:-1], terms]
        return replace(self, reduced=replace(self.reduced, likelihood=likelihood))

    def features(self, points: Array) -> Iterator[Array]:
        """Yield the features at these rows, by lanes."""
        (coefficient, multiplier), split = self.reduced.features, self.reduced.n_hyperparameters
        points = np.resize(points, (len(points) + -len(points) % LANES, points.shape[1]))
        values = np.vstack([points[:, split:].T, np.ones(len(points))])[coefficient]
        values *= self.reduced.evaluate_hyperprior(points[:, :split])[1][multiplier]
        return map(np.ascontiguousarray, np.hsplit(values, len(points) // LANES))

    def error(self, points: Array) -> float:
        """Return the rule's mean error in the log likelihood, at a sample of these rows."""
        totals = np.zeros((2, 1, LANES))
        (features,) = self.features(points[:: max(len(points) // LANES, 1)][:LANES])
        for integrals, own in zip(self._rules, totals, strict=True):
            run(integrals.adding(features, own, None))
        return float(np.abs(totals[0] - totals[1]).mean())

    @np.errstate(all="ignore")
    def complete(self, points: Array, rng: np.random.Generator) -> Array:
        """Return rows of the whole model, with the effects drawn from their conditionals."""
        whole = np.empty((len(points), self.kept.size + self.integrated.size))
        effects = np.hstack([self._for_draws.draw(some, rng) for some in self.features(points)])
        whole[:, self.kept], whole[:, self.integrated] = points, effects.T[: len(points)]
        return whole


def _commonest_prior(model: Multilevel, among: np.ndarray) -> tuple[Link, np.ndarray]:
    """Return a normal's or a Student's distribution function, and flag those that have it."""
    df = np.where(model.prior.normal_precision == 1.0, np.inf, 0.0)
    for part in model.prior.independent:
        is_fixed = model.scaling[part.index] == model.size
        df[part.index] = part.parameter * (is_fixed & isinstance(part.family, Student))
    values, counts = np.unique(np.append(df[among & (df >= 1.0)], np.inf), return_counts=True)
    commonest = values[counts.argmax()]
    return Probit() if commonest == np.inf else Robit.with_df(commonest), among & (df == commonest)


class Finest(NamedTuple):
    """The effects that can be integrated out of some blocks, with their entries once stacked."""

    blocks: list[int]
    prior: Link
    entries: sparse.coo_array
    trials: Array
    won: Array

    @property
    def has_heavy_tails(self) -> bool:
        return isinstance(self.prior, Robit)

    @property
    def are_constant(self) -> bool:
        """Whether many levels have one outcome only, so that their effects are skewed."""
        return bool(np.mean(self.won % self.trials == 0.0) > _MOST_CONSTANT)


def _stacked(blocks: list[Terms]) -> Terms:
    """Join a link's rows and any intervals. Those get the sign zero, and keep their gaps."""
    parts = [
        (t.offset, t.parameter, t.weight, np.zeros(t.size, np.intp))
        if t.scaling is None
        else (t.offset, np.zeros(t.size), t.weight, t.scaling)
        for t in blocks
    ]
    design = SparseDesign(sparse.vstack([t.matrix for t in blocks], "csr"))
    return Terms(blocks[0].factor, design, *map(np.concatenate, zip(*parts, strict=True)))


def finest_levels(model: Multilevel) -> Finest | None:
    """Return such effects, if they are most of the coefficients.

    An effect must have no other rows, and be the first coefficient of each of its own, and once.
    The finest factor's are, since the coefficients are in the order of elimination.
    """
    sizes = [terms.size * bool(widths(terms.factor)) for terms in model.likelihood]
    if not any(sizes):
        return None
    blocks = [int(np.argmax(sizes))]
    if isinstance(model.likelihood[blocks[0]].factor, Probit):
        blocks += [
            k for k, t in enumerate(model.likelihood) if isinstance(t.factor, ProbitInterval)
        ]
    terms, size = _stacked([model.likelihood[k] for k in blocks]), model.size
    entries, (coefficient, multiplier) = terms.matrix.tocoo(), model.features
    owner, first = coefficient[entries.col], np.full(terms.size, size)
    np.minimum.at(first, entries.row, owner)
    is_first = owner == first[entries.row]
    is_odd = ~is_first | (np.bincount(entries.row, is_first) > 1)[entries.row]
    weight, sign = terms.weight[entries.row], terms.parameter[entries.row]
    faults, won, lost = (  # an interval counts as a success and a failure
        np.bincount(owner, x, size + 1)
        for x in (is_odd + weight % 1.0, weight * (sign >= 0.0), weight * (sign <= 0.0))
    )
    for k, other in enumerate(model.likelihood):
        faults[coefficient[other.matrix.indices]] += k not in blocks
    entropy = special.entr(won) + special.entr(lost) - special.entr(trials := won + lost)
    is_small = (faults == 0) & (trials > 0) & (trials <= _MOST_TRIALS) & (entropy <= _MOST_ENTROPY)
    prior, is_chosen = _commonest_prior(model, is_small[:size])
    kept = np.flatnonzero(np.append(is_chosen, False)[owner])
    kept = kept[np.argsort(owner[kept], kind="stable")]
    n_scales = np.unique(multiplier[entries.col[kept]] + 1j * entries.data[kept]).size
    if is_chosen.sum() < max(_LEAST_SHARE * size, _FEWEST) or n_scales > _MOST_SCALES:
        return None
    own = sparse.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])))
    return Finest(blocks, prior, own, trials[:size][is_chosen], won[:size][is_chosen])


def _on_features(terms: Terms, column: Indices, kept: Indices, width: int) -> Terms:
    matrix = terms.matrix[:, kept]
    matrix.resize(terms.size, width)
    scaling = None if terms.scaling is None else column[terms.scaling]
    return replace(terms, design=SparseDesign(matrix), scaling=scaling)


def integrated_out(model: Multilevel) -> SmallLevels:
    """Return a model that has `finest_levels` without those."""
    finest = finest_levels(model)
    assert finest is not None
    (coefficient, multiplier), members = model.features, finest.entries
    integrated, starts = np.unique(coefficient[members.col], return_index=True)
    is_kept = ~np.isin(np.arange(model.size + 1), integrated)
    place, kept = is_kept.cumsum() - 1, np.flatnonzero(is_kept[coefficient])
    column = np.searchsorted(kept, np.arange(coefficient.size))
    scales, which = np.unique(multiplier[members.col], return_inverse=True)
    features = Features(  # the last are the effects' scales
        place[np.append(coefficient[kept], 0 * scales + model.size)],
        np.append(multiplier[kept], scales),
    )
    likelihood = [_on_features(t, column, kept, kept.size + scales.size) for t in model.likelihood]
    terms, first = _stacked([likelihood[k] for k in finest.blocks]), 0
    for k in finest.blocks:  # which keep only the rows of other levels
        others = np.setdiff1d(np.arange(likelihood[k].size), members.row - first)
        likelihood[k], first = likelihood[k].take(others), first + likelihood[k].size
    trials = terms.weight[members.row].astype(np.intp)
    entry = np.arange(trials.size).repeat(trials)
    rows, scale = terms.take(members.row[entry]), kept.size + which[entry]
    levels = LevelTerms(
        *(rows.factor, rows.design, rows.offset, rows.parameter, np.ones(entry.size)),
        scaling=np.column_stack([scale, np.where(rows.parameter, scale, np.asarray(rows.scaling))]),
        starts=np.append(entry.searchsorted(starts), entry.size),
        copies=np.ones(integrated.size),
        loading=members.data[entry],
        prior=finest.prior,
    )
    likelihood = [terms for terms in [*likelihood, levels] if terms.size]
    parts = [
        replace(part, index=place[part.index[own]], parameter=part.parameter[own])
        for part in model.prior.independent
        if (own := is_kept[part.index]).any()
    ]
    prior = Prior(model.prior.centre[is_kept[:-1]], model.prior.scale[is_kept[:-1]], parts)
    scaling = column[model.scaling[is_kept[:-1]]]
    reduced = replace(model, likelihood=likelihood, prior=prior, scaling=scaling, features=features)
    return SmallLevels(reduced, model.n_hyperparameters + integrated)
