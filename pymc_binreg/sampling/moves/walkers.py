"""Run a move repeatedly on a set of walkers, and keep their history."""

from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.target import Target

# Between two reports of progress. A move counts for the entries of the design.
_MOVES_AT_ONCE, _ENTRIES_AT_ONCE, _FEWEST_MOVES = 1 << 12, 1 << 27, 256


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
        entries = max(target.regression.n_rows * target.regression.size, 1)
        at_once = min(max(_ENTRIES_AT_ONCE // entries, _FEWEST_MOVES), _MOVES_AT_ONCE)
        stride = max(1, at_once // (thin * len(self.points)))
        parts = []
        for done in range(0, iterations, stride):
            moves = thin * min(stride, iterations - done)
            self.points, history = self.move.repeat(target, self.points, self.rng, moves)
            parts.append(history.every(thin))
            workers.advance(moves * len(self.points))
        return History.join(parts, axis=1)

    def resample(self, chosen: Indices) -> None:
        self.points = self.move.resample(self.points, chosen)

    def log_weights(self, target: Target) -> Array:
        return self.move.log_weights(target, self.points)
