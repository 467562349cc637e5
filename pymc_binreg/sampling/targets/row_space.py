"""With more coefficients than rows and a normal prior, sample only where the data have a say.

Scaled by the prior, the coefficients split into the span of the rows, where the posterior is a
regression with at most n coefficients, and the rest, which keeps its prior exactly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.core.design import DenseDesign
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.regression import Regression

_NUMBERS_AT_ONCE = 1 << 18


def in_row_space(
    sampler: Callable[..., Draws], regression: Regression | Multilevel, rng: np.random.Generator
) -> Draws:
    """Run `sampler` on the smallest regression that has the same posterior and evidence."""
    prior = regression.prior
    if isinstance(regression, Multilevel) or not (
        regression.is_wide and np.all(prior.normal_precision > 0.0)
    ):
        return sampler(regression)
    scaled = np.vstack([terms.design.dense() for terms in regression.likelihood]) * prior.scale
    axes = np.linalg.qr(scaled.T)[0].T.copy()
    likelihood = [
        replace(
            t,
            design=DenseDesign((t.design.dense() * prior.scale) @ axes.T),
            offset=t.predictor(prior.centre),
        )
        for t in regression.likelihood
    ]
    unit_prior = Prior(np.zeros(len(axes)), np.ones(len(axes)))
    inner = sampler(Regression(likelihood, unit_prior, regression.log_constant))
    assert inner.gaussian is not None

    points = inner.coefficients.reshape(-1, len(axes))
    coefficients, stride = (
        np.empty((len(points), prior.size)),
        max(16, _NUMBERS_AT_ONCE // prior.size),
    )

    def lift(start: int, own: np.random.Generator) -> None:
        rows = slice(start, start + stride)
        block = own.standard_normal(out=coefficients[rows])
        block += (points[rows] - block @ axes.T) @ axes
        block *= prior.scale
        block += prior.centre
        workers.advance()

    workers.share_seeded(lift, range(0, len(points), stride), rng)
    variances, rotation = np.linalg.eigh(inner.gaussian.covariance)
    mean = prior.centre + prior.scale * (inner.gaussian.mean @ axes)
    gaussian = WideGaussian(mean, prior.scale, rotation.T @ axes, np.sqrt(np.abs(variances)))
    return replace(
        inner,
        coefficients=coefficients.reshape(*inner.coefficients.shape[:2], -1),
        gaussian=gaussian,
    )
