"""Metropolis moves into polynomial tails: along each ridge, and along the ray from the centre.

Along a ridge the proposal is a random walk in asinh(β / scale), whose steps grow with the distance.
Along the ray it multiplies the whole vector by a lognormal number. Both are made in whitened
coordinates, after each Hamiltonian trajectory, if `approximation/ridges.py` has found a ridge.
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

# Tuning constants were found by trial, unless a reason or a source is given.
_ROUNDS = 2
_RIDGE_STEP = 1.6  # in asinh units, where a Cauchy tail is exponential with rate one


class RidgeMoves(NamedTuple):
    """Heavy coefficient k is `origins[k] + readers[k] @ whitened` widths from its prior's centre.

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
        """Return each move's step and acceptance threshold: (iteration, round, move, 2, chain)."""
        shape = iterations, _ROUNDS, self.origins.size + 1, width
        steps = standard_normal(rng, *shape)
        steps[:, :, :-1] *= _RIDGE_STEP
        steps[:, :, -1] *= np.exp(rng.uniform(-2.0, 0.7, steps[:, :, -1].shape))
        return np.stack([steps, rng.standard_exponential(shape)], axis=3)


@lean_kernel
def _propose(
    moves: RidgeMoves, k: int, old: Array, new: Array, step: Array, threshold: Array
) -> None:
    """Fill in the new positions, and add the log Jacobian to the acceptance threshold."""
    for w in range(step.size):
        if k == moves.origins.size:  # under complete separation the whole vector is free to grow
            growth = math.exp(step[w])
            for j in range(len(old)):
                new[j, w] = moves.centre[j] + growth * (old[j, w] - moves.centre[j])
            threshold[w] += len(old) * step[w]
            continue
        before = moves.origins[k]
        for j in range(len(old)):
            before += moves.readers[k, j] * old[j, w]
        after = math.sinh(math.asinh(before) + step[w])
        for j in range(len(old)):
            new[j, w] = old[j, w] + (after - before) * moves.directions[k, j]
        threshold[w] += 0.5 * math.log((1.0 + after * after) / (1.0 + before * before))


@lean_kernel
def _decide(state: State, trial: State, threshold: Array) -> None:
    for w in range(threshold.size):
        if state.log_density[w] - trial.log_density[w] < threshold[w]:
            state.log_density[w] = trial.log_density[w]
            for j in range(len(state.position)):
                state.position[j, w] = trial.position[j, w]


@register_jitable
def move_along_ridges(
    evaluator: Evaluator | Workspace, state: State, trial: State, moves: RidgeMoves, noise: Array
) -> None:
    """Make one iteration's moves at temperature one, and leave the state's gradient up to date."""
    for turn in range(noise.shape[0]):
        for k in range(noise.shape[1]):
            _propose(moves, k, state.position, trial.position, noise[turn, k, 0], noise[turn, k, 1])
            evaluate(evaluator, trial, False, True)
            _decide(state, trial, noise[turn, k, 1])
    evaluate(evaluator, state, True, False)
