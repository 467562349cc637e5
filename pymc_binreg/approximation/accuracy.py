"""An estimate of an approximation's marginal accuracy that needs no exact answer.

EP matches two moments of each tilted distribution. The third and fourth cumulants that it
leaves unmatched pass to a coefficient through powers of its correlation with the term (Opper,
Paquet and Winther, 2013), and an Edgeworth series turns them into a distance.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e

from pymc_binreg.approximation.ep import cavities
from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.approximation.tilted import by_quadrature
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.jit import Array
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms

# Terms whose predictor is known this well add a skewness of about 0.1 between them.
_NEGLIGIBLE_VARIANCE = 0.01
_GRID = np.linspace(-5.0, 5.0, 41)
_NORMAL_MASS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()
_EDGEWORTH = hermite_e.hermevander(_GRID, 4)[:, 3:].T / np.array([[6.0], [24.0]])


def _block_cumulants(gaussian: Gaussian, terms: Terms, sites: Sites) -> tuple[None, Array]:
    variance = terms.design.variances(gaussian.root)
    rows = np.flatnonzero(variance > _NEGLIGIBLE_VARIANCE)
    if rows.size == 0:
        return None, np.zeros((2, gaussian.size))
    terms, variance = terms.take(rows), variance[rows]
    sites = Sites(sites.precision[rows], sites.shift[rows])
    cavity = cavities(terms, sites, terms.predictor(gaussian.mean), variance)
    tilted = by_quadrature(terms.factor, cavity.mean, cavity.variance, terms.tag, cavity.power)
    correlation = gaussian.times_covariance(terms.design.dense())
    correlation /= np.outer(np.sqrt(variance), gaussian.sd)
    copies = terms.weight / cavity.power
    cube = correlation * correlation * correlation
    third = (copies * tilted.skewness) @ cube
    return None, np.stack([third, (copies * tilted.excess_kurtosis) @ (cube * correlation)])


def higher_cumulants(regression: Regression, ep: Fit) -> Array:
    """Return each coefficient's estimated skewness and excess kurtosis, as two rows."""
    total = regression.fold(partial(_block_cumulants, ep.gaussian), ep.sites)[1]
    return np.zeros((2, regression.size)) if total is None else total


def estimated_accuracy(regression: Regression, ep: Fit, judged: Sequence[Gaussian]) -> Array:
    """Return the estimated overlap with the posterior, for each Gaussian and each coefficient."""
    mass = _NORMAL_MASS * np.maximum(1.0 + higher_cumulants(regression, ep).T @ _EDGEWORTH, 0.0)
    mass /= mass.sum(axis=1, keepdims=True)
    mean, sd = np.array([(gaussian.mean, gaussian.sd) for gaussian in judged]).swapaxes(0, 1)
    ratio = (ep.gaussian.sd / sd)[..., None]
    standard = ((ep.gaussian.mean - mean) / sd)[..., None] + ratio * _GRID
    judged_mass = _NORMAL_MASS * ratio * np.exp(0.5 * (_GRID**2 - standard**2))
    return np.minimum(mass, judged_mass).sum(axis=-1)
