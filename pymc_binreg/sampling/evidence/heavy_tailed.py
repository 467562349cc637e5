"""The evidence of a posterior with polynomial tails along ridges.

Bridge sampling needs a proposal that overlaps the posterior. A shear and an asinh make the tails
exponential and the shape nearly elliptical, and a Gaussian copula is fitted there. This is
warp bridge sampling (Meng and Schilling, 2002), for when `approximation/ridges.py` finds a ridge.
"""

import numpy as np

from pymc_binreg.approximation.ridges import Ridges
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.evidence.copula import bridge_to_copula


def heavy_tailed_evidence(
    regression: Regression, ridges: Ridges, draws: Array, rng: np.random.Generator
) -> Evidence:
    """Replace the heavy coefficients by their asinh, and shear the others to stay put on ridges."""
    index, widths, centre = ridges.index, ridges.widths, regression.prior.centre[ridges.index]
    shear = ridges.directions.copy()
    shear[:, index] = 0.0

    def log_density(straight: Array) -> Array:
        heavy = widths * np.sinh(angles := straight[:, index].clip(-200.0, 200.0))
        points = straight + heavy @ shear
        points[:, index] = heavy + centre
        return regression.log_density(points) + np.log(widths * np.cosh(angles)).sum(axis=1)

    straight = draws - (draws[..., index] - centre) @ shear
    straight[..., index] = np.arcsinh((draws[..., index] - centre) / widths)
    return bridge_to_copula(log_density, straight, rng)
