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
from pymc_binreg.sampling.moves.alternation import tuned_chains
from pymc_binreg.sampling.target import pilot_run
from pymc_binreg.sampling.targets.nested import NestedTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_PARTICLES, _LEAST_EFFICIENCY = 768, 0.3
_BATCHES, _KEPT = 2, 6
_GRID = np.linspace(-5.0, 5.0, 41)


def _exact_sample(target: NestedTarget, rng: np.random.Generator) -> Array:
    whitened, logs = pilot_run(target, _PARTICLES, rng)
    if weights.efficiency(logs) > _LEAST_EFFICIENCY:
        return whitened[weights.systematic(logs, _PARTICLES, rng)]

    def run(own: np.random.Generator) -> Array:
        return tuned_chains(target, own).record(_KEPT).points.reshape(-1, target.size)

    return np.vstack(workers.share(run, rng.spawn(_BATCHES)))


def measured_accuracy(nested: NestedFit, rng: np.random.Generator) -> Array:
    """Return each marginal's overlap with the posterior's: of θ, and then of the coefficients."""
    workers.begin("Checking the approximation")
    target = NestedTarget(nested)
    exact = _exact_sample(target, rng)
    approximate = standard_normal(rng, 2 * _PARTICLES, exact.shape[1])
    levels = special.ndtr([-1.0, 0.0, 1.0])
    quantiles = (np.quantile(target.to_model(x), levels, axis=0) for x in (exact, approximate))
    (low, middle, high), (own_low, own_middle, own_high) = quantiles
    ratio = ((high - low) / (own_high - own_low))[:, None]
    standardised = (2.0 * (middle - own_middle) / (own_high - own_low))[:, None] + ratio * _GRID
    masses = np.exp(-0.5 * _GRID**2)
    return np.asarray(
        np.minimum(masses, ratio * np.exp(-0.5 * standardised**2)).sum(axis=1) / masses.sum()
    )
