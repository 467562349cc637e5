"""Marginals that are better than a Gaussian's: tabulate them, and make draws follow them.

A log marginal is costly, so it is evaluated at adaptive nodes, and a cubic spline fills the grid.
The draws are then those of a Gaussian copula: β_j = F_j⁻¹(Φ((draw_j - mean_j) / sd_j)).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
from scipy import special

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.gaussian import Gaussian

LogMarginal = Callable[[float], float]

# Tuning constants were found by trial, unless a reason or a source is given.
GRID_POINTS = 257
# Nodes are spaced in t, where x = mean + sd * stretch * sinh(t / stretch): evenly in the bulk,
# and geometrically in a heavy tail.
_STRETCH = 3.0
_STEP = 0.8
_STEEPEST_FALL = 4.0  # between neighbouring nodes
_DEPTH = 10.0  # below the peak, where a tail ends
_MOST_NODES = 80
_REFINEMENTS, _TOLERANCE = 4, 3e-4


def _tabulate(log_marginal: LogMarginal, mean: float, sd: float) -> tuple[Array, Array]:
    def position(t: Array | float) -> Array:
        return mean + sd * _STRETCH * np.sinh(t / _STRETCH)

    def log_mass(t: float) -> float:
        return log_marginal(float(position(t))) + math.log(math.cosh(t / _STRETCH))

    nodes = {0.0: log_mass(0.0)}
    for step in (_STEP, -_STEP):
        t = 0.0
        for _ in range(_MOST_NODES):
            value = log_mass(t + step)
            if not nodes[t] - value < _STEEPEST_FALL and abs(step) > _STEP / 64:
                step /= 2.0
                continue
            t += step
            nodes[t] = value if math.isfinite(value) else min(nodes.values()) - _STEEPEST_FALL
            if nodes[t] < max(nodes.values()) - _DEPTH:
                break

    # Add nodes wherever a cubic and a quintic disagree, as they do at a prior's kink.
    for remaining in range(_REFINEMENTS, -1, -1):
        knots, values = np.transpose(sorted(nodes.items()))
        middles = (knots[1:] + knots[:-1]) / 2.0
        cubic, quintic = (
            scipy.interpolate.make_interp_spline(knots, values, min(k, knots.size - 1))(middles)
            for k in (3, 5)
        )
        error = np.abs(cubic - quintic) * np.exp(cubic - values.max()) * np.diff(knots)
        if not remaining or error.max() < _TOLERANCE:
            break
        nodes |= {t: log_mass(t) for t in middles[error >= _TOLERANCE]}

    fine = np.linspace(knots[0], knots[-1], GRID_POINTS)
    logs = scipy.interpolate.CubicSpline(knots, values)(fine)
    grid, density = position(fine), np.exp(logs - logs.max()) / np.cosh(fine / _STRETCH)
    return grid, density / np.trapezoid(density, grid)


def tabulate_marginals(
    log_marginal_of: Callable[[int], LogMarginal], gaussian: Gaussian
) -> tuple[Array, Array]:
    """Return a grid and a density, each with one row per coefficient."""

    def row(index: int) -> tuple[Array, Array]:
        table = _tabulate(log_marginal_of(index), gaussian.mean[index], gaussian.sd[index])
        workers.advance(1)
        return table

    workers.begin("Marginals", gaussian.size)
    grids, densities = zip(*workers.share(row, range(gaussian.size)), strict=True)
    return np.array(grids), np.array(densities)


def distribution_function(grid: Array, density: Array) -> Array:
    cumulative = scipy.integrate.cumulative_trapezoid(density, grid, initial=0.0)
    return cumulative / cumulative[..., -1:]


def follow_marginals(draws: Array, gaussian: Gaussian, grid: Array, density: Array) -> Array:
    """Give the Gaussian's draws these marginals, keeping their ranks and so their dependence."""
    levels = special.ndtr((draws - gaussian.mean) / gaussian.sd)
    cumulative = distribution_function(grid, density)
    columns = [np.interp(levels[..., j], cumulative[j], grid[j]) for j in range(gaussian.size)]
    return np.stack(columns, axis=-1)
