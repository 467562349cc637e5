"""Find the coefficients whose posterior keeps a polynomial tail, and the ridges they lie on.

Where a predictor separates some rows, the likelihood stops falling as its coefficient grows,
provided that others (the intercept, say) follow along a line. Under a Student prior no Gaussian
covers that ridge.

The test is on the profile log posterior: one coefficient is held far out, and the others are
maximised over. The ridge is the secant between two such conditional modes. `sample` runs it after
EP, and gives what it finds to `sampling/moves/ridge_moves.py`.
"""

from dataclasses import dataclass

import numpy as np

from pymc_binreg.approximation.accuracy import higher_cumulants
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.links import Robit
from pymc_binreg.core.priors import Student
from pymc_binreg.core.regression import Regression

# Tuning constants were found by trial, unless a reason or a source is given.

# A coefficient is heavy if, held this many sds out, the best log density has dropped by
# less than this. A Gaussian drops by 32.
_PROBE = 8.0
_HEAVY_DROP = 12.0
# Four times as far out, an exponential tail has dropped four times as much and a polynomial one
# about twice. The difference matters unless the first drop is so small that it is no tail yet.
_POLYNOMIAL_GROWTH = 3.0
_SLIGHT_DROP = 6.0
# Probing costs a Newton fit. So coefficients that EP finds nearly normal are passed over, and the
# others are taken a batch at a time, the least normal first, until a batch has no heavy one.
_SUSPECT_SKEWNESS = 0.4
_BATCH = 8
_WORK_WORTH_THREADS = 1e7


@dataclass(frozen=True)
class Ridges:
    """Row k of `directions` moves coefficient `index[k]` by one along its ridge.

    Its tail begins at `widths[k]`: its prior's scale, if it has one.
    """

    index: Indices
    directions: Array
    widths: Array


def _may_be_heavy(regression: Regression) -> Indices:
    possible = np.zeros(regression.size, bool)
    for part in regression.prior.independent:
        possible[part.index] = isinstance(part.family, Student)
    if any(isinstance(terms.factor, Robit) for terms in regression.likelihood):
        possible |= np.isinf(regression.prior.scale)
    return np.flatnonzero(possible)


def _ridge(regression: Regression, ep: Fit, top: float, index: int, side: float) -> Array | None:
    """Return the secant between two conditional modes far out, if the tail there is heavy."""
    mean = ep.gaussian.mean
    reach = side * _PROBE * ep.gaussian.sd[index] * ep.gaussian.regression_on(index)
    try:
        near = laplace(regression, mean + reach, 0.1, index).gaussian.mean
        if (drop := top - regression.log_density(near[None])[0]) > _HEAVY_DROP:
            return None
        far = laplace(regression, mean + 4.0 * reach, 0.01, index).gaussian.mean
    except UnsupportedModelError:  # so far into a tail that the curvature is lost: not a ridge
        return None
    far_drop = top - regression.log_density(far[None])[0]
    if drop > _SLIGHT_DROP and far_drop > _POLYNOMIAL_GROWTH * drop:
        return None
    return (far - near) / (far[index] - near[index])


def find_ridges(regression: Regression, ep: Fit, probe_all: bool = True) -> Ridges | None:
    """Return the heavy coefficients' ridges, the least normal first, if there are any."""
    if (suspects := _may_be_heavy(regression)).size == 0:
        return None
    skewness, kurtosis = higher_cumulants(regression, ep)
    suspicion = np.maximum(np.abs(skewness), np.abs(kurtosis) / 2.0)
    suspects = suspects[np.argsort(-suspicion[suspects], kind="stable")]
    suspects = suspects[suspicion[suspects] > _SUSPECT_SKEWNESS]
    suspects = suspects if probe_all else suspects[:_BATCH]
    if suspects.size == 0:
        return None
    mode = laplace(regression, ep.gaussian.mean, 0.1).gaussian.mean
    top = float(regression.log_density(mode[None])[0])

    def probe(index: int) -> Array | None:
        workers.advance(1)
        return _ridge(regression, ep, top, index, -1.0 if skewness[index] < 0 else 1.0)

    workers.begin("Looking for heavy tails", suspects.size)
    heavy: dict[int, Array] = {}
    is_brief = regression.n_rows * regression.size**2 < _WORK_WORTH_THREADS
    for start in range(0, suspects.size, _BATCH):
        batch = suspects[start : start + _BATCH].tolist()
        probed = zip(batch, workers.share(probe, batch, is_brief), strict=True)
        if not (found := {index: ridge for index, ridge in probed if ridge is not None}):
            break
        heavy |= found
    if not heavy:
        return None
    index = np.array(list(heavy))
    scale = regression.prior.scale[index]
    widths = np.where(np.isfinite(scale), scale, ep.gaussian.sd[index])
    return Ridges(index, np.array(list(heavy.values())), widths)
