"""The move for models with hyperparameters: on θ with z held, and then on z with θ held.

A move of θ takes one factorisation and one likelihood, and no gradient in θ. Since z is held, the
coefficients follow θ as the approximation says that they should.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves, move_along_ridges
from pymc_binreg.sampling.moves.trajectories import iterate
from pymc_binreg.sampling.multilevel.target import GivenTheta, JointTarget
from pymc_binreg.sampling.target import Target

_WANTED_ACCEPTANCE = 0.45
_FRESH_SHARE = 0.6  # of the coordinates of θ, to be redrawn and accepted in one iteration
_MOST_MOVES, _SHORTEST_STEP = 12, 0.05
_MOVES_A_COORDINATE = 3
# Below this acceptance the posterior's shape changes with θ, as where groups are all successes. The
# standardised coefficients themselves then hardly depend on θ, so a local move is added.
_SHAPE_CHANGES = 0.68
_MOVES_FOR_TAILS = 4
_MOVES_AT_ONCE = 8  # of z, whose random numbers are drawn together
# Some proposals are short steps, which leave a tail where fresh draws would be refused for long.
_STEP_SHARE = 0.08


@dataclass
class _Coefficients:
    """The density of the coefficients themselves, along which ridges are straight."""

    given: GivenTheta

    def evaluate(self, state: Any, with_force: bool, with_density: bool) -> None:
        if with_density:
            density, multipliers = self.given.density, self.given.gaussians.multipliers
            density.coefficients[:] = state[0]
            state[2][:] = self.given.base + density.evaluate(multipliers, False, True)


def _local_step(target: JointTarget, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Propose a random-walk step in one coordinate of θ, and return its log Hastings ratio too.

    It owes the transport only a centre and a scale, so it reaches what that has missed. The walk
    is in asinh, where steps grow with the distance and a tail of any length is crossed in a few.
    """
    transport, lanes = target.nested.transport, np.arange(len(t))
    theta, axis = transport(t)[0], rng.integers(t.shape[1], size=len(t))
    centre, scale = (part[axis] for part in transport.centres_and_scales)
    before = np.arcsinh((theta[lanes, axis] - centre) / scale)
    after = before + rng.standard_normal(len(t)) * np.exp(rng.uniform(-2.0, 0.5, len(t)))
    theta[lanes, axis] = centre + scale * np.sinh(after)
    proposed = transport.inverse(theta)
    log_jacobian = np.log(np.cosh(after) / np.cosh(before))
    return proposed, log_jacobian + target.log_proposal(proposed) - target.log_proposal(t)


class Alternation(Move):
    """`inner` plans the moves of z. How much of θ is redrawn, and how often, is tuned."""

    def __init__(self, inner: Hamiltonian) -> None:
        self.inner = inner
        self.ridge_moves: RidgeMoves | None = None
        self.seeks_tails = False  # set where the approximation is too thin in a tail of θ
        self._share, self._acceptance, self._n_moves = 1.0, 0.7, 1

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        points, history = self.repeat(target, points, rng, 1)
        statistics = {name: values[:, 0] for name, values in history.statistics.items()}
        if tuning:
            assert isinstance(target, JointTarget)
            self.inner.adapt(statistics["accepted"])
            self._adapt(float(statistics["hyperparameters_accepted"].mean()), target.split)
        return points, statistics

    def _adapt(self, acceptance: float, size: int) -> None:
        self._acceptance += 0.3 * (acceptance - self._acceptance)
        share = self._share * math.exp(acceptance - _WANTED_ACCEPTANCE)
        self._share = min(max(share, _SHORTEST_STEP / size), 1.0)
        needed = _FRESH_SHARE / max(self._share * self._acceptance, 1e-3)
        needed = min(needed, _MOVES_A_COORDINATE * size)  # more would only explore θ given z
        self._n_moves = min(max(round(needed), 1), _MOST_MOVES)

    def repeat(
        self, target: Target, points: Array, rng: np.random.Generator, iterations: int
    ) -> tuple[Array, History]:
        assert isinstance(target, JointTarget)
        density = LaneDensity(target.nested.joint.model)
        with np.errstate(over="ignore", invalid="ignore"):  # a divergence is simply rejected
            parts = [
                self._run(target, density, points[first : first + LANES], rng, iterations)
                for first in range(0, len(points), LANES)
            ]
        history = History.join(parts, axis=0)
        return history.points[:, -1].copy(), history

    def _run(
        self,
        target: JointTarget,
        density: LaneDensity,
        points: Array,
        rng: np.random.Generator,
        iterations: int,
    ) -> History:
        count, split, heat = len(points), target.split, target.temperature
        points, size = np.resize(points, (LANES, points.shape[1])), points.shape[1] - split
        states = [(r[:size], r[size:-1], r[-1]) for r in aligned_zeros(2, 2 * size + 1, LANES)]
        (z, _, values), t = states[0], points[:, :split].copy()
        z[:] = points[:, split:].T
        ((_, given),) = target.given(t, density)
        given.evaluate(states[0], False, True)

        repeats = self.inner.repeats
        n_steps, steps, flows = self.inner.plan(LANES, iterations * repeats, heat, rng)
        flows = np.ascontiguousarray(flows.transpose(1, 2, 0))
        path, errors = np.empty((count, iterations, split + size)), np.empty(steps.T.shape)
        excess, moved = np.empty((LANES, iterations)), np.zeros((LANES, iterations))
        for k in range(iterations):
            for _ in range(self._n_moves):
                moved[:, k] += self._move_theta(target, given, t, states, rng) / self._n_moves
            for turn in range(self._local_moves(target) if heat == 1.0 else 0):
                self._move_theta(target, given, t, states, rng, True, (k + turn) % 4 != 3)
            evaluator = self.inner.evaluator_for(given, states[0])
            for first in range(k * repeats, (k + 1) * repeats, _MOVES_AT_ONCE):
                some = slice(first, min(first + _MOVES_AT_ONCE, (k + 1) * repeats))
                momenta = standard_normal(rng, some.stop - first, size, LANES)
                margins = rng.standard_exponential((some.stop - first, LANES))
                plan = n_steps[some], flows[some], momenta, margins, errors[some]
                iterate(evaluator, heat, False, tuple(states), plan, None, None)
            if self.ridge_moves is not None:
                self._follow_ridges(self.ridge_moves, given, states, rng)
            path[:, k, :split], path[:, k, split:] = t[:count], z.T[:count]
            excess[:, k] = values + 0.5 * np.einsum("jw,jw->w", z, z)
            workers.advance()
        statistics = {
            name: found[:count].reshape(count, iterations, -1).mean(axis=-1).astype(found.dtype)
            for name, found in self.inner.statistics(n_steps, steps, errors.T).items()
        }
        return History(
            path, statistics | {"hyperparameters_accepted": moved[:count]}, excess[:count]
        )

    def _local_moves(self, target: JointTarget) -> int:
        if self.seeks_tails:
            return _MOVES_FOR_TAILS * min(target.split, 3)
        return int(self._acceptance < _SHAPE_CHANGES or target.nested.joint.drifts_far)

    def _propose(self, t: Array, rng: np.random.Generator) -> Array:
        """Turn some coordinates. Any angle leaves the standard normal as it is."""
        noise, lots = rng.standard_normal(t.shape), rng.random(t.shape)
        is_turned = lots <= np.maximum(lots.min(axis=1, keepdims=True), self._share)
        kind = rng.random((LANES, 1)) / _STEP_SHARE
        usual = min(self._share * t.shape[1], 1.0)  # for a share of less than one coordinate
        sine = is_turned * np.where(
            kind < 1.0, 0.05 + 0.9 * kind**2, np.where(kind < 2.0, 1.0, usual)
        )
        return np.asarray(np.sqrt(1.0 - sine * sine) * t + sine * noise)

    def _move_theta(
        self,
        target: JointTarget,
        given: GivenTheta,
        t: Array,
        states: Any,
        rng: np.random.Generator,
        is_local: bool = False,
        is_partly_centred: bool = False,
    ) -> Array:
        """Make one Metropolis move in place, and return each lane's chance of acceptance."""
        if is_local:
            proposed, gain = _local_step(target, t, rng)
        else:
            proposed, gain = self._propose(t, rng), np.zeros(LANES)
        ((_, other),) = target.given(proposed, given.density)
        (z, _, values), (moved, _, trial) = states
        if is_partly_centred:
            conditionals = target.nested.joint.partly_centred.conditionals
            old, new = (conditionals(side.gaussians.multipliers) for side in (given, other))
            gain += given.colour(z, moved) + given.gaussians.logs[1] - old.logs[1]
            new.colour(old.whiten(moved), moved)
            moved[:] = other.whiten(moved)
            gain -= other.colour(moved, given.density.coefficients)
            gain -= other.gaussians.logs[1] - new.logs[1]
        other.evaluate((moved if is_partly_centred else z, None, trial), False, True)
        gain = np.fmax(gain + target.temperature * (trial - values), -np.inf)
        taken = gain > -rng.standard_exponential(LANES)
        given.take_from(other, taken)
        t[taken], values[taken] = proposed[taken], trial[taken]
        if is_partly_centred:
            np.copyto(z, moved, where=taken)
        return np.exp(np.minimum(gain, 0.0))

    def _follow_ridges(
        self, moves: RidgeMoves, given: GivenTheta, states: Any, rng: np.random.Generator
    ) -> None:
        assert given.warp is None
        z, noise = states[0][0], moves.draw(1, LANES, rng)[0]
        given.gaussians.colour(z, z)
        move_along_ridges(_Coefficients(given), *states, moves, noise)
        z[:] = given.gaussians.whiten(z)
