"""The nodes and weights on which a group's effect is integrated out, with one rule in each lane.

It is the trapezoid rule, whose error on a smooth integrand falls exponentially with the spacing
(Trefethen and Weideman, 2014). The nodes are evenly spaced in t, and the standardised effect is

    z = asinh(c sinh t) / c.

For a normal effect c is one, so z is t. For a heavy-tailed one the nodes spread out as the prior
does, until they are as far apart as the link allows. They span only the values at which some row's
probability still changes, and the two end nodes take the rest of the prior's mass.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, Single, inline, interleave_loops, lean_kernel
from pymc_binreg.compute.simd import LANES, aligned_empty, on_the_stack
from pymc_binreg.compute.vector_math import exp, log1p
from pymc_binreg.core.factor import derivatives, evaluate
from pymc_binreg.core.links import Link

MOST_NODES = 512
LIFT = 2.0**80  # what the weights add up to, which keeps their products from being subnormal
_LEAST_SCALE = 1e-12


class Resolution(NamedTuple):
    """How far apart the nodes may be, and how far out they must go, for one accuracy.

    The prior's figures are in t, and the link's in the predictor.
    """

    prior_spacing: float
    prior_reach: float  # infinite for a heavy tail
    link_spacing: float
    link_reach: float


class Rule(NamedTuple):
    """A symmetric rule, in the first `size[0]` rows of `z` and `weights`. `step` is in t."""

    size: Indices
    step: Array
    c: Array
    z: Array
    weights: Array

    @classmethod
    def empty(cls, dtype: type) -> "Rule":
        nodes = aligned_empty(2, MOST_NODES, LANES, dtype=dtype)
        return cls(np.zeros(1, np.intp), *np.zeros((2, LANES)), *nodes)

    def effects(self, nodes: np.ndarray, jitter: np.ndarray, prior: Link) -> Array:
        """Return z for chosen nodes, counted from the lowest, and two uniforms for each.

        Their difference spreads an inner node over its neighbours. An end node stands for a tail.
        """
        half, is_even = int(self.size[0]) // 2, np.all(self.c == 1.0)

        def at(places: Array | float) -> Array:
            t = places * self.step
            return t if is_even else np.arcsinh(self.c * np.sinh(t)) / self.c

        z = at((places := nodes + Single(0.5 - half)) + jitter[0] - jitter[1])
        level, lane = np.divmod(np.flatnonzero(np.abs(places) > half - 1), LANES)
        tails = np.exp(evaluate(prior, at(1.0 - half), 1.0)[0])[lane]
        beyond = prior.quantile((1.0 - jitter[0][level, lane]) * tails)
        z[level, lane] = np.copysign(beyond, places[level, lane])
        return z


@inline
def _node(t: float, c: float) -> tuple[float, float]:
    """Return z and its derivative, for t of at least zero."""
    up = exp(t)
    y = 0.5 * c * (up - 1.0 / up)
    root = math.sqrt(1.0 + y * y)
    return log1p(y + y * y / (1.0 + root)) / c, 0.5 * (up + 1.0 / up) / root


@lean_kernel
def fill_rule(prior: Link, resolution: Resolution, extent: Array, rule: Rule) -> None:
    """`extent` has rows for the least and largest scale, and the largest size of a predictor."""
    span, total, pairs = on_the_stack(), on_the_stack(), 2.0
    for w in range(LANES):
        least, most = max(extent[0, w], _LEAST_SCALE), max(extent[1, w], _LEAST_SCALE)
        density = most / resolution.link_spacing
        step = 1.0 / math.hypot(1.0 / resolution.prior_spacing, density)
        reach = (extent[2, w] + resolution.link_reach + math.log1p(most)) / least
        rule.c[w] = c = step * density if resolution.prior_reach == np.inf else 1.0
        span[w] = math.asinh(math.sinh(min(c * reach, resolution.prior_reach, 300.0)) / c)
        pairs = span[w] / step if pairs < span[w] / step < MOST_NODES else pairs
    half = min(int(pairs + 1.5), MOST_NODES // 2)
    rule.size[0] = 2 * half
    for w in range(LANES):
        rule.step[w], total[w] = span[w] / (half - 0.5), 0.0

    masses, inner = on_the_stack(), on_the_stack()
    for k in range(half):
        for w in range(LANES):
            z, stretch = _node((k + 0.5) * rule.step[w], rule.c[w])
            log_tail, hazard, _ = derivatives(prior, -z, 1.0)
            inner[w], masses[w] = masses[w], exp(log_tail) * hazard * stretch * rule.step[w]
            rule.z[np.uintp(half + k), w] = z
        if k == half - 1:  # the whole tail, with Euler and Maclaurin's correction
            for w in range(LANES):
                tail = exp(derivatives(prior, -_node(k * rule.step[w], rule.c[w])[0], 1.0)[0])
                masses[w] = max(tail + (masses[w] - inner[w]) / 24.0, 0.5 * tail)
        for w in range(LANES):
            rule.weights[np.uintp(half + k), w] = masses[w]
            total[w] += 2.0 * masses[w]
    for k in range(half):
        upper, lower = np.uintp(half + k), np.uintp(half - 1 - k)
        for w in range(LANES):
            rule.weights[upper, w] *= LIFT / total[w]
            rule.z[lower, w], rule.weights[lower, w] = -rule.z[upper, w], rule.weights[upper, w]
    interleave_loops(4)
