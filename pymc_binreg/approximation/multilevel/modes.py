"""Look for modes of θ that an approximation does not reach.

A loading whose sign is not identified, or a threshold, can give θ several. Newton's method is
restarted from reflections of the fitted mode, and from the peaks of a scan along each axis. Modes
are compared by Laplace's estimate of their mass. This is a search, so it proves nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.multilevel.nested import Method, NestedFit, by_ep, climb, nested_fit
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import Doubt, several_modes
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.multilevel import Multilevel

# Tuning constants were found by trial, unless a reason or a source is given.
# A mode counts if its log mass is within the first, and its t is longer than the second.
_RIVAL_DROP, _OUT_OF_REACH = 6.0, 4.0
_AXIS = 0.1 * np.sinh(np.linspace(-14.0, 14.0, 224))
# A coordinate that enters many multipliers meets the data, and can have narrow peaks.
_SCAN, _DENSE_SCAN, _MANY_MULTIPLIERS = 16, 512, 16
_VALLEY = 1.0  # the least dip in the log density that parts two modes
_MOST_CHANGES_OF_MODE = 3
_PEAKS, _PEAK_DROP = 2, 12.0  # peaks kept per scan, and how far their log density may fall short


class Rival(NamedTuple):
    """A mode, and its log mass over that of the fitted one."""

    mode: Array
    log_mass_ratio: float


def _leaps(fit: NestedFit) -> Iterator[Array]:
    """Yield points across zero and far to each side, for what enters the predictor otherwise."""
    anchor, sd = fit.joint.anchor, np.sqrt(fit.covariance.diagonal())
    for index in fit.joint.model.hyperprior.irregular:
        here, leap = anchor[index], np.maximum(10.0 * sd[index], 1.0)
        for values in (-here, here - leap, here + leap):
            start = anchor.copy()
            start[index] = values
            yield start


def _along(point: Array, index: int, values: Array) -> Array:
    points = np.tile(point, (values.size, 1))
    points[:, index] = values
    return points


def _peaks(fit: NestedFit) -> Iterator[Array]:
    """Scan each coordinate over its prior's quantiles, and yield the highest other peaks."""
    joint, anchor = fit.joint, fit.joint.anchor
    sd, evaluate = np.sqrt(fit.covariance.diagonal()), joint.model.evaluate_hyperprior
    multipliers = evaluate(np.vstack([anchor, anchor + np.diag(0.1 * sd)]))[1]
    for index, count in enumerate(np.sum(multipliers[:, 1:] != multipliers[:, :1], axis=0)):
        axis, is_dense = anchor[index] + _AXIS, count > _MANY_MULTIPLIERS
        parts = np.split(_along(anchor, index, axis), 7 if is_dense else 1)  # to bound the memory
        logs = np.fmax(np.concatenate([evaluate(part)[0] for part in parts]), -np.inf)
        masses = np.exp(logs - logs.max()) * np.gradient(axis)
        below = (np.cumsum(masses) - 0.5 * masses) / masses.sum()
        values = np.interp(
            np.linspace(1e-3, 0.999, _DENSE_SCAN if is_dense else _SCAN), below, axis
        )
        points = _along(anchor, index, np.sort(np.append(values[1:], anchor[index])))
        log_densities = joint.log_marginal(points)
        distances = np.abs(points[:, index] - anchor[index]) / sd[index]
        padded = np.pad(log_densities, 1, constant_values=-np.inf)
        is_peak = (
            (log_densities > padded[:-2])
            & (log_densities >= padded[2:])
            & (distances > _OUT_OF_REACH)
            & (log_densities > log_densities[distances.argmin()] - _PEAK_DROP)
        )
        yield from points[is_peak][np.argsort(-log_densities[is_peak])[:_PEAKS]]


def _is_out_of_reach(fit: NestedFit, mode: Array) -> bool:
    """Say whether the transport seldom goes there, and a valley keeps local moves from it."""
    anchor = fit.joint.anchor
    log_densities = fit.joint.log_marginal(
        anchor + np.linspace(0.0, 1.0, LANES)[:, None] * (mode - anchor)
    )
    ridge = np.minimum(
        np.maximum.accumulate(log_densities), np.maximum.accumulate(log_densities[::-1])[::-1]
    )
    has_valley = (
        np.any(log_densities < ridge - _VALLEY) or log_densities[-1] < log_densities[0] - _PEAK_DROP
    )
    return bool(has_valley and np.linalg.norm(fit.transport.inverse(mode[None])) > _OUT_OF_REACH)


def rival_mode(fit: NestedFit) -> Rival | None:
    """Return the heaviest mode found that has mass but that the transport does not reach."""
    model, rivals = fit.joint.model, []
    mass = fit.joint.fit.log_evidence + 0.5 * np.linalg.slogdet(fit.covariance)[1]
    with np.errstate(all="ignore"):
        starts = [*_leaps(fit), *_peaks(fit)]
    for start in starts:
        if not np.isfinite(model.evaluate_hyperprior(start[None])[0][0]):
            continue
        try:
            other, mode, covariance, _ = climb(model, by_ep, None, start, fit.covariance, 0 * start)
        except UnsupportedModelError:
            continue
        log_mass_ratio = other.fit.log_evidence + 0.5 * np.linalg.slogdet(covariance)[1] - mass
        if log_mass_ratio > -_RIVAL_DROP and _is_out_of_reach(fit, mode):
            rivals.append(Rival(mode, float(log_mass_ratio)))
    return max(rivals, key=lambda rival: rival.log_mass_ratio, default=None)


def heaviest_mode(
    model: Multilevel, method: Method, rng: np.random.Generator
) -> tuple[NestedFit, Doubt | None]:
    """Approximate the heaviest mode found, and doubt it if another with mass is out of reach."""
    nested = nested_fit(model, method, rng)
    rival = rival_mode(nested)
    for _ in range(_MOST_CHANGES_OF_MODE):
        if rival is None or rival.log_mass_ratio < 1.0:
            break
        nested = nested_fit(model, method, rng, rival.mode)
        rival = rival_mode(nested)
    if rival is None:
        return nested, None
    gaps = np.abs(rival.mode - nested.joint.anchor) / np.sqrt(nested.covariance.diagonal())
    return nested, several_modes(int(gaps.argmax()))
