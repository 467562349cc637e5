"""Sequential Monte Carlo, tempering from the Gaussian to the posterior (section 4.4 of the paper).

The targets are q^(1 - δ) p^δ, for the Gaussian q and the posterior p. Each stage raises the inverse
temperature δ until the weights' efficiency factor falls to a threshold, then resamples and moves
(`moves/tempering.py`). This is `sample_smc`, whose chains are independent runs.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.draws import Draws
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.moves.chains import Move
from pymc_binreg.sampling.moves.tempering import Tempered, temper
from pymc_binreg.sampling.schedule import Schedule, pool_evidence
from pymc_binreg.sampling.target import Target

# Tuning constants were found by trial, unless a reason or a source is given.
_FEWEST_FAMILIES, _LEAST_ACCEPTANCE = 20, 0.05  # below either, the run has collapsed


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

    def run(count: int, own: np.random.Generator) -> tuple[Tempered, Array, float]:
        tempered = temper(target, new_move(), Schedule(count, threshold), moves, own)
        if len(tempered.schedule.efficiencies) == 1:  # one importance step was enough
            chosen = weights.systematic(tempered.log_weights, draws, own)
            return tempered, target.to_model(tempered.chains.points[chosen]), math.nan
        history = tempered.resampled().record(math.ceil(draws / count), moves)
        points = history.as_chains(1, draws).in_model(target)[0]
        return tempered, points, float(history.statistics["accepted"].mean())

    workers.begin("Tempering")
    counts = np.diff(np.linspace(0, particles, chains + 1).astype(int)).tolist()
    runs, points, acceptance = zip(*workers.share_seeded(run, counts, rng), strict=True)
    schedules = [run.schedule for run in runs]
    longest = max(schedules, key=lambda schedule: len(schedule.temperatures))
    diagnostics = {
        "particles": particles,
        "stages": len(longest.efficiencies),
        "temperatures": np.array(longest.temperatures),
        "efficiency_factor": min(min(schedule.efficiencies) for schedule in schedules),
        "families": (families := sum(schedule.families for schedule in schedules)),
    }
    rate = 1.0
    if not np.isnan(acceptance).all():
        rate = diagnostics["acceptance"] = float(np.nanmean(acceptance))
    result = Draws("smc", np.stack(points), None, pool_evidence(schedules), {}, diagnostics)
    if families >= _FEWEST_FAMILIES and rate >= _LEAST_ACCEPTANCE:
        return result
    finding = (
        f"SMC has collapsed: its {particles} particles descend from about {families:.0f}, and "
        f"{rate:.0%} of the last moves were accepted."
    )
    remedy = "Raise `particles` or `threshold`, or use `br.sample()`."
    return result.doubting(Doubt(About.DRAWS, finding, remedy))
