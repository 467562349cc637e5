"""The probability that each coefficient is in the slab of its spike-and-slab prior.

It is the posterior mean of P(slab | β), which has less variance than a count of indicators would.
"""

import numpy as np

from pymc_binreg.approximation.ep import cavities
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Inclusion
from pymc_binreg.core.priors import SpikeAndSlab
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.diagnostics.mixing import effective_size


def has_mixture(regression: Regression) -> bool:
    return any(isinstance(part.family, SpikeAndSlab) for part in regression.prior.independent)


def slab_probabilities(regression: Regression, draws: Array) -> Inclusion:
    """Average the slab's share over draws. A coefficient with another prior counts as in."""
    prior, shares = regression.prior, np.ones(draws.shape)
    for part in prior.independent:
        if isinstance(part.family, SpikeAndSlab):
            standardised = (draws[..., part.index] - prior.centre[part.index]) / prior.scale[
                part.index
            ]
            shares[..., part.index] = part.family.slab_probability(standardised)
    error = shares.std(axis=(0, 1)) / np.sqrt(effective_size(shares))
    return Inclusion(shares.mean(axis=(0, 1)), error)


def slab_probabilities_of_ep(regression: Regression, ep: Fit) -> Inclusion:
    """Return the slab's share of each tilted distribution, which has no Monte Carlo error."""
    shares, first = np.ones(regression.size), len(regression.likelihood)
    for part, terms, sites in zip(
        regression.prior.independent, regression.prior.terms, ep.sites[first:], strict=True
    ):
        if isinstance(part.family, SpikeAndSlab):
            mean, variance = (
                terms.predictor(ep.gaussian.mean),
                terms.design.variances(ep.gaussian),
            )
            shares[part.index] = part.family.slab_probability(
                *cavities(terms, sites, mean, variance)[:2]
            )
    return Inclusion(shares, np.full(shares.size, np.nan))
