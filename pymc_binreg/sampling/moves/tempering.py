"""Carry particles from the standard normal to the posterior (section 4.4 of the paper).

They sample N(z; 0, I) w(z)^β as the inverse temperature β rises from 0 to 1. Each stage weights
them by w to the power of the rise, resamples them, and moves them. The product of the stages' mean
weights estimates the evidence.
"""

from typing import Generic, NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.moves.chains import Chains, Kind, Move
from pymc_binreg.sampling.schedule import Schedule
from pymc_binreg.sampling.target import pilot_run


class Tempered(NamedTuple, Generic[Kind]):
    """A finished run: particles that `log_weights` turn into a sample of the last density."""

    schedule: Schedule
    chains: Chains[Kind]
    log_weights: Array

    def resampled(self) -> Chains[Kind]:
        self.chains.resample(self.schedule.resample(self.log_weights, self.chains.rng))
        return self.chains


def temper(
    target: Kind,
    move: Move[Kind],
    schedule: Schedule,
    moves: int,
    rng: np.random.Generator,
) -> Tempered[Kind]:
    """Carry particles to the end of a new schedule, with `moves` moves in each stage."""
    points, log_weights = pilot_run(target, schedule.count, rng)
    chains = Chains(target, move, points, rng, 0.0)
    while True:
        logs = schedule.climb(log_weights)
        chains.inverse_temperature = schedule.temperature
        if schedule.temperature == schedule.top:
            return Tempered(schedule, chains, logs)
        chains.resample(schedule.resample(logs, rng))
        chains.tune(moves)
        log_weights = chains.log_weights()
