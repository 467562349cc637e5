"""The approximate EM of Gelman, Jakulin, Pittau and Su (2008) for Student priors (section 3.3).

A Student prior of scale s and ν degrees of freedom is a normal with an unknown variance σ². EM
maximises over those variances. The E step is a Laplace fit under the normal priors, and the M step

    σ² = (E[(β - centre)²] + ν s²) / (1 + ν).

This is `fit_laplace_em`. Without Student priors it is the Laplace approximation.
"""

from dataclasses import replace

import numpy as np

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.core.priors import Student
from pymc_binreg.core.regression import Regression

_MOST_ITERATIONS = 2000
_TOLERANCE = 1e-7


def laplace_em(regression: Regression) -> Fit:
    """Return the Laplace fit under the normal priors that EM settles on. It has no `sites`."""
    prior = regression.prior
    students = [part for part in prior.independent if isinstance(part.family, Student)]
    others = [part for part in prior.independent if not isinstance(part.family, Student)]
    scale, mode, iterations, settled = prior.scale, None, 0, False
    while not settled and iterations < _MOST_ITERATIONS:
        iterations += 1
        normal = replace(prior, scale=scale, independent=others)
        fit = laplace(replace(regression, prior=normal), mode)
        mode, scale, settled = fit.gaussian.mean, scale.copy(), True
        squares = (mode - prior.centre) ** 2 + fit.gaussian.sd**2
        for part in students:
            index, df = part.index, part.parameter
            updated = np.sqrt((squares[index] + df * prior.scale[index] ** 2) / (1.0 + df))
            settled &= bool(np.abs(np.log(updated / scale[index])).max() < _TOLERANCE)
            scale[index] = updated
    log_evidence = float(regression.log_density(fit.gaussian.mean[None])[0]) - fit.gaussian.log_peak
    converged = settled and fit.converged
    return Fit(fit.gaussian, (), log_evidence, iterations, converged, fit.is_indefinite)
