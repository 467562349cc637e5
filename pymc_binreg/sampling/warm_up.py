"""Calibrate HMC on everything, where no approximation is at hand.

Chains start far apart, so that they can find different modes. They run in *windows* of a few
iterations, and after each the Gaussian that whitens the posterior is fitted again to where they
have been. Short trajectories search for the bulk. The partial centring is then fitted, once. Last,
the trajectories get the length at which the slowest coordinate moves furthest for its cost, much as
Hoffman, Radul and Sountsov (2021) let a batch of chains choose it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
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
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian, Tuning, were_lost
from pymc_binreg.sampling.target import pilot_run
from pymc_binreg.sampling.targets.joint import JointTarget, Workspaces

# All were found by trial, on the general, multilevel and shrinkage benchmarks and the sweep
# together.
BATCHES = 2  # each pays for its own warm-up
MOST_LOST = 0.01  # of the trajectories. In a funnel, about half as much of the mass is missed.
_SEARCHING, _USUAL, _CAREFUL = 0.5, 0.8, 0.92  # target acceptances
_SHORT_WINDOW, _LONG_WINDOW, _MOST_SHORT_WINDOWS, _MOST_LONG_WINDOWS = 3, 5, 60, 12  # iterations
_FIRST_STEP, _FEW_STEPS, _MOST_STEPS = 0.1, 2, 256
_MOST_STEPS_AT_WALLS = 32  # so that a trajectory gets shorter if it seldom ends inside them
_LEVEL = 0.5  # a change in the log density that ends the search, over the root of the size
_NEGLIGIBLE = 10.0  # a drop in the log mass
_SHARES = np.arange(1, 9) / 8  # of a trajectory, at which its progress is noted
_ENOUGH_JUMP, _USEFUL_JUMP = 0.7, 0.85  # where independent draws have one
_OVERHEAD = 10.0  # what a draw costs besides its gradients, in those
_LARGEST_DRIFT = 0.2  # the squared change of a mean between windows, over the variance
_MOST_HALVINGS, _NEWTON_STEPS = 40, 2
_ROWS_PER_COORDINATE = 1000  # of small levels, that serve until the centring is fitted


class _Window(NamedTuple):
    """What some iterations visited, before whitening. The first axes are iteration and chain."""

    positions: Array
    gradients: Array
    log_densities: Array
    is_lost: np.ndarray
    moves: Array  # the squared distances that trajectories had gone, by share of their length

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


def _visit(iterations: int, chains: Chains[JointTarget]) -> _Window:
    target, gaussian, visited = chains.target, chains.target.gaussian, []
    for _ in range(iterations):
        start, path = gaussian.unwhiten(chains.points), list[Array]()
        chains.target = replace(target, path=path)
        statistics = chains.tuning_step().statistics
        assert chains.known is not None
        (z, gradient, log_density), n_steps = chains.known, int(statistics["n_steps"][0, 0])
        passed = np.array([path[k - n_steps - 1].T for k in np.ceil(_SHARES * n_steps).astype(int)])
        moves = np.nan_to_num(statistics["accepted"] * (passed - start) ** 2).swapaxes(0, 1)
        found = gaussian.unwhiten(z.T), gaussian.push_forward((gradient - z).T)
        visited.append(
            (*found, log_density + gaussian.log_peak, were_lost(statistics)[:, 0], moves)
        )
    chains.target = target
    return _Window(*map(np.array, zip(*visited, strict=True)))


class WarmUp:
    """Making one runs it. It leaves tuned `batches`, and their `moves`."""

    @np.errstate(all="ignore")
    def __init__(self, model: Multilevel, rngs: Sequence[np.random.Generator]) -> None:
        workers.begin("Warming up")
        rough = JointDensity.of(model).thinned(
            _ROWS_PER_COORDINATE * (model.n_hyperparameters + model.size)
        )
        self._model, self._workspaces = model, Workspaces(rough)
        self.moves = [Hamiltonian(tuning=Tuning(math.pi / 2, _SEARCHING)) for _ in range(BATCHES)]
        self.batches = list(map(self._dispersed, self.moves, rngs))
        window = self._search()
        self._lengthen(self._recentre() if model.likelihood else window)
        workers.share(lambda chains: chains.tune(_SHORT_WINDOW), self.batches)

    def _dispersed(self, move: Hamiltonian, rng: np.random.Generator) -> Chains:
        """Start some chains within one of the starting point, and others as far as the prior."""
        prior, ones = self._model.hyperprior, np.ones(self._model.size)
        start, spread = np.append(prior.start, 0.0 * ones), np.append(prior.spread, ones)
        unit = np.minimum(spread, 1.0)
        target = JointTarget(self._workspaces, WideGaussian.independent(start, unit))
        points = rng.standard_normal((LANES, start.size))
        points *= (spread / unit) ** np.maximum(np.linspace(-1.0, 1.0, LANES), 0.0)[:, None]
        for _ in range(_MOST_HALVINGS):  # the start itself is known to have mass
            if (has_mass := np.isfinite(target.log_weights(points))).all():
                break
            points[~has_mass] *= 0.5
        move.step.value = _FIRST_STEP
        return Chains(target, move, points, rng)

    def _window(
        self, iterations: int, length: float, most_steps: int, acceptance: float
    ) -> _Window:
        for move in self.moves:
            move.length, move.step.target_acceptance = length, acceptance
            move.most_steps = (
                min(most_steps, _MOST_STEPS_AT_WALLS) if move.has_walls else most_steps
            )
        parts = workers.share(partial(_visit, iterations), self.batches)
        return _Window(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))

    def _refit(self, windows: Sequence[_Window], is_kept: np.ndarray) -> None:
        """Fit to the chains that are kept, and put the others where some of those are."""
        rng, last = self.batches[0].rng, windows[-1].positions[-1]
        points, gradients = (
            np.concatenate(part)[:, is_kept].reshape(-1, last.shape[1])
            for part in [*zip(*windows, strict=True)][:2]
        )
        target = JointTarget(self._workspaces, match_scores(points, gradients, rng))
        has_walls = bool(np.any(pilot_run(target, LANES, rng)[1] == -np.inf))
        last = np.where(is_kept[:, None], last, rng.choice(last[is_kept], len(last)))
        for chains, move, own in zip(
            self.batches, self.moves, np.split(last, BATCHES), strict=True
        ):
            chains.target, move.step.updates = target, 0
            move.has_walls = has_walls or move.has_walls
            chains.move_to(target.gaussian.whiten(own))

    def _search(self) -> _Window:
        """Run short trajectories until the log density has levelled off."""
        level = -np.inf
        for turn in range(_MOST_SHORT_WINDOWS):
            window = self._window(
                _SHORT_WINDOW, math.pi / 2, max(turn // 2, _FEW_STEPS), _SEARCHING
            )
            before, level = level, np.median(window.log_densities)
            is_level = abs(level - before) < _LEVEL * math.sqrt(window.positions.shape[-1])
            is_low = window.is_negligible & is_level
            self._refit([window], ~(window.is_stranded | is_low))
            if is_level and not is_low.any():
                break
        return window

    def _recentre(self) -> _Window:
        """Fit the partial centring to a window, and return that in the new coordinates."""
        window = self._window(_LONG_WINDOW, math.pi / 2, _MOST_STEPS, _USUAL)
        old, shape, is_kept = self._workspaces.density, window.positions.shape, ~window.is_stranded
        new = old.fitted_to(window.positions[:, is_kept].reshape(-1, shape[-1]))
        positions = new.from_model(old.to_model(window.positions.reshape(-1, shape[-1])))
        if old.terms[-1].size < new.terms[-1].size:
            positions = self._shifted(positions, new)
        self._workspaces, (logs, gradients, *_) = Workspaces(new), new.at(positions)
        found = positions.reshape(shape), gradients.reshape(shape), logs.reshape(shape[:2])
        window = _Window(*found, *window[3:])
        self._refit([window], ~window.is_stranded)
        return window

    def _shifted(self, positions: Array, whole: JointDensity) -> Array:
        """Take Newton steps from the thinned rows' posterior to that of them all."""
        for _ in range(_NEWTON_STEPS):
            some = positions[-LANES:]
            gradients = whole.at(some).gradients
            gaussian = match_scores(some, gradients, self.batches[0].rng)
            positions = positions + gaussian.times_covariance(gradients.mean(axis=0))
        return positions

    def _lengthen(self, window: _Window) -> None:
        """Run until the chains have stopped drifting, and longer trajectories do not pay."""
        length, acceptance, may_grow = math.pi / 2, _USUAL, True
        for _ in range(_MOST_LONG_WINDOWS):
            before, window = window, self._window(_LONG_WINDOW, length, _MOST_STEPS, acceptance)
            is_kept = ~(window.is_stranded | window.is_negligible)
            is_whole = is_kept.all() and not before.is_stranded.any()
            self._refit([before, window] if is_whole else [window], is_kept)
            old, new = before.positions[:, is_kept], window.positions[:, is_kept]
            variance, step = new.var(axis=(0, 1)), self.moves[0].step.value
            drifts = (new.mean(axis=(0, 1)) - old.mean(axis=(0, 1))) ** 2 / variance
            if window.is_lost[2:, is_kept].mean() > MOST_LOST:  # the first two adapt the step
                acceptance = _CAREFUL
            if may_grow:
                jumps = np.sort(window.moves[1:, is_kept].mean(axis=(0, 1)) / (2.0 * variance))
                slowest = jumps[:, : 1 + variance.size // 200].mean(axis=1)  # the least is noisy
                sizes = 1.0 / (2.0 / np.minimum(slowest, _USEFUL_JUMP) - 1.0)
                best = int(np.argmax(sizes / (np.ceil(_SHARES * length / step) + _OVERHEAD)))
                has_room = length < self.moves[0].most_steps * step
                may_grow = has_room and best >= _SHARES.size - 2 and slowest[-1] < _ENOUGH_JUMP
                length = 2.0 * length if may_grow else max(length * _SHARES[best], math.pi / 2)
            if not may_grow and drifts.max() < _LARGEST_DRIFT:
                break
        for move in self.moves:
            move.length, move.step.target_acceptance = length, acceptance
