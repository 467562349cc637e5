"""The one driver of `sample`: it carries out any `Plan`, to the same convergence criteria.

Importance sampling gives the draws and the evidence at once, if the plan offers it and the weights
have a finite variance. Otherwise 64 or more short chains run until their effective sample sizes,
their R-hat and the evidence's error are good enough, or until a budget is spent.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic

import numpy as np

from pymc_binreg.compute import memory, workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.small_levels import SmallLevels
from pymc_binreg.sampling.diagnostics import checks
from pymc_binreg.sampling.diagnostics.mixing import Mixing, mixing
from pymc_binreg.sampling.evidence.bridge import bridge_to_normal
from pymc_binreg.sampling.evidence.tempered import tempered_evidence
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.moves.chains import Chains, Kind, Move

# However few draws are asked for, the checks are made on at least this many.
FEWEST_DRAWS = 4000
_FEWEST_BATCHES = 4  # of chains, one for each lane
# The criteria: effective sizes as shares of the draws, and R-hat. They leave room above the usual
# advice of 400 and 1.01 (Vehtari and others, 2021).
_BULK_SHARE, _TAIL_SHARE, _R_HAT = 0.3, 0.15, 1.008
_PATIENCE = 16  # times the first length, after which chains that have not met never will
_COPIES_OF_THE_HISTORY = 2
_LONGEST_HISTORY = 1 << 27  # numbers
_FLAGS = {About.TAIL: "misses_a_tail", About.MODES: "several_modes"}  # that a result keeps


class Plan(ABC, Generic[Kind]):
    """How to sample one posterior. Making a plan calibrates it."""

    method = "hmc"  # as results name it, unless importance sampling served
    gaussian: Gaussian | None = None  # for the result's `fit` group
    other_mode: Doubt | None = None  # from a search before any chain ran
    levels: SmallLevels | None = None  # whose effects its draws lack
    heavy_tailed = 0  # coefficients
    most_thinning, most_divergent = 32, checks.MOST_REBOUNDS
    evidence_improves = True  # with longer chains
    tempering_move: Callable[[], Move[Kind]] | None = None  # for where a bridge is too long
    least_goal = 0.0  # an error of the evidence that is not worth longer chains, or tempering
    is_brief = False  # whether threads would only wait on each other

    def importance(self, draws: int, chains: int, rng: np.random.Generator) -> Draws | None:
        """Return draws by importance sampling, if that serves."""
        return None

    def successor(self, rng: np.random.Generator) -> "Plan":
        """Return the plan whose chains are to run, once importance sampling has failed."""
        return self

    @abstractmethod
    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains[Kind]]:
        """Return a tuned batch of chains for each generator, all on one target."""

    def evidence(
        self, target: Kind, history: History, goal: float, rng: np.random.Generator
    ) -> Evidence:
        # The normal's draws are cheap, so they go some way past the goal.
        return bridge_to_normal(target, history, rng, 0.7 * goal)

    def retune(self, points: Array, statistics: Statistics) -> bool:
        """Look at a run. Return whether the moves were changed, so that it must start again."""
        return False

    def doubts(self, target: Kind | None, points: Array) -> list[Doubt | None]:
        """Return what else is in doubt about the draws. `target` is None if no chain ran."""
        return [self.other_mode]


def evidence_goal(size: int) -> float:
    """Return the standard error to aim for. Its cost grows so fast with p that it is relaxed."""
    return float(np.clip(size / 4000, 0.015, 0.05))


def carry_out(plan: Plan, draws: int, chains: int, rng: np.random.Generator, goal: float) -> Draws:
    """Return exact draws, and the evidence with a standard error of about `goal` or less."""
    judged, target = max(draws, math.ceil(FEWEST_DRAWS / chains)), None
    with workers.alone(plan.is_brief):
        if (result := plan.importance(judged, chains, rng)) is None:
            if (successor := plan.successor(rng)) is not plan:
                return carry_out(successor, draws, chains, rng, goal)
            workers.begin("Warming up")
            rngs = rng.spawn(chains * math.ceil(_FEWEST_BATCHES / chains))
            batches = plan.warm_up(rngs, judged * chains)
            result = _run_chains(plan, batches, judged, chains, rng, goal)
            target = batches[0].target
        doubts = plan.doubts(target, result.coefficients.reshape(judged * chains, -1))
    kept = History(result.coefficients, dict(result.statistics)).as_chains(chains, draws)
    result = replace(
        result, coefficients=kept.points, statistics=kept.statistics, levels=plan.levels
    )
    result = replace(result, gaussian=plan.gaussian).doubting(*doubts, checks.of_evidence(result))
    flags = {_FLAGS[doubt.about]: 1 for doubt in result.doubts if doubt.about in _FLAGS}
    return replace(result, diagnostics={**result.diagnostics, **flags})


def _shortfall(found: Mixing, total: int) -> float:
    """Return roughly how many times as long the run must be; at most one if it is done."""
    return max(
        _BULK_SHARE * total / found.bulk_ess.min(),
        _TAIL_SHARE * total / found.tail_ess.min(),
        (found.r_hat.max() - 1.0) / (_R_HAT - 1.0),
    )


def _run_chains(
    plan: Plan,
    batches: Sequence[Chains],
    draws: int,
    chains: int,
    rng: np.random.Generator,
    goal: float,
) -> Draws:
    """Lengthen the run until the draws and the evidence are good enough, or the budget ends."""
    target, count = batches[0].target, LANES * len(batches)
    length = math.ceil(draws * chains / count)
    memory.require(
        _COPIES_OF_THE_HISTORY * count * length * target.size,
        f"Judging {draws * chains:,} draws of {target.size:,} coefficients",
        "Use fewer columns or levels, or `br.fit_ep()`.",
    )
    thin = 1
    most_held = max(_LONGEST_HISTORY // (count * target.size), 2 * length)  # iterations

    def extension(iterations: int) -> History:
        workers.begin("Sampling", count * iterations * thin)
        return History.join(workers.share(lambda batch: batch.record(iterations, thin), batches), 0)

    history = extension(length)
    while True:
        kept = history.as_chains(chains, draws)
        points = target.to_model(kept.points.reshape(-1, target.size))
        if plan.retune(points, kept.statistics):
            thin = 1
            history = extension(length)
            continue
        found = mixing(target.judged(points).reshape(chains, draws, -1))
        done, needed = history.points.shape[1] * thin, _shortfall(found, draws * chains)
        longest = plan.most_thinning * length
        is_split = done >= _PATIENCE * length and checks.are_stuck_apart(found, count)
        if needed <= 1.0 or done >= longest or is_split:
            whole = history.as_chains(len(batches))
            evidence, aim = plan.evidence(target, whole, goal, rng), max(goal, plan.least_goal)
            can_improve = plan.evidence_improves and not checks.are_stuck_apart(found, count)
            needed = (evidence.standard_error / aim) ** 2 if can_improve else 0.0
            if plan.tempering_move and done * needed > longest / 4:
                # The normal overlaps too little for one bridge, and tempering is the quicker.
                if needed > 1.0:
                    tempered = tempered_evidence(target, whole, rng, aim, plan.tempering_move)
                    evidence = checks.reconciled(tempered, evidence)
                break
            if not needed > 1.0 or done >= longest or done * needed > 30 * longest:
                break
        more = min(math.ceil(done * (min(1.15 * needed, 4.0) - 1.0)), longest - done)
        while done + more > thin * most_held:
            history, thin = history.every(2), 2 * thin
        history = History.join([history, extension(max(more, length // 4, thin) // thin)], axis=1)
    diagnostics = {
        "walkers": count,
        "iterations": done,
        "heavy_tailed": plan.heavy_tailed,
        "smallest_bulk_ess": float(found.bulk_ess.min()),
        "smallest_tail_ess": float(found.tail_ess.min()),
        "largest_r_hat": float(found.r_hat.max()),
    }
    points = points.reshape(chains, draws, -1)
    result = Draws(plan.method, points, None, evidence, kept.statistics, diagnostics)
    # Far out on a ridge HMC is expected to fail, and the other moves take over.
    divergences = None if plan.heavy_tailed else checks.of_divergences(result, plan.most_divergent)
    result = result.doubting(divergences, remedy="Compare with NUTS, or use narrower priors.")
    return result.doubting(checks.of_criteria(found, count, target.size))
