"""The random walk that leaves a Gaussian as it is (Cotter and others, 2013).

A plain walk's steps must shrink as effects are added. These need only allow for how far the
posterior is from the Gaussian. It is split HMC without kicks, and so it takes no gradient.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian, Pace

_PACE = Pace(math.pi / 2, 0.5)
_SHORTEST, _MEAN_SQUARE = 0.15, 0.26  # of the factors on the step size
_MOST_MOVES = 500


class _WithoutForce(NamedTuple):
    target: Any

    def evaluate(self, state: Any, with_force: bool, with_density: bool) -> None:
        self.target.evaluate(state, False, with_density)


class CrankNicolson(Hamiltonian):
    """`moves` make a draw. By default there are enough to leave it a correlation of 0.05."""

    def __init__(self, moves: int | None = None) -> None:
        super().__init__("split", 1, _PACE)
        self._moves, self._acceptance, self.repeats = moves, 0.5, moves or 1

    def _jitter(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """The step is tuned to the bulk. Where the Gaussian is poorer, only short ones pass."""
        return _SHORTEST ** rng.random(shape)

    def evaluator_for(self, target: Any, state: Any) -> Any:
        return _WithoutForce(target)

    def adapt(self, acceptance: Array) -> None:
        super().adapt(acceptance)
        self._acceptance += 0.5 * (float(acceptance.mean()) - self._acceptance)
        forgotten = max(self._acceptance, 0.1) * _MEAN_SQUARE * 0.5 * self.step_size**2
        self.repeats = self._moves or min(math.ceil(3.0 / forgotten), _MOST_MOVES)
