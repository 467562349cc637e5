"""The move for models with local hyperparameters: many cheap sweeps of Metropolis within Gibbs."""

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.shrinkage.local_moves import ElementMove, SimplexMove
from pymc_binreg.sampling.shrinkage.shared_moves import SharedMove, shared_moves
from pymc_binreg.sampling.shrinkage.state import Problem, State
from pymc_binreg.sampling.target import Target


class Sweeps(Move):
    """It moves exactly one walker a lane, `count` times over."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count, local = problem, 1, problem.local
        self._local = [
            ElementMove(k, layer.sites.size, local.shared.size)
            if layer.concentration is None
            else SimplexMove(k)
            for k, layer in enumerate(local.layers)
        ]
        self._state = State(problem)
        self._shared: list[SharedMove] = []
        self._coefficients = np.arange(problem.model.size)[:, None]

    def aim(self, points: Array) -> None:
        """Choose the directions of the shared moves, from where the walkers stand."""
        with np.errstate(all="ignore"):
            self._state.move_to(points)
            self._shared, follows = shared_moves(self._state)
        for move, layer in zip(self._local, self.problem.local.layers, strict=True):
            if isinstance(move, ElementMove):
                move.follows = follows[:, layer.coordinates]

    def _sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        for move in self._local:
            move(state, rng, tuning)
        state.try_sites(self._coefficients, state.hyper.scales, np.zeros(LANES), rng)
        for shared in self._shared:
            shared(state, rng, tuning)

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        with np.errstate(all="ignore"):  # what overflows is simply refused
            (state := self._state).move_to(points)
            for _ in range(self.count):
                self._sweep(state, rng, tuning)
                workers.advance()
            return state.points(), {"diverging": np.zeros(LANES, bool)}
