"""The normal prior as a factor. Most algorithms use its closed forms instead."""

from typing import NamedTuple

from pymc_binreg.core.factor import Derivatives


class Normal(NamedTuple):
    """The standard normal density, without its constant."""

    @property
    def name(self) -> str:
        return "Normal"

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        return -0.5 * x * x, -x, 1.0
