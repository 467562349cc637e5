"""The route for any posterior with a gradient: split HMC on θ and the coefficients together.

It runs where EP has no rows to fit, θ is too long to integrate over, or no Gaussian suits the
coefficients. Its own chains calibrate it (`warm_up.py`). If they find the posterior nearly
Gaussian, importance sampling takes over, since that needs no gradients.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import Doubt
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.sampling.diagnostics import checks
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.importance import try_importance
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import (
    FOR_TEMPERING,
    Hamiltonian,
    ended_outside,
    were_lost,
)
from pymc_binreg.sampling.targets.joint import JointTarget
from pymc_binreg.sampling.warm_up import BATCHES, MOST_LOST, WarmUp

# Tuning constants were found by trial, unless a reason or a source is given.
_EVEN_WEIGHTS, _LEAST_EFFICIENCY = 0.7, 0.6  # an sd of log weights, and an efficiency factor
# The least that pass at a hyperparameter's outermost draws: at first, and once a neck has been met.
_OUTER_ACCEPTANCES = 0.4, 0.7
_MOST_TEMPERED = 500  # hyperparameters. With more, tempering would take longer than the draws.
_FALL = 0.85  # of the share of lost trajectories, without which a shorter step has not helped
_SHORTENING, _MOST_SHORTENING = (1.5, 3.0), 10.0  # of the step: at once, and in all
_MOST_GRADIENTS = 1024  # for one draw. A posterior that needs more gets a warning, not minutes.


class JointPlan(Plan):
    """`other_mode` is any doubt that an earlier plan had."""

    least_goal, most_divergent = 0.07, checks.MOST_DIVERGENT
    _shortened, _lost_share = 1.0, np.inf
    _neck: Doubt | None = None

    def __init__(
        self, model: Multilevel, rng: np.random.Generator, other_mode: Doubt | None = None
    ) -> None:
        self.is_brief, self.other_mode = model.has_cheap_moves and not self.levels, other_mode
        with workers.alone(self.is_brief):
            warmed = WarmUp(model, rng.spawn(BATCHES))
        self.model, self.batches, self._moves = model, warmed.batches, warmed.moves
        if model.n_hyperparameters <= _MOST_TEMPERED:
            # Shorter trajectories lag behind the temperature, and bias the evidence downwards.
            tuning = FOR_TEMPERING._replace(trajectory_length=warmed.moves[0].length)
            self.tempering_move = partial(Hamiltonian, tuning=tuning)

    def importance(self, draws: int, chains: int, rng: np.random.Generator) -> Draws | None:
        """The chains, which came from far out, show whether the Gaussian has missed any mass."""
        target, logs = self.batches[0].target, [batch.log_weights() for batch in self.batches]
        if self.is_brief or self._moves[0].has_walls or np.std(logs) > _EVEN_WEIGHTS:
            return None
        return try_importance(target, 1.0 + 2 * target.size, draws, chains, rng, _LEAST_EFFICIENCY)

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        return self.batches

    def retune(self, points: Array, statistics: Statistics) -> bool:
        """Shorter steps reach further into a neck. They do nothing for a jump in the density."""
        self.most_thinning = min(
            self.most_thinning, int(_MOST_GRADIENTS / statistics["n_steps"].mean())
        )
        is_inside, share = ~ended_outside(statistics).ravel(), were_lost(statistics).mean()
        theta = points[is_inside, : self.model.n_hyperparameters]
        is_helping = MOST_LOST < share < _FALL * self._lost_share
        least = np.inf if is_helping else _OUTER_ACCEPTANCES[int(self._shortened > 1.0)]
        self._neck = checks.of_necks(theta, statistics["accepted"].ravel()[is_inside], least)
        if self._neck is None or self._shortened > _MOST_SHORTENING:
            return False
        factor = np.clip(math.sqrt(2.0 * share / MOST_LOST), *_SHORTENING)
        self._shortened, self._lost_share = self._shortened * factor, share
        for move in self._moves:
            move.step.value /= factor
        return True

    def doubts(self, target: JointTarget | None, points: Array) -> list[Doubt | None]:
        theta = points[::8, : self.model.n_hyperparameters]  # some will do, and spare memory
        overflow = checks.of_overflow(theta, self.model.evaluate_hyperprior(theta)[1])
        return [self.other_mode, overflow or self._neck]
