"""Priors: factors of a coefficient less its centre, over its scale."""

from typing import Protocol

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.factor import Factor
from pymc_binreg.core.priors.laplace import Laplace
from pymc_binreg.core.priors.logistic import Logistic
from pymc_binreg.core.priors.normal import Normal
from pymc_binreg.core.priors.spike_and_slab import SpikeAndSlab
from pymc_binreg.core.priors.student import Student

__all__ = ["Family", "Laplace", "Logistic", "Normal", "SpikeAndSlab", "Student"]


class Family(Factor, Protocol):
    """A density with centre zero and scale one."""

    def log_normaliser(self, parameter: Array) -> Array:
        """Return the constant that `derivatives` leaves out of the log density."""
