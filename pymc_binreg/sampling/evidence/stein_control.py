"""A control variate for tempering: it has mean zero, and follows a stage's weights.

Log(posterior / Gaussian) is a sum of terms v(u), each of one standardised predictor. For any
bounded f, Stein's identity gives a mean of zero to f'(u) + f(u) s, where s is the gradient of the
tempered log density along u. Let p and q be the densities of u before and after a stage. Were the
term the only one, the f with (f p)' = q - p would make this q / p - 1, the weight less its mean.
The other terms only add a little noise.

It serves `tempered.py`, where it makes `sample` 2.5 times as fast on DNA, and no faster on Musk.
"""

from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, kernel, use_widest_vectors
from pymc_binreg.compute.vector_math import exp
from pymc_binreg.core.factor import Factor, derivatives
from pymc_binreg.core.terms import Terms
from pymc_binreg.sampling.target import Target
from pymc_binreg.sampling.targets.regression import RegressionTarget

# Tuning constants were found by trial, unless a reason or a source is given.

# Each f is linear between these nodes and constant beyond. A coarse f loses no exactness.
_NODES, _REACH = 96, 5.0
_SPACING = 2.0 * _REACH / (_NODES - 1)
_LEAST_LOG_MASS = -600.0
_ROWS_AT_ONCE = 2048


@kernel
def _fill_masses(ratio: Array, inverse_temperature: float, mass: Array) -> int:
    """Fill in the tempered probabilities of u at the nodes, given v there. Return the mode."""
    use_widest_vectors()
    for k in range(_NODES):
        mass[k] = inverse_temperature * ratio[k] - 0.5 * (k * _SPACING - _REACH) ** 2
    mode = 0
    for k in range(_NODES):
        mode = k if mass[k] > mass[mode] else mode
    peak, total = mass[mode], 0.0
    for k in range(_NODES):
        mass[k] = exp(max(mass[k] - peak, _LEAST_LOG_MASS))
        total += mass[k]
    for k in range(_NODES):
        mass[k] /= total
    return mode


@kernel
def _solve(before: Array, after: Array, mode: int, f: Array) -> None:
    """Fill in f. Each side is integrated from its own end, so that nothing cancels in a tail."""
    for start, stop, sign in ((0, mode, 1), (_NODES - 1, mode - 1, -1)):
        integral = 0.0
        for k in range(start, stop, sign):
            piece = sign * _SPACING * (after[k] - before[k])
            f[k], integral = (integral + 0.5 * piece) / before[k], integral + piece


@kernel
def _add_controls(
    factor: Factor,
    columns: Array,
    inverse_temperature: float,
    step: float,
    shifts: Array,
    scores: Array,
    totals: Array,
) -> None:
    """Add a block's terms. `shifts` and `scores` are u and s times each predictor's sd."""
    use_widest_vectors()
    ratio, before, after, f = np.empty(_NODES), np.empty(_NODES), np.empty(_NODES), np.empty(_NODES)
    for i in range(len(columns)):
        mean, sd, parameter, weight, precision, shift = columns[i]
        if not sd > 0.0:
            continue
        for k in range(_NODES):
            x = mean + sd * (k * _SPACING - _REACH)
            ratio[k] = weight * (
                derivatives(factor, x, parameter)[0] - x * (shift - 0.5 * precision * x)
            )
        _fill_masses(ratio, inverse_temperature + step, after)
        _solve(before, after, _fill_masses(ratio, inverse_temperature, before), f)
        for w in range(totals.size):
            place = (shifts[w, i] / sd + _REACH) / _SPACING
            if 0.0 < place < _NODES - 1:
                k = int(place)
                rise = f[k + 1] - f[k]
                totals[w] += rise / _SPACING + (f[k] + (place - k) * rise) * scores[w, i] / sd
            else:
                totals[w] += f[0 if place <= 0.0 else _NODES - 1] * scores[w, i] / sd


@dataclass(frozen=True)
class SteinControl:
    """The control variate of a target that has sites, at any temperature."""

    target: RegressionTarget
    blocks: list[tuple[Terms, Array]]  # with a row of what `_add_controls` needs for each term

    @classmethod
    def of(cls, target: Target) -> "SteinControl | None":
        if not isinstance(target, RegressionTarget) or not target.sites:
            return None
        gaussian, blocks = target.gaussian, []
        for terms, sites in zip(target.regression.terms, target.sites, strict=True):
            marginal = terms.predictor(gaussian.mean), np.sqrt(terms.design.variances(gaussian))
            columns = np.column_stack(
                [*marginal, terms.parameter, terms.weight, sites.precision, sites.shift]
            )
            for start in range(0, terms.size, _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                blocks.append((terms.take(rows), columns[rows]))
        return cls(target, blocks)

    def __call__(self, temperature: float, step: float, whitened: Array) -> Array:
        """Return it for a `step` up from `temperature`, at points that follow the target there."""
        regression, gaussian = self.target.regression, self.target.gaussian
        # HMC's own gradient has single precision, and the mean must be exactly zero.
        points = gaussian.mean + (deviations := gaussian.times_root(whitened))
        scores = gaussian.times_covariance(temperature * regression.gradient(points))
        scores -= (1.0 - temperature) * deviations
        totals = np.zeros(len(points))
        for terms, columns in self.blocks:
            along = terms.design.predict(deviations), terms.design.predict(scores)
            _add_controls(terms.factor, columns, temperature, step, *along, totals)
            workers.advance()
        return totals
