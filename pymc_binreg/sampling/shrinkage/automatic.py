"""Exact draws for a model with local hyperparameters, by the standards of any other."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.approximation.multilevel.conditionals import ExactConditionals
from pymc_binreg.approximation.multilevel.joint import JointApproximation
from pymc_binreg.approximation.multilevel.nested import by_ep, fit_at
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.gaussian import StandardGaussian
from pymc_binreg.core.local import Locals
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.convergence import WALKERS, Recipe, run_walkers, start_populations
from pymc_binreg.sampling.diagnostics.mixing import mixing
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.shrinkage.evidence import local_evidence
from pymc_binreg.sampling.shrinkage.force import Force
from pymc_binreg.sampling.shrinkage.state import Problem
from pymc_binreg.sampling.shrinkage.sweep import Guide, Sweeps
from pymc_binreg.sampling.shrinkage.whole_moves import WholeMove
from pymc_binreg.sampling.target import Target

_FIRST_SWEEPS = 5
_SHIFTS = np.arange(-12.0, 13.0)
_WINDOW = 12  # iterations, over which the walkers must forget where they were
_SETTLED_SHARE = 0.2  # of a window's points that are effective, where stuck walkers give 0.1
_WANTED_SHARE, _MOST_THINNING = 0.5, 4
# The most work in an iteration, in entries of the design, and the most sweeps.
_MOST_WORK, _MOST_SWEEPS = 1.3e6, 32
_FEWEST_ALLOWED = 4
_FACTOR_WORK = 20  # multiplications in a factorisation, for each unit of a sweep's work
_SHORTEST_STEP, _LONG_STEP = 0.05, 0.11
_ROUGH, _SLOW = 0.1, 1.5


def _centre(problem: Problem) -> Array:
    """Start shared coordinates at their prior's peaks. A global scale is slow to come from afar."""
    start = problem.model.hyperprior.start.copy()
    for coordinate in problem.local.shared:
        theta = np.tile(start, (_SHIFTS.size, 1))
        theta[:, coordinate] += _SHIFTS
        if 0 < (best := problem.model.evaluate_hyperprior(theta)[0].argmax()) < _SHIFTS.size - 1:
            start = theta[best]
    return start


def _start(problem: Problem, target: Target, rng: np.random.Generator) -> Walkers:
    """Spread the walkers out, so that they disagree if there are modes that they do not cross."""
    start = _centre(problem)
    theta = start + rng.standard_normal((WALKERS, start.size))
    theta[~np.isfinite(problem.model.evaluate_hyperprior(theta)[0])] = start
    move = Sweeps(problem)
    walkers = Walkers(move, np.hstack([theta, np.zeros((WALKERS, problem.model.size))]), rng)
    for _ in range(2):
        move.aim(walkers.points)
        walkers.tune(target, _FIRST_SWEEPS)
    move.aim(walkers.points)
    return walkers


def _sweeps(walkers: Walkers) -> Sweeps:
    assert isinstance(walkers.move, Sweeps)
    return walkers.move


def _set_count(populations: list[Walkers], count: int) -> None:
    for walkers in populations:
        _sweeps(walkers).count = count


def _add_whole_moves(problem: Problem, populations: list[Walkers]) -> None:
    force = Force.of(problem, _sweeps(populations[0]).follows(populations[0].points))
    for walkers in populations:
        _sweeps(walkers).whole = force and WholeMove(force)


def _relies_on_whole_moves(populations: list[Walkers]) -> bool:
    """Short steps show a ridge, which needs the other moves too. Very short ones are dropped."""
    moves = [_sweeps(walkers).whole for walkers in populations]
    step = min(move.hamiltonian.step_size if move else 0.0 for move in moves)
    if not step > _SHORTEST_STEP:
        for walkers in populations:
            _sweeps(walkers).whole = None
    return step > max(_LONG_STEP, _SHORTEST_STEP)


def _window(target: Target, walkers: Walkers) -> History:
    path = np.empty((WALKERS, _WINDOW, walkers.points.shape[1]))
    for k in range(_WINDOW):
        walkers.tune(target, 1)
        path[:, k] = walkers.points
    return History(path, {})


def _guide(problem: Problem, points: Array, sizes: Array, is_light: bool) -> Guide:
    theta, effects = np.split(points.reshape(-1, points.shape[-1]), [problem.split], axis=1)
    model, conditionals = problem.model, None
    if model.pattern.work <= _FACTOR_WORK * problem.work:
        with suppress(UnsupportedModelError):
            anchor = theta.mean(axis=0)
            fit = fit_at(model, by_ep, None, _ROUGH, anchor)
            sites = JointApproximation.around(model, anchor, *fit).sites
            conditionals = ExactConditionals(problem.by_feature, sites)
    activity = np.sqrt(problem.information.sum(axis=1)) * np.abs(effects).mean(axis=0)
    shared = sizes[problem.local.shared]
    return Guide(
        activity,
        shared < _SLOW * shared.min(initial=np.inf),
        conditionals,
        is_light and not conditionals,
    )


def _most_sweeps(problem: Problem) -> int:
    return int(np.clip(_MOST_WORK / problem.work, _FEWEST_ALLOWED, _MOST_SWEEPS))


def _warm_up(problem: Problem, target: Target, populations: list[Walkers]) -> int:
    """Double an iteration's sweeps until the walkers mix in a window. Return how many to keep."""
    most, count = _most_sweeps(problem), 1
    for turn in itertools.count():
        _set_count(populations, count)
        history = History.join(workers.share(partial(_window, target), populations), axis=0)
        points = history.as_chains(len(populations)).points
        sizes = mixing(points).bulk_ess
        share = sizes.min() / math.prod(points.shape[:2])
        if turn and (share >= _SETTLED_SHARE or count == most):
            break
        is_light = _relies_on_whole_moves(populations)
        guide = _guide(problem, history.points[:, _WINDOW // 2 :], sizes, is_light)
        for walkers in populations:
            _sweeps(walkers).aim(walkers.points, guide)
        count = min(2 * count, most) if turn else 1
    return min(max(round(count * _WANTED_SHARE / share), 1), most)


def sample_shrinkage(
    model: Multilevel,
    local: Locals,
    regression: Regression,
    draws: int,
    chains: int,
    rng: np.random.Generator,
) -> Draws:
    """Return draws of θ and the coefficients, side by side. `regression` is the model at any θ."""
    problem = Problem(model, local)
    target = Target(regression, StandardGaussian.of_size(problem.split + model.size))
    start = partial(_start, problem, target)
    populations = start_populations(start, chains, rng)
    _add_whole_moves(problem, populations)
    _set_count(populations, count := _warm_up(problem, target, populations))
    recipe = Recipe(
        start,
        partial(local_evidence, problem),
        evidence_improves=False,
        most_thinning=_MOST_THINNING * _most_sweeps(problem) // count,
    )
    result = run_walkers(target, recipe, draws, chains, rng, math.inf, populations)
    points = np.ascontiguousarray(result.coefficients)
    problem.leave_effects(points.reshape(-1, points.shape[-1]))
    diagnostics = {**result.diagnostics, "sweeps": count * result.diagnostics["iterations"]}
    return replace(
        result, method="gibbs", coefficients=points, gaussian=None, diagnostics=diagnostics
    )
