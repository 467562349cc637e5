"""Priors: factors of a coefficient less its centre, over its scale."""

from typing import Protocol

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.factor import Factor
from pymc_binreg.core.priors.laplace import Laplace
from pymc_binreg.core.priors.logistic import Logistic
from pymc_binreg.core.priors.normal import Normal
from pymc_binreg.core.priors.spike_and_slab import SpikeAndSlab
from pymc_binreg.core.priors.student import Student

__all__ = ["EffectFamily", "Family", "Laplace", "Logistic", "Normal", "SpikeAndSlab", "Student"]


class Family(Factor, Protocol):
    """A density with centre zero and scale one."""

    def log_normaliser(self, parameter: Array) -> Array:
        """Return the constant that `derivatives` leaves out of the log density."""


class EffectFamily(Family, Protocol):
    """One that a model with hyperparameters can give its coefficients: any but a mixture."""

    def on_tape(self, w: Traced, parameter: Traced) -> tuple[Traced, Traced]:
        """Return x as a function of a nearly standard normal w, and the log density of w.

        HMC on everything moves w. The density leaves out what `derivatives` does.
        """

    def undo(self, x: Array) -> Array:
        """Return the w of `on_tape`."""
