"""Moves of all the coefficients at once, where a factorisation for each θ is cheap beside a sweep.

They follow correlated columns, along which one coefficient at a time would only creep.
"""

import numpy as np

from pymc_binreg.approximation.multilevel.conditionals import Conditionals, LaneGaussians
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.core.local import Hyper
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.moves.hamiltonian import FOR_DRAWS, Hamiltonian
from pymc_binreg.sampling.moves.trajectories import iterate
from pymc_binreg.sampling.multilevel.target import GivenTheta
from pymc_binreg.sampling.shrinkage.state import Problem, State

_SHORTEST_STEP = 0.1  # past this the Gaussian is no guide, and the sweeps must do the work


class JointMoves:
    """`conditionals` gives the coefficients' Gaussian from the features' multipliers."""

    def __init__(self, problem: Problem, conditionals: Conditionals) -> None:
        self._conditionals, self._density = conditionals, LaneDensity(problem.by_feature)
        self._hamiltonian, size = Hamiltonian(pace=FOR_DRAWS), problem.model.size
        room = aligned_zeros(2, 2 * size + 1, LANES)
        self._states = tuple((rows[:size], rows[size:-1], rows[-1]) for rows in room)
        self._known: list[LaneGaussians] = []

    def _current(self, state: State) -> LaneGaussians:
        """Factorise afresh, unless each lane is at the start or the end of the last move."""
        scales = state.hyper.scales
        matches = [np.all(known.multipliers == scales, axis=0) for known in self._known]
        if not (matches and np.all(matches[0] | matches[-1])):
            self._known = [self._conditionals(scales.copy())]
        elif len(matches) > 1:
            self._known[0].take_from(self._known.pop(), matches[1])
        return self._known[0]

    def carry(self, state: State, new: Hyper) -> tuple[Array, Array]:
        """Keep each walker's place in the Gaussian, as θ changes."""
        before, after = self._current(state), self._conditionals(new.scales)
        self._known.append(after)
        after.colour(moved := before.whiten(state.coefficients[:-1]), moved)
        return moved, after.logs[1] - before.logs[1]

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        """Follow one trajectory of split HMC, with θ held."""
        gaussians, move, old = self._current(state), self._hamiltonian, state.coefficients[:-1]
        given, z = GivenTheta(self._density, gaussians, np.zeros(LANES)), self._states[0][0]
        z[:] = gaussians.whiten(old)
        n_steps, steps, flows = move.plan(LANES, 1, 1.0, rng)
        flows, errors = np.ascontiguousarray(flows.transpose(1, 2, 0)), np.empty((1, LANES))
        margins = rng.standard_exponential((1, LANES))
        plan = n_steps, flows, standard_normal(rng, 1, *z.shape), margins.copy(), errors
        iterate(given, 1.0, True, self._states, plan, None, None)
        gaussians.colour(z, z)
        state.set_coefficients(np.where(errors < margins, z, old))
        if tuning:
            move.adapt(move.statistics(n_steps, steps, errors.T)["accepted"])
            move.step_size = max(move.step_size, _SHORTEST_STEP)
