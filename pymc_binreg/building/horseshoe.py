"""The regularised horseshoe of Piironen and Vehtari (2017), as the prior of a built model."""

import math
from numbers import Real
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg.building.prior import intercept_distribution

VARIABLES = ("alpha", "tau", "local", "slab", "z")
_USUALLY_NONZERO = 5.0
_NOISE = 2.0  # their stand-in for the residual sd, for a logit and balanced outcomes
_INTERCEPT_SCALE = 5.0


def is_horseshoe(prior: str | Variable | None) -> bool:
    return isinstance(prior, str) and prior == "horseshoe"


class Horseshoe(NamedTuple):
    """`global_scale` is that of the half-Cauchy prior on `tau`."""

    global_scale: float

    @classmethod
    def expecting(cls, nonzero: float | None, n_columns: int, n_trials: float) -> "Horseshoe":
        if n_columns == 0:
            raise ValueError("The horseshoe is a prior for slopes, and X has no predictors.")
        nonzero = min(_USUALLY_NONZERO, n_columns / 2) if nonzero is None else nonzero
        if not isinstance(nonzero, Real) or not 0 < float(nonzero) < n_columns:
            raise ValueError(
                f"`expected_nonzero` must lie above 0 and below the {n_columns} coded columns, "
                f"not {nonzero!r}."
            )
        return cls(_NOISE * float(nonzero) / (n_columns - float(nonzero)) / math.sqrt(n_trials))

    def add(
        self,
        name: str,
        intercept_prior: str | Variable | None,
        intercept: bool,
        is_standardised: bool,
    ) -> Variable:
        """Add the coefficients to the current model, non-centred."""
        tau = pm.HalfCauchy("tau", self.global_scale)
        scale = tau * pm.HalfCauchy("local", 1.0, dims="predictor")
        slab = pm.InverseGamma("slab", 2.0, 8.0)  # a Student slab of scale 2, with 4 degrees
        slopes = scale * pt.sqrt(slab / (slab + scale**2)) * pm.Normal("z", dims="predictor")
        # Those scales are for columns of sd one, and standardised ones have a half.
        pieces = [2.0 * slopes if is_standardised else slopes]
        if intercept:
            dist = (
                pm.Normal.dist(0.0, _INTERCEPT_SCALE)
                if intercept_prior is None
                else intercept_prior
            )
            alpha = pm.modelcontext(None).register_rv(intercept_distribution(dist), "alpha")
            pieces.insert(0, alpha.flatten())
        return pm.Deterministic(name, pt.concatenate(pieces), dims="coef")
