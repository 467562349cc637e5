"""Judge an approximation to a model with hyperparameters by a short exact run.

Its errors in θ add up over the groups, so they do not show in any one term's cumulants.
"""

import numpy as np
from scipy import special

from pymc_binreg.approximation.multilevel.nested import NestedFit
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.multilevel.automatic import tempered_walkers
from pymc_binreg.sampling.multilevel.target import JointTarget

_PARTICLES, _LEAST_EFFICIENCY = 768, 0.3
_POPULATIONS, _WARM_UP, _KEPT = 2, 6, 6
_GRID = np.linspace(-5.0, 5.0, 41)


def _exact_sample(target: JointTarget, rng: np.random.Generator) -> Array:
    standard = standard_normal(rng, _PARTICLES, target.gaussian.size)
    if weights.efficiency(logs := target.log_weights(standard)) > _LEAST_EFFICIENCY:
        return standard[weights.systematic(logs, _PARTICLES, rng)]

    def run(own: np.random.Generator) -> Array:
        walkers = tempered_walkers(target, None, own)
        walkers.tune(target, _WARM_UP)
        return walkers.record(target, _KEPT).points.reshape(-1, standard.shape[1])

    return np.vstack(workers.share(run, rng.spawn(_POPULATIONS)))


def measured_accuracy(nested: NestedFit, rng: np.random.Generator) -> Array:
    """Return each marginal's overlap with the posterior's: of θ, and then of the coefficients."""
    workers.begin("Checking the approximation")
    target = JointTarget.of(nested)
    exact = _exact_sample(target, rng)
    approximate = standard_normal(rng, 2 * _PARTICLES, exact.shape[1])
    quartiles = []
    for points in (exact, approximate):
        target.leave_standard(points)
        quartiles.append(np.quantile(points, special.ndtr([-1.0, 0.0, 1.0]), axis=0))
    (low, middle, high), (own_low, own_middle, own_high) = quartiles
    ratio = ((high - low) / (own_high - own_low))[:, None]
    standard = (2.0 * (middle - own_middle) / (own_high - own_low))[:, None] + ratio * _GRID
    masses = np.exp(-0.5 * _GRID**2)
    return np.asarray(
        np.minimum(masses, ratio * np.exp(-0.5 * standard**2)).sum(axis=1) / masses.sum()
    )
