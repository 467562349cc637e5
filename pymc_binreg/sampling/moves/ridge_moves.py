"""Metropolis moves into polynomial tails: along each ridge, and along the ray from the centre.

They work in standard coordinates, between Hamiltonian trajectories.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_binreg.approximation.ridges import Ridges
from pymc_binreg.compute.jit import Array, lean_kernel
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.whitened import Workspace
from pymc_binreg.sampling.moves.evaluation import evaluate
from pymc_binreg.sampling.target import Evaluator, State

_ROUNDS = 2
_RIDGE_STEP = 1.6  # in asinh units, where a Cauchy tail is exponential with rate one


class RidgeMoves(NamedTuple):
    """Heavy coefficient k is `origins[k] + readers[k] @ standard` widths from its prior's centre.

    Adding `directions[k]` moves it one width further, along its ridge.
    """

    origins: Array
    readers: Array
    directions: Array
    centre: Array

    @staticmethod
    def of(ridges: Ridges, gaussian: Gaussian, centre: Array) -> "RidgeMoves":
        units = (ridges.index[:, None] == np.arange(gaussian.size)) / ridges.widths[:, None]
        return RidgeMoves(
            units @ (gaussian.mean - centre),
            gaussian.pull_back(units),
            gaussian.whiten(gaussian.mean + ridges.directions * ridges.widths[:, None]),
            gaussian.whiten(centre),
        )

    def draw(self, iterations: int, width: int, rng: np.random.Generator) -> Array:
        """Return the step and the margin of each move: (iteration, round, move, 2, walker)."""
        shape = iterations, _ROUNDS, self.origins.size + 1, width
        steps = standard_normal(rng, *shape)
        steps[:, :, :-1] *= _RIDGE_STEP
        steps[:, :, -1] *= np.exp(rng.uniform(-2.0, 0.7, steps[:, :, -1].shape))
        return np.stack([steps, rng.standard_exponential(shape)], axis=3)


@lean_kernel
def _propose(moves: RidgeMoves, k: int, old: Array, new: Array, step: Array, margin: Array) -> None:
    """Fill in the new positions, and add the log Jacobian to the margin."""
    for w in range(step.size):
        if k == moves.origins.size:  # under complete separation the whole vector is free to grow
            growth = math.exp(step[w])
            for j in range(len(old)):
                new[j, w] = moves.centre[j] + growth * (old[j, w] - moves.centre[j])
            margin[w] += len(old) * step[w]
            continue
        before = moves.origins[k]
        for j in range(len(old)):
            before += moves.readers[k, j] * old[j, w]
        after = math.sinh(math.asinh(before) + step[w])
        for j in range(len(old)):
            new[j, w] = old[j, w] + (after - before) * moves.directions[k, j]
        margin[w] += 0.5 * math.log((1.0 + after * after) / (1.0 + before * before))


@lean_kernel
def _decide(state: State, trial: State, margin: Array) -> None:
    for w in range(margin.size):
        if state.log_density[w] - trial.log_density[w] < margin[w]:
            state.log_density[w] = trial.log_density[w]
            for j in range(len(state.position)):
                state.position[j, w] = trial.position[j, w]


@register_jitable
def move_along_ridges(
    evaluator: Evaluator | Workspace, state: State, trial: State, moves: RidgeMoves, noise: Array
) -> None:
    """Make one iteration's moves at temperature one, and leave the state's force up to date."""
    for turn in range(noise.shape[0]):
        for k in range(noise.shape[1]):
            _propose(moves, k, state.position, trial.position, noise[turn, k, 0], noise[turn, k, 1])
            evaluate(evaluator, trial, False, True)
            _decide(state, trial, noise[turn, k, 1])
    evaluate(evaluator, state, True, False)
