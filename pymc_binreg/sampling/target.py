"""What a Markov move leaves invariant, and what it must offer."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.jit import Array
from pymc_binreg.core.regression import Regression

Statistics = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Target:
    """The density `gaussian ** (1 - temperature) * posterior ** temperature`.

    At temperature one it is the posterior, and the Gaussian only calibrates the moves.
    """

    regression: Regression
    gaussian: Gaussian
    temperature: float = 1.0


class Move(Protocol):
    """A transition for many walkers at once, the rows of `points`.

    Chains, step methods and SMC all use these. An instance may adapt itself while `tuning`, so
    it serves one chain.
    """

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        """Return the new points, and statistics with one entry a walker."""
