"""Skew-aware marginals from EP's tilted distributions: EP-FACT of Cseke and Heskes (2011).

The posterior is EP's Gaussian times each term's ratio of factor to site. Given one coefficient,
the expectation of that product is taken as the product of the expectations. A point of a
marginal then costs one set of tilted integrals.

    p(β_j | y) ∝ q(β_j) Π_i E_q[factor_i / site_i | β_j].

This is `fit_ep(correct_marginals=True)`.
"""

import numpy as np

from pymc_binreg.approximation.ep import cavities
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.marginals import LogMarginal, tabulate_marginals
from pymc_binreg.approximation.tilted import tilted_log_mass
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.regression import Regression


def corrected_marginals(regression: Regression, ep: Fit) -> tuple[Array, Array]:
    """Return a grid and a density, each with one row per coefficient."""
    gaussian = ep.gaussian
    blocks = [
        (terms, sites, terms.predictor(gaussian.mean), terms.design.variances(gaussian))
        for terms, sites in zip(regression.terms, ep.sites, strict=True)
    ]

    def log_marginal_of(index: int) -> LogMarginal:
        shift = gaussian.sd[index] * gaussian.regression_on(index)
        loadings = [terms.design.predict(shift) for terms in regression.terms]

        def log_marginal(value: float) -> float:
            z = (value - gaussian.mean[index]) / gaussian.sd[index]
            total = -0.5 * z * z
            for (terms, sites, mean, variance), loading in zip(blocks, loadings, strict=True):
                given = mean + z * loading
                cavity = cavities(terms, sites, given, np.maximum(variance - loading**2, 0.0))
                log_mass = tilted_log_mass(
                    terms.factor, cavity.mean, cavity.variance, terms.parameter, cavity.power
                )[0]
                log_site = given * (sites.shift - 0.5 * sites.precision * given)
                total += terms.weight @ (
                    (log_mass + cavity.log_correction) / cavity.power - log_site
                )
                workers.advance()
            return float(total)

        return log_marginal

    return tabulate_marginals(log_marginal_of, gaussian)
