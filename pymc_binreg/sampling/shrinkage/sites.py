"""Change the multipliers and the coefficient of one site at a time, in the rows that it enters.

With new multipliers comes a new coefficient, from Newton's approximation to its conditional. That
nearly integrates it out, so neither a funnel nor a tight likelihood holds its scale back.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import literal_unroll

from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros, on_the_stack
from pymc_binreg.compute.simd_values import add_to, load, store
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core.factor import LONGEST_PRODUCT, Factor, as_ratio, derivatives
from pymc_binreg.core.local import site_of_features
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms

_LEAST_PRECISION = 1e-12
# A step that moves a predictor further is refused, since undoing it would lose too many digits.
_LONGEST_STEP = 1e8
# The rows of a site's sums, and of the room that holds them.
_VALUE, _PULL, _PRECISION, _GAIN, _SLOPE, _BEND, _STEP = range(7)


class Columns(NamedTuple):
    """A block of terms by feature. `counted` is a row's weight, once for each site that has it."""

    starts: Indices
    rows: Indices
    entries: Array
    counted: Array
    tag: Array
    weight: Array
    offset: Array
    is_guide: bool  # a prior's own curvature can be zero or negative, and guides no proposal


class Sites(NamedTuple):
    """The features in use by site, and each coefficient's prior precision: NaN if not normal."""

    starts: Indices
    features: Indices
    precision: Array
    longest_steps: Array


class Plan(NamedTuple):
    """Each row of `groups` lists sites that are accepted together, if their gain is above zero.

    A positive stride asks for a random step that long. Any other asks for Newton's proposal, with
    that correlation to the old coefficient. If it is NaN, `noise` is the new coefficient itself.
    """

    groups: Indices
    gains: Array
    noise: Array
    strides: Array


def _columns(terms: Terms, site: Indices, is_guide: bool) -> Columns:
    assert isinstance(terms.design, SparseDesign)
    matrix = terms.design.matrix.tocsc()
    starts, rows = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
    first = np.unique(np.repeat(site, np.diff(starts)) * terms.size + rows, return_index=True)[1]
    counted = np.zeros(rows.size)
    counted[first] = terms.weight[rows[first]]
    tag, weight, offset = (np.array(x, float) for x in (terms.tag, terms.weight, terms.offset))
    return Columns(starts, rows, matrix.data.astype(float), counted, tag, weight, offset, is_guide)


def by_site(model: Multilevel) -> tuple[Sites, list[tuple[Factor, Columns]]]:
    site = site_of_features(model)
    blocks = [
        (terms.factor, _columns(terms, site, k < len(model.likelihood)))
        for k, terms in enumerate(model.terms)
    ]
    largest = np.zeros(site.size)
    for _, columns in blocks:
        feature = np.repeat(np.arange(site.size), np.diff(columns.starts))
        np.maximum.at(largest, feature, np.abs(columns.entries))
    used = np.flatnonzero(largest)
    used = used[np.argsort(site[used], kind="stable")]
    precision = model.prior.normal_precision.copy()
    for part in model.prior.independent:
        precision[part.index] = np.nan
    starts = site[used].searchsorted(np.arange(site.size + 1))
    return Sites(starts, used, precision, _LONGEST_STEP / np.where(largest, largest, 1.0)), blocks


def new_room() -> Array:
    """Return room for one site's sums, and then for the old and new coefficients of two."""
    return aligned_zeros(_STEP + 5, LANES)


@lean_kernel
def _measure_block(factor: Factor, columns: Columns, x: Array, feature: int, room: Array) -> None:
    use_widest_vectors()
    value, slope, bend = on_the_stack(), on_the_stack(), on_the_stack()
    above, below, end = on_the_stack(), on_the_stack(), columns.starts[feature + 1]
    for first in range(columns.starts[feature], end, LONGEST_PRODUCT):
        for w in range(LANES):
            value[w], slope[w], bend[w], above[w], below[w] = 0.0, 0.0, 0.0, 1.0, 1.0
        for e in range(np.uintp(first), np.uintp(min(first + LONGEST_PRODUCT, end))):
            i = np.uintp(columns.rows[e])
            tag, counted = columns.tag[i], columns.counted[e]
            once = columns.entries[e] * columns.weight[i]
            twice = once * columns.entries[e]
            if counted == 1.0:
                for w in range(LANES):
                    plain, numerator, denominator = as_ratio(factor, x[i, w], tag)
                    _, rise, curvature = derivatives(factor, x[i, w], tag)
                    value[w] += plain
                    above[w] *= numerator
                    below[w] *= denominator
                    slope[w] += once * rise
                    bend[w] += twice * curvature
            else:
                for w in range(LANES):
                    whole, rise, curvature = derivatives(factor, x[i, w], tag)
                    value[w] += counted * whole
                    slope[w] += once * rise
                    bend[w] += twice * curvature
        for w in range(LANES):
            room[_VALUE, w] += value[w] + log(above[w] / below[w])
            room[_SLOPE, w] += slope[w] if columns.is_guide else 0.0
            room[_BEND, w] += abs(bend[w]) if columns.is_guide else 0.0


@lean_kernel
def _measure_feature(blocks: Any, feature: int, room: Array) -> None:
    for block in literal_unroll(blocks):
        _measure_block(block[0], block[1], block[2], feature, room)


@lean_kernel
def _shift(designs: Any, feature: int, room: Array) -> None:
    """Add the room's step in this feature to the predictors."""
    use_widest_vectors()
    step = load(room, _STEP)
    for columns, x in designs:
        for e in range(np.uintp(columns.starts[feature]), np.uintp(columns.starts[feature + 1])):
            add_to(x, columns.rows[e], columns.entries[e] * step)


@lean_kernel
def fill_predictors(designs: Any, values: Array, room: Array) -> None:
    use_widest_vectors()
    for columns, x in designs:
        for i in range(len(x)):
            store(x, i, columns.offset[i])
    for feature in range(len(values)):
        store(room, _STEP, load(values, feature))
        _shift(designs, feature, room)


@lean_kernel
def _measure(
    blocks: Any, features: Indices, now: Array, then: Array, held: int, room: Array
) -> None:
    """Find a site's log value under the multipliers `now`, and its quadratic under those `then`."""
    use_widest_vectors()
    for row in (_VALUE, _PULL, _PRECISION):
        store(room, row, 0.0)
    for f in features:
        store(room, _SLOPE, 0.0)
        store(room, _BEND, 0.0)
        _measure_feature(blocks, f, room)
        bend, scale = load(room, _BEND), load(then, f)
        add_to(room, _PULL, scale * (load(room, _SLOPE) + bend * load(now, f) * load(room, held)))
        add_to(room, _PRECISION, scale * scale * bend)


@lean_kernel
def _propose(
    prior: float, stride: float, noise: Array, here: int, there: int, forth: bool, room: Array
) -> None:
    """Account for the point `here`, and for the proposal of the one `there`, drawn if `forth`."""
    use_widest_vectors()
    sign, is_normal = -1.0 if forth else 1.0, prior == prior
    for w in range(LANES):
        v = room[here, w]
        own = prior if is_normal else 2.0 / (2.0 + v * v)
        precision = own + room[_PRECISION, w] + _LEAST_PRECISION
        mean = (1.0 - stride) * room[_PULL, w] / precision + stride * v if stride <= 0.0 else v
        root = math.sqrt(precision) / (math.sqrt(1.0 - stride**2) if stride <= 0.0 else stride)
        drawn = mean + noise[w] / root if stride == stride else noise[w]
        other = drawn if forth else room[there, w]
        room[there, w], gap = other, (other - mean) * root
        proposal = log(root) - 0.5 * gap * gap if stride == stride else 0.0
        room[_GAIN, w] += sign * (proposal - (0.5 * prior * v * v if is_normal else 0.0))


@lean_kernel
def sweep_sites(
    blocks: Any, designs: Any, sites: Sites, state: Any, plan: Plan, room: Array
) -> None:
    """Try each group's new multipliers, and leave its whole gain in the plan.

    `state` has the coefficients, and each feature's multiplier as it is and as proposed. A reverse
    move takes a group's sites in the reverse order, so that order must be as likely.
    """
    use_widest_vectors()
    (coefficients, scales, proposed), size = state, sites.precision.size
    for g in range(len(plan.groups)):
        store(room, _GAIN, load(plan.gains, g))
        for k in range(plan.groups.shape[1]):
            site, old, new = plan.groups[g, k], _STEP + 1 + 2 * k, _STEP + 2 + 2 * k
            if site < 0:
                continue
            features = sites.features[sites.starts[site] : sites.starts[site + 1]]
            stride, noise = plan.strides[g], plan.noise[g, k]
            store(room, old, load(coefficients, min(site, size)))
            store(room, new, 1.0)
            _measure(blocks, features, scales, proposed, old, room)
            add_to(room, _GAIN, 0.0 - load(room, _VALUE))
            if site < size:
                _propose(sites.precision[site], stride, noise, old, new, True, room)
            for f in features:
                longest = sites.longest_steps[f]
                for w in range(LANES):
                    step = proposed[f, w] * room[new, w] - scales[f, w] * room[old, w]
                    room[_STEP, w] = step if abs(step) < longest else 0.0
                    room[_GAIN, w] += 0.0 if abs(step) < longest else -np.inf
                _shift(designs, f, room)
            _measure(blocks, features, proposed, scales, new, room)
            add_to(room, _GAIN, load(room, _VALUE))
            if site < size:
                _propose(sites.precision[site], stride, noise, new, old, False, room)
        store(plan.gains, g, load(room, _GAIN))
        for k in range(plan.groups.shape[1]):
            if plan.groups[g, k] >= 0:
                _settle(designs, sites, state, plan.groups[g, k], _STEP + 1 + 2 * k, room)


@lean_kernel
def _settle(designs: Any, sites: Sites, state: Any, site: int, old: int, room: Array) -> None:
    """Keep a site's new values in the lanes that gained, and undo its step in the others."""
    use_widest_vectors()
    coefficients, scales, proposed = state
    for f in sites.features[sites.starts[site] : sites.starts[site + 1]]:
        longest = sites.longest_steps[f]
        for w in range(LANES):
            step = proposed[f, w] * room[old + 1, w] - scales[f, w] * room[old, w]
            is_taken = room[_GAIN, w] > 0.0
            room[_STEP, w] = -step if (abs(step) < longest) & (not is_taken) else 0.0
            scales[f, w] = proposed[f, w] if is_taken else scales[f, w]
        _shift(designs, f, room)
    if site < sites.precision.size:
        for w in range(LANES):
            coefficients[site, w] = room[old + 1, w] if room[_GAIN, w] > 0.0 else room[old, w]
