"""The likelihood of levels whose effects are integrated out, by the trapezoid rule.

Given all else, a level with predictors x and a standard normal effect z, of scale s, has

    I = ∫ φ(z) Π F(x[i] + s z) dz.

The integrand is smooth, so on evenly spaced nodes the rule's error falls exponentially with their
spacing (Trefethen and Weideman, 2014). It is about 1e-6 for each level. All levels share the nodes,
so the logit needs one `exp` for each row and each node, and then only arithmetic. Where s is large,
the nodes span only the values at which some F still changes, and the two end nodes take the rest of
the normal's mass.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Indices, Single, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_empty, rows_on_the_stack
from pymc_binreg.compute.vector_math import HALF_LOG_2PI, exp, log
from pymc_binreg.core.factor import Factor, derivatives
from pymc_binreg.core.lane_terms import SparseRows, fill_predictors, pull_back_predictors
from pymc_binreg.core.links import Logit
from pymc_binreg.core.terms import Terms

Real = float | np.floating

# By link: the spacing for one row's worth of curvature, and how far out F is as good as 0 or 1.
WIDTHS = {"logit": (2.2, 14.0), "probit": (1.1, 5.0), "cloglog": (0.9, 14.0)}
MOST_TRIALS = 12  # in a level. Past that a Gaussian serves, and the integral needs more nodes.
_PRIOR_SPACING, _REACH = 0.85, 6.5  # in deviations of the effect
_WIDE_SCALE, _MOST_NODES = 3.0, 4096
_SINGLE_RANGE = 40.0  # of a logit, so that a product of two exponentials fits single precision
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class LevelTerms(Terms):
    """Single trials, in runs that begin at `starts`. Each run is a level that has some `copies`.

    The effects' scale is the feature `scaling`. A `fineness` above one refines the rule.
    """

    starts: Indices = None  # type: ignore[assignment]
    copies: Array = None  # type: ignore[assignment]
    fineness: float = 1.0


class _Nodes(NamedTuple):
    """By node and lane. `shifts` has s z, or for the logit exp(s z) and exp(-s z)."""

    z: Array
    weights: Array
    shifts: Array


class _Levels(NamedTuple):
    """Each row's outcome, where each level's rows begin, and how many copies it has."""

    sign: Array
    starts: Indices
    copies: Array


@inline
def _probability(link: Factor | None, x: float, shift: float, sign: float) -> tuple[Real, Real]:
    """Return a row's probability, and its logarithm's gradient in `sign * x`.

    Without a `link` it is the logit's, and both arguments are exponentials already.
    """
    if link is None:
        value = Single(1.0) / (Single(1.0) + x * shift)
        return value, Single(1.0) - value
    log_value, gradient, _ = derivatives(link, x + shift, sign)
    return exp(log_value), sign * gradient


@lean_kernel
def _integrate(
    link: Factor | None,
    x: Array,
    levels: _Levels,
    nodes: _Nodes,
    totals: Array,
    in_x: Array,
    in_scale: Array,
    masses: Array | None,
) -> None:
    """Add to the log density and its gradient in the scale. Fill in `in_x`, and any `masses`."""
    use_widest_vectors()
    mass, total, moment = rows_on_the_stack(x, 1), rows_on_the_stack(x, 1), rows_on_the_stack(x, 1)
    gradients, means = rows_on_the_stack(x, MOST_TRIALS), rows_on_the_stack(x, MOST_TRIALS)
    least = np.sqrt(np.finfo(x.dtype).tiny)  # of a product that goes on: subnormals are slow
    for level in range(levels.copies.size):
        first = np.uintp(levels.starts[level])
        count, copies = np.uintp(levels.starts[level + 1]) - first, levels.copies[level]
        for w in range(LANES * np.intp(count)):
            means[w] = 0.0
        for w in range(LANES):
            total[w] = moment[w] = 0.0
        for k in range(np.uintp(len(nodes.z))):
            for w in range(LANES):
                mass[w] = nodes.weights[k, w]
            for i in range(count):
                row, place = first + i, LANES * np.intp(i)
                sign, side = levels.sign[row], np.uintp(levels.sign[row] > 0.0)
                for w in range(LANES):
                    value, gradient = _probability(link, x[row, w], nodes.shifts[side, k, w], sign)
                    gradients[place + w] = gradient
                    mass[w] = (mass[w] if mass[w] > least else least) * value
            for i in range(count):
                own_sign, place = Single(levels.sign[first + i]), LANES * np.intp(i)
                for w in range(LANES):
                    part = own_sign * mass[w] * gradients[place + w]
                    means[place + w] += part
                    moment[w] += part * nodes.z[k, w]
            for w in range(LANES):
                total[w] += mass[w]
            if masses is not None:
                for w in range(LANES):
                    masses[level, k, w] = total[w]
        for w in range(LANES):
            totals[w] += copies * log(np.float64(total[w]))
        for w in range(LANES):
            in_scale[w] += copies * moment[w] / total[w]
        for i in range(count):
            for w in range(LANES):
                in_x[first + i, w] = copies * means[LANES * np.intp(i) + w] / total[w]


@lean_kernel
def _choose_nodes(below: Array, uniforms: Array) -> None:
    """Replace uniforms by the numbers of nodes, drawn from these cumulative masses.

    A twelfth of the masses' second difference is taken away, which the jitter puts back.
    """
    use_widest_vectors()
    count, chosen = below.shape[1], rows_on_the_stack(uniforms, 1)
    for level in range(np.uintp(len(uniforms))):
        for w in range(LANES):
            chosen[w] = 0.0
        for k in range(count - 1):
            twelfth = Single((0 < k < count - 2) / 12.0)
            low, middle, high = np.uintp(max(k - 1, 0)), np.uintp(k), np.uintp(k + 1)
            for w in range(LANES):
                here = below[level, middle, w]
                here -= twelfth * (below[level, low, w] - here - here + below[level, high, w])
                chosen[w] += Single(here < uniforms[level, w] * below[level, -1, w])
        for w in range(LANES):
            uniforms[level, w] = chosen[w]


class _Block:
    """Some levels, which share their nodes."""

    def __init__(self, terms: LevelTerms, levels: slice) -> None:
        starts = terms.starts[levels.start : levels.stop + 1]
        self.rows = SparseRows.of(terms.take(slice(starts[0], starts[-1])))
        self.levels = _Levels(self.rows.parameter, starts - starts[0], terms.copies[levels])
        self.link = None if isinstance(terms.factor, Logit) else terms.factor
        (width, self.reach), self.fineness = WIDTHS[terms.factor.name], terms.fineness
        self.spacing = width / math.sqrt(np.diff(starts).max() + 3.0)

    def _grid(self, least: Array, most: Array, scale: Array) -> tuple[Array, Array]:
        """Return the nodes and their weights."""
        reach, wide = _REACH * self.fineness**0.5, np.maximum(scale, _WIDE_SCALE)
        margin = np.where(scale > _WIDE_SCALE, self.reach * self.fineness + np.log(wide), np.inf)
        low, high = np.clip((np.array([most, -least]) + margin) / wide, 0.0, reach)
        spacing = 1.0 / np.hypot(1.0 / _PRIOR_SPACING, scale / self.spacing) / self.fineness
        count = int(np.fmin(np.fmax.reduce((low + high) / spacing) + 2.0, _MOST_NODES))
        spacing = (low + high) / (count - 1)
        z = np.arange(count)[:, None] * spacing - low
        weights = spacing * np.exp(-0.5 * z * z - HALF_LOG_2PI)
        edges = np.array([low, high]) - 0.5 * spacing  # with Euler and Maclaurin's correction
        slopes = edges * np.exp(-0.5 * edges**2 - HALF_LOG_2PI)
        weights[[0, -1]] = np.abs(special.ndtr(-edges) - spacing**2 / 24.0 * slopes)
        return z, weights

    def prepare(self, values: Array, scale: Array) -> tuple[Array, _Nodes]:
        """Return the kernel's x and nodes, at these features."""
        x = aligned_empty(self.rows.parameter.size, LANES)
        fill_predictors(self.rows, 0, len(x), values, x)
        z, weights = self._grid(least := x.min(axis=0), most := x.max(axis=0), scale)
        if self.link is not None:
            return x, _Nodes(z, weights, np.array([z * scale] * 2))
        is_narrow = self.fineness < 2.0 and np.max(most - least) < 2 * (_SINGLE_RANGE - self.reach)
        dtype, bound = (Single, _SINGLE_RANGE) if is_narrow else (np.float64, 350.0)
        centre = 0.5 * (least + most)
        x = np.subtract(centre, x, out=aligned_empty(*x.shape, dtype=dtype), casting="same_kind")
        x *= self.rows.parameter.astype(dtype)[:, None]
        shifts = np.multiply.outer([1.0, -1.0], z * scale + centre).clip(-bound, bound)
        np.exp(x if is_narrow else x.clip(-bound, bound), out=x)
        return x, _Nodes(*(np.asarray(a, dtype) for a in (z, weights, np.exp(shifts))))


class LevelIntegrals:
    """The `LaneTerms` of `LevelTerms`."""

    def __init__(self, terms: LevelTerms, rows_at_once: int = _ROWS_AT_ONCE) -> None:
        assert terms.scaling is not None
        cuts = np.unique(terms.starts.searchsorted(range(0, terms.size, rows_at_once)))
        edges = np.union1d(cuts, [terms.copies.size]).tolist()
        self._blocks = [_Block(terms, slice(*ends)) for ends in pairwise(edges)]
        self._scale = int(terms.scaling[0])

    def adding(self, values, totals, gradient):
        return [lambda: self.add(values, None if totals is None else totals[0], gradient)]

    def add(self, values: Array, totals: Array | None, gradient: Array | None) -> None:
        scale, in_scale = values[self._scale], np.zeros(LANES)
        totals = np.zeros(LANES) if totals is None else totals
        for block in self._blocks:
            x, nodes = block.prepare(values, np.abs(scale))
            in_x = aligned_empty(len(x), LANES)
            _integrate(block.link, x, block.levels, nodes, totals, in_x, in_scale, None)
            if gradient is not None:
                pull_back_predictors(block.rows, 0, len(x), in_x, gradient)
        if gradient is not None:
            gradient[self._scale] += np.sign(scale) * in_scale

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """Return each level's standardised effect, given the features in each lane."""
        scale, parts = values[self._scale], []
        for block in self._blocks:
            (x, nodes), count = block.prepare(values, np.abs(scale)), block.levels.copies.size
            below = aligned_empty(count, len(nodes.z), LANES, dtype=x.dtype.type)
            unused = np.zeros(LANES), np.empty(x.shape), np.zeros(LANES)
            _integrate(block.link, x, block.levels, nodes, *unused, below)
            chosen, up, down = rng.random((3, count, LANES), Single)
            _choose_nodes(below, chosen)
            first, last = nodes.z[[0, -1]].astype(float)
            spacing = (last - first) / (len(nodes.z) - 1)
            z = first + spacing * (chosen + up - down)
            for node, edge, side in ((0, -first, 1.0), (len(nodes.z) - 1, last, -1.0)):
                level, lane = np.nonzero(chosen == node)  # these lie anywhere in the normal's tail
                masses = special.ndtr(0.5 * spacing - edge)[lane]
                z[level, lane] = side * special.ndtri((1.0 - up[level, lane]) * masses)
            parts.append(z)
        return np.concatenate(parts) * np.where(scale < 0.0, -1.0, 1.0)
