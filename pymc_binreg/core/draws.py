"""`Draws`: what every method returns, before it is labelled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import Doubt
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.small_levels import SmallLevels


class Evidence(NamedTuple):
    """The log marginal likelihood, and its Monte Carlo standard error (NaN for approximations)."""

    value: float
    standard_error: float


class Inclusion(NamedTuple):
    """Each coefficient's probability of being in (or in the slab), with its Monte Carlo error.

    Selection also gives the flags of every draw, and the most probable subsets.
    """

    probability: Array
    error: Array
    draws: np.ndarray | None = None
    best_subsets: np.ndarray | None = None
    best_probabilities: Array | None = None


@dataclass(frozen=True)
class Draws:
    """Equally weighted draws, indexed by chain, draw and coefficient.

    `statistics` have one value per draw. `diagnostics` are numbers or short vectors for the whole
    run. `marginals` holds a grid and a density, each with one row per coefficient. The effects of
    any `levels` were integrated out, and are still to be drawn.
    """

    method: str
    coefficients: Array
    gaussian: Gaussian | None
    evidence: Evidence
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    marginals: tuple[Array, Array] | None = None
    inclusion: Inclusion | None = None
    doubts: Sequence[Doubt] = ()
    levels: SmallLevels | None = None

    def doubting(self, *found: Doubt | None, remedy: str = "") -> "Draws":
        """Return the draws with the findings of more checks, and a remedy for any that has none."""
        doubts = [*self.doubts, *filter(None, found)]
        return replace(self, doubts=[d._replace(remedy=d.remedy or remedy) for d in doubts])
