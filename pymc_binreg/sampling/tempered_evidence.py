"""The evidence where the Gaussian overlaps the posterior too little for one bridge.

Particles are tempered only until they overlap the posterior's draws, which are at hand, and the
rest of the way is bridged. That spares the last stages, whose moves cost the most.
"""

import math

import numpy as np
from scipy import special

from pymc_binreg.core import workers
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling.bridge_evidence import relative_variance
from pymc_binreg.sampling.hamiltonian import FOR_TEMPERING, Hamiltonian
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.smc import Ladder, pool_evidence, temper
from pymc_binreg.sampling.target import Target

_PARTICLES, _FEWEST_RUNS, _MOST_RUNS = 256, 6, 32
_THRESHOLD = 0.85
_SPAN = 2.4  # the standard deviation of the log ratio across the bridge
_WIDEST_GAP = 0.9  # in temperature


def tempered_evidence(
    target: Target, chains: History, rng: np.random.Generator, goal: float
) -> Evidence:
    """Add independent runs until the standard error is at most `goal`, or the budget is spent."""
    assert chains.excess is not None
    ratios = chains.excess - target.gaussian.log_peak
    gap = _SPAN / max(float(ratios.std()), _SPAN / _WIDEST_GAP)
    # Both sides are reweighted, with bounded weights, to the harmonic mean of their densities.
    # Any `middle` is valid, and this one is the best if the ratios are normal.
    middle = float(gap * ratios.mean() - 0.5 * gap**2 * ratios.var())
    shares = special.expit(middle - gap * ratios)
    rest, rest_variance = middle - math.log(shares.mean()), relative_variance(shares)

    def run(own: np.random.Generator) -> Ladder:
        move = Hamiltonian(pace=FOR_TEMPERING)
        tempered = temper(target, move, _PARTICLES, _THRESHOLD, 1, own, top=1.0 - gap)
        walkers = tempered.equalise()
        walkers.tune(target.at(1.0 - gap), 1)
        tempered.ladder.reweigh(special.log_expit(gap * walkers.log_weights(target) - middle))
        return tempered.ladder

    workers.begin("Estimating the evidence")
    ladders = workers.share(run, rng.spawn(_FEWEST_RUNS))
    while True:
        value, error = pool_evidence(ladders)
        shortfall = error**2 / max(goal**2 - rest_variance, goal**2 / 2)
        if shortfall <= 1.0 or len(ladders) >= _MOST_RUNS:
            return Evidence(value + rest, math.sqrt(error**2 + rest_variance))
        pairs = math.ceil(min(shortfall - 1.0, 0.5) * len(ladders) / 2)
        ladders += workers.share(run, rng.spawn(2 * pairs))
