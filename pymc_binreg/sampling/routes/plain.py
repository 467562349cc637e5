"""The paper's route, for a plain regression: EP, and then importance sampling or split HMC.

Where a predictor separates some rows under a heavy-tailed prior, no Gaussian covers the posterior.
The chains then also move along its ridges, and the evidence is bridged in coordinates that
straighten those.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.compute import workers
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.evidence.heavy_tailed import heavy_tailed_evidence
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.importance import proposal_df, try_importance
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian, tuning_for_draws
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves
from pymc_binreg.sampling.moves.tempering import temper
from pymc_binreg.sampling.schedule import Schedule
from pymc_binreg.sampling.targets.regression import RegressionTarget
from pymc_binreg.sampling.targets.subsampled import subsampled

# Tuning constants were found by trial, unless a reason or a source is given.
_LEAST_EFFICIENCY = 0.4  # below which HMC is the quicker
_TUNING, _TUNING_WITH_RIDGES = 10, 40  # iterations


class PlainPlan(Plan):
    """Whitens by the EP Gaussian, and looks for ridges that it does not cover."""

    def __init__(self, regression: Regression, rng: np.random.Generator) -> None:
        ep = expectation_propagation(regression, tolerance=CALIBRATION_TOLERANCE)
        self.target, self.gaussian = RegressionTarget.around(regression, ep), ep.gaussian
        self.ridges = find_ridges(regression, ep, probe_all=not regression.is_wide)
        if self.ridges is None:
            self.tempering_move = partial(Hamiltonian, tuning=FOR_TEMPERING)
        elif regression.is_wide:
            raise UnsupportedModelError(
                "With more coefficients than rows, heavy tails are sampled only for one link and "
                "for Normal, Cauchy and StudentT priors. Use only those, or use `pm.sample()`."
            )
        else:
            self.heavy_tailed = self.ridges.index.size

    def importance(self, draws: int, chains: int, rng: np.random.Generator) -> Draws | None:
        if self.ridges is not None:
            return None
        df = proposal_df(self.target.regression.prior, self.target.size)
        return try_importance(subsampled(self.target), df, draws, chains, rng, _LEAST_EFFICIENCY)

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        return workers.share(self._start, rngs)

    def _start(self, rng: np.random.Generator) -> Chains:
        """Temper, since the Gaussian's own draws can lie where HMC would be stuck."""
        target, prior = self.target, self.target.regression.prior
        move = Hamiltonian(tuning=tuning_for_draws(prior))
        chains = temper(target, move, Schedule(LANES, 0.5), 1, rng).resampled()
        if self.ridges is not None:
            move.ridge_moves = RidgeMoves.of(self.ridges, target.gaussian, prior.centre)
        chains.tune(_TUNING if self.ridges is None else _TUNING_WITH_RIDGES)
        return chains

    def evidence(
        self, target: RegressionTarget, history: History, goal: float, rng: np.random.Generator
    ) -> Evidence:
        if self.ridges is None:
            return super().evidence(target, history, goal, rng)
        return heavy_tailed_evidence(target.regression, self.ridges, history.in_model(target), rng)
