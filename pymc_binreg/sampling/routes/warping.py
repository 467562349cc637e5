"""Fit the warp (`approximation/multilevel/warp.py`) from a few hundred exact evaluations.

If the whitened posterior were standard normal, the gradient of the log weight would vanish. So each
coordinate's map is fitted, by least squares, to cancel the mean of that gradient at every value of
the coordinate.

It runs before the nested route's importance sampling, when a pilot's log weights vary too much.
Only speed is at stake: `sample` is 6 times as fast with it on trolley, 2.5 times on verbagg, and no
faster on the other benchmarks.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pymc_binreg.approximation.multilevel.nested import NestedFit
from pymc_binreg.approximation.multilevel.warp import (
    basis_functions,
    bounded_update,
    identity_weights,
    warp,
)
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.target import State, pilot_run
from pymc_binreg.sampling.targets.nested import NestedTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_PILOT = 6 * LANES
_CLOSE_ENOUGH = 0.12  # a variance of the log weights
_HARMLESS = 0.05  # the share of a pilot's lowest weights that is winsorised
_BATCHES = (1, 1, 2, 4)  # in each step: the last ones' noise is what remains
_TYPICAL_T, _LARGEST_GRADIENT = 2.0, 3.0  # bounds, so that no one point decides the fit
_SLACK = 1.3  # for the noise in a pilot's variance


@dataclass(frozen=True, eq=False)
class WarpedTarget(NestedTarget):
    """For importance sampling alone, since only its weights know of the warp."""

    weights: Array  # a row for each coefficient

    def log_weights(self, whitened: Array, coefficients: Array | None = None) -> Array:
        logs = warp(self.weights.T.copy(), warped := whitened.copy(), self.split)
        return logs + super().log_weights(warped, coefficients)


def _nodes() -> tuple[Array, Array]:
    """Return one node per lane, with unit variance but reaching far, and their normal masses."""
    nodes = np.sinh(0.9 * special.ndtri((np.arange(LANES) + 0.5) / LANES))
    nodes /= nodes.std()
    return nodes, np.diff(special.ndtr((nodes[1:] + nodes[:-1]) / 2), prepend=0.0, append=1.0)


_NODES, _MASSES = _nodes()
_VALUES, _DERIVATIVES, _SECOND_DERIVATIVES = basis_functions(_NODES)


def _projection(rows: Array) -> Array:
    """Return the matrix that takes values at the nodes to the best weights of these rows."""
    return np.sqrt(_MASSES)[:, None] * np.linalg.pinv(rows * np.sqrt(_MASSES))


# To first order, moving z by δ(z) takes δ + z δ' - δ'' from the gradient.
_GRADIENT_TO_MOVE = _projection(_VALUES + _NODES * _DERIVATIVES - _SECOND_DERIVATIVES) @ _VALUES
_MOVE_TO_WEIGHTS = _projection(_VALUES)


def _gradients(target: WarpedTarget, rng: np.random.Generator) -> Array:
    """Return each coordinate's gradient at each node, with the others at nodes chosen at random."""
    values, slopes = target.weights @ _VALUES, target.weights @ _DERIVATIVES
    order = rng.permuted(np.tile(np.arange(LANES), (len(values), 1)), axis=1)
    t = np.clip(rng.standard_normal((LANES, target.split)), -_TYPICAL_T, _TYPICAL_T)
    ((_, given),) = target.given(t, LaneDensity(target.model))
    state, by_node = State(np.take_along_axis(values, order, 1), 0 * values, 0 * _NODES), 0 * values
    given.evaluate(state, True, False)
    np.put_along_axis(by_node, order, state.gradient - state.position, axis=1)
    by_node = _NODES + slopes * by_node + target.weights @ _SECOND_DERIVATIVES / slopes
    return np.clip(np.nan_to_num(by_node), -_LARGEST_GRADIENT, _LARGEST_GRADIENT)


def _improved(target: WarpedTarget, rng: np.random.Generator) -> WarpedTarget:
    for batches in _BATCHES:
        gradient = sum(workers.share(partial(_gradients, target), rng.spawn(batches))) / batches
        move = (gradient @ _GRADIENT_TO_MOVE) * (target.weights @ _DERIVATIVES)
        target = replace(target, weights=bounded_update(target.weights, move @ _MOVE_TO_WEIGHTS))
    return target


def _unevenness(target: NestedTarget, rng: np.random.Generator) -> float:
    """Return the variance of a pilot's log weights, less what the transport's misfit explains."""
    whitened, logs = pilot_run(target, _PILOT, rng)
    t = whitened[:, : target.split]
    theta, log_jacobian = target.nested.transport(t)
    logs -= target.nested.joint.log_marginal(theta) + log_jacobian + 0.5 * np.sum(t * t, axis=1)
    if not (logs := logs[np.isfinite(logs)]).size:
        return 0.0
    # A few very small weights do no harm, but would swamp the variance.
    return float(np.maximum(logs, np.quantile(logs, _HARMLESS)).var())


@np.errstate(all="ignore")
def with_a_warp(nested: NestedFit, rng: np.random.Generator) -> NestedTarget:
    """Return the fit's target, with a warp if that is needed and helps."""
    workers.begin("Refining the approximation")
    if (before := _unevenness(plain := NestedTarget(nested), rng)) <= _CLOSE_ENOUGH:
        return plain
    warped = _improved(WarpedTarget(nested, identity_weights(plain.model.size)), rng)
    return warped if _unevenness(warped, rng) < _SLACK * before else plain
