"""Check that draws have reached the tails of θ, without trusting the map that proposed them.

The most extreme draws on each side of each hyperparameter are pushed further out. The ratio of the
posterior there to that at the draw estimates the ratio of the marginal densities, and summing over
the distances gives the mass that lies beyond. The coefficients are carried along in two ways,
by the approximation and partly centred. Each tends to understate the ratio, so the larger counts.
"""

from typing import NamedTuple

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.multilevel_density import log_joint
from pymc_binreg.sampling.targets.nested import NestedTarget

# Tuning constants were found by trial, unless a reason or a source is given.

# Distances are in asinh of standard deviations, so the last is several thousand of those.
_DISTANCES = np.geomspace(0.02, 7.0, 16)[np.argsort(np.arange(16) * 7 % 16)]
_WIDTHS = _DISTANCES * np.log(7.0 / 0.02) / (_DISTANCES.size - 1)
_SHARE_PUSHED = 0.01  # the draws that are pushed come from this share at each end
# Masses that call for a warning, and that rule out importance sampling. One draw in 4,000 is
# expected beyond the last. On random small models the estimates were up to ten times too low.
_MOST_MISSED, _MOST_UNREACHED, _MOST_UNDERWEIGHTED = 0.007, 0.004, 0.0015
_HEAVIER = np.log(5.0)  # the rise in a log importance weight that marks a place as underweighted
_TAIL, _HEAVIEST = 2.3, 2.5  # a value of t, and the log of the weights' second moment there
_MOST_RATIO = 3.0  # for one draw, so that a lucky one cannot raise an alarm alone


class Tails(NamedTuple):
    """For each coordinate of θ, the mass beyond the draws, and the mass too seldom proposed."""

    unreached: Array
    underweighted: Array

    @property
    def doubt(self) -> Doubt | None:
        if self.unreached.max() < _MOST_MISSED:
            return None
        return Doubt(
            About.TAIL,
            "The hyperparameter '{}' has a tail that the draws do not reach, so its far quantiles "
            "and the evidence may be wrong. That happens where the data do not bound a vague "
            "prior.",
            "Give it a narrower one, such as `pm.HalfNormal` for a scale.",
            int(self.unreached.argmax()),
        )

    @property
    def are_covered(self) -> bool:
        return bool(
            self.unreached.max() < _MOST_UNREACHED
            and self.underweighted.max() < _MOST_UNDERWEIGHTED
        )


@np.errstate(all="ignore")
def tail_masses(target: NestedTarget, draws: Array) -> Tails:
    """Judge rows of θ and coefficients."""
    split, joint, count = target.split, target.nested.joint, _DISTANCES.size
    theta, side = draws[:, :split], np.repeat([-1.0, 1.0], split)[:, None]
    low, centre, high = np.quantile(theta, [0.16, 0.5, 0.84], axis=0)
    scale = np.maximum(0.5 * (high - low), 1e-12)
    outwards = side * np.tile(np.arcsinh((theta - centre) / scale).T, (2, 1))
    outer = max(round(_SHARE_PUSHED * len(draws)), count // 2)
    chosen = np.argsort(-outwards, axis=1)[:, np.linspace(0, outer - 1, count).astype(int)]
    start, points = np.take_along_axis(outwards, chosen, 1), draws[chosen.ravel()]
    axis, end = np.tile(np.arange(split), 2).repeat(count), start + _DISTANCES
    pushed = points[:, :split].copy()
    pushed[np.arange(axis.size), axis] = centre[axis] + scale[axis] * (side * np.sinh(end)).ravel()

    log_density, weight = log_joint(joint.model, points), target.log_weights(target.whiten(points))
    density = outer / len(draws) / np.maximum(np.ptp(start, axis=1), 1e-3)
    masses = []
    for family in (joint, joint.partly_centred):
        moved, log_jacobians = family.carried(points, pushed)
        rise = log_joint(joint.model, moved) - log_density
        is_heavier = target.log_weights(target.whiten(moved)) - weight > _HEAVIER
        ratios = np.exp(rise + log_jacobians).reshape(end.shape) * np.cosh(end) / np.cosh(start)
        regions = [end > start[:, :1], is_heavier.reshape(end.shape)]
        masses.append((np.fmin(np.nan_to_num(ratios), _MOST_RATIO) * regions) @ _WIDTHS * density)
    unreached, underweighted = np.max(masses, axis=0)
    # A tail that rounding hides is not known to be empty.
    unreached[joint.is_lost(pushed).reshape(end.shape)[:, _DISTANCES < 0.2].any(axis=1)] = 1.0
    return Tails(*(mass.reshape(2, split).max(axis=0) for mass in (unreached, underweighted)))


def has_finite_variance(target: NestedTarget, rng: np.random.Generator) -> bool:
    """Weigh points far out on each axis of θ, where a run's own particles are too few to tell.

    A run that misses the heavy weights there passes every other check, and lacks that tail.
    """
    places = _TAIL * np.vstack(
        [np.zeros(target.split), np.eye(target.split), -np.eye(target.split)]
    )

    def quantiles(place: Array, own: np.random.Generator) -> Array:
        whitened = standard_normal(own, LANES, target.size)
        whitened[:, : target.split] = place
        return np.quantile(np.fmax(target.log_weights(whitened), -1e100), [0.5, 0.84])

    middle, high = np.transpose(workers.share_seeded(quantiles, list(places), rng))
    # For lognormal weights, the log of the mean of their squares over their own mean. A place whose
    # weights are all small is excused.
    return bool(
        np.all(np.minimum(middle - middle[0], 0.0) + 1.5 * (high - middle) ** 2 < _HEAVIEST)
    )
