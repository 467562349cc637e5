"""Exact draws and the evidence for a model with hyperparameters, by the standards of any other."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.approximation.multilevel.nested import NestedFit, by_ep, probed
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.gaussian import StandardGaussian
from pymc_binreg.sampling.automatic import try_importance
from pymc_binreg.sampling.convergence import (
    FEWEST_DRAWS,
    WALKERS,
    Recipe,
    run_walkers,
    start_populations,
)
from pymc_binreg.sampling.evidence.bridge import bridge_to_gaussian
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.ladder import Ladder
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian, pace_for_draws
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves
from pymc_binreg.sampling.moves.tempering import temper
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.multilevel.alternation import Alternation
from pymc_binreg.sampling.multilevel.sharpen import has_tame_tails, sharpened
from pymc_binreg.sampling.multilevel.tails import tail_masses
from pymc_binreg.sampling.multilevel.target import JointTarget
from pymc_binreg.sampling.target import Target

# Lower than without hyperparameters, since a walker's move costs more here beside a particle.
_LEAST_EFFICIENCY = 0.3
# How far t's mean and deviation may be from a standard normal's: a little past their noise.
_LARGEST_SHIFT, _LARGEST_LOG_RATIO, _MOST_REFITS = 0.25, 0.18, 4
_ITERATIONS_FOR_TAILS = 30
_EXTRA_WIDTH, _EXTRA_WIDTH_IF_WARPED = 0.15, 0.35


def prepared(nested: NestedFit, rng: np.random.Generator) -> tuple[NestedFit, RidgeMoves | None]:
    """Return the fit sharpened, or else with moves along the coefficients' ridges."""
    regression = nested.joint.regression
    if (ridges := find_ridges(regression, nested.joint.fit)) is None:
        return sharpened(nested, rng), None
    target = Target(regression, StandardGaussian.of_size(regression.size))
    return nested, RidgeMoves.of(target, ridges)


def tempered_walkers(
    target: JointTarget, ridges: RidgeMoves | None, rng: np.random.Generator
) -> Walkers:
    move = Alternation(Hamiltonian(pace=pace_for_draws(target)))
    walkers = temper(target, move, Ladder(WALKERS, 0.5), 1, rng).equalise()
    move.ridge_moves = ridges
    return walkers


def _tune(target: JointTarget, iterations: int, walkers: Walkers) -> Array:
    """Return the points of the later iterations."""
    visited = []
    for _ in range(iterations):
        walkers.tune(target, 1)
        visited.append(walkers.points.copy())
    return np.vstack(visited[iterations // 3 :])


def _covers_the_tails(target: JointTarget, standard: Array) -> bool:
    target.leave_standard(points := standard.copy())
    return tail_masses(target, points).are_covered


def warm_up(
    nested: NestedFit,
    ridges: RidgeMoves | None,
    chains: int,
    rng: np.random.Generator,
    seeks_tails: bool = False,
) -> tuple[JointTarget, list[Walkers]]:
    """Tune populations of walkers, and fit the transport to them wherever EP's θ was off."""
    target = JointTarget.of(nested)
    populations = start_populations(partial(tempered_walkers, target, ridges), chains, rng)
    iterations = 8 + target.split + 30 * (ridges is not None)
    for _ in range(_MOST_REFITS):
        visited = np.vstack(workers.share(partial(_tune, target, iterations), populations))
        t, before = visited[:, : target.split], target
        shift = np.abs(t.mean(axis=0)).max()
        if shift < _LARGEST_SHIFT and np.abs(np.log(t.std(axis=0))).max() < _LARGEST_LOG_RATIO:
            break
        transport, joint = (
            nested.transport.rematched(t, np.full(len(t), 1.0 / len(t))),
            nested.joint,
        )
        joint = probed(by_ep, joint, transport) if shift > 2 * _LARGEST_SHIFT else joint
        nested = replace(nested, joint=joint, transport=transport)
        target = _carry_over(populations, target, nested)
    seeks_tails = seeks_tails or not _covers_the_tails(before, visited)
    target = _carry_over(populations, target, _wider(nested))
    if seeks_tails:
        for walkers in populations:
            walkers.move.seeks_tails = True  # type: ignore[attr-defined]
        workers.share(partial(_tune, target, _ITERATIONS_FOR_TAILS), populations)
    return target, populations


def _wider(nested: NestedFit, extra: float = _EXTRA_WIDTH) -> NestedFit:
    """Where proposals are too rare, weights are huge and walkers stick. So err on the wide side."""
    transport = nested.transport.widened(1.0 + extra / math.sqrt(nested.transport.size))
    return replace(nested, transport=transport)


def _carry_over(populations: list[Walkers], old: JointTarget, nested: NestedFit) -> JointTarget:
    """Return the target of a new fit, having put the walkers in its coordinates."""
    target = JointTarget.of(nested)
    for walkers in populations:
        old.leave_standard(walkers.points)
        walkers.points = target.to_standard(walkers.points)
    return target


def sample_multilevel(
    nested: NestedFit, draws: int, chains: int, rng: np.random.Generator, goal: float
) -> Draws:
    """Return draws of θ and the coefficients, side by side."""
    nested, ridges = prepared(nested, rng)
    wanted, draws = draws, max(draws, math.ceil(FEWEST_DRAWS / chains))  # to judge the tails by
    target = JointTarget.of(_wider(nested, _EXTRA_WIDTH_IF_WARPED if nested.warp else _EXTRA_WIDTH))
    result, seeks_tails, diagnostics = None, False, {"misses_a_tail": 0}
    if ridges is None and has_tame_tails(target, rng):
        result = try_importance(target, draws, chains, rng, _LEAST_EFFICIENCY)
    if result is not None and not tail_masses(target, _rows(result)).are_covered:
        result, seeks_tails = None, True
    if result is None:
        target, populations = warm_up(nested, ridges, chains, rng, seeks_tails)
        recipe = Recipe(
            partial(tempered_walkers, target, ridges),
            partial(bridge_to_gaussian, target, goal=0.7 * goal),
            None if ridges else lambda: Alternation(Hamiltonian(pace=FOR_TEMPERING)),
            heavy_tailed=ridges.origins.size if ridges else 0,
        )
        result = run_walkers(target, recipe, draws, chains, rng, goal, populations)
        result = replace(result, coefficients=np.ascontiguousarray(result.coefficients))
        target.leave_standard(_rows(result))
        if not (tails := tail_masses(target, _rows(result))).are_reached:
            label = nested.joint.model.hyperprior.labels[tails.unreached.argmax()]
            diagnostics = {"misses_a_tail": 1, "unreached": label}
    kept = History(result.coefficients, dict(result.statistics)).as_chains(chains, wanted)
    diagnostics = {**result.diagnostics, **diagnostics}
    return Draws(result.method, kept.points, None, result.evidence, kept.statistics, diagnostics)


def _rows(result: Draws) -> Array:
    return result.coefficients.reshape(-1, result.coefficients.shape[-1])
