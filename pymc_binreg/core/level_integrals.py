"""The likelihood of levels whose effects are integrated out.

Given all else, a level with predictors x, scales s and a standardised effect z has

    I = ∫ p(z) Π F(x[i] + s[i] z) dz.

The levels of a block share their nodes (`level_rule.py`), and their rows are of a few *kinds*, each
with one scale and one outcome. For the logit, 1 / F is 1 + exp(-x) exp(-s z). So it needs one `exp`
for each row and one for each kind and node, and the rest is arithmetic, in single precision.

An ordered probit's row between two cutpoints has the sign zero, and a `ProbitInterval` for its F.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from pymc_binreg.compute.jit import (
    Array,
    Indices,
    Routine,
    Single,
    inline,
    interleave_loops,
    lean_kernel,
    quick_division,
    run,
)
from pymc_binreg.compute.simd import (
    LANES,
    aligned_empty,
    on_the_stack,
    rows_on_the_stack,
)
from pymc_binreg.compute.vector_math import exp, log
from pymc_binreg.core.factor import Factor, derivatives, gradient_float32, partial_derivatives
from pymc_binreg.core.lane_terms import SparseRows, fill_predictors, pull_back_predictors
from pymc_binreg.core.level_rule import LIFT, MOST_NODES, Resolution, Rule, fill_rule
from pymc_binreg.core.links import Link, Logit, Probit, Robit
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.terms import Terms

Real = float | np.floating

# For an error of exp(-12) in a level: each link's `widths`, and a prior's spacing and reach.
_WIDTHS = {"logit": (2.5, 12.0), "probit": (1.35, 3.0), "cloglog": (1.1, 12.0)}
_NORMAL, _HEAVY = (1.25, 5.2), (0.7, math.inf)
_LEAST_DF = 4.0  # of a robit. With fewer, its tails need more nodes than a rule has.
_DIGITS, _TOTAL_ERROR = 12.0, 1e-3
_FOR_DRAWS = 3.2, 1.5  # the least factors on those digits, for the spacing and for the reach
_SURE = 1e8  # odds beyond which a gradient does not change, and would meet slow subnormals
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


class _Block(NamedTuple):
    """Some levels: where the rows of each begin, its copies, and each row's kind.

    By kind there are a sign, the features of the scale and of any gap, and a loading.
    """

    starts: Indices
    copies: Array
    kind: Indices
    sign: Array
    feature: Indices
    gap: Indices
    loading: Array


class _Scratch(NamedTuple):
    """`by_row` has x, and `by_node` s z by kind and node. The logit has their exponentials."""

    x: Array
    extent: Array
    rule: Rule
    by_row: Array
    by_node: Array


@lean_kernel
def _find_extent(block: _Block, values: Array, x: Array, extent: Array) -> None:
    least, most, furthest, widest = on_the_stack(), on_the_stack(), on_the_stack(), on_the_stack()
    for w in range(LANES):
        least[w], most[w], furthest[w], widest[w] = np.inf, 0.0, 0.0, 0.0
    for kind in range(block.sign.size):
        feature, loading = np.uintp(block.feature[kind]), block.loading[kind]
        gap, half = np.uintp(block.gap[kind]), 0.5 * (block.sign[kind] == 0.0)
        for w in range(LANES):
            scale, reach = abs(loading * values[feature, w]), half * values[gap, w]
            least[w], most[w] = min(least[w], scale), max(most[w], scale)
            widest[w] = max(widest[w], reach)
    for i in range(np.uintp(block.kind.size)):
        for w in range(LANES):
            furthest[w] = abs(x[i, w]) if abs(x[i, w]) > furthest[w] else furthest[w]
    for w in range(LANES):
        extent[0, w], extent[1, w], extent[2, w] = least[w], most[w], furthest[w] + widest[w]
    interleave_loops(4)


@inline
def _tabulated(link: Factor | None, value: float, sign: float, bound: float) -> float:
    if link is None:
        return exp(-sign * (bound if value > bound else (-bound if value < -bound else value)))
    return value


@lean_kernel
def _tabulate(link: Factor | None, block: _Block, values: Array, scratch: _Scratch) -> None:
    """Fill in the tables. Without a `link` they are the logit's."""
    x, _, rule, by_row, by_node = scratch
    count, bound, row = rule.size[0], 0.95 * math.log(np.finfo(by_row.dtype).max), on_the_stack()
    for i in range(np.uintp(block.kind.size)):
        sign = block.sign[block.kind[i]]
        for w in range(LANES):
            by_row[i, w] = _tabulated(link, x[i, w], sign, bound)
    for kind in range(block.sign.size):
        feature, sign = np.uintp(block.feature[kind]), block.sign[kind]
        for k in range(count):
            loading, place = block.loading[kind], np.uintp(count * kind + k)
            for w in range(LANES):
                row[w] = loading * values[feature, w] * rule.z[np.uintp(k), w]
            for w in range(LANES):
                by_node[place, w] = _tabulated(link, row[w], sign, bound)
    interleave_loops(4)


@inline
def _reciprocal(link: Factor | None, x: Real, shift: Real, parameter: float) -> Real:
    """Return one over a row's probability."""
    if link is None:
        return Single(1.0) + x * shift
    return exp(min(-derivatives(link, np.float64(x + shift), parameter)[0], 700.0))


@quick_division
def _over(above: Real, below: Real, most: Real) -> Real:
    return above / (most if below > most else below)


@inline
def _rest(link: Factor | None, mass: Real, x: Real, shift: Real, sign: Single) -> Real:
    """Return the mass times one less the gradient in `sign * x`, which for the logit is F."""
    if link is None:
        return _over(mass, Single(1.0) + x * shift, Single(_SURE))
    return mass * (Single(1.0) - sign * gradient_float32(link, Single(x + shift), sign))


@lean_kernel
def _integrate(
    link: Factor | None,
    interval: Factor | None,
    block: _Block,
    scratch: _Scratch,
    values: Array,
    totals: Array,
    gradient: Array,
    uniforms: Array,
) -> None:
    """Add to the totals. The last two may be empty, and `interval` is None if no row is one.

    The gradient in the scales and gaps is added, and that in the predictors replaces them. Each
    level's uniform is replaced by the number of a node, drawn from its posterior.
    """
    _, _, rule, by_row, by_node = scratch
    masses, total = rows_on_the_stack(by_row, MOST_NODES), rows_on_the_stack(by_row, 2)
    count, most = rule.size[0], np.finfo(by_row.dtype).max / Single(256.0)
    for level in range(block.copies.size):
        first, stop, copies = block.starts[level], block.starts[level + 1], block.copies[level]
        for place in range(count * LANES):
            masses[place] = 1.0
        for i in range(np.uintp(first), np.uintp(stop)):
            kind, sign = block.kind[i], block.sign[block.kind[i]]
            for k in range(count):
                node, gap = np.uintp(count * kind + k), np.uintp(block.gap[kind])
                if interval is not None and sign == 0.0:
                    for w in range(LANES):
                        masses[LANES * k + w] *= _reciprocal(
                            interval, by_row[i, w], by_node[node, w], values[gap, w]
                        )
                else:
                    for w in range(LANES):
                        masses[LANES * k + w] *= _reciprocal(
                            link, by_row[i, w], by_node[node, w], sign
                        )
        for w in range(LANES):
            total[w] = total[LANES + w] = 0.0  # of the masses, and of z times those
        for k in range(count):
            for w in range(LANES):
                masses[LANES * k + w] = _over(
                    rule.weights[np.uintp(k), w], masses[LANES * k + w], most
                )
                total[w] += masses[LANES * k + w]
                total[LANES + w] += masses[LANES * k + w] * rule.z[np.uintp(k), w]
        for w in range(LANES):
            totals[0, w] += copies * log(total[w] * (1.0 / LIFT))
        if len(uniforms):
            _choose_node(masses, total, count, uniforms[level])
        rest = masses, total, Single(copies), most, gradient
        for i in range(np.uintp(first), np.uintp(stop if len(gradient) else first)):
            if interval is not None and block.sign[block.kind[i]] == 0.0:
                _differentiate(interval, block, scratch, i, values[block.gap[block.kind[i]]], *rest)
            else:
                _differentiate(link, block, scratch, i, None, *rest)
    interleave_loops(2)


@inline
def _differentiate(
    link: Factor | None,
    block: _Block,
    scratch: _Scratch,
    i: int,
    gaps: Array | None,
    masses: Array,
    total: Array,
    copies: Single,
    most: Real,
    gradient: Array,
) -> None:
    """A row's gradients are the posterior means of its link's, and of z times that."""
    x, _, rule, by_row, by_node = scratch
    mean, moment, in_gap = (
        rows_on_the_stack(by_row, 1),
        rows_on_the_stack(by_row, 1),
        on_the_stack(),
    )
    count, kind = rule.size[0], block.kind[i]
    sign, feature, loading = (
        Single(block.sign[kind] if gaps is None else 1.0),
        np.uintp(block.feature[kind]),
        block.loading[kind],
    )
    for w in range(LANES):
        mean[w], moment[w], in_gap[w] = total[w], total[LANES + w], 0.0
    for k in range(count):
        for w in range(LANES):
            mass, shift = masses[LANES * k + w], by_node[np.uintp(count * kind + k), w]
            if gaps is None:
                part = _rest(link, mass, by_row[i, w], shift, sign)
            else:
                in_x, widening = partial_derivatives(
                    link,  # type: ignore[arg-type]
                    np.float64(by_row[i, w] + shift),
                    gaps[w],
                )
                part, in_gap[w] = mass * (1.0 - in_x), in_gap[w] + mass * widening
            mean[w] -= part
            moment[w] -= part * rule.z[np.uintp(k), w]
    for w in range(LANES):
        share = _over(sign * copies, total[w], most)
        x[i, w], moment[w] = share * mean[w], share * moment[w]
    for w in range(LANES):
        gradient[feature, w] += loading * moment[w]
    for w in range(0 if gaps is None else LANES):
        gradient[np.uintp(block.gap[kind]), w] += copies * in_gap[w] / total[w]
    interleave_loops(2)


@inline
def _choose_node(masses: Array, total: Array, count: int, uniforms: Array) -> None:
    """A twelfth of the masses' second difference is taken away, which the jitter puts back."""
    left, chosen = rows_on_the_stack(uniforms, 1), rows_on_the_stack(uniforms, 1)
    for w in range(LANES):
        left[w], chosen[w] = uniforms[w] * total[w], 0.0
    for k in range(count - 1):
        twelfth = Single((0 < k < count - 2) / 12.0)
        for w in range(LANES):
            here, above = masses[LANES * k + w], masses[LANES * (k + 1) + w]
            left[w] -= here
            chosen[w] += Single(left[w] + twelfth * (above - here) > Single(0.0))
    for w in range(LANES):
        uniforms[w] = chosen[w]
    interleave_loops(2)


def _blocks(terms: LevelTerms, for_draws: bool) -> list[tuple[_Block, Resolution]]:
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
        blocks.append((_Block._make(own), resolution))
    return blocks


class LevelIntegrals:
    """The `LaneTerms` of `LevelTerms`. Threads may share it."""

    def __init__(self, terms: LevelTerms, for_draws: bool = False) -> None:
        self._rows, self._prior = SparseRows.of(terms), terms.prior
        self._blocks = _blocks(terms, for_draws)
        self._link = None if isinstance(terms.factor, Logit) else terms.factor
        self._interval = None if terms.parameter.all() else ProbitInterval()
        self._dtype = Single if terms.fineness < 2.0 else np.float64

    def _preparing(self, values: Array) -> Iterator[tuple[_Block, _Scratch, Routine, int]]:
        """Yield each block with its first row, and what fills in the scratch arrays for it."""
        height, dtype, stop = max(block.kind.size for block, _ in self._blocks), self._dtype, 0
        scratch = x, extent, rule, _, _ = _Scratch(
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
                partial(_find_extent, block, values, x, extent),
                partial(fill_rule, self._prior, resolution, extent, rule),
                partial(_tabulate, self._link, block, values, scratch),
            ]
            yield block, scratch, routine, first

    def adding(self, values: Array, totals: Array | None, gradient: Array | None) -> Routine:
        totals, routine = np.zeros((1, LANES)) if totals is None else totals, Routine()
        rest = values[:0] if gradient is None else gradient, np.empty((0, LANES), self._dtype)
        for block, scratch, preparing, first in self._preparing(values):
            own = self._link, self._interval, block, scratch, values
            routine += [*preparing, partial(_integrate, *own, totals, *rest)]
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
            _integrate(self._link, self._interval, block, scratch, values, *unwanted, uniforms[0])
            parts.append(scratch.rule.effects(uniforms[0], uniforms[1:], self._prior))
        return np.concatenate(parts)
