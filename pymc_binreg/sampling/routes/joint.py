"""The route for any number of hyperparameters: split HMC on θ and the coefficients together.

Chains start far apart, so that they can find different modes. Their warm-up is a series of
windows. After each, the Gaussian that whitens the posterior is fitted again to where they have
been, and the trajectories are lengthened if some coordinate is still slow to forget its past.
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
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian, Tuning
from pymc_binreg.sampling.targets.joint import JointTarget, Workspaces

_SEARCHING = 2  # batches; the others start from where these have been
_TUNING = Tuning(math.pi / 2, 0.8)
_WINDOW, _MOST_SEARCHES, _MOST_WINDOWS = 3, 60, 12
_FEW_STEPS, _FIRST_STEP, _MOST_STEPS = 6, 0.05, 256
_LONG_WINDOW, _MOST_HALVINGS = 5, 40
_LEVEL, _NEGLIGIBLE = 0.5, 10.0
_ENOUGH_JUMP, _WORTH_GROWING, _GROWTH, _LARGEST_DRIFT = 0.45, 1.3, 1.6, 0.2

Batches = Sequence[Chains[JointTarget]]


class Window(NamedTuple):
    """What some iterations visited, before whitening. The first axes are iteration and chain."""

    positions: Array
    gradients: Array
    log_densities: Array


def _visit(iterations: int, chains: Chains[JointTarget]) -> Window:
    gaussian, visited = chains.target.gaussian, []
    for _ in range(iterations):
        chains.tuning_step()
        assert chains.known is not None
        z, gradient, log_density = chains.known
        gradient = gaussian.push_forward((gradient - z).T)
        visited.append((gaussian.colour(z.T), gradient, log_density + gaussian.log_peak))
    return Window(*map(np.array, zip(*visited, strict=True)))


class JointPlan(Plan):
    def __init__(self, model: Multilevel, rng: np.random.Generator) -> None:
        self.model, self.is_brief, self.other_mode = model, model.has_cheap_moves, None
        self.workspaces = Workspaces(JointDensity.of(model))
        self.tempering_move = partial(Hamiltonian, tuning=FOR_TEMPERING)

    def _dispersed(self, rng: np.random.Generator) -> Chains[JointTarget]:
        start = np.append(self.model.hyperprior.start, np.zeros(self.model.size))
        unit = WideGaussian(start, np.ones(start.size), np.zeros((0, start.size)), np.zeros(0))
        target, points = (
            JointTarget(self.workspaces, unit),
            rng.standard_normal((LANES, start.size)),
        )
        for _ in range(_MOST_HALVINGS):  # the start itself is known to have mass
            if (has_mass := np.isfinite(target.log_weights(points))).all():
                break
            points[~has_mass] *= 0.5
        move = Hamiltonian(tuning=_TUNING)
        move.most_steps, move.step.value = _FEW_STEPS, _FIRST_STEP
        return Chains(target, move, points, rng)

    def _window(self, batches: Batches, iterations: int) -> Window:
        parts = workers.share(partial(_visit, iterations), batches)
        return Window(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))

    def _restart(self, batches: Batches, positions: Array, gaussian: WideGaussian) -> None:
        target = JointTarget(self.workspaces, gaussian)
        for chains, own in zip(batches, np.split(positions, len(batches)), strict=True):
            chains.target, chains.move.step.updates = target, 0
            chains.move_to(gaussian.whiten(own))

    def _refit(self, batches: Batches, window: Window, is_kept: np.ndarray) -> None:
        """Fit to the chains that are kept, and put the others where some of those are."""
        rng, size = batches[0].rng, window.positions.shape[-1]
        kept = (part[:, is_kept].reshape(-1, size) for part in window[:2])
        chosen = np.where(
            is_kept, np.arange(is_kept.size), rng.choice(np.flatnonzero(is_kept), is_kept.size)
        )
        self._restart(batches, window.positions[-1, chosen], match_scores(*kept, rng))

    def _search(self, batches: Batches) -> Window:
        """Run short trajectories until the log density has levelled off."""
        level = -np.inf
        for _ in range(_MOST_SEARCHES):
            window = self._window(batches, _WINDOW)
            self._refit(batches, window, ~_is_stranded(window))
            before, level = level, np.median(window.log_densities)
            if abs(level - before) < _LEVEL * math.sqrt(batches[0].target.size):
                break
        return window

    def _lengthen(self, batches: Batches, window: Window) -> Window:
        """Run until the chains have stopped drifting, and longer trajectories do not pay."""
        length, best, may_grow = _TUNING.trajectory_length, 0.0, True
        for _ in range(_MOST_WINDOWS):
            for chains in batches:
                chains.move.length, chains.move.most_steps = length, _MOST_STEPS
            before, window = window, self._window(batches, _LONG_WINDOW)
            is_kept = ~(_is_stranded(window) | _is_negligible(window))
            self._refit(
                batches,
                Window(*map(np.concatenate, zip(before, window, strict=True)))
                if is_kept.all()
                else window,
                is_kept,
            )
            positions = window.positions[:, is_kept]
            variance = positions.var(axis=(0, 1))
            jumps = np.mean(np.diff(positions, axis=0) ** 2, axis=(0, 1)) / (2.0 * variance)
            drift = (
                positions.mean(axis=(0, 1)) - before.positions[:, is_kept].mean(axis=(0, 1))
            ) ** 2 / variance
            slowest = np.sort(jumps)[: 1 + jumps.size // 200].mean()
            if may_grow and slowest < _ENOUGH_JUMP:
                may_grow = (
                    slowest > _WORTH_GROWING * best
                    and length < _MOST_STEPS * batches[0].move.step.value
                )
                length, best = length * (_GROWTH if may_grow else 1.0), slowest
            elif drift.max() < _LARGEST_DRIFT:
                break
        return window

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        batches = [self._dispersed(rng) for rng in rngs[:_SEARCHING]]
        self._lengthen(batches, self._search(batches))
        workers.share(lambda chains: chains.tune(_WINDOW), batches)
        return batches


def _is_stranded(window: Window) -> np.ndarray:
    """Flag the chains that are low and have not moved, as where the step is too long for them."""
    heights = window.log_densities
    return (heights[-1] == heights[0]) & ~(heights[-1] >= np.median(heights[-1])) | ~np.isfinite(
        window.gradients
    ).all(axis=(0, 2))


def _is_negligible(window: Window) -> np.ndarray:
    """Flag the chains in minor modes, or still on their way: those far lower, and not much wider."""
    heights, size = window.log_densities.mean(axis=0), window.positions.shape[-1]
    masses = heights - 0.5 * np.log(np.mean(window.gradients**2, axis=0) + 1e-300).sum(axis=1)
    drop = _NEGLIGIBLE + 4.0 * math.sqrt(size)
    return (heights < np.nanmax(heights) - drop) & (masses < masses[np.nanargmax(heights)] - drop)
