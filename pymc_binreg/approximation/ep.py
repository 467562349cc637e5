"""Parallel, damped expectation propagation (Minka, 2001; section 3.4 of the paper).

Each row and each non-Gaussian prior term is a factor f(x) of one predictor x. EP replaces it by a
site exp(shift x - precision x²/2), so that the product of all is a Gaussian q. A sweep forms

    cavity(x) = q(x) / site(x),        tilted(x) = cavity(x) f(x),

and chooses the site that gives q(x) the tilted mean and variance. All sites are updated at once, in
O(np²). A term of weight w above one counts as w copies that share a site, so counts give the same
answer as repeated rows.

This is `fit_ep`, and by default it calibrates the exact methods.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.approximation.laplace import laplace, taylor_sites
from pymc_binreg.approximation.tilted import tilted_log_mass
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.expansion import Expansion
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms

# Tuning constants were found by trial, unless a reason or a source is given.
MAX_SWEEPS = 500
# Close enough where the Gaussian only calibrates an exact method.
CALIBRATION_TOLERANCE = 0.02
# A cavity keeps this share of the marginal's precision, even where the data say nothing.
_FLATTEST_CAVITY = 1e-4
_LEAST_DAMPING = 0.02  # the smallest share of an update that is taken
_TALL = 200  # rows per coefficient, from which sites hardly disturb each other


class Cavities(NamedTuple):
    """Each term's marginal without one copy of its site, and how much of the term that copy is."""

    mean: Array
    variance: Array
    power: Array
    log_correction: Array


def cavities(terms: Terms, sites: Sites, mean: Array, variance: Array) -> Cavities:
    """Divide the sites out of the marginals `N(mean, variance)` of the terms' predictors.

    `log_correction` plus the tilted log mass is the log expectation of factor over site, plus
    the log of the site at the mean. That last part cancels when the evidence is put together.
    """
    power = np.minimum(terms.weight, 1.0)
    flattest = getattr(terms.factor, "flattest_cavity", _FLATTEST_CAVITY)
    kept = np.maximum(1.0 - power * sites.precision * variance, flattest)
    gradient = power * (sites.shift - sites.precision * mean)
    widened = variance / kept
    log_correction = 0.5 * (widened * gradient**2 - np.log(kept))
    return Cavities(mean - widened * gradient, widened, power, log_correction)


def matched_sites(cavity: Cavities, gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """Return the precisions and shifts for this gradient and curvature of the tilted log mass."""
    scale = 1.0 / (cavity.power * np.maximum(1.0 - cavity.variance * curvature, 1e-12))
    return scale * curvature, scale * (gradient + cavity.mean * curvature)


def _update(
    gaussian: Gaussian, damping: float, terms: Terms, sites: Sites
) -> tuple[Sites, Expansion]:
    if isinstance(terms.factor, Normal):  # its site is the term itself, and its cavity may be flat
        return taylor_sites(gaussian.mean, terms)
    mean, variance = terms.predictor(gaussian.mean), terms.design.variances(gaussian)
    cavity = cavities(terms, sites, mean, variance)
    log_mass, gradient, curvature = tilted_log_mass(
        terms.factor, cavity.mean, cavity.variance, terms.parameter, cavity.power
    )
    precision, shift = matched_sites(cavity, gradient, curvature)
    updated = Sites(
        sites.precision + damping * (precision - sites.precision),
        sites.shift + damping * (shift - sites.shift),
        variance,
    )
    value = float((terms.weight / cavity.power) @ (log_mass + cavity.log_correction))
    return updated, updated.expansion(terms, mean, value)


def _movement(old: Gaussian, new: Gaussian) -> Array:
    return np.concatenate([(new.mean - old.mean) / old.sd, np.log(new.sd / old.sd)])


def expectation_propagation(
    regression: Regression, start: Fit | None = None, tolerance: float = 1e-5
) -> Fit:
    """Sweep until no mean or sd would move by `tolerance` standard deviations."""
    workers.begin("Expectation propagation")
    # From flat sites the first parallel update overshoots badly; Laplace's are close already.
    start = start or laplace(regression, tolerance=0.3)
    gaussian, sites, log_evidence = start.gaussian, start.sites, start.log_evidence
    damping = 1.0 if regression.n_rows > _TALL * regression.size else 0.9
    previous, converged, sweeps = None, False, 0
    while not converged and sweeps < MAX_SWEEPS:
        sweeps += 1
        update = partial(_update, gaussian, damping)
        proposed_sites, expansion = regression.expand(gaussian.mean, update, sites)
        proposed = expansion.gaussian(gaussian.mean)
        movement = None if proposed is None else _movement(gaussian, proposed) / damping
        if proposed is None or movement is None or _is_wild(damping, movement):
            if damping < 1e-4:
                break
            damping, previous = 0.4 * damping, None
            continue
        log_evidence = expansion.value - gaussian.log_peak
        gaussian, sites = proposed, proposed_sites
        converged = bool(np.abs(movement).max() < tolerance)
        if previous is not None:
            damping = _retune(damping, movement, previous)
        previous = movement
    return Fit(gaussian, sites, log_evidence, sweeps, converged)


def _is_wild(damping: float, movement: Array) -> bool:
    """A step that leaves the old Gaussian's bulk was computed from cavities that no longer hold."""
    means, deviations = np.split(damping * np.abs(movement), 2)
    return not (means.max() < 5.0 and deviations.max() < 2.0)


def _retune(damping: float, movement: Array, previous: Array) -> float:
    """Damp more when successive moves oppose each other, and less when they agree."""
    ratio = float(movement @ previous / (previous @ previous))
    return float(np.clip(damping / np.clip(1.0 - ratio, 0.75, 2.0), _LEAST_DAMPING, 1.0))
