"""Run a move repeatedly on a set of walkers, and keep their history."""

from dataclasses import dataclass

import numpy as np

from pymc_binreg.core import workers
from pymc_binreg.core.jit import Array, Indices
from pymc_binreg.sampling.hamiltonian import Hamiltonian
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.target import Move, Target

_MOVES_AT_ONCE = 1 << 12  # between two reports of progress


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
        stride = max(1, _MOVES_AT_ONCE // (thin * len(self.points)))
        parts = []
        for done in range(0, iterations, stride):
            moves = thin * min(stride, iterations - done)
            parts.append(self._repeat(target, moves).every(thin))
            workers.advance(moves * len(self.points))
        return History.join(parts, axis=1)

    def _repeat(self, target: Target, moves: int) -> History:
        if isinstance(self.move, Hamiltonian):
            self.points, history = self.move.repeat(target, self.points, self.rng, moves)
            return history
        points, records = np.empty((len(self.points), moves, self.points.shape[1])), []
        for move in range(moves):
            self.points, statistics = self.move(target, self.points, self.rng, False)
            points[:, move] = self.points
            records.append(statistics)
            workers.advance()
        return History(
            points, {name: np.stack([r[name] for r in records], 1) for name in records[0]}
        )

    def resample(self, chosen: Indices) -> None:
        self.points = self.points[chosen]
        if isinstance(self.move, Hamiltonian):
            self.move.resample(chosen)

    def log_weights(self, target: Target) -> Array:
        """Return `Target.log_weights` at the walkers, which must have just moved."""
        if isinstance(self.move, Hamiltonian):
            return self.move.log_weights()
        return target.log_weights(target.gaussian.whiten(self.points))
