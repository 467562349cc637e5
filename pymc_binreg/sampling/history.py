"""What walkers have visited, and how that is laid out as chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute.jit import Array

Statistics = dict[str, np.ndarray]


@dataclass(frozen=True)
class History:
    """Points and statistics, indexed first by walker and then by iteration.

    `excess`, if the move knew it, is `Target.log_weights` plus the Gaussian's `log_peak`.
    """

    points: Array
    statistics: Statistics
    excess: Array | None = None

    @staticmethod
    def join(parts: Sequence["History"], axis: int) -> "History":
        """Put histories side by side (axis 0), or one after the other (axis 1)."""
        if len(parts) == 1:
            return parts[0]
        excess = [part.excess for part in parts if part.excess is not None]
        return History(
            np.concatenate([part.points for part in parts], axis),
            {
                name: np.concatenate([part.statistics[name] for part in parts], axis)
                for name in parts[0].statistics
            },
            np.concatenate(excess, axis) if excess else None,
        )

    def as_chains(self, chains: int, draws: int | None = None) -> "History":
        """Lay each chain's walkers end to end, and thin evenly to `draws` if given.

        A walker's own draws stay together, so that autocorrelations count their dependence.
        """
        length = self.points.shape[0] * self.points.shape[1] // chains

        def thin(values: np.ndarray) -> np.ndarray:
            laid = values.reshape(chains, length, *values.shape[2:])
            if draws is None or draws == length:
                return laid
            return laid.take(np.arange(draws) * length // draws, axis=1)

        return self._map(thin)

    def every(self, stride: int) -> "History":
        """Keep the last of each `stride` iterations."""
        return self._map(lambda values: values[:, stride - 1 :: stride])

    def _map(self, change: Callable[[np.ndarray], np.ndarray]) -> "History":
        return History(
            change(self.points),
            {name: change(values) for name, values in self.statistics.items()},
            None if self.excess is None else change(self.excess),
        )
