"""What every approximation returns, and the Gaussian sites that it is a product of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.expansion import Expansion
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.terms import Terms


@dataclass(frozen=True)
class Sites:
    """Stand-ins `exp(shift x - precision x²/2)` for a block's terms, each raised to its weight."""

    precision: Array
    shift: Array
    variance: Array | None = None  # of each term's predictor, as EP last saw it

    def without_negatives(self, predictor: Array, least: Array | float = 0.0) -> "Sites":
        """Raise precisions to `least`, keeping the gradients at this predictor.

        Negative sites are safe only beside the others that they were fitted with.
        """
        raised = np.maximum(self.precision, least) - self.precision
        return Sites(self.precision + raised, self.shift + raised * predictor)

    def expansion(self, terms: Terms, predictor: Array, value: float = 0.0) -> Expansion:
        """Expand the sites' product at the point that has this predictor."""
        gradients = terms.weight * (self.shift - self.precision * predictor)
        return Expansion(
            value,
            terms.design.pull_back(gradients),
            terms.design.gram(terms.weight * self.precision),
        )


@dataclass(frozen=True)
class Fit:
    """A Gaussian approximation with its evidence. `sites` has an entry for each block of terms.

    `is_indefinite` says that the search ended where the true curvature gives no Gaussian.
    """

    gaussian: Gaussian
    sites: Sequence[Sites]
    log_evidence: float
    iterations: int
    converged: bool
    is_indefinite: bool = False
