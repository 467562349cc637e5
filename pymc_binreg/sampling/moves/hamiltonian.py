"""Hamiltonian Monte Carlo in whitened coordinates (section 4.3.3 of the paper).

The energy is (|z|² + |p|²)/2 - log w(z). The split integrator (Shahbaba and others, 2014) follows
the first part exactly, as a rotation of z and p, and kicks only with the gradient of log w. A
quarter turn gives an independent draw, so a nearly Gaussian posterior needs one gradient per draw.
The leapfrog integrator is the paper's. This is the move of `sample` wherever importance sampling
would be inefficient.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.prior import Prior
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.moves.chains import Chains, Move
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves
from pymc_binreg.sampling.moves.step_size import StepSize
from pymc_binreg.sampling.moves.trajectories import integrate
from pymc_binreg.sampling.target import SmoothTarget, State

INTEGRATORS = ("split", "leapfrog")
_DIVERGENT_ERROR = 1000.0  # as in Stan and PyMC
_LOST_ERROR = 10.0  # which a stable trajectory all but never has
_MOST_STEPS, _LEAST_STEP = 256, 1e-8
_MOST_OUTSIDE = 0.7  # of the trajectories, beyond which they must be shortened
_JITTER = 0.25  # of each chain's step size, which breaks any resonance


class Tuning(NamedTuple):
    """The time that a trajectory lasts, and the acceptance rate that its step size aims at."""

    trajectory_length: float
    target_acceptance: float


# The paper's settings for leapfrog, and the time that makes a Gaussian's draws independent.
_PAPERS, _QUARTER_TURN = Tuning(1.0, 0.65), Tuning(math.pi / 2, 0.8)
# Rejections and a posterior's walls leave some correlation after a quarter turn, and a little more
# cancels it. The log density, which is all that tempering needs, forgets its past sooner.
# The figures were found by trial.
FOR_DRAWS, FOR_TEMPERING = Tuning(1.9, 0.88), Tuning(1.1, 0.88)


def tuning_for_draws(prior: Prior) -> Tuning:
    """At a kink the energy error falls only as fast as the step, so high acceptance is costly."""
    return FOR_DRAWS._replace(target_acceptance=0.75) if prior.has_kinks else FOR_DRAWS


class Hamiltonian(Move[SmoothTarget]):
    """One trajectory for each move. The step size adapts while tuning; `n_steps` may be fixed.

    `ridge_moves`, once set, follow each trajectory.
    """

    has_walls = False  # whether the density may drop to zero at a finite distance

    def __init__(
        self, integrator: str = "split", n_steps: int | None = None, tuning: Tuning | None = None
    ) -> None:
        self.is_split, self.n_steps = integrator == "split", n_steps
        self.length, acceptance = tuning or (_QUARTER_TURN if self.is_split else _PAPERS)
        longest = self.length / (n_steps or 1)
        self.step = StepSize(min(0.5, longest), acceptance, _LEAST_STEP, longest)
        self.most_steps = _MOST_STEPS
        self.ridge_moves: RidgeMoves | None = None

    def run(self, chains: Chains[SmoothTarget], iterations: int) -> History:
        (count, size), beta, rng = chains.points.shape, chains.inverse_temperature, chains.rng
        n_steps, steps, flows = self.plan(count, iterations, beta, rng)
        evaluator, width = chains.target.evaluator(count)
        states, is_new = (State.zeros(size, width), State.zeros(size, width)), not chains.known
        known = chains.known or State(
            chains.points.T.copy(), np.zeros((size, count)), np.zeros(count)
        )
        path, (densities, errors) = (
            np.empty((count, iterations, size)),
            np.empty((2, count, iterations)),
        )
        for first in range(0, count, width):
            some, used = slice(first, first + width), min(width, count - first)
            for lanes, whole in zip(states[0], known, strict=True):
                lanes[..., :used] = whole[..., some]
            record = path[some], densities[some], errors[some]
            plan = n_steps, flows[some], self.ridge_moves
            integrate(evaluator, states, is_new, *plan, beta, rng, *record)
            for lanes, whole in zip(states[0], known, strict=True):
                whole[..., some] = lanes[..., :used]
        chains.move_to(path[:, -1], known)
        log_weights = densities + 0.5 * np.einsum("wij,wij->wi", path, path)
        return History(path, self.statistics(n_steps, steps, errors), log_weights)

    def plan(
        self, count: int, iterations: int, inverse_temperature: float, rng: np.random.Generator
    ) -> tuple[Indices, Array, Array]:
        """Return each iteration's number of steps, and each chain's step sizes and flows."""
        if self.n_steps:
            n_steps, step = np.full(iterations, self.n_steps), np.full(iterations, self.step.value)
        else:  # rounding at random keeps acceptance a smooth function of the step size
            length = min(self.length, self.most_steps * self.step.value)
            n_steps = (length / self.step.value + rng.random(iterations)).astype(int)
            step = length / n_steps
        steps = step * rng.uniform(1.0 - _JITTER, 1.0 + _JITTER, (count, iterations))
        if self.is_split:
            rotation = [np.cos(steps), sine := np.sin(steps), sine]
        else:
            rotation = [1.0 - steps**2 / 2, steps, steps * (1.0 - steps**2 / 4)]
        return n_steps, steps, np.stack([inverse_temperature * steps, *rotation], axis=-1)

    def statistics(self, n_steps: Indices, steps: Array, error: Array) -> Statistics:
        """Report on trajectories that ended with these errors in the energy."""
        is_outside = self.has_walls & (error == np.inf)
        error = np.where(np.isnan(error), np.inf, error)
        return {
            "accepted": np.exp(-np.maximum(error, 0.0)),
            "diverging": (error > _DIVERGENT_ERROR) & ~is_outside,
            "n_steps": n_steps + np.zeros(steps.shape),
            "step_size": steps,
        }

    def adapt(self, statistics: Statistics) -> None:
        # No step is short enough for a trajectory that ends outside the support.
        is_outside = ended_outside(statistics)
        is_counted = ~is_outside | (is_outside.mean() > _MOST_OUTSIDE)
        self.step.update(statistics["accepted"][is_counted])


def were_lost(statistics: Statistics) -> np.ndarray:
    """Flag the trajectories that met a curvature too high for their step, divergent or not."""
    return (statistics["accepted"] < math.exp(-_LOST_ERROR)) & ~ended_outside(statistics)


def ended_outside(statistics: Statistics) -> np.ndarray:
    """Flag the trajectories that were rejected for certain, and yet did not diverge."""
    return (statistics["accepted"] == 0.0) & ~statistics["diverging"]
