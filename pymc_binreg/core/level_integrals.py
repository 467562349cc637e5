"""The likelihood of levels whose effects are integrated out.

Given all else, a level with predictors x, scales s and a standardised effect z has

    I = ∫ p(z) Π F(x[i] + s[i] z) dz.

Levels are cut into blocks. Each gets its nodes from `level_rule.py`, and `level_kernels.py` sums
over those.

An ordered probit's row between two cutpoints has the sign zero, and a `ProbitInterval` for its F.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import cast

import numpy as np

from pymc_binreg.compute.jit import (
    Array,
    Indices,
    Routine,
    Single,
    run,
)
from pymc_binreg.compute.simd import (
    LANES,
    aligned_empty,
)
from pymc_binreg.core.factor import Factor
from pymc_binreg.core.lane_terms import SparseRows, fill_predictors, pull_back_predictors
from pymc_binreg.core.level_kernels import Block, Scratch, find_extent, integrate, tabulate
from pymc_binreg.core.level_rule import MOST_NODES, Resolution, Rule, fill_rule
from pymc_binreg.core.links import Link, Logit, Probit, Robit
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.terms import Terms

# For an error of exp(-12) in a level: each link's `widths`, and a prior's spacing and reach.
_WIDTHS = {"logit": (2.5, 12.0), "probit": (1.35, 3.0), "cloglog": (1.1, 12.0)}
_NORMAL, _HEAVY = (1.25, 5.2), (0.7, math.inf)
_LEAST_DF = 4.0  # of a robit. With fewer, its tails need more nodes than a rule has.
_DIGITS, _TOTAL_ERROR = 12.0, 1e-3
_FOR_DRAWS = 3.2, 1.5  # the least factors on those digits, for the spacing and for the reach
_ROWS_AT_ONCE, _ROWS_PER_KIND, _MOST_BLOCKS = 1024, 64, 200  # each block costs calls from Python


def widths(link: Factor) -> tuple[float, float] | None:
    """Return the spacing for one row's curvature, and how far out F is as good as 0 or 1."""
    if isinstance(link, Robit) and link.df >= _LEAST_DF:
        return _WIDTHS["probit"][0], -float(link.quantile(np.exp(-_DIGITS)))
    return _WIDTHS.get(link.name)


@dataclass(frozen=True, kw_only=True)
class LevelTerms(Terms):
    """Single trials, in runs that begin at `starts`. Each run is a level that has some `copies`.

    `scaling` has two features for each row. The first, times its `loading`, is its scale, and the
    second is its gap if it is an interval. The effects have the distribution function `prior`. A
    `fineness` above one refines the rule, and from two on doubles the precision.
    """

    scaling: Indices
    starts: Indices
    copies: Array
    loading: Array
    prior: Link
    fineness: float = 1.0

    @property
    def curvatures(self) -> Array:
        """Return how many even-odds rows' worth of curvature each level's likelihood can have."""
        trials = np.diff(self.starts)
        won = np.add.reduceat(0.5 + 0.5 * self.parameter, self.starts[:-1])
        return np.minimum(trials + 2.0, 4.0 * won * (trials - won) / trials + 12.0)

    def of_levels(self, levels: Indices, copies: Array) -> "LevelTerms":
        sizes = np.diff(self.starts)[levels]
        starts = np.append(0, sizes.cumsum())
        rows = np.repeat(self.starts[levels] - starts[:-1], sizes) + np.arange(starts[-1])
        changes = {"starts": starts, "copies": copies, "loading": self.loading[rows]}
        return replace(self, **vars(self.take(rows)), **changes)

    @cached_property
    def merged(self) -> "LevelTerms":
        """Levels with the same rows as copies of one, and those that are alike together."""
        probes = np.random.default_rng(0).uniform(1.0, 2.0, (self.matrix.shape[1] + 5, 2))
        vectors = np.column_stack([self.offset, self.parameter, self.loading, self.scaling])
        rows = np.sin(self.matrix @ probes[5:] + vectors @ probes[:5])
        keys = np.column_stack([self.curvatures, np.add.reduceat(rows, self.starts[:-1]).round(12)])
        _, first, copies = np.unique(keys, return_index=True, return_counts=True, axis=0)
        return self.of_levels(first, copies * self.copies[first])

    @cached_property
    def integrals(self) -> "LevelIntegrals":
        return LevelIntegrals(self.merged)


def _blocks(terms: LevelTerms, for_draws: bool) -> list[tuple[Block, Resolution]]:
    """Cut the levels into blocks, each with the rule that its most informative level needs."""
    features = terms.scaling @ [1, terms.matrix.shape[1]]
    keys = 3 * features + terms.parameter + 1j * terms.loading
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    kinds = (
        terms.parameter[first],
        terms.scaling[first, 0],
        terms.scaling[first, 1],
        terms.loading[first],
    )
    stride = max(_ROWS_AT_ONCE, terms.size // _MOST_BLOCKS, _ROWS_PER_KIND * first.size)
    cuts = np.union1d(terms.starts.searchsorted(range(0, terms.size, stride)), terms.copies.size)
    digits = math.log(2.0 * terms.copies.sum() / _TOTAL_ERROR)
    # Draws must reach as far as the likelihood does, since only its rule is checked.
    factors = np.maximum(_FOR_DRAWS if for_draws else (0.0, 0.0), digits / _DIGITS)
    finer, wider = terms.fineness * np.sqrt(factors)
    spacing, reach = _NORMAL if isinstance(terms.prior, Probit) else _HEAVY
    (width, margin), curvatures, blocks = cast(tuple, widths(terms.factor)), terms.curvatures, []
    for low, high in pairwise(cuts.tolist()):
        starts, apart = terms.starts[low : high + 1], width / math.sqrt(curvatures[low:high].max())
        own = starts - starts[0], terms.copies[low:high], kind[starts[0] : starts[-1]], *kinds
        resolution = Resolution(spacing / finer, reach * wider, apart / finer, margin * wider)
        blocks.append((Block._make(own), resolution))
    return blocks


class LevelIntegrals:
    """The `LaneTerms` of `LevelTerms`. Threads may share it."""

    def __init__(self, terms: LevelTerms, for_draws: bool = False) -> None:
        self._rows, self._prior = SparseRows.of(terms), terms.prior
        self._blocks = _blocks(terms, for_draws)
        self._link = None if isinstance(terms.factor, Logit) else terms.factor
        self._interval = None if terms.parameter.all() else ProbitInterval()
        self._dtype = Single if terms.fineness < 2.0 else np.float64

    def _preparing(self, values: Array) -> Iterator[tuple[Block, Scratch, Routine, int]]:
        """Yield each block with its first row, and what fills in the scratch arrays for it."""
        height, dtype, stop = max(block.kind.size for block, _ in self._blocks), self._dtype, 0
        scratch = x, extent, rule, _, _ = Scratch(
            aligned_empty(height, LANES),
            aligned_empty(3, LANES),
            Rule.empty(dtype),
            aligned_empty(height, LANES, dtype=dtype),
            aligned_empty(MOST_NODES * self._blocks[0][0].sign.size, LANES, dtype=dtype),
        )
        for block, resolution in self._blocks:
            first, stop = stop, stop + block.kind.size
            routine: Routine = [
                partial(fill_predictors, self._rows, first, stop, values, x),
                partial(find_extent, block, values, x, extent),
                partial(fill_rule, self._prior, resolution, extent, rule),
                partial(tabulate, self._link, block, values, scratch),
            ]
            yield block, scratch, routine, first

    def adding(self, values: Array, totals: Array | None, gradient: Array | None) -> Routine:
        totals, routine = np.zeros((1, LANES)) if totals is None else totals, Routine()
        rest = values[:0] if gradient is None else gradient, np.empty((0, LANES), self._dtype)
        for block, scratch, preparing, first in self._preparing(values):
            own = self._link, self._interval, block, scratch, values
            routine += [*preparing, partial(integrate, *own, totals, *rest)]
            if gradient is not None:
                rows = self._rows, first, first + block.kind.size
                routine.append(partial(pull_back_predictors, *rows, scratch.x, gradient))
        return routine

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """Return each level's standardised effect, given the features in each lane."""
        parts, unwanted = [], (np.zeros((1, LANES)), values[:0])
        for block, scratch, preparing, _ in self._preparing(values):
            run(preparing)
            uniforms = rng.random((3, block.copies.size, LANES), self._dtype)
            integrate(self._link, self._interval, block, scratch, values, *unwanted, uniforms[0])
            parts.append(scratch.rule.effects(uniforms[0], uniforms[1:], self._prior))
        return np.concatenate(parts)
