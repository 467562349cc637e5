"""An estimate of an approximation's marginal accuracy that needs no exact answer.

EP matches two moments of each tilted distribution. The third and fourth cumulants that it
leaves unmatched pass to a coefficient through powers of its correlation with the term (Opper,
Paquet and Winther, 2013), and an Edgeworth series turns them into a distance.

    skewness of β_j ≈ Σ_i skewness_i ρ_ij³,    excess kurtosis of β_j ≈ Σ_i kurtosis_i ρ_ij⁴.

The warnings of the approximate fits rest on it, and `ridges.py` screens coefficients by it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e

from pymc_binreg.approximation.ep import cavities
from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.approximation.tilted import by_quadrature
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.design import Selection
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.product_design import ProductDesign
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms

# Terms whose predictor is known this well add a skewness of about 0.1 between them.
_NEGLIGIBLE_VARIANCE = 0.01
_CORRELATIONS_PER_BLOCK = 1 << 20
_GRID = np.linspace(-5.0, 5.0, 41)
_NORMAL_MASS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()
_EDGEWORTH = hermite_e.hermevander(_GRID, 4)[:, 3:].T / np.array([[6.0], [24.0]])


def _systematic_sample(importance: Array, count: int) -> tuple[Indices, Array]:
    """Return at most `count` rows, chosen evenly by importance, and the weight of each."""
    if importance.size <= count:
        return np.arange(importance.size), np.ones(importance.size)
    share = importance.sum() / count
    marks = np.searchsorted(np.cumsum(importance), share * (np.arange(count) + 0.5))
    rows, hits = np.unique(marks, return_counts=True)
    return rows, np.where(importance[rows] > share, 1.0, hits * share / importance[rows])


def _block_cumulants(gaussian: Gaussian, terms: Terms, sites: Sites) -> tuple[None, Array]:
    variance = terms.design.variances(gaussian) if sites.variance is None else sites.variance
    rows = np.flatnonzero(variance > _NEGLIGIBLE_VARIANCE)
    if rows.size == 0 or isinstance(terms.factor, Normal):
        return None, np.zeros((2, gaussian.size))
    if rows.size < terms.size:
        terms, variance = terms.take(rows), variance[rows]
        sites = Sites(sites.precision[rows], sites.shift[rows])
    cavity = cavities(terms, sites, terms.predictor(gaussian.mean), variance)
    tilted = by_quadrature(
        terms.factor, cavity.mean, cavity.variance, terms.parameter, cavity.power
    )
    cumulants = np.stack([tilted.skewness, tilted.excess_kurtosis]) * terms.weight / cavity.power
    most = max(_CORRELATIONS_PER_BLOCK // gaussian.size, 64)
    if isinstance(terms.design, Selection) and terms.size > most:
        # Among so many coefficients, a prior tells on little but its own.
        return None, terms.design.pull_back(cumulants / terms.design.scale)

    rows, weights = _systematic_sample(np.abs(cumulants).sum(axis=0) + 1e-300, most)
    if isinstance(design := terms.design.take(rows), ProductDesign):  # its columns may be sparse
        correlation = design.predict(gaussian.covariance).T
    else:
        correlation = gaussian.times_covariance(design.dense())
    correlation /= np.outer(np.sqrt(variance[rows]), gaussian.sd)
    third, fourth = weights * cumulants[:, rows]
    cube = correlation * correlation * correlation
    return None, np.stack([third @ cube, fourth @ (cube * correlation)])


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
    standardised = ((ep.gaussian.mean - mean) / sd)[..., None] + ratio * _GRID
    judged_mass = _NORMAL_MASS * ratio * np.exp(0.5 * (_GRID**2 - standardised**2))
    return np.minimum(mass, judged_mass).sum(axis=-1)
