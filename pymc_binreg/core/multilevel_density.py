"""A multilevel model's log density, and its gradient in the coefficients, on one set of lanes."""

import numpy as np

from pymc_binreg.compute.jit import Array, lean_kernel, run, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.simd_values import add_to, load, store, zero_for
from pymc_binreg.core.lane_terms import SparseLaneTerms
from pymc_binreg.core.multilevel import Features, Multilevel


@lean_kernel
def _begin(
    features: Features,
    precision: Array,
    multipliers: Array,
    values: Array,
    totals: Array,
    gradient: Array,
) -> None:
    """Fill in the features, and start the totals and any gradient at those of the normal priors."""
    use_widest_vectors()
    store(values, precision.size, 1.0)
    for s in range(precision.size + 1, len(values)):
        multiplier = load(multipliers, features.multiplier[s])
        store(values, s, load(values, features.coefficient[s]) * multiplier)
    total = zero_for(values)
    for j in range(precision.size):
        derivative = -precision[j] * load(values, j)
        total += 0.5 * derivative * load(values, j)
        if len(gradient):
            store(gradient, j, derivative)
    store(totals, 0, total)
    for s in range(precision.size, len(gradient)):
        store(gradient, s, 0.0)


@lean_kernel
def _fold(features: Features, size: int, multipliers: Array, gradient: Array) -> None:
    """Carry the gradient in the features over to their coefficients."""
    use_widest_vectors()
    for s in range(size + 1, len(gradient)):
        multiplier = load(multipliers, features.multiplier[s])
        add_to(gradient, features.coefficient[s], load(gradient, s) * multiplier)


class LaneDensity:
    """One thread's workspace. The caller fills `coefficients` first."""

    def __init__(self, model: Multilevel) -> None:
        self._model, self._terms = model, [SparseLaneTerms(terms) for terms in model.terms]
        self._values, self._gradient = aligned_zeros(2, model.features.coefficient.size, LANES)
        self.coefficients, self.gradient = self._values[: model.size], self._gradient[: model.size]

    def evaluate(self, multipliers: Array, with_gradient: bool, with_density: bool) -> Array:
        """Fill in `gradient`, or return the coefficients' log density, or both."""
        model, values, totals = self._model, self._values, np.empty((1, LANES))
        gradient = self._gradient if with_gradient else self._gradient[:0]
        _begin(model.features, model.prior.normal_precision, multipliers, values, totals, gradient)
        wanted = totals if with_density else None, gradient if with_gradient else None
        for terms in self._terms:
            run(terms.adding(values, *wanted))
        if with_gradient:
            _fold(model.features, model.size, multipliers, gradient)
        return totals[0] + model.log_normaliser(multipliers) if with_density else totals[0]


def log_joint(model: Multilevel, points: Array) -> Array:
    """Return the log density at each row of θ and coefficients."""
    density, split = LaneDensity(model), model.n_hyperparameters
    filled = points.take(np.arange(len(points) + -len(points) % LANES), axis=0, mode="clip")
    logs, multipliers = model.evaluate_hyperprior(filled[:, :split])
    for lanes in (slice(first, first + LANES) for first in range(0, len(points), LANES)):
        density.coefficients[:] = filled[lanes, split:].T
        logs[lanes] += density.evaluate(multipliers[:, lanes].copy(), False, True)
    return logs[: len(points)]
