"""Bring the approximation closer to the posterior, from a few hundred exact evaluations.

The warp is fitted so that the mean force on each coordinate vanishes wherever that coordinate is.
What the log weights then owe to θ is regressed out, and moves the transport.
Only speed is at stake.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pymc_binreg.approximation.multilevel.nested import NestedFit
from pymc_binreg.approximation.multilevel.warp import Warp, curves
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.multilevel.target import JointTarget

_PILOT, _PILOT_AN_AXIS = 4 * LANES, LANES
_CLOSE_ENOUGH = 0.12  # a variance of the log weights
_HARMLESS = 0.05
_BATCHES = (1, 1, 2, 4)  # in each step: the last ones' noise is what remains
_TYPICAL_T, _STRONGEST_FORCE = 2.0, 3.0
_MOST_ROUNDS, _FAR_SHIFT, _LONGEST_SHIFT = 4, 0.5, 3.0
_MATCHED = 2048


def _nodes() -> tuple[Array, Array]:
    """Return one point a lane, with unit variance but reaching far, and each one's normal mass."""
    nodes = np.sinh(0.9 * special.ndtri((np.arange(LANES) + 0.5) / LANES))
    nodes /= nodes.std()
    return nodes, np.diff(special.ndtr((nodes[1:] + nodes[:-1]) / 2), prepend=0.0, append=1.0)


_NODES, _MASSES = _nodes()
_VALUES, _SLOPES, _BENDS = curves(_NODES)


def _projection(rows: Array) -> Array:
    """Return the matrix that takes values at the nodes to the best weights of these rows."""
    return np.sqrt(_MASSES)[:, None] * np.linalg.pinv(rows * np.sqrt(_MASSES))


# To first order, moving z by δ(z) takes δ + z δ' - δ'' from the force.
_FORCE_TO_MOVE = _projection(_VALUES + _NODES * _SLOPES - _BENDS) @ _VALUES
_MOVE_TO_WEIGHTS = _projection(_VALUES)


def _forces(target: JointTarget, rng: np.random.Generator) -> Array:
    """Return each coordinate's force at each node, with the others at nodes chosen at random."""
    size = target.nested.joint.model.size
    order = rng.permuted(np.tile(np.arange(LANES), (size, 1)), axis=1)
    t = np.clip(rng.standard_normal((LANES, target.split)), -_TYPICAL_T, _TYPICAL_T)
    ((_, given),) = target.given(t, LaneDensity(target.nested.joint.model))
    by_lane, by_node = np.empty((2, size, LANES))
    given.evaluate((_NODES[order], by_lane, None), True, False)
    np.put_along_axis(by_node, order, by_lane, axis=1)
    return np.clip(np.nan_to_num(by_node, copy=False), -_STRONGEST_FORCE, _STRONGEST_FORCE)


def _warped(nested: NestedFit, rng: np.random.Generator) -> NestedFit:
    warp = nested.warp or Warp.identity(nested.joint.model.size)
    for batches in _BATCHES:
        target = JointTarget.of(replace(nested, warp=warp))
        force = sum(workers.share(partial(_forces, target), rng.spawn(batches))) / batches
        move = (force @ _FORCE_TO_MOVE) * (warp.weights @ _SLOPES)
        warp = warp.changed_by(move @ _MOVE_TO_WEIGHTS)
    return replace(nested, warp=warp)


def _pilot(nested: NestedFit, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return draws of t and their log weights."""
    target = JointTarget.of(nested)

    def weigh(own: np.random.Generator) -> Array:
        standard = standard_normal(own, count, target.gaussian.size)
        return np.column_stack([target.log_weights(standard), standard[:, : target.split]])

    count = (_PILOT + 2 * _PILOT_AN_AXIS * math.ceil(target.split / 2)) // 2
    rows = np.vstack(workers.share(weigh, rng.spawn(2)))
    rows[:, 0] = np.fmax(rows[:, 0], -1e100)
    # A few very small weights do no harm, but would swamp the variance.
    return rows[:, 1:], np.maximum(rows[:, 0], np.quantile(rows[:, 0], _HARMLESS))


def _recentred(
    nested: NestedFit, t: Array, logs: Array, rng: np.random.Generator
) -> tuple[NestedFit, float]:
    """Follow the log weights' slope in t where it is clear, and say how far that went."""
    design = np.column_stack([t, np.ones(len(t))])
    fitted = np.linalg.lstsq(design, logs)[0]
    noise = np.var(logs - design @ fitted) / len(t)
    slopes = fitted[:-1] * np.maximum(1.0 - 4.0 * noise / (fitted[:-1] ** 2 + 1e-300), 0.0)
    if (shift := float(np.linalg.norm(slopes))) < 0.2:
        return nested, shift
    half = standard_normal(rng, _MATCHED // 2, t.shape[1])
    moved = np.vstack([half, -half]) + slopes * min(_LONGEST_SHIFT / shift, 1.0)
    transport = nested.transport.rematched(moved, np.full(_MATCHED, 1.0 / _MATCHED))
    return replace(nested, transport=transport), shift


def sharpened(nested: NestedFit, rng: np.random.Generator) -> NestedFit:
    """Return the fit with a warp and a better transport, unless those are not needed or no help."""
    workers.begin("Refining the approximation")
    with np.errstate(all="ignore"):
        best, least = nested, _pilot(nested, rng)[1].var()
        for _ in range(_MOST_ROUNDS if least > _CLOSE_ENOUGH else 0):
            t, logs = _pilot(nested := _warped(nested, rng), rng)
            if not logs.var() < least:
                break
            nested, shift = _recentred(nested, t, logs, rng)
            best, least = nested, logs.var()
            if shift < _FAR_SHIFT:
                break
    return best
