"""What a Markov move leaves invariant."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.gaussian import DenseGaussian, Gaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.whitened import Whitened

_FAR = 400.0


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
    origin: "Target | None" = field(default=None, repr=False)  # the one that `at` made this from

    @classmethod
    def around(cls, regression: Regression, fit: Fit) -> "Target":
        return cls(regression, fit.gaussian, fit.sites)

    @cached_property
    def whitened(self) -> Whitened | None:
        """The quick form for many points, if there is one. Making it costs a sweep of EP."""
        if (owner := self._whitening_owner) is not self:
            return owner.whitened
        if not (self.sites and isinstance(self.gaussian, DenseGaussian)):
            return None
        if not Whitened.suits(self.regression):
            return None
        sites = [(block.precision, block.shift) for block in self.sites]
        return Whitened.of(self.regression, self.gaussian, sites)

    @property
    def _whitening_owner(self) -> "Target":
        """The origin, as long as only the temperature differs: `replace` can change more."""
        origin = self.origin or self
        is_same = origin.regression is self.regression and origin.gaussian is self.gaussian
        return origin if is_same and origin.sites is self.sites else self

    def at(self, temperature: float) -> "Target":
        """Return the target at another temperature, without whitening it again."""
        return replace(self, temperature=temperature, origin=self._whitening_owner)

    def weigh(self, standard: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the log weights, and the rows that importance sampling keeps for `gaussian`.

        Those may overwrite `standard`.
        """
        return self.log_weights(standard), standard

    def log_weights(self, standard: Array) -> Array:
        """Return the log of posterior over Gaussian, at each row of standard coordinates."""
        if self.whitened is None:
            return self._exact_log_weights(standard)
        logs = self.whitened.log_ratios(standard) - self.gaussian.log_peak
        # Far out the sites are huge, and would not cancel in single precision.
        squares = np.einsum("ij,ij->i", standard, standard)
        if (far := np.flatnonzero(squares > _FAR + 4.0 * standard.shape[1])).size:
            logs[far] = self._exact_log_weights(standard[far])
        return logs

    def _exact_log_weights(self, standard: Array) -> Array:
        values = self.regression.log_density(self.gaussian.colour(standard))
        return values - self.gaussian.log_density_of_standard(standard)

    def evaluate(self, state: Any, with_force: bool, with_density: bool) -> None:
        """Bring the wanted parts of a state (see `moves/forces.py`) up to date."""
        position, force, density = state
        regression, points = self.regression, self.gaussian.colour(position.T)
        if not with_force:
            density[:] = regression.log_density(points)
            return
        if with_density:
            density[:], gradients = regression.log_density_and_gradient(points)
        else:
            gradients = regression.gradient(points)
        np.add(self.gaussian.pull_back(gradients).T, position, out=force)
