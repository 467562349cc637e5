"""What a Markov move leaves invariant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.core.gaussian import DenseGaussian, Gaussian
from pymc_binreg.core.jit import Array
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.whitened import Whitened


@dataclass(frozen=True, eq=False)
class Target:
    """The density `gaussian ** (1 - temperature) * posterior ** temperature`.

    At temperature one it is the posterior, and the Gaussian only calibrates the moves. Its
    `sites`, if known, make them faster.
    """

    regression: Regression
    gaussian: Gaussian
    sites: Sequence[Sites] | None = None
    temperature: float = 1.0

    @classmethod
    def around(cls, regression: Regression, fit: Fit) -> "Target":
        return cls(regression, fit.gaussian, fit.sites)

    @cached_property
    def whitened(self) -> Whitened | None:
        """The quick form for many points, if there is one. Making it costs a sweep of EP."""
        if not (self.sites and isinstance(self.gaussian, DenseGaussian)):
            return None
        if not Whitened.suits(self.regression):
            return None
        sites = [(block.precision, block.shift) for block in self.sites]
        return Whitened.of(self.regression, self.gaussian, sites)

    def at(self, temperature: float) -> "Target":
        """Return the target at another temperature, without whitening it again."""
        other = replace(self, temperature=temperature)
        vars(other)["whitened"] = self.whitened
        return other

    def log_weights(self, standard: Array) -> Array:
        """Return the log of posterior over Gaussian, at each row of standard coordinates."""
        if self.whitened is None:
            values = self.regression.log_density(self.gaussian.colour(standard))
        else:
            values = self.whitened.log_density(standard)
        return values - self.gaussian.log_density_of_standard(standard)
