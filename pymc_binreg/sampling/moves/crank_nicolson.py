"""The preconditioned Crank-Nicolson random walk (Cotter and others, 2013).

    z' = z cos h + ε sin h,        ε standard normal,

preserves the Gaussian, so it is accepted by the ratio of importance weights. A plain walk's steps
must shrink as effects are added. These need only allow for how far the posterior is from the
Gaussian. It is split HMC without kicks, and serves `EPCalibratedRWMH` on multilevel models.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian, Tuning
from pymc_binreg.sampling.target import Evaluator, State

# Tuning constants were found by trial, unless a reason or a source is given.
_TUNING = Tuning(math.pi / 2, 0.5)  # the longest step is an independent draw
_SHORTEST, _MEAN_SQUARE = 0.15, 0.26  # of the factors on the step size
_MOST_MOVES = 500


class _WithoutGradient(NamedTuple):
    evaluator: Evaluator

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        self.evaluator.evaluate(state, False, with_density)


class CrankNicolson(Hamiltonian):
    """`moves` make a draw. By default there are enough to leave it a correlation of 0.05."""

    def __init__(self, moves: int | None = None) -> None:
        super().__init__("split", 1, _TUNING)
        self._moves, self._acceptance, self.repeats = moves, 0.5, moves or 1

    def _jitter(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """The step is tuned to the bulk. Where the Gaussian is poorer, only short ones pass."""
        return _SHORTEST ** rng.random(shape)

    def prepare(self, evaluator: Evaluator, state: State) -> Evaluator:
        return _WithoutGradient(evaluator)

    def adapt(self, statistics: Statistics) -> None:
        super().adapt(statistics)
        self._acceptance += 0.5 * (float(statistics["accepted"].mean()) - self._acceptance)
        forgotten = max(self._acceptance, 0.1) * _MEAN_SQUARE * 0.5 * self.step.value**2
        self.repeats = self._moves or min(math.ceil(3.0 / forgotten), _MOST_MOVES)
