"""The far tails of θ: whether they have finite mass, and whether draws have reached them."""

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE
from pymc_binreg.approximation.multilevel.joint import JointApproximation
from pymc_binreg.approximation.multilevel.nested import by_ep, fit_at
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.multilevel import Multilevel

# Each doubling of the distance must lower the log density by this. An integrable tail needs log 2.
_LEAST_DROP = 1.0
_NEGLIGIBLE = 60.0
# Past the draws' 99.5% point by this much, a tail of unit rate has a tenth of this density.
_BEYOND, _MOST_DENSITY = 2.0, 0.007
_NARROW = 0.3  # a deviation under which that far out is hopeless
_DISTANCES = 2.0 ** np.arange(1, 12)


def _height(model: Multilevel, near: JointApproximation | None, theta: Array) -> float:
    """Return the log marginal density of θ by EP, or NaN if rounding leaves no fit."""
    try:
        with np.errstate(all="ignore"):
            return fit_at(model, by_ep, near, CALIBRATION_TOLERANCE, theta)[1].log_evidence
    except UnsupportedModelError:
        return np.nan


def _falls(model: Multilevel, index: int, side: float) -> bool:
    """Follow EP's evidence outwards, for as far as double precision allows."""
    heights: list[float] = []
    for distance in _DISTANCES:
        theta = model.hyperprior.start.copy()
        theta[index] += side * distance
        log_prior, multipliers = model.evaluate_hyperprior(theta[None])
        if not np.isfinite(log_prior[0]) or np.abs(multipliers).max() > 1e5:
            break
        if np.isnan(height := _height(model, None, theta)):
            break
        heights.append(height)
        if height < max(heights) - _NEGLIGIBLE and len(heights) > 2 and _is_falling(heights):
            break
    return len(heights) < 2 or _is_falling(heights)


def _is_falling(heights: list[float]) -> bool:
    return heights[-2] - heights[-1] > _LEAST_DROP


def improper_hyperparameter(model: Multilevel) -> int | None:
    """Return a coordinate of θ along which the posterior has no finite mass, if there is one."""
    for index in model.hyperprior.improper:
        if not (_falls(model, index, -1.0) and _falls(model, index, 1.0)):
            return index
    return None


def misses_a_tail(joint: JointApproximation, theta: Array, refit: bool) -> bool:
    """Say whether mass lies beyond these draws. With `refit`, EP is run out there to see."""
    places, units = [len(theta) // 200, -1 - len(theta) // 200], np.eye(theta.shape[1])
    ends, outwards = (
        theta[theta.argpartition(places, axis=0)[places].ravel()],
        np.vstack([-units, units]),
    )
    if joint.is_lost(ends + outwards).any():
        return True
    sd = np.tile(theta.std(axis=0), 2)
    probes = ends + outwards * np.maximum(sd, _BEYOND)[:, None]
    # Where the fit changes much with θ, narrow or tame draws may only reflect the approximation.
    is_probed = ((sd > _NARROW) & refit) | joint.drifts_far
    is_probed &= np.isfinite(joint.model.evaluate_hyperprior(probes)[0])

    def height(side: int) -> float:
        far = _height(joint.model, joint, probes[side])
        nearer = ends[side] + _BEYOND * outwards[side]
        return _height(joint.model, joint, nearer) if np.isnan(far) else far

    heights = np.array(workers.share(height, np.flatnonzero(is_probed).tolist()))
    # At the centre the density is about that of a normal's peak.
    bars = joint.fit.log_evidence + np.log(_MOST_DENSITY * 2.5 * np.minimum(sd[is_probed], _BEYOND))
    return not np.all(heights <= bars)  # a tail that rounding hides is not known to be empty
