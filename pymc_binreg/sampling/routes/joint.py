"""The route for any posterior with a gradient: split HMC on θ and the coefficients together.

It runs where EP has no rows to fit, or θ is too long to integrate over. Chains start far apart, so
that they can find different modes. Their warm-up is a series of windows. After each, the Gaussian
that whitens the posterior is fitted again to where they have been. Trajectories are lengthened
while the slowest coordinate's mean squared jump gains by it, much as Hoffman, Radul and Sountsov
(2021) let a batch of chains choose their length.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.score_matching import match_scores
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import Doubt
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.sampling.diagnostics import checks
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian, Tuning, ended_outside
from pymc_binreg.sampling.target import pilot_run
from pymc_binreg.sampling.targets.joint import JointTarget, Workspaces

# All were found by trial, on the general, multilevel and shrinkage benchmarks together.
_BATCHES = 2  # each pays for its own warm-up
_TUNING = Tuning(math.pi / 2, 0.8)
_SHORT_WINDOW, _LONG_WINDOW, _MOST_SHORT_WINDOWS, _MOST_LONG_WINDOWS = 3, 5, 60, 12  # iterations
_FIRST_STEP, _FEW_STEPS, _MOST_STEPS = 0.05, 6, 256
_MOST_STEPS_AT_WALLS = 32  # so that a trajectory gets shorter if it seldom ends inside them
_LEVEL = 0.5  # a change in the log density that ends the search, over the root of the size
_NEGLIGIBLE = 10.0  # a drop in the log mass
_ENOUGH_JUMP = 0.45  # where independent draws have one
_GROWTH, _WORTH_GROWING = 1.6, 1.3  # of the length, and of the jump that it must bring
_LARGEST_DRIFT = 0.2  # the squared change of a mean between windows, over the variance
_MOST_HALVINGS = 40
_SHORTENING = 2.5  # of the step, where it is too long for a tail
# The least that passes in each run. Once a neck has shown, more is asked, until the last.
_OUTER_ACCEPTANCE = (0.4, 0.7, 0.7, 0.4)


class _Window(NamedTuple):
    """What some iterations visited, before whitening. The first axes are iteration and chain."""

    positions: Array
    gradients: Array
    log_densities: Array

    @property
    def is_stranded(self) -> np.ndarray:
        """Flag the chains that are low and have not moved, as where the step is too long."""
        first, last = self.log_densities[[0, -1]]
        is_broken = ~np.isfinite(self.gradients).all(axis=(0, 2))
        return is_broken | ((last == first) & ~(last >= np.median(last)))

    @property
    def is_negligible(self) -> np.ndarray:
        """Flag the chains in minor modes, or still on their way: far lower, and not much wider."""
        heights, size = self.log_densities.mean(axis=0), self.positions.shape[-1]
        masses = heights - 0.5 * np.log(np.mean(self.gradients**2, axis=0) + 1e-300).sum(axis=1)
        drop, best = _NEGLIGIBLE + 4.0 * math.sqrt(size), np.nanargmax(heights)
        return (heights < heights[best] - drop) & (masses < masses[best] - drop)


def _visit(iterations: int, chains: Chains) -> _Window:
    gaussian, visited = chains.target.gaussian, []
    for _ in range(iterations):
        chains.tuning_step()
        assert chains.known is not None
        z, gradient, log_density = chains.known
        gradient = gaussian.push_forward((gradient - z).T)
        visited.append((gaussian.unwhiten(z.T), gradient, log_density + gaussian.log_peak))
    return _Window(*map(np.array, zip(*visited, strict=True)))


class JointPlan(Plan):
    """`other_mode` is any doubt that an earlier plan had."""

    least_goal, most_divergent, _shortened = 0.04, checks.MOST_DIVERGENT, 0
    _neck: Doubt | None = None

    def __init__(
        self, model: Multilevel, rng: np.random.Generator, other_mode: Doubt | None = None
    ) -> None:
        self.model, self.is_brief, self.other_mode = model, model.has_cheap_moves, other_mode
        self.workspaces = Workspaces(JointDensity.of(model))
        self.tempering_move = partial(Hamiltonian, tuning=FOR_TEMPERING)
        self._batches: list[Chains] = []
        self._moves = [Hamiltonian(tuning=_TUNING) for _ in range(_BATCHES)]

    def _dispersed(self, move: Hamiltonian, rng: np.random.Generator) -> Chains:
        """Start some chains within one of the starting point, and others as far as the prior."""
        prior, ones = self.model.hyperprior, np.ones(self.model.size)
        start, spread = np.append(prior.start, 0.0 * ones), np.append(prior.spread, ones)
        unit = np.minimum(spread, 1.0)
        target = JointTarget(self.workspaces, WideGaussian.independent(start, unit))
        points = rng.standard_normal((LANES, start.size))
        points *= (spread / unit) ** np.maximum(np.linspace(-1.0, 1.0, LANES), 0.0)[:, None]
        for _ in range(_MOST_HALVINGS):  # the start itself is known to have mass
            if (has_mass := np.isfinite(target.log_weights(points))).all():
                break
            points[~has_mass] *= 0.5
        move.most_steps, move.step.value = _FEW_STEPS, _FIRST_STEP
        return Chains(target, move, points, rng)

    def _window(self, iterations: int) -> _Window:
        parts = workers.share(partial(_visit, iterations), self._batches)
        return _Window(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))

    def _refit(self, windows: Sequence[_Window], is_kept: np.ndarray) -> None:
        """Fit to the chains that are kept, and put the others where some of those are."""
        rng, last = self._batches[0].rng, windows[-1].positions[-1]
        points, gradients = (
            np.concatenate(part)[:, is_kept].reshape(-1, last.shape[1])
            for part in [*zip(*windows, strict=True)][:2]
        )
        target = JointTarget(self.workspaces, match_scores(points, gradients, rng))
        has_walls = bool(np.any(pilot_run(target, LANES, rng)[1] == -np.inf))
        last = np.where(is_kept[:, None], last, rng.choice(last[is_kept], len(last)))
        for chains, move, own in zip(
            self._batches, self._moves, np.split(last, _BATCHES), strict=True
        ):
            chains.target, move.step.updates = target, 0
            move.has_walls = has_walls or move.has_walls
            chains.move_to(target.gaussian.whiten(own))

    def _search(self) -> _Window:
        """Run short trajectories until the log density has levelled off."""
        level = -np.inf
        for _ in range(_MOST_SHORT_WINDOWS):
            window = self._window(_SHORT_WINDOW)
            before, level = level, np.median(window.log_densities)
            is_level = abs(level - before) < _LEVEL * math.sqrt(window.positions.shape[-1])
            is_lost = window.is_negligible & is_level
            self._refit([window], ~(window.is_stranded | is_lost))
            if is_level and not is_lost.any():
                break
        return window

    def _lengthen(self, window: _Window) -> None:
        """Run until the chains have stopped drifting, and longer trajectories do not pay."""
        length, best, may_grow = _TUNING.trajectory_length, 0.0, True
        for _ in range(_MOST_LONG_WINDOWS):
            for move in self._moves:
                move.length = length
                move.most_steps = _MOST_STEPS_AT_WALLS if move.has_walls else _MOST_STEPS
            before, window = window, self._window(_LONG_WINDOW)
            is_kept = ~(window.is_stranded | window.is_negligible)
            is_whole = is_kept.all() and not before.is_stranded.any()
            self._refit([before, window] if is_whole else [window], is_kept)
            old, new = before.positions[:, is_kept], window.positions[:, is_kept]
            variance = new.var(axis=(0, 1))
            jumps = np.mean(np.diff(new, axis=0) ** 2, axis=(0, 1)) / (2.0 * variance)
            drifts = (new.mean(axis=(0, 1)) - old.mean(axis=(0, 1))) ** 2 / variance
            slowest = np.sort(jumps)[: 1 + jumps.size // 200].mean()  # the least alone is noisy
            if may_grow and slowest < _ENOUGH_JUMP:
                has_room = length < _MOST_STEPS * self._moves[0].step.value
                may_grow = bool(has_room and slowest > _WORTH_GROWING * best)
                length, best = length * (_GROWTH if may_grow else 1.0), slowest
            elif drifts.max() < _LARGEST_DRIFT:
                break

    @np.errstate(all="ignore")
    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        self._batches = list(map(self._dispersed, self._moves, rngs))
        self._lengthen(self._search())
        workers.share(lambda chains: chains.tune(_SHORT_WINDOW), self._batches)
        return self._batches

    def retune(self, points: Array, statistics: Statistics) -> bool:
        """Shorter steps reach further into a neck."""
        is_inside = ~ended_outside(statistics).ravel()
        theta = points[is_inside, : self.model.n_hyperparameters]
        accepted = statistics["accepted"].ravel()[is_inside]
        self._neck = checks.of_necks(theta, accepted, _OUTER_ACCEPTANCE[self._shortened])
        if self._neck is None or self._shortened + 1 == len(_OUTER_ACCEPTANCE):
            return False
        self._shortened += 1
        for move in self._moves:
            move.step.value /= _SHORTENING
        return True

    def doubts(self, target: JointTarget | None, points: Array) -> list[Doubt | None]:
        return [self.other_mode, self._neck]
