"""The move for models with local hyperparameters: sweeps of Metropolis within Gibbs.

A trajectory of HMC follows each where there is a gradient. The sweeps then serve to reach the far
tails and to swap rivals.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.multilevel.conditionals import Conditionals
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.shrinkage.focus import (
    centrable_elements,
    most_active,
    rivals,
    scaled_elements,
)
from pymc_binreg.sampling.shrinkage.joint_moves import JointMoves
from pymc_binreg.sampling.shrinkage.local_moves import (
    CentredMove,
    ElementMove,
    SimplexMove,
    SwapMove,
)
from pymc_binreg.sampling.shrinkage.shared_moves import rescaling_move, shared_moves
from pymc_binreg.sampling.shrinkage.state import Problem, State
from pymc_binreg.sampling.shrinkage.whole_moves import SHORTEST_DURATION, WholeMove
from pymc_binreg.sampling.target import Target

Step = Callable[[State, np.random.Generator, bool], None]

# Overrelaxed coefficients keep going along a ridge that correlated columns make (Adler, 1981).
_CORRELATION = -0.8
_FOCUS_GAIN = 4  # a layer with so many times its active elements gets extra moves of those
_LONGEST = 2  # of the shortest durations, in one trajectory
_ROUNDS = 3  # of the cheap moves, for each pass over all the rows of every site


class Guide(NamedTuple):
    """From the warm-up: the effects' sizes, the slow shared coordinates, and a Gaussian."""

    activity: Array
    is_slow: np.ndarray
    conditionals: Conditionals | None
    is_light: bool  # whether trajectories alone move the shared coordinates


class Sweeps(Move):
    """It moves exactly one walker a lane, `count` times over. Call `aim` first."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count, self._state = problem, 1, State(problem)
        self._steps: list[Step] = []
        self._coefficients = np.arange(problem.model.size)
        self.whole: WholeMove | None = None

    def follows(self, points: Array) -> Array:
        """Return how far each local hyperparameter's prior moves with each shared one."""
        with np.errstate(all="ignore"):
            self._state.move_to(points)
            return shared_moves(self._state, None)[1]

    def aim(self, points: Array, guide: Guide | None = None) -> None:
        """Choose the moves afresh, from where the walkers stand."""
        problem, joint = self.problem, None
        if guide is not None and guide.conditionals is not None:
            joint = JointMoves(problem, guide.conditionals)
        with np.errstate(all="ignore"):
            self._state.move_to(points)
            shared, follows = shared_moves(self._state, joint.carry if joint else None)
        whole: list[Step] = []
        cheap: list[Step] = [joint] if joint else []
        is_moved = np.ones(problem.model.size, bool)
        for k, layer in enumerate(problem.local.layers):
            own, count = follows[:, layer.coordinates], layer.sites.size
            if layer.concentration is not None:
                whole.append(SimplexMove(k))
                continue
            whole.append(ElementMove(k, np.arange(count), own))
            with np.errstate(all="ignore"):
                rescaling = rescaling_move(self._state, layer)
            whole += [rescaling] * _ROUNDS if rescaling else []
            if guide is None:
                continue
            if joint and (index := centrable_elements(problem, layer)).size:
                cheap.append(CentredMove(k, index, own[:, index]))
            active = most_active(problem, layer, guide.activity)
            if active.size > 1 and count >= _FOCUS_GAIN * active.size:
                cheap.append(ElementMove(k, active, own[:, active]))
                cheap.append(SwapMove(k, active, *rivals(problem, layer, active)))
                is_moved[layer.sites[np.setdiff1d(scaled_elements(problem, layer), active)]] = False
        if joint:  # those that no layer moves may have tails that the Gaussian lacks
            for layer in problem.local.layers:
                is_moved[layer.sites[scaled_elements(problem, layer)]] = False
        self._coefficients = np.flatnonzero(is_moved)
        rounds = _ROUNDS if len(cheap) > bool(joint) and not (joint and self.whole) else 1
        (whole if joint else cheap).append(self._move_coefficients)
        for k, move in enumerate([] if guide and guide.is_light else shared):
            (cheap if guide is None or guide.is_slow[k] else whole).append(move)
        self._steps = whole + rounds * cheap

    def _move_coefficients(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        groups = self._coefficients[:, None]
        state.try_sites(groups, state.hyper.scales, np.zeros(LANES), rng, _CORRELATION)

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        steps, diverging = self.count * self._steps, np.zeros(LANES, bool)
        if self.whole is not None:  # a longer trajectory gains more than a second one
            repeats = math.ceil(self.count / _LONGEST)
            self.whole.hamiltonian.duration = SHORTEST_DURATION * self.count / repeats
            steps = [*self._steps, self.whole]
            steps *= repeats
            self.whole.diverging = diverging
        with np.errstate(all="ignore"):  # what overflows is simply refused
            self._state.move_to(points)
            for step in steps:
                step(self._state, rng, tuning)
                workers.advance()
            return self._state.points(), {"diverging": diverging}
