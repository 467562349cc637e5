"""Links: factors whose tag is +1 for a success and -1 for a failure."""

from typing import Protocol

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.factor import Factor
from pymc_binreg.core.links.cloglog import Cloglog
from pymc_binreg.core.links.logit import Logit
from pymc_binreg.core.links.probit import Probit
from pymc_binreg.core.links.robit import Robit

__all__ = ["Cloglog", "Link", "Logit", "Probit", "Robit"]


class Link(Factor, Protocol):
    """A distribution function that turns the predictor into a probability."""

    def quantile(self, probability: Array) -> Array:
        """Return the predictor that gives each probability."""
