"""The evidence of a posterior with polynomial tails along ridges.

Bridge sampling needs a proposal that overlaps the posterior. A shear and an asinh make the tails
exponential and the shape nearly elliptical, and a Student distribution is fitted there. This is
warp bridge sampling (Meng and Schilling, 2002), for when `approximation/ridges.py` finds a ridge.
"""

import math

import numpy as np
from scipy import linalg

from pymc_binreg.approximation.ridges import Ridges
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.evidence.bridge import bridge_halves
from pymc_binreg.sampling.weights import log_student

# Tuning constants were found by trial, unless a reason or a source is given.
_PROPOSAL_DF = 8.0


class _Straightened:
    """Coordinates that make the posterior nearly elliptical, and a Student proposal in them.

    The other coefficients are sheared to stay put along the ridges, and the heavy ones are
    replaced by their asinh.
    """

    def __init__(self, regression: Regression, ridges: Ridges, sample: Array) -> None:
        self.regression = regression
        self.index, self.widths = ridges.index, ridges.widths
        self.centre = regression.prior.centre[ridges.index]
        self.shear = ridges.directions.copy()
        self.shear[:, ridges.index] = 0.0
        straight = self.forward(sample)
        self.mean = straight.mean(axis=0)
        scale = math.sqrt((_PROPOSAL_DF - 2.0) / _PROPOSAL_DF / len(straight))
        self.root = np.linalg.qr(straight - self.mean, mode="r") * scale

    def forward(self, points: Array) -> Array:
        heavy = points[:, self.index] - self.centre
        straight = points - heavy @ self.shear
        straight[:, self.index] = np.arcsinh(heavy / self.widths)
        return straight

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        radius = np.sqrt(_PROPOSAL_DF / rng.chisquare(_PROPOSAL_DF, (count, 1)))
        return self.mean + (radius * rng.standard_normal((count, self.mean.size))) @ self.root

    def log_ratio(self, straight: Array) -> Array:
        """Return the log of posterior over Student."""
        angles = np.clip(straight[:, self.index], -200.0, 200.0)
        heavy = self.widths * np.sinh(angles)
        points = straight + heavy @ self.shear
        points[:, self.index] = heavy + self.centre
        log_jacobian = np.sum(np.log(np.cosh(angles)) + np.log(self.widths), axis=1)
        whitened = linalg.solve_triangular(self.root, (straight - self.mean).T, trans="T")
        log_proposal = log_student(np.sum(whitened**2, axis=0), self.mean.size, _PROPOSAL_DF)
        log_proposal -= np.log(np.abs(np.diag(self.root))).sum()
        return self.regression.log_density(points) + log_jacobian - log_proposal


def heavy_tailed_evidence(
    regression: Regression, ridges: Ridges, draws: Array, rng: np.random.Generator
) -> Evidence:
    """Bridge the chains to a Student distribution in the straightened coordinates."""

    def log_ratios(
        fitted_to: Array, chains: Array, own: np.random.Generator
    ) -> tuple[Array, Array]:
        space = _Straightened(regression, ridges, fitted_to)
        at_posterior = np.stack([space.log_ratio(space.forward(chain)) for chain in chains])
        at_proposal = [space.log_ratio(space.draw(at_posterior.size, own)) for _ in range(3)]
        return at_posterior, np.concatenate(at_proposal)

    return bridge_halves(log_ratios, draws, rng)
