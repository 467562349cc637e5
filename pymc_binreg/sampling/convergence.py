"""Run populations of walkers until their draws and their evidence meet fixed standards."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute import memory, workers
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.sampling.diagnostics.mixing import Mixing, mixing
from pymc_binreg.sampling.evidence.tempered import tempered_evidence
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.target import Target

# However few draws are asked for, the checks are made on at least this many.
FEWEST_DRAWS = 4000
WALKERS = LANES  # in each of at least four populations
_BULK_SHARE, _TAIL_SHARE, _R_HAT = 0.3, 0.15, 1.008
_MOST_THINNING = 32
_COPIES_OF_THE_HISTORY = 2
_LONGEST_HISTORY = 1 << 27  # numbers


class Recipe(NamedTuple):
    """How to warm up one population of walkers, and how to get the evidence from chains."""

    start: Callable[[np.random.Generator], Walkers]
    evidence: Callable[[History, np.random.Generator], Evidence]
    tempering_move: Callable[[], Move] | None = None
    heavy_tailed: int = 0
    evidence_improves: bool = True
    most_thinning: int | None = None


def evidence_goal(size: int) -> float:
    """Return the standard error to aim for. Its cost grows so fast with p that it is relaxed."""
    return float(np.clip(size / 4000, 0.015, 0.05))


def _shortfall(found: Mixing, total: int) -> float:
    """Return roughly how many times as long the run must be; at most one if it is done."""
    return max(
        _BULK_SHARE * total / found.bulk_ess.min(),
        _TAIL_SHARE * total / found.tail_ess.min(),
        (found.r_hat.max() - 1.0) / (_R_HAT - 1.0),
    )


def start_populations(
    start: Callable[[np.random.Generator], Walkers], chains: int, rng: np.random.Generator
) -> list[Walkers]:
    workers.begin("Warming up")
    return workers.share(start, rng.spawn(chains * math.ceil(4 / chains)))


def run_walkers(
    target: Target,
    recipe: Recipe,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    goal: float,
    populations: list[Walkers] | None = None,
) -> Draws:
    """Lengthen the run until the draws and the evidence are good enough, or the budget ends."""
    populations = populations or start_populations(recipe.start, chains, rng)
    groups = len(populations)
    judged = max(draws, math.ceil(FEWEST_DRAWS / chains))
    length = math.ceil(judged * chains / (groups * WALKERS))
    size = target.gaussian.size
    memory.require(
        _COPIES_OF_THE_HISTORY * groups * WALKERS * length * size,
        f"Judging {judged * chains:,} draws of {size:,} coefficients",
        "Use fewer columns or levels, or `br.fit_ep()`.",
    )
    thinning = recipe.most_thinning or _MOST_THINNING
    longest = max(min(thinning * length, _LONGEST_HISTORY // (groups * WALKERS * size)), length)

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
            needed = (evidence.standard_error / goal) ** 2 if recipe.evidence_improves else 0.0
            if recipe.tempering_move and done * needed > longest / 4:
                # The Gaussian overlaps too little for bridging, and tempering is the quicker.
                if needed > 1.0:
                    evidence = tempered_evidence(target, whole, rng, goal, recipe.tempering_move)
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
