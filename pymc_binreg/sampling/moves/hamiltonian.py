"""Hamiltonian Monte Carlo in the coordinates that make the Gaussian standard (section 4.3.3).

The split integrator (Shahbaba and others, 2014) follows the Gaussian exactly, as a rotation,
and kicks only with the gradient of what is left. A quarter turn gives an independent draw, so
a nearly Gaussian posterior needs one gradient a draw. The leapfrog integrator is the paper's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves
from pymc_binreg.sampling.moves.trajectories import State, follow
from pymc_binreg.sampling.target import Target

INTEGRATORS = ("split", "leapfrog")
_DIVERGENT_ERROR = 1000.0  # as in Stan and PyMC
_MOST_STEPS = 256
_JITTER = 0.25


class Pace(NamedTuple):
    """The time that a trajectory lasts, and the acceptance rate that its step size aims at."""

    duration: float
    acceptance: float


_PAPERS, _QUARTER_TURN = Pace(1.0, 0.65), Pace(math.pi / 2, 0.8)
# Rejections and a posterior's walls leave some correlation after a quarter turn, and a little more
# cancels it. The log density, which is all that tempering needs, forgets its past sooner.
FOR_DRAWS, FOR_TEMPERING = Pace(1.9, 0.88), Pace(1.1, 0.88)
# A kink makes the energy's error fall only as fast as the step, so high acceptance costs more.
_ACROSS_KINKS = FOR_DRAWS._replace(acceptance=0.75)


def pace_for_draws(target: Target) -> Pace:
    return _ACROSS_KINKS if target.regression.prior.has_kinks else FOR_DRAWS


class _Stop(NamedTuple):
    """Where the last call left the walkers."""

    target: Target
    points: Array
    state: State


class Hamiltonian(Move):
    """One trajectory a move. The step size adapts while tuning; `n_steps` may be fixed.

    `ridge_moves`, once set, follow each trajectory.
    """

    repeats = 1  # trajectories in one of an `Alternation`'s iterations

    def __init__(
        self, integrator: str = "split", n_steps: int | None = None, pace: Pace | None = None
    ) -> None:
        self.is_split, self.n_steps = integrator == "split", n_steps
        self.duration, self.wanted_acceptance = pace or (
            _QUARTER_TURN if self.is_split else _PAPERS
        )
        self.longest_step = self.duration / (n_steps or 1)
        self.step_size = min(0.5, self.longest_step)
        self.ridge_moves: RidgeMoves | None = None
        self._updates = 0
        self._last: _Stop | None = None

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        points, history = self.repeat(target, points, rng, 1)
        if tuning:
            self.adapt(history.statistics["accepted"])
        return points, {name: values[:, 0] for name, values in history.statistics.items()}

    def repeat(
        self, target: Target, points: Array, rng: np.random.Generator, iterations: int
    ) -> tuple[Array, History]:
        n_steps, steps, flows = self.plan(len(points), iterations, target.temperature, rng)
        start = self._known(target, points) or State(target.gaussian.whiten(points))
        state, path, density, error = follow(target, start, flows, n_steps, self.ridge_moves, rng)

        statistics = self.statistics(n_steps, steps, error)
        excess = density + 0.5 * np.einsum("wij,wij->wi", path, path)
        path = target.gaussian.colour(path.reshape(-1, path.shape[-1])).reshape(path.shape)
        self._last = _Stop(target, path[:, -1], state)
        return self._last.points, History(path, statistics, excess)

    def plan(
        self, count: int, iterations: int, heat: float, rng: np.random.Generator
    ) -> tuple[Indices, Array, Array]:
        """Return each iteration's number of steps, and each walker's step sizes and flows."""
        if self.n_steps:
            n_steps, step = np.full(iterations, self.n_steps), np.full(iterations, self.step_size)
        else:  # rounding at random keeps acceptance a smooth function of the step size
            n_steps = (self.duration / self.step_size + rng.random(iterations)).astype(int)
            step = self.duration / n_steps
        steps = step * self._jitter((count, iterations), rng)
        return n_steps, steps, self._flows(steps, heat)

    def _jitter(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        return rng.uniform(1.0 - _JITTER, 1.0 + _JITTER, shape)

    def statistics(self, n_steps: Indices, steps: Array, error: Array) -> Statistics:
        """Report on trajectories that ended with these errors in the energy."""
        error = np.where(np.isnan(error), np.inf, error)
        return {
            "accepted": np.exp(-np.maximum(error, 0.0)),
            "diverging": error > _DIVERGENT_ERROR,
            "n_steps": n_steps + np.zeros(steps.shape),
            "step_size": steps,
        }

    def evaluator_for(self, target: Any, state: Any) -> Any:
        """Return what gives a trajectory its forces, having found the force at its start."""
        target.evaluate(state, True, False)
        return target

    def _flows(self, steps: Array, heat: float) -> Array:
        """Return each step's kick, and the linear map that moves it under the Gaussian alone."""
        if self.is_split:
            sine = np.sin(steps)
            return np.stack([heat * steps, np.cos(steps), sine, sine], axis=-1)
        square = steps * steps
        return np.stack(
            [heat * steps, 1.0 - square / 2, steps, steps * (1.0 - square / 4)], axis=-1
        )

    def _known(self, target: Target, points: Array) -> State | None:
        """Return the last state, unless something else has moved the walkers or the target."""
        if self._last is None:
            return None
        last, stopped_at, state = self._last
        is_same = last.regression is target.regression and last.gaussian is target.gaussian
        has_stayed = points is stopped_at or np.array_equal(points, stopped_at)
        return state if is_same and has_stayed else None

    def log_weights(self, target: Target, points: Array) -> Array:
        if (state := self._known(target, points)) is None:
            return super().log_weights(target, points)
        return state.log_density - target.gaussian.log_density_of_standard(state.position)

    def resample(self, points: Array, chosen: Indices) -> Array:
        """Keep the gradients of the chosen points."""
        if self._last is None or points is not self._last.points:
            return points[chosen]
        state = State(*(part[chosen] for part in self._last.state))
        self._last = _Stop(self._last.target, points[chosen], state)
        return self._last.points

    def adapt(self, acceptance: Array) -> None:
        """Robbins and Monro's rule. Many walkers make the signal precise, so the gain stays up."""
        self._updates += 1
        gain = min(1.5, 2.0 * math.sqrt(acceptance.size) / (self._updates + 4) ** 0.7)
        self.step_size *= math.exp(gain * (float(acceptance.mean()) - self.wanted_acceptance))
        self.step_size = min(max(self.step_size, self.duration / _MOST_STEPS), self.longest_step)
