"""Carry walkers from the Gaussian to the posterior, by reweighting, resampling and moving."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.sampling.ladder import Ladder
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.target import Target


@dataclass(frozen=True)
class Tempered:
    """A finished run: particles that `log_weights` turn into a sample of the posterior."""

    ladder: Ladder
    walkers: Walkers
    log_weights: Array

    def equalise(self) -> Walkers:
        self.walkers.resample(self.ladder.resample(self.log_weights, self.walkers.rng))
        return self.walkers


def temper(
    target: Target,
    move: Move,
    ladder: Ladder,
    moves: int,
    rng: np.random.Generator,
    control: Callable[[float, float, Array], Array] | None = None,
) -> Tempered:
    """Carry particles to the top of a new ladder, with `moves` moves a stage.

    `control` takes a temperature, a step and points, and gives `Ladder.control` its guesses.
    """
    gaussian = target.gaussian
    standard = standard_normal(rng, ladder.count, gaussian.size)
    walkers = Walkers(move, gaussian.colour(standard), rng)
    ratios = target.log_weights(standard)
    while True:
        start = ladder.temperature
        logs = ladder.climb(ratios)
        if control is not None:
            ladder.control(control(start, ladder.temperature - start, walkers.points))
        if ladder.temperature == ladder.top:
            return Tempered(ladder, walkers, logs)
        walkers.resample(ladder.resample(logs, rng))
        walkers.tune(target.at(ladder.temperature), moves)
        ratios = walkers.log_weights(target)
