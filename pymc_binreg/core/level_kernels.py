"""The kernels of `level_integrals.py`, each on one block of levels and all the lanes.

The levels of a block share their nodes, and their rows are of a few *kinds*, each with one scale
and one outcome. For the logit, 1 / F is 1 + exp(-x) exp(-s z). So it needs one `exp` for each row
and one for each kind and node, and the rest is arithmetic, in single precision.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import (
    Array,
    Indices,
    Single,
    inline,
    interleave_loops,
    lean_kernel,
    quick_division,
)
from pymc_binreg.compute.simd import (
    LANES,
    on_the_stack,
    rows_on_the_stack,
)
from pymc_binreg.compute.vector_math import exp, log
from pymc_binreg.core.factor import Factor, derivatives, gradient_float32, partial_derivatives
from pymc_binreg.core.level_rule import LIFT, MOST_NODES, Rule

Real = float | np.floating

_SURE = 1e8  # odds beyond which a gradient does not change, and would meet slow subnormals


class Block(NamedTuple):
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


class Scratch(NamedTuple):
    """`by_row` has x, and `by_node` s z by kind and node. The logit has their exponentials."""

    x: Array
    extent: Array
    rule: Rule
    by_row: Array
    by_node: Array


@lean_kernel
def find_extent(block: Block, values: Array, x: Array, extent: Array) -> None:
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
def tabulate(link: Factor | None, block: Block, values: Array, scratch: Scratch) -> None:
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
def integrate(
    link: Factor | None,
    interval: Factor | None,
    block: Block,
    scratch: Scratch,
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
    block: Block,
    scratch: Scratch,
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
