"""Moves under Student priors between walls, one for each row of the data.

Slicing each row's likelihood (Damien, Wakefield and Chain, 1999) leaves the prior, cut to a
polytope. Given their mixing scales the coefficients are normal, so the widest of them can move
together on an exact Hamiltonian path that bounces off the walls (Pakman and Paninski, 2014).
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, kernel, use_widest_vectors
from pymc_binreg.core.factor import Factor, evaluate

# Tuning constants were found by trial, unless a reason or a source is given.
_LOG_SLACKS, _BISECTIONS = (-40.0, 200.0), 56
# A path and its reverse bounce equally often, so refusing the long ones keeps the balance.
_MOST_BOUNCES_PER_ROW = 40


def draw_slack(
    link: Factor, predictors: Array, sign: Array, power: Array, rng: np.random.Generator
) -> Array:
    """Return how far each predictor can worsen before its likelihood falls below a slice."""
    with np.errstate(divide="ignore"):
        drops = rng.standard_exponential(predictors.shape) / power
    level = evaluate(link, predictors, sign)[0] - drops
    low, width = np.full(predictors.shape, _LOG_SLACKS[0]), _LOG_SLACKS[1] - _LOG_SLACKS[0]
    for _ in range(_BISECTIONS):
        width /= 2.0
        low += width * (evaluate(link, predictors - sign * np.exp(low + width), sign)[0] > level)
    return np.exp(low)


@kernel
def redraw_each(normals: Array, slack: Array, points: Array, proposals: Array) -> None:
    """Take each proposed coordinate in turn, unless it lies beyond a wall."""
    use_widest_vectors()
    for chain in range(points.shape[0]):
        own_slack = slack[chain]
        for j in range(points.shape[1]):
            change, crossed = proposals[chain, j] - points[chain, j], 0
            for i in range(own_slack.size):
                crossed += own_slack[i] + change * normals[j, i] <= 0.0
            if crossed == 0:
                points[chain, j] = proposals[chain, j]
                for i in range(own_slack.size):
                    own_slack[i] += change * normals[j, i]


@kernel
def _follow(gram: Array, wall: Array, gap: Array, speed: Array, pushes: Array) -> bool:
    """Follow a quarter turn as the walls see it, and add up what each wall's pushes come to.

    Time is kept as the tangent of half the angle, in which a meeting is a quadratic's root.
    """
    use_widest_vectors()
    left, nearness = 1.0, np.empty(gap.size)
    for _ in range(_MOST_BOUNCES_PER_ROW * gap.size):
        for i in range(gap.size):
            leading = 2.0 * wall[i] + gap[i]
            square = speed[i] * speed[i] + leading * gap[i]
            root = math.sqrt(abs(square)) + abs(speed[i])
            leaves = speed[i] > 0.0
            inverse = (leading if leaves else root) / (root if leaves else gap[i])
            nearness[i] = inverse if square > 0.0 else 0.0
        hit, nearest = -1, 1.0 / left
        for i in range(gap.size):
            if nearness[i] > nearest:
                hit, nearest = i, nearness[i]
        if hit < 0:
            return True
        step = 1.0 / nearest
        sine = 2.0 * step / (1.0 + step * step)
        fall = sine * step  # one less the cosine
        left = (left - step) / (1.0 + left * step)
        push = -2.0 * (speed[hit] * (1.0 - fall) - wall[hit] * sine - gap[hit] * sine)
        push /= gram[hit, hit]
        for i in range(gap.size):
            place = wall[i] + gap[i]
            moved = gap[i] + speed[i] * sine - place * fall
            gap[i] = moved if moved > 0.0 else 0.0
            speed[i] += push * gram[hit, i] - speed[i] * fall - place * sine
        gap[hit] = 0.0
        pushes[hit] += push * 2.0 * left / (1.0 + left * left)
    return False


@kernel
def bounce(
    normals: Array, slack: Array, points: Array, chosen: Indices, scales: Array, momenta: Array
) -> None:
    """Move each chain's chosen coordinates, which are normal with these scales, together."""
    use_widest_vectors()
    count, n_rows = chosen.shape[1], slack.shape[1]
    axes, start = np.empty((count, n_rows)), np.empty(count)
    for chain in range(points.shape[0]):
        for k in range(count):
            j, scale = chosen[chain, k], scales[chain, k]
            start[k] = points[chain, j] / scale
            for i in range(n_rows):
                axes[k, i] = scale * normals[j, i]
        own_slack, pushes = slack[chain], np.zeros(n_rows)
        wall = np.dot(start, axes) - own_slack
        speed = np.dot(momenta[chain], axes)
        if not _follow(np.dot(axes.T, axes), wall, own_slack.copy(), speed, pushes):
            continue
        end = momenta[chain] + np.dot(axes, pushes)
        after = np.dot(end, axes) - wall
        if after.min() > 0.0:  # it is, but for rounding
            for i in range(n_rows):
                own_slack[i] = after[i]
            for k in range(count):
                points[chain, chosen[chain, k]] = end[k] * scales[chain, k]
