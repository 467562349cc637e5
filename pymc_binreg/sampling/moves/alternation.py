"""Metropolis within Gibbs for models with hyperparameters: θ given z, and then z given θ.

z is the whitened coefficients, so when θ moves they follow it as the approximation says that they
should. A move of θ takes one factorisation and one likelihood, and no gradient in θ. In θ's
whitened coordinates t, its proposal is preconditioned Crank-Nicolson on a random set of them,

    t' = √(1 - s²) t + s ε,        ε standard normal,

which s = 1 makes an independence sampler. A random-walk step follows, which owes nothing to the
approximation's tails. z moves by HMC. This is the move of the nested route.
"""

from functools import partial

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.moves.chains import Chains, Move
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian, tuning_for_draws
from pymc_binreg.sampling.moves.step_size import StepSize
from pymc_binreg.sampling.moves.tempering import temper
from pymc_binreg.sampling.moves.trajectories import integrate
from pymc_binreg.sampling.schedule import Schedule
from pymc_binreg.sampling.target import State
from pymc_binreg.sampling.targets.nested import GivenTheta, NestedTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_TARGET_ACCEPTANCE = 0.45  # of the moves of θ
_FRESH_SHARE = 0.6  # of the coordinates of θ, to be redrawn and accepted in one iteration
_MOST_MOVES, _LEAST_SHARE = 12, 0.02
_MOVES_PER_COORDINATE = 3
# Some proposals are short steps, which leave a tail where fresh draws would be refused for long.
_STEP_SHARE = 0.08
_TUNING = 8  # iterations


def _local_step(target: NestedTarget, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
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


class Alternation(Move[NestedTarget]):
    """`inner` plans the moves of z. How much of θ is redrawn, and how often, is tuned."""

    def __init__(self, inner: Hamiltonian) -> None:
        self.inner = inner
        self._share = StepSize(1.0, _TARGET_ACCEPTANCE, _LEAST_SHARE, 1.0)
        self._acceptance = 0.7

    def adapt(self, statistics: Statistics) -> None:
        self.inner.adapt(statistics)
        self._share.update(accepted := statistics["hyperparameters_accepted"])
        self._acceptance += 0.3 * (float(accepted.mean()) - self._acceptance)

    def run(self, chains: Chains[NestedTarget], iterations: int) -> History:
        density, points = LaneDensity(chains.target.model), chains.points
        with np.errstate(over="ignore", invalid="ignore"):  # a divergence is simply rejected
            parts = [
                self._run(chains, density, points[first : first + LANES], iterations)
                for first in range(0, len(points), LANES)
            ]
        history = History.join(parts, axis=0)
        chains.move_to(history.points[:, -1].copy())
        return history

    def _run(
        self, chains: Chains[NestedTarget], density: LaneDensity, points: Array, iterations: int
    ) -> History:
        target, beta, rng = chains.target, chains.inverse_temperature, chains.rng
        count, split, size = len(points), target.split, target.model.size
        points = np.resize(points, (LANES, target.size))
        state, _ = states = State.zeros(size, LANES), State.zeros(size, LANES)
        t, state.position[:] = points[:, :split].copy(), points[:, split:].T
        ((_, given),) = target.given(t, density)
        given.evaluate(state, False, True)
        move_theta = partial(self._move_theta, chains, given, t, states)
        needed = _FRESH_SHARE / max(self._share.value * self._acceptance, 1e-3)
        # More than a few for each coordinate would only explore θ given z.
        n_moves = max(round(min(needed, _MOVES_PER_COORDINATE * split, _MOST_MOVES)), 1)
        n_steps, steps, flows = self.inner.plan(LANES, iterations, beta, rng)
        path, (densities, errors) = (
            np.empty((count, iterations, target.size)),
            np.empty((2, *steps.shape)),
        )
        log_weights, moved = np.empty((2, LANES, iterations))
        for k in range(iterations):
            moved[:, k] = np.mean([move_theta() for _ in range(n_moves)], axis=0)
            if beta == 1.0:
                move_theta(is_local=True)
            given.evaluate(state, True, False)
            own = slice(k, k + 1)
            plan, record = (n_steps[own], flows[:, own], None), (densities[:, own], errors[:, own])
            integrate(given, states, False, *plan, beta, rng, None, *record)
            path[:, k, :split], path[:, k, split:] = t[:count], state.position.T[:count]
            log_weights[:, k] = state.log_weights
        statistics = self.inner.statistics(n_steps, steps[:count], errors[:count])
        statistics["hyperparameters_accepted"] = moved[:count]
        return History(path, statistics, log_weights[:count])

    def _propose(self, t: Array, rng: np.random.Generator) -> Array:
        """Rotate some coordinates towards noise. Any angle preserves the standard normal."""
        noise, lots = rng.standard_normal(t.shape), rng.random(t.shape)
        is_turned = lots <= np.maximum(lots.min(axis=1, keepdims=True), self._share.value)
        kind = rng.random((LANES, 1)) / _STEP_SHARE
        usual = min(self._share.value * t.shape[1], 1.0)  # for a share of less than one coordinate
        sine = is_turned * np.where(
            kind < 1.0, 0.05 + 0.9 * kind**2, np.where(kind < 2.0, 1.0, usual)
        )
        return np.asarray(np.sqrt(1.0 - sine * sine) * t + sine * noise)

    def _move_theta(
        self,
        chains: Chains[NestedTarget],
        given: GivenTheta,
        t: Array,
        states: tuple[State, State],
        is_local: bool = False,
    ) -> Array:
        """Make one Metropolis move in place, and return each lane's acceptance probability."""
        target, rng = chains.target, chains.rng
        proposed, log_ratio = (
            _local_step(target, t, rng) if is_local else (self._propose(t, rng), 0.0)
        )
        ((_, other),) = target.given(proposed, given.density)
        (z, _, values), trial = states[0], states[1].log_density
        other.evaluate(states[1]._replace(position=z), False, True)
        log_ratio = np.fmax(log_ratio + chains.inverse_temperature * (trial - values), -np.inf)
        taken = log_ratio > -rng.standard_exponential(LANES)
        given.take_from(other, taken)
        t[taken], values[taken] = proposed[taken], trial[taken]
        return np.exp(np.minimum(log_ratio, 0.0))


def tuned_chains(target: NestedTarget, rng: np.random.Generator) -> Chains:
    """Temper, since the Gaussian's own draws can lie where chains would be stuck."""
    move = Alternation(Hamiltonian(tuning=tuning_for_draws(target.model.prior)))
    chains = temper(target, move, Schedule(LANES, 0.5), 1, rng).resampled()
    chains.tune(target.split + _TUNING)
    return chains
