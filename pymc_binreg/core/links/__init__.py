"""Links: factors whose parameter is the sign: +1 for a success and -1 for a failure."""

from types import ModuleType
from typing import Any, Protocol

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.factor import Factor
from pymc_binreg.core.links.cloglog import Cloglog
from pymc_binreg.core.links.logit import Logit
from pymc_binreg.core.links.probit import Probit
from pymc_binreg.core.links.robit import Robit

__all__ = ["FIXED_LINKS", "Cloglog", "Link", "Logit", "Probit", "Robit", "fixed_link", "link_names"]


class Link(Factor, Protocol):
    """A distribution function that turns the predictor into a probability."""

    def quantile(self, probability: Array) -> Array:
        """Return the predictor that gives each probability."""


class FixedLink(Link, Protocol):
    """A link with no parameter, which its name alone identifies."""

    def log_odds(self, x: Any, ops: ModuleType) -> Any:
        """Write the log odds, safe in both tails, with the functions of `pytensor.tensor`."""


# A link that is listed here is read from models, built by name and saved with results.
FIXED_LINKS: list[FixedLink] = [Logit(), Probit(), Cloglog()]


def fixed_link(name: str) -> FixedLink:
    return {link.name: link for link in FIXED_LINKS}[name]


def link_names() -> list[str]:
    return [*(link.name for link in FIXED_LINKS), "robit"]
