"""What a Markov move must offer."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.target import Target


class Move(ABC):
    """A transition for many walkers at once, the rows of `points`.

    Chains, step methods and SMC all use these. An instance may adapt itself while `tuning`, so
    it serves one chain. Overriding the methods other than the call can only make it faster.
    """

    @abstractmethod
    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        """Return the new points, and statistics with one entry a walker."""

    def repeat(
        self, target: Target, points: Array, rng: np.random.Generator, iterations: int
    ) -> tuple[Array, History]:
        """Make many moves without tuning. Return the last points, and all of them."""
        path, records = np.empty((len(points), iterations, points.shape[1])), []
        for iteration in range(iterations):
            points, statistics = self(target, points, rng, False)
            path[:, iteration] = points
            records.append(statistics)
            workers.advance()
        stacked = {name: np.stack([own[name] for own in records], 1) for name in records[0]}
        return points, History(path, stacked)

    def resample(self, points: Array, chosen: Indices) -> Array:
        """Return the chosen points."""
        return points[chosen]

    def log_weights(self, target: Target, points: Array) -> Array:
        """Return `Target.log_weights` at the points."""
        return target.log_weights(target.gaussian.whiten(points))
