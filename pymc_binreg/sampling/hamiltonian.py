"""Hamiltonian Monte Carlo in the coordinates that make the Gaussian standard (section 4.3.3).

The split integrator (Shahbaba and others, 2014) follows the Gaussian exactly, as a rotation,
and kicks only with the gradient of what is left. A quarter turn gives an independent draw, so
a nearly Gaussian posterior needs one gradient a draw. The leapfrog integrator is the paper's.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.core.jit import Array
from pymc_binreg.sampling.target import Statistics, Target

INTEGRATORS = ("split", "leapfrog")
_DIVERGENT_ERROR = 1000.0  # as in Stan and PyMC
_MOST_STEPS = 256
_JITTER = 0.25


class _State(NamedTuple):
    """Walkers, with the log of posterior over Gaussian and its gradient in `standard`."""

    points: Array
    standard: Array
    excess: Array
    force: Array


def _half_square(rows: Array) -> Array:
    return 0.5 * np.einsum("ij,ij->i", rows, rows)


def _state_at(target: Target, points: Array, standard: Array) -> _State:
    values, gradients = target.regression.log_density_and_gradient(points)
    force = target.gaussian.pull_back(gradients) + standard
    return _State(points, standard, values + _half_square(standard), force)


class Hamiltonian:
    """One trajectory a call. The step size adapts while tuning; `n_steps` may be fixed."""

    def __init__(self, integrator: str = "split", n_steps: int | None = None) -> None:
        self.is_split, self.n_steps = integrator == "split", n_steps
        # The paper integrates for unit time and aims at 65% acceptance.
        self.duration, self.wanted_acceptance = (math.pi / 2, 0.8) if self.is_split else (1.0, 0.65)
        self.longest_step = self.duration / (n_steps or 1)
        self.step_size = min(0.5, self.longest_step)
        self._updates = 0
        self._last: tuple[Target, _State] | None = None

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        start, heat = self._resume(target, points), target.temperature
        # Rounding at random keeps acceptance a smooth function of the step size.
        n_steps = self.n_steps or int(self.duration / self.step_size + rng.random())
        step = self.step_size if self.n_steps else self.duration / n_steps
        steps = step * rng.uniform(1.0 - _JITTER, 1.0 + _JITTER, (len(points), 1))
        momentum = rng.standard_normal(points.shape)

        energy = _half_square(momentum) + _half_square(start.standard) - heat * start.excess
        with np.errstate(over="ignore", invalid="ignore"):  # a divergence is simply rejected
            end = self._integrate(target, start, momentum, steps, n_steps)
            error = _half_square(momentum) + _half_square(end.standard) - heat * end.excess - energy
        error[np.isnan(error)] = np.inf
        rejected = np.flatnonzero(~(error < rng.standard_exponential(len(points))))
        for new, old in zip(end, start, strict=True):
            new[rejected] = old[rejected]
        self._last = target, end

        acceptance = np.exp(-np.maximum(error, 0.0))
        if tuning:
            self._adapt(acceptance)
        return end.points, {
            "accepted": acceptance,
            "diverging": error > _DIVERGENT_ERROR,
            "n_steps": np.full(len(points), float(n_steps)),
            "step_size": steps[:, 0],
        }

    def _resume(self, target: Target, points: Array) -> _State:
        """Reuse the last gradient, unless something else has moved the walkers or the target."""
        if self._last is not None:
            last, state = self._last
            is_same = last.regression is target.regression and last.gaussian is target.gaussian
            if is_same and (points is state.points or np.array_equal(points, state.points)):
                return state
        return _state_at(target, points, target.gaussian.whiten(points))

    def _integrate(
        self, target: Target, start: _State, momentum: Array, steps: Array, n_steps: int
    ) -> _State:
        """Return the end of the trajectory, and update `momentum` in place."""
        gaussian, kick = target.gaussian, target.temperature * steps
        cosine, sine = np.cos(steps), np.sin(steps)
        position, force, share = start.standard, start.force, 0.5
        for remaining in range(n_steps - 1, -1, -1):
            momentum += (share * kick) * force
            if self.is_split:
                position, turned = cosine * position + sine * momentum, sine * position
                momentum *= cosine
                momentum -= turned
            else:
                momentum -= (share * steps) * position
                position = position + steps * momentum
            if remaining:
                gradients = target.regression.gradient(gaussian.colour(position))
                force, share = gaussian.pull_back(gradients) + position, 1.0
        end = _state_at(target, gaussian.colour(position), position)
        momentum += (0.5 * kick) * end.force
        if not self.is_split:
            momentum -= (0.5 * steps) * position
        return end

    def _adapt(self, acceptance: Array) -> None:
        """Robbins and Monro's rule. Many walkers make the signal precise, so the gain stays up."""
        self._updates += 1
        gain = min(1.5, 2.0 * math.sqrt(acceptance.size) / (self._updates + 4) ** 0.7)
        self.step_size *= math.exp(gain * (float(acceptance.mean()) - self.wanted_acceptance))
        self.step_size = min(max(self.step_size, self.duration / _MOST_STEPS), self.longest_step)
