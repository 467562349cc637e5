"""A batch of Markov chains that advance together, and what a move must offer them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.target import State, Target

Kind = TypeVar("Kind", bound=Target)

# Limits on the moves between two reports of progress: their total cost, and their number.
_COST_AT_ONCE, _FEWEST_MOVES, _MOST_MOVES = 1 << 27, 256, 1 << 12


class Move(ABC, Generic[Kind]):
    """A Markov transition. An instance adapts itself while tuning, so it serves one batch."""

    @abstractmethod
    def run(self, chains: "Chains[Kind]", iterations: int) -> History:
        """Advance the chains, and return where they went."""

    def adapt(self, statistics: Statistics) -> None:
        """Learn from the last iteration."""


class ModelMove(Move[Kind]):
    """A move that is simplest to write in the model's own coordinates, one iteration at a time."""

    @abstractmethod
    def step(self, chains: "Chains[Kind]", points: Array) -> tuple[Array, Statistics]:
        """Return the new points, and statistics with one entry for each chain."""

    def run(self, chains: "Chains[Kind]", iterations: int) -> History:
        points, records = chains.target.to_model(chains.points), []
        path = np.empty((len(points), iterations, points.shape[1]))
        for iteration in range(iterations):
            points, statistics = self.step(chains, points)
            path[:, iteration] = points
            records.append(statistics)
            workers.advance()
        path = chains.target.whiten(path.reshape(-1, path.shape[-1])).reshape(path.shape)
        chains.move_to(path[:, -1])
        return History(path, {name: np.stack([x[name] for x in records], 1) for name in records[0]})


@dataclass
class Chains(Generic[Kind]):
    """Whitened points, as rows, that share a move and a random stream.

    They sample `N(z; 0, I) w(z) ** inverse_temperature`. `known` is their state, if a move left it.
    """

    target: Kind
    move: Move[Kind]
    points: Array
    rng: np.random.Generator
    inverse_temperature: float = 1.0
    known: State | None = field(default=None, repr=False)

    def move_to(self, points: Array, known: State | None = None) -> None:
        self.points, self.known = points, known

    def resample(self, chosen: Indices) -> None:
        known = self.known and State(*(part[..., chosen] for part in self.known))
        self.move_to(self.points[chosen], known)

    def log_weights(self) -> Array:
        return self.known.log_weights if self.known else self.target.log_weights(self.points)

    def tune(self, iterations: int) -> None:
        for _ in range(iterations):
            self.tuning_step()

    def tuning_step(self) -> History:
        history = self.move.run(self, 1)
        self.move.adapt(history.statistics)
        workers.advance(len(self.points))
        return history

    def record(self, iterations: int, thin: int = 1) -> History:
        """Return `iterations` states, each `thin` moves after the one before."""
        at_once = min(max(_COST_AT_ONCE // self.target.cost, _FEWEST_MOVES), _MOST_MOVES)
        stride, parts = max(1, at_once // (thin * len(self.points))), []
        for done in range(0, iterations, stride):
            moves = thin * min(stride, iterations - done)
            parts.append(self.move.run(self, moves).every(thin))
            workers.advance(moves * len(self.points))
        return History.join(parts, axis=1)
