"""Exact draws for a model with local hyperparameters, by the standards of any other."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.gaussian import StandardGaussian
from pymc_binreg.core.local import Locals
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.convergence import WALKERS, Recipe, run_walkers, start_populations
from pymc_binreg.sampling.diagnostics.mixing import mixing
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.shrinkage.evidence import local_evidence
from pymc_binreg.sampling.shrinkage.state import Problem
from pymc_binreg.sampling.shrinkage.sweep import Sweeps
from pymc_binreg.sampling.target import Target

_FIRST_SWEEPS = 6
_WINDOW = 12  # iterations, over which the walkers must forget where they were
_SETTLED_SHARE = 0.2  # of a window's points that are effective, where stuck walkers give 0.1
_WANTED_SHARE, _MOST_THINNING = 0.5, 3
# The most work in an iteration, in entries of the design, and the most sweeps.
_MOST_WORK, _MOST_SWEEPS = 3e6, 64
_FEWEST_ALLOWED = 4


def _start(problem: Problem, target: Target, rng: np.random.Generator) -> Walkers:
    """Spread the walkers out, so that they disagree if there are modes that they do not cross."""
    start = problem.model.hyperprior.start
    theta = start + rng.standard_normal((WALKERS, start.size))
    theta[~np.isfinite(problem.model.evaluate_hyperprior(theta)[0])] = start
    move = Sweeps(problem)
    walkers = Walkers(move, np.hstack([theta, np.zeros((WALKERS, problem.model.size))]), rng)
    for _ in range(2):
        move.aim(walkers.points)
        walkers.tune(target, _FIRST_SWEEPS)
    move.aim(walkers.points)
    return walkers


def _set_count(populations: list[Walkers], count: int) -> None:
    for walkers in populations:
        assert isinstance(walkers.move, Sweeps)
        walkers.move.count = count


def _window(target: Target, walkers: Walkers) -> History:
    path = np.empty((WALKERS, _WINDOW, walkers.points.shape[1]))
    for k in range(_WINDOW):
        walkers.tune(target, 1)
        path[:, k] = walkers.points
    return History(path, {})


def _warm_up(problem: Problem, target: Target, populations: list[Walkers]) -> int:
    """Double an iteration's sweeps until the walkers mix in a window. Return how many to keep."""
    most = int(np.clip(_MOST_WORK / problem.work, _FEWEST_ALLOWED, _MOST_SWEEPS))
    count = 2
    while True:
        _set_count(populations, count)
        history = History.join(workers.share(partial(_window, target), populations), axis=0)
        points = history.as_chains(len(populations)).points
        share = mixing(points).bulk_ess.min() / math.prod(points.shape[:2])
        if share >= _SETTLED_SHARE or count == most:
            return min(math.ceil(count * _WANTED_SHARE / share), most)
        count = min(2 * count, most)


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
    _set_count(populations, count := _warm_up(problem, target, populations))
    recipe = Recipe(
        start,
        partial(local_evidence, problem),
        evidence_improves=False,
        most_thinning=_MOST_THINNING,
    )
    result = run_walkers(target, recipe, draws, chains, rng, math.inf, populations)
    points = np.ascontiguousarray(result.coefficients)
    problem.leave_effects(points.reshape(-1, points.shape[-1]))
    diagnostics = {**result.diagnostics, "sweeps": count * result.diagnostics["iterations"]}
    return replace(
        result, method="gibbs", coefficients=points, gaussian=None, diagnostics=diagnostics
    )
