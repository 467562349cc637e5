"""Split HMC on all of θ and the coefficients. Momentum carries a global scale far."""

from typing import Any

import numpy as np

from pymc_binreg.compute.jit import Array, lean_kernel
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian, Pace
from pymc_binreg.sampling.moves.trajectories import kick_and_move
from pymc_binreg.sampling.shrinkage.force import Evaluator, Force, fill_whole_force
from pymc_binreg.sampling.shrinkage.state import State

SHORTEST_DURATION, _ACCEPTANCE, _FIRST_STEP = 4.0, 0.85, 0.1
_MEMORY = 0.7  # of the moments, from one tuning move to the next


@lean_kernel
def _follow(
    work: Evaluator, centre: Array, scale: Array, state: Any, momentum: Array, flow: Array, n: int
) -> None:
    """Take all of a trajectory but its last half kick."""
    fill_whole_force(work, centre, scale, state)
    for step in range(n):
        kick_and_move(state, momentum, flow, 1.0 if step else 0.5)
        fill_whole_force(work, centre, scale, state)


class WholeMove:
    """It learns a centre and a scale for each coordinate while tuning."""

    def __init__(self, force: Force) -> None:
        self._force, self._work = force, force.evaluator()
        size = force.problem.split + force.problem.model.size
        self.hamiltonian = Hamiltonian(pace=Pace(SHORTEST_DURATION, _ACCEPTANCE))
        self.hamiltonian.step_size = _FIRST_STEP
        self._centre, self._scale = np.zeros(size), np.ones(size)
        room = aligned_zeros(2 * size + 1, LANES)
        self._state = room[:size], room[size:-1], room[-1]
        self._moments: Array | None = None
        self.diverging = np.zeros(LANES, bool)

    def _standardise(self, point: Array) -> None:
        """Match the spreads of point and gradient, which any sample does exactly for a normal."""
        size = len(point)
        self._state[0][:] = point
        _follow(self._work, np.zeros(size), np.ones(size), self._state, point, point[:4], 0)
        both = np.array([point, np.nan_to_num(self._state[1] - point).clip(-1e6, 1e6)])
        moments = np.array([both.mean(axis=-1), both.var(axis=-1)])
        if self._moments is not None:
            moments += _MEMORY * (self._moments - moments)
        (mean, pull), (spread, stiffness) = self._moments = moments
        self._scale = ((spread + 1e-300) / (stiffness + 1e-300)) ** 0.25
        self._centre = mean + self._scale * np.clip(self._scale * pull, -1.0, 1.0)

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        force, move, (position, kick, _) = self._force, self.hamiltonian, self._state
        theta, before = state.hyper.theta.T, force.deviations(state.hyper.scales)
        point = np.vstack([theta - force.drag(theta), state.coefficients[:-1] / before])
        if tuning:
            self._standardise(point)
        centre, scale = self._centre[:, None], self._scale[:, None]
        np.divide(point - centre, scale, out=position)
        (n_steps,), steps, flows = move.plan(LANES, 1, 1.0, rng)
        momentum, flow = standard_normal(rng, *point.shape), flows[:, 0].T.copy()
        gain = 0.5 * np.einsum("jw,jw->w", momentum, momentum)
        _follow(self._work, self._centre, self._scale, self._state, momentum, flow, n_steps)
        momentum += 0.5 * flow[0] * kick

        theta, held = np.split(centre + scale * position, [len(theta)])
        hyper = state.at((theta + force.drag(theta)).T.copy())
        after = force.deviations(hyper.scales)
        gain += np.log(after / before).sum(axis=0) - 0.5 * np.einsum("jw,jw->w", momentum, momentum)
        found = move.statistics(
            n_steps, steps[:, 0], -state.try_all(hyper, held * after, gain, rng)
        )
        self.diverging |= found["diverging"]
        if tuning:
            move.adapt(found["accepted"])
