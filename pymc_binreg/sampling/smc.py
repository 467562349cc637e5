"""Sequential Monte Carlo, tempering from the Gaussian to the posterior (section 4.4).

Each stage raises the temperature until the weights' efficiency falls to a threshold, then
resamples and moves. Chains are independent runs.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.ladder import Ladder, pool_evidence
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.tempering import Tempered, temper
from pymc_binreg.sampling.target import Target


def sequential_monte_carlo(
    target: Target,
    new_move: Callable[[], Move],
    draws: int,
    chains: int,
    rng: np.random.Generator,
    particles: int,
    threshold: float,
    moves: int,
) -> Draws:
    """Return draws and the evidence from `particles` in all."""

    def run(task: tuple[int, np.random.Generator]) -> tuple[Tempered, Array, float]:
        count, own = task
        tempered = temper(target, new_move(), Ladder(count, threshold), moves, own)
        if len(tempered.ladder.efficiencies) == 1:  # one importance step was enough
            chosen = weights.systematic(tempered.log_weights, draws, own)
            return tempered, tempered.walkers.points[chosen], math.nan
        history = tempered.equalise().record(target, math.ceil(draws / count), moves)
        points = history.as_chains(1, draws).points[0]
        return tempered, points, float(history.statistics["accepted"].mean())

    workers.begin("Tempering")
    counts = np.diff(np.linspace(0, particles, chains + 1).astype(int)).tolist()
    runs, points, acceptance = zip(
        *workers.share(run, zip(counts, rng.spawn(chains), strict=True)), strict=True
    )
    ladders = [run.ladder for run in runs]
    longest = max(ladders, key=lambda ladder: len(ladder.temperatures))
    diagnostics = {
        "particles": particles,
        "stages": len(longest.efficiencies),
        "temperatures": np.array(longest.temperatures),
        "efficiency_factor": min(min(ladder.efficiencies) for ladder in ladders),
        "families": sum(ladder.families for ladder in ladders),
    }
    if not np.isnan(acceptance).all():
        diagnostics["acceptance"] = float(np.nanmean(acceptance))
    return Draws("smc", np.stack(points), target.gaussian, pool_evidence(ladders), {}, diagnostics)
