"""Run a move repeatedly on a set of walkers, and keep their history."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_binreg.core import workers
from pymc_binreg.core.jit import Array, Indices
from pymc_binreg.sampling.target import Move, Statistics, Target


@dataclass(frozen=True)
class History:
    """Points and statistics, indexed first by walker and then by iteration."""

    points: Array
    statistics: Statistics

    @staticmethod
    def join(parts: Sequence["History"], axis: int) -> "History":
        """Put histories side by side (axis 0), or one after the other (axis 1)."""
        return History(
            np.concatenate([part.points for part in parts], axis),
            {
                name: np.concatenate([part.statistics[name] for part in parts], axis)
                for name in parts[0].statistics
            },
        )

    def as_chains(self, chains: int, draws: int) -> "History":
        """Lay each chain's walkers end to end, and thin evenly to `draws`.

        A walker's own draws stay together, so that autocorrelations count their dependence.
        """
        length = self.points.shape[0] * self.points.shape[1] // chains
        kept: Indices = np.arange(draws) * length // draws

        def thin(values: np.ndarray) -> np.ndarray:
            return values.reshape(chains, length, *values.shape[2:])[:, kept]

        return History(thin(self.points), {k: thin(v) for k, v in self.statistics.items()})


@dataclass
class Walkers:
    """Walkers that share a move and a random stream."""

    move: Move
    points: Array
    rng: np.random.Generator

    def tune(self, target: Target, iterations: int) -> None:
        for _ in range(iterations):
            self.points, _ = self.move(target, self.points, self.rng, True)
            workers.advance(len(self.points))

    def record(self, target: Target, iterations: int, thin: int = 1) -> History:
        """Return `iterations` states, each `thin` moves after the one before."""
        points = np.empty((len(self.points), iterations, self.points.shape[1]))
        statistics: dict[str, list[np.ndarray]] = {}
        for iteration in range(iterations):
            for _ in range(thin):
                self.points, latest = self.move(target, self.points, self.rng, False)
                workers.advance(len(self.points))
            points[:, iteration] = self.points
            for name, values in latest.items():
                statistics.setdefault(name, []).append(values)
        return History(points, {name: np.stack(rows, 1) for name, rows in statistics.items()})
