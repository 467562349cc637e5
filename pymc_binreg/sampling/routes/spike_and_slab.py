"""The route for spike-and-slab priors: chains that jump between modes.

The evidence is bridged to a nested logistic distribution over the modes, times each one's Gaussian.
"""

from collections.abc import Sequence

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.evidence.bridge import bridge_halves
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.indicators.proposal import NestedLogistic
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.mode_jumps import Mixture, ModeJumps
from pymc_binreg.sampling.targets.regression import RegressionTarget

MOST_COEFFICIENTS = 400  # each chain factorises a matrix of this size in every move
SELECT_INSTEAD = "`br.select_variables(max_active=...)`, with the slab as each coefficient's prior"
_TUNING = 60  # iterations, found by trial
_ENTRIES_AT_ONCE = 1 << 20


class SpikeAndSlabPlan(Plan):
    """Chains stay in the model's coordinates, since each mode has its own Gaussian."""

    def __init__(self, regression: Regression, rng: np.random.Generator) -> None:
        if regression.size > MOST_COEFFICIENTS:
            raise UnsupportedModelError(
                f"Spike-and-slab priors are sampled for up to {MOST_COEFFICIENTS} coefficients, "
                f"and this model has {regression.size}. Use {SELECT_INSTEAD}."
            )
        ep = expectation_propagation(regression, tolerance=CALIBRATION_TOLERANCE)
        self.mixture, self.gaussian = Mixture(regression, ep), ep.gaussian
        self.target = RegressionTarget(
            regression, WideGaussian.independent(np.zeros(regression.size))
        )

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        mixture, space = self.mixture, self.mixture.space

        def start(rng: np.random.Generator) -> Chains:
            flags = mixture.screen.walk(space, space.draw(LANES, rng), 20 * space.size, rng)[0]
            chains = Chains(self.target, ModeJumps(mixture), mixture.modes(flags).mean, rng)
            chains.tune(_TUNING)
            return chains

        return workers.share(start, rngs)

    def _log_ratios(
        self, fitted: Array, chains: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        mixture, size = self.mixture, self.target.size
        proposal, points = (
            NestedLogistic.fit(mixture.draw_flags(fitted, rng)),
            chains.reshape(-1, size),
        )
        ratios = []
        for block in np.array_split(
            points, min(len(points), 1 + points.size * size // _ENTRIES_AT_ONCE)
        ):
            flags = mixture.draw_flags(block, rng), proposal.draw(len(block), rng)
            own, proposed = map(mixture.modes, flags)
            logs = (
                own.log_weights(own.whiten(block)),
                proposed.log_weights(rng.standard_normal(block.shape)),
            )
            ratios.append(np.subtract(logs, [proposal.log_mass(x) for x in flags]))
            workers.advance()
        at_posterior, at_proposal = np.hstack(ratios)
        return at_posterior.reshape(chains.shape[:2]), at_proposal

    def evidence(
        self, target: RegressionTarget, history: History, goal: float, rng: np.random.Generator
    ) -> Evidence:
        return bridge_halves(self._log_ratios, history.points, rng)
