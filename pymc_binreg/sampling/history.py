"""Where a batch of short chains has been, and how that is laid out as a result's chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.target import Target

Statistics = dict[str, np.ndarray]


@dataclass(frozen=True)
class History:
    """Points, statistics and any log weights, indexed first by chain and then by iteration."""

    points: Array
    statistics: Statistics
    log_weights: Array | None = None

    @staticmethod
    def join(parts: Sequence["History"], axis: int) -> "History":
        """Put histories side by side (axis 0), or one after the other (axis 1)."""
        if len(parts) == 1:
            return parts[0]
        log_weights = [part.log_weights for part in parts if part.log_weights is not None]
        return History(
            np.concatenate([part.points for part in parts], axis),
            {
                name: np.concatenate([part.statistics[name] for part in parts], axis)
                for name in parts[0].statistics
            },
            np.concatenate(log_weights, axis) if log_weights else None,
        )

    def as_chains(self, chains: int, draws: int | None = None) -> "History":
        """Lay short chains end to end, and thin evenly to `draws` if given.

        A short chain's own draws stay together, so that autocorrelations count their dependence.
        """
        length = self.points.shape[0] * self.points.shape[1] // chains

        def thin(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(-1, *values.shape[2:])
            laid = flat[: chains * length].reshape(chains, length, *values.shape[2:])
            if draws is None or draws == length:
                return laid
            return laid.take(np.arange(draws) * length // draws, axis=1)

        return self._map(thin)

    def in_model(self, target: Target) -> Array:
        return target.to_model(self.points.reshape(-1, target.size)).reshape(self.points.shape)

    def every(self, stride: int) -> "History":
        """Keep the last of each `stride` iterations."""
        return self._map(lambda values: values[:, stride - 1 :: stride])

    def _map(self, change: Callable[[np.ndarray], np.ndarray]) -> "History":
        return History(
            change(self.points),
            {name: change(values) for name, values in self.statistics.items()},
            None if self.log_weights is None else change(self.log_weights),
        )
