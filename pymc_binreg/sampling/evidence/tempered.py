"""The evidence where the Gaussian overlaps the posterior too little for one bridge.

Particles are tempered only until they overlap the posterior's draws, which are at hand, and the
rest of the way is bridged. That spares the last stages, whose moves cost the most.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymc_binreg.compute import workers
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling.evidence.bridge import relative_variance
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.chains import Move
from pymc_binreg.sampling.moves.tempering import temper
from pymc_binreg.sampling.schedule import FixedSchedule, Schedule, pool_evidence
from pymc_binreg.sampling.target import Target

# A hard problem gets larger runs before more of them, since small ones lose their families.
_FIRST_RUNS, _SMALLEST_RUN, _LARGEST_RUN = 4, 4 * LANES, 16 * LANES
# Or the evidence would outlast the draws. The work is particles times coordinates times stages.
_MOST_PARTICLES, _MOST_WORK = 8192, 1 << 28
_THRESHOLD = 0.9
_SPAN = 1.5  # the standard deviation of the log ratio across the bridge
_WIDEST_GAP = 0.9  # in temperature


def tempered_evidence(
    target: Target,
    chains: History,
    rng: np.random.Generator,
    goal: float,
    new_move: Callable[[], Move],
) -> Evidence:
    """Add independent runs until the standard error is at most `goal`, or the budget is spent."""
    ratios = chains.log_weights
    assert ratios is not None
    gap = _SPAN / max(float(ratios.std()), _SPAN / _WIDEST_GAP)
    # Both sides are reweighted, with bounded weights, to the harmonic mean of their densities.
    # Any `middle` is valid, and this one is the best if the ratios are normal.
    middle = float(gap * ratios.mean() - 0.5 * gap**2 * ratios.var())
    shares = special.expit(middle - gap * ratios)
    rest, rest_variance = middle - math.log(shares.mean()), relative_variance(shares)

    workers.begin("Estimating the evidence")
    pilot = Schedule(LANES, _THRESHOLD, 1.0 - gap)
    temper(target, new_move(), pilot, 1, rng)

    def run(particles: int, own: np.random.Generator) -> Schedule:
        move, schedule = new_move(), FixedSchedule(particles, pilot)
        batch = temper(target, move, schedule, 1, own).resampled()
        batch.tune(1)
        schedule.reweigh(special.log_expit(gap * batch.log_weights() - middle))
        return schedule

    schedules = workers.share(partial(run, _SMALLEST_RUN), rng.spawn(_FIRST_RUNS))
    most = min(_MOST_PARTICLES, _MOST_WORK // (target.size * len(pilot.temperatures)))
    while True:
        value, error = pool_evidence(schedules)
        shortfall = error**2 / max(goal**2 - rest_variance, goal**2 / 2)
        done = sum(schedule.count for schedule in schedules)
        if not shortfall > 1.0 or done >= most:  # more cannot mend a NaN
            return Evidence(value + rest, math.sqrt(error**2 + rest_variance))
        more = min(min(shortfall - 1.0, 2.0) * done, most - done)
        runs = 2 * math.ceil(more / (2 * _LARGEST_RUN))
        particles = max(LANES * math.ceil(more / (runs * LANES)), _SMALLEST_RUN)
        schedules += workers.share(partial(run, particles), rng.spawn(runs))
