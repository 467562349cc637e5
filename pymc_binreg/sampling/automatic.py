"""Choose and run an exact method, given the EP fit.

Importance sampling is used if a pilot and then the full run show tame weights. Otherwise many
walkers are tempered to the posterior and moved by split HMC, with ridge moves if there are heavy
tails, until the draws and the evidence meet fixed standards or a budget runs out.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.ridges import Ridges, find_ridges
from pymc_binreg.core import workers
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.bridge_evidence import bridge_to_gaussian
from pymc_binreg.sampling.coordinatewise import Coordinatewise, suits_coordinatewise
from pymc_binreg.sampling.hamiltonian import FOR_DRAWS, Hamiltonian
from pymc_binreg.sampling.heavy_tailed_evidence import heavy_tailed_evidence
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.importance import importance_sampling
from pymc_binreg.sampling.mixing import Mixing, mixing
from pymc_binreg.sampling.ridge_moves import RidgeMoves
from pymc_binreg.sampling.smc import pool_evidence, temper
from pymc_binreg.sampling.target import Target
from pymc_binreg.sampling.tempered_evidence import tempered_evidence
from pymc_binreg.sampling.walkers import Walkers

# However few draws are asked for, the checks are made on at least this many.
_FEWEST_DRAWS = 4000
_PILOT = 256
# Below this efficiency HMC is the quicker. Above this k the weights' variance is infinite.
_LEAST_EFFICIENCY = 0.4
_FINITE_VARIANCE_K = 0.5
_HARMLESS_WEIGHT = 12.0  # times the mean weight

WALKERS = 32  # in each of at least four populations
_BULK_SHARE, _TAIL_SHARE, _R_HAT = 0.3, 0.15, 1.008
_MOST_THINNING = 32
_TEMPERED_TERMS = 1e7  # particles times rows times coefficients, in one run from the prior
_LONGEST_HISTORY = 1 << 27  # numbers


class Recipe(NamedTuple):
    """How to warm up one population of walkers, and how to get the evidence from chains."""

    start: Callable[[np.random.Generator], Walkers]
    evidence: Callable[[History, np.random.Generator], Evidence]
    can_temper: bool = False
    heavy_tailed: int = 0
    evidence_improves: bool = True


def evidence_goal(size: int) -> float:
    """Return the standard error to aim for. Its cost grows so fast with p that it is relaxed."""
    return float(np.clip(size / 4000, 0.015, 0.05))


def sample_automatically(
    regression: Regression, ep: Fit, draws: int, chains: int, rng: np.random.Generator, goal: float
) -> Draws:
    """Return exact draws, and the evidence with a standard error of about `goal` or less."""
    target = Target.around(regression, ep)
    if suits_coordinatewise(regression):
        return replace(
            run_walkers(target, _from_the_prior(target), draws, chains, rng, goal), method="smc"
        )
    ridges = find_ridges(regression, ep, exhaustive=not regression.is_wide)
    if ridges is not None and regression.is_wide:
        raise UnsupportedModelError(
            "With more coefficients than rows, heavy tails are sampled only for one link and for "
            "Normal, Cauchy and StudentT priors. Use only those, or use `pm.sample()`."
        )
    if ridges is None and (result := _try_importance(target, draws, chains, rng)) is not None:
        return result
    start = partial(_start, target, ridges)
    if ridges is None:
        # The Gaussian's draws are cheap, so they go some way past the goal.
        recipe = Recipe(
            start, partial(bridge_to_gaussian, target, goal=0.7 * goal), can_temper=True
        )
    else:
        evidence = partial(heavy_tailed_evidence, target, ridges)
        recipe = Recipe(start, evidence, heavy_tailed=ridges.index.size)
    return run_walkers(target, recipe, draws, chains, rng, goal)


def _try_importance(
    target: Target, draws: int, chains: int, rng: np.random.Generator
) -> Draws | None:
    gaussian = target.gaussian
    pilot = target.log_weights(rng.standard_normal((_PILOT, gaussian.size)))
    if not (factor := weights.efficiency(pilot)) > _LEAST_EFFICIENCY:
        return None
    particles = max(math.ceil(max(draws * chains, _FEWEST_DRAWS) / factor), chains)
    df = 10.0 + 3.0 * gaussian.size  # growing with the dimension, it costs a few per cent always
    result = importance_sampling(target, draws, chains, rng, particles, False, df)
    found = result.diagnostics
    # A high k is harmless if even the largest weight is ordinary, as when all are nearly equal.
    is_tame = (
        found["pareto_k"] < _FINITE_VARIANCE_K
        or found["largest_weight"] * particles < _HARMLESS_WEIGHT
    )
    return result if is_tame and found["efficiency_factor"] > _LEAST_EFFICIENCY else None


def _start(target: Target, ridges: Ridges | None, rng: np.random.Generator) -> Walkers:
    """Temper, since the Gaussian's own draws can lie where HMC would be stuck."""
    move = Hamiltonian(pace=FOR_DRAWS)
    walkers = temper(target, move, WALKERS, 0.5, 1, rng).equalise()
    if ridges is not None:
        move.ridge_moves = RidgeMoves.of(target, ridges)
    walkers.tune(target, 10 if ridges is None else 40)
    return walkers


def _from_the_prior(target: Target) -> Recipe:
    move, ladders = Coordinatewise(target.regression), {}
    count = int(
        np.clip(_TEMPERED_TERMS / (target.regression.n_rows * target.regression.size), WALKERS, 500)
    )

    def start(rng: np.random.Generator) -> Walkers:
        key = rng.integers(2**62)  # orders the runs, whichever thread finishes first
        points, ladders[key] = move.temper(count, rng)
        walkers = Walkers(move, points[weights.evenly(WALKERS, count, rng)], rng)
        walkers.tune(target, 20)
        return walkers

    def evidence(*_: object) -> Evidence:
        return pool_evidence([ladders[key] for key in sorted(ladders)])

    heavy = sum(part.index.size for part in target.regression.prior.independent)
    return Recipe(start, evidence, heavy_tailed=heavy, evidence_improves=False)


def _shortfall(found: Mixing, total: int) -> float:
    """Return roughly how many times as long the run must be; at most one if it is done."""
    return max(
        _BULK_SHARE * total / found.bulk_ess.min(),
        _TAIL_SHARE * total / found.tail_ess.min(),
        (found.r_hat.max() - 1.0) / (_R_HAT - 1.0),
    )


def run_walkers(
    target: Target, recipe: Recipe, draws: int, chains: int, rng: np.random.Generator, goal: float
) -> Draws:
    """Lengthen the run until the draws and the evidence are good enough, or the budget ends."""
    groups = chains * math.ceil(4 / chains)
    judged = max(draws, math.ceil(_FEWEST_DRAWS / chains))
    length = math.ceil(judged * chains / (groups * WALKERS))
    size = target.gaussian.size
    longest = max(
        min(_MOST_THINNING * length, _LONGEST_HISTORY // (groups * WALKERS * size)), length
    )
    workers.begin("Warming up")
    populations = workers.share(recipe.start, rng.spawn(groups))

    def extend(iterations: int) -> History:
        workers.begin("Sampling", groups * WALKERS * iterations)
        parts = workers.share(lambda walkers: walkers.record(target, iterations), populations)
        return History.join(parts, axis=0)

    history = extend(length)
    while True:
        kept = history.as_chains(chains, judged)
        found = mixing(kept.points)
        done, needed = history.points.shape[1], _shortfall(found, judged * chains)
        if needed <= 1.0 or done >= longest:
            whole = history.as_chains(groups)
            evidence = recipe.evidence(whole, rng)
            needed = (evidence.standard_error / goal) ** 2 * recipe.evidence_improves
            if recipe.can_temper and done * needed > longest / 4:
                # The Gaussian overlaps too little for bridging, and tempering is the quicker.
                evidence = tempered_evidence(target, whole, rng, goal) if needed > 1.0 else evidence
                break
            if needed <= 1.0 or done >= longest or done * needed > 30 * longest:
                break
        more = min(math.ceil(done * (min(1.15 * needed, 4.0) - 1.0)), longest - done)
        history = History.join([history, extend(max(more, length // 4, 1))], axis=1)

    diagnostics = {
        "walkers": groups * WALKERS,
        "iterations": done,
        "heavy_tailed": recipe.heavy_tailed,
        "smallest_bulk_ess": float(found.bulk_ess.min()),
        "smallest_tail_ess": float(found.tail_ess.min()),
        "largest_r_hat": float(found.r_hat.max()),
    }
    kept = kept.as_chains(chains, draws)
    return Draws("hmc", kept.points, target.gaussian, evidence, kept.statistics, diagnostics)
