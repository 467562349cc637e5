"""A map from standard normals to θ that follows its marginal posterior.

The normals are stretched radially, which makes their tails exponential, then correlated, and then
sent through one piecewise-linear map a coordinate. A log scale that piles up at zero has a long
left tail and a short right one, which no Gaussian would cover.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import linalg, special

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.vector_math import HALF_LOG_2PI

LogDensity = Callable[[Array], Array]

# Tuning constants were found by trial, unless a reason or a source is given.
_SCORES = np.linspace(-4.0, 4.0, 33)
_SAMPLED_SCORES = np.linspace(-2.25, 2.25, 7)
_SPACING = float(_SCORES[1] - _SCORES[0])
# A slice's points, in standard deviations: close together in the bulk, and reaching very far.
_SLICE = 1.5 * np.sinh(np.linspace(-5.5, 5.5, 2 * LANES))
_FINE_SLICE = 1.5 * np.sinh(np.linspace(-5.5, 5.5, 1001))
_GOOD_EFFICIENCY, _MOST_ROUNDS = 0.85, 10  # the efficiency factor that ends `refined`
_LEAST_EFFECTIVE_SHARE = 0.2  # below which weights are tempered before moments are matched


@dataclass(frozen=True)
class Transport:
    """`root` correlates normal scores, and row k of `knots` is θ_k at evenly spaced scores."""

    root: Array
    knots: Array

    @property
    def size(self) -> int:
        return len(self.knots)

    @property
    def _softness(self) -> float:
        """The squared radius from which the stretch tells. It costs a few per cent at any size."""
        return 16.0 + 4.0 * self.size

    @property
    def centres_and_scales(self) -> tuple[Array, Array]:
        """Each marginal's median, and half the width of its central 68%."""
        low, centre, high = self.knots[:, _SCORES.searchsorted([-1.0, 0.0, 1.0])].T
        return centre, 0.5 * (high - low)

    def _marginal_maps(self, scores: Array) -> tuple[Array, Array]:
        place = (scores - _SCORES[0]) / _SPACING
        cell = np.clip(place, 0, _SCORES.size - 2).astype(np.intp)
        flat = cell + _SCORES.size * np.arange(self.size)
        low = self.knots.take(flat)
        rise = self.knots.take(flat + 1) - low
        return low + (place - cell) * rise, rise / _SPACING

    def _scores(self, whitened: Array) -> tuple[Array, Array]:
        stretch = np.einsum("ij,ij->i", whitened, whitened) / self._softness
        square = (1.0 + stretch) / (1.0 + self.size / self._softness)
        log_jacobian = 0.5 * self.size * np.log(square) + np.log1p(stretch / (1.0 + stretch))
        scores = (whitened * np.sqrt(square)[:, None]) @ self.root.T
        return scores, log_jacobian + np.log(self.root.diagonal()).sum()

    def __call__(self, whitened: Array) -> tuple[Array, Array]:
        """Return θ for each row, and the log Jacobian."""
        scores, log_jacobian = self._scores(whitened)
        theta, derivatives = self._marginal_maps(scores)
        return theta, log_jacobian + np.log(derivatives).sum(axis=1)

    def inverse(self, theta: Array) -> Array:
        scores = np.empty(theta.shape)
        for k, knots in enumerate(self.knots):
            cell = np.clip(knots.searchsorted(theta[:, k]) - 1, 0, knots.size - 2)
            share = (theta[:, k] - knots[cell]) / (knots[cell + 1] - knots[cell])
            scores[:, k] = _SCORES[cell] + _SPACING * share
        stretched = linalg.lapack.dtrtrs(self.root, scores.T, lower=1)[0].T
        mean_stretch = 1.0 + self.size / self._softness
        stretch = mean_stretch * np.einsum("ij,ij->i", stretched, stretched) / self._softness
        return stretched * np.sqrt(mean_stretch / (0.5 + np.sqrt(0.25 + stretch)))[:, None]

    def widened(self, factor: float) -> "Transport":
        return Transport(
            self.root,
            self._marginal_maps(np.outer(factor * _SCORES, np.ones(self.size)))[0].T.copy(),
        )

    def rematched(self, whitened: Array, weights: Array) -> "Transport":
        """Return the map that has this weighted sample's moments, up to the third."""
        scores = self._scores(whitened)[0]
        mean = weights @ scores
        covariance = (weights * (scores - mean).T) @ (scores - mean)
        sd = np.sqrt(covariance.diagonal())
        skew = np.clip(weights @ ((scores - mean) / sd) ** 3 / 6.0, -0.2, 0.2)
        # Cornish and Fisher's expansion, continued as a line where it would turn back.
        inner = np.clip(_SCORES, -1.75, 1.75)[:, None]
        moved = _SCORES[:, None] + skew * (inner * (2.0 * _SCORES[:, None] - inner) - 1.0)
        correlation = 0.999 * covariance / np.outer(sd, sd) + 0.001 * np.eye(self.size)
        knots = self._marginal_maps(mean + sd * moved)[0].T.copy()
        return Transport(np.linalg.cholesky(correlation), knots)


def from_slices(log_density: LogDensity, centre: Array, covariance: Array) -> Transport:
    """Take each marginal from the density along that coordinate's regression line.

    As a logarithm falls, its variable stops changing and so stops dragging the others. A straight
    line would cut that tail off, so lines that level off are tried too, and the best is taken.
    """
    size, sd = centre.size, np.sqrt(covariance.diagonal())
    steps = np.outer(sd, _SLICE)
    levelled = np.expm1(np.minimum(steps, 0.0)) - np.expm1(-np.maximum(steps, 0.0))
    drags = np.array([steps, levelled][: min(size, 2)])
    points = centre + drags[..., None] * (covariance / sd[:, None] ** 2)[:, None]
    for k in range(size):
        points[:, k, :, k] = centre[k] + steps[k]
    logs = log_density(points.reshape(-1, size)).reshape(drags.shape).max(axis=0)
    knots = np.empty((centre.size, _SCORES.size))
    for k, values in enumerate(logs):
        values = np.maximum(values - values.max(), -200.0)
        density = np.exp(np.interp(_FINE_SLICE, _SLICE, values))
        masses = np.diff(_FINE_SLICE) * (density[1:] + density[:-1])
        below = np.concatenate([[0.0], np.cumsum(masses)]) / masses.sum()
        knots[k] = centre[k] + sd[k] * np.interp(special.ndtr(_SCORES), below, _FINE_SLICE)
    return Transport(np.linalg.cholesky(covariance / np.outer(sd, sd)), knots)


def through_quantiles(theta: Array, root: Array) -> Transport:
    """Take each marginal from a few quantiles of a sample, continued as lines past the last."""
    found = np.quantile(theta, special.ndtr(_SAMPLED_SCORES), axis=0)
    line = scipy.interpolate.make_interp_spline(_SAMPLED_SCORES, found, k=1)
    return Transport(root, line(_SCORES).T.copy())


def weigh(
    transport: Transport, log_density: LogDensity, count: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return standard normal rows, their log weights, and the efficiency of those."""
    whitened = rng.standard_normal((count, transport.size))
    theta, log_jacobian = transport(whitened)
    logs = log_density(theta) + log_jacobian + np.sum(0.5 * whitened**2 + HALF_LOG_2PI, axis=1)
    return whitened, logs, float(1.0 / (count * np.sum(special.softmax(logs) ** 2)))


def refined(transport: Transport, log_density: LogDensity, rng: np.random.Generator) -> Transport:
    """Match moments by importance sampling, for as long as that helps. One marginal needs none."""
    best, best_efficiency, size = transport, 0.0, transport.size
    count = LANES * (12 + 4 * size + size**2 // 8)
    if size > 1 and weigh(transport, log_density, 8 * LANES, rng)[2] > _GOOD_EFFICIENCY:
        return transport
    for _ in range(_MOST_ROUNDS if size > 1 else 0):
        whitened, logs, efficiency = weigh(transport, log_density, count, rng)
        weights = special.softmax(logs)
        has_stalled = _LEAST_EFFECTIVE_SHARE < best_efficiency > efficiency / 1.05
        if efficiency > best_efficiency or efficiency < _LEAST_EFFECTIVE_SHARE > best_efficiency:
            best, best_efficiency = transport, efficiency
        if has_stalled or efficiency > _GOOD_EFFICIENCY:
            break
        for _ in range(30):  # a few large weights would give wild moments, so go part of the way
            if count * weights @ weights < 1.0 / _LEAST_EFFECTIVE_SHARE:
                break
            weights = special.softmax(logs := 0.8 * logs)
        transport = transport.rematched(whitened, weights)
    return best
