"""Whether the far tails of θ have finite mass, where its prior may have none.

Under a flat prior the posterior is proper only if the evidence given θ falls fast enough. EP's
evidence is followed outwards at doubling distances, as a numerical ratio test.
"""

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE
from pymc_binreg.approximation.multilevel.nested import by_ep, fit_at
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.multilevel import Multilevel

# Each doubling of the distance must lower the log density by this. An integrable tail needs log 2.
_LEAST_DROP = 1.0
_ROUNDING = 1e-9
_NEGLIGIBLE = 60.0
_DISTANCES = 2.0 ** np.arange(1, 12)


@np.errstate(all="ignore")
def _log_marginal(model: Multilevel, theta: Array) -> float:
    """Return the log marginal density of θ by EP, or NaN if there is no fit to be trusted."""
    try:
        fit = fit_at(model, by_ep, None, CALIBRATION_TOLERANCE, theta)[1]
    except UnsupportedModelError:
        return np.nan
    return fit.log_evidence if fit.converged else np.nan


def _falls(model: Multilevel, index: int, side: float) -> bool:
    """Follow EP's evidence outwards, for as far as double precision allows."""
    log_densities: list[float] = []
    for distance in _DISTANCES:
        theta = model.hyperprior.start.copy()
        theta[index] += side * distance
        log_prior, multipliers = model.evaluate_hyperprior(theta[None])
        is_in_range = np.isfinite(log_prior[0]) and np.abs(multipliers).max() <= 1e5
        if not is_in_range or np.isnan(log_density := _log_marginal(model, theta)):
            break
        log_densities.append(log_density)
        if (
            log_density < max(log_densities) - _NEGLIGIBLE
            and len(log_densities) > 2
            and _is_falling(log_densities)
        ):
            break
    return len(log_densities) < 2 or _is_falling(log_densities)


def _is_falling(log_densities: list[float]) -> bool:
    return log_densities[-2] - log_densities[-1] > _LEAST_DROP


def improper_hyperparameter(model: Multilevel) -> int | None:
    """Return a coordinate of θ along which the posterior has no finite mass, if there is one."""
    return next(
        (
            k
            for k in model.hyperprior.improper
            if not all(_falls(model, k, side) for side in (-1.0, 1.0))
        ),
        None,
    )


def unidentified(model: Multilevel, flat: Indices) -> Indices:
    """Return the coordinates, among those without a prior, of a line along which nothing changes.

    Every gradient is at right angles to such a line. They are taken at points of all sizes, since
    far out a link is linear, and would hide a difference.
    """
    if flat.size < 2:
        return flat[:0]
    start = np.append(model.hyperprior.start, np.zeros(model.size))
    sizes = np.tile(np.logspace(-5.0, 0.0, LANES), 2 + flat.size // 8)[:, None]
    moves = sizes * np.random.default_rng(0).standard_normal((sizes.size, start.size))
    with np.errstate(all="ignore"):
        logs, gradients, *_ = JointDensity.of(model).at(start + moves)
    gradients = gradients[np.isfinite(logs + gradients.sum(axis=1))][:, flat].T
    if gradients.shape[1] < 2 * flat.size:
        return flat[:0]
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
    directions, sizes, _ = np.linalg.svd(gradients, full_matrices=False)
    return flat[np.abs(directions[:, -1]) > 1e-3] if sizes[-1] < _ROUNDING else flat[:0]
