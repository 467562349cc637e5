"""The route for more coefficients than rows under heavy-tailed priors, where no Gaussian helps.

Particles are tempered from the prior, which gives the evidence, and some go on as chains.
"""

from collections.abc import Sequence

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.compute import workers
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.priors import Student
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.driver import FEWEST_DRAWS, Plan
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.coordinatewise import Coordinatewise
from pymc_binreg.sampling.schedule import Schedule, pool_evidence
from pymc_binreg.sampling.targets.regression import RegressionTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_HEAVY_DF = 5.0  # Student priors with fewer degrees of freedom take this route
_TEMPERED_TERMS, _MOST_PARTICLES = 1e7, 500  # in one run: particles times entries, and particles
_TUNING = 20  # iterations


def has_wide_heavy_tails(regression: Regression) -> bool:
    prior = regression.prior
    return (
        regression.is_wide
        and len({terms.factor.name for terms in regression.likelihood}) == 1
        and prior.is_proper
        and all(isinstance(part.family, Student) for part in prior.independent)
        and any(part.parameter.min() < _HEAVY_DF for part in prior.independent)
    )


class WidePlan(Plan):
    """EP is run only for the result's `fit` group. The sampler does not use it."""

    method, evidence_improves = "smc", False

    def __init__(self, regression: Regression, rng: np.random.Generator) -> None:
        self.gaussian = expectation_propagation(regression, None, CALIBRATION_TOLERANCE).gaussian
        self.target = RegressionTarget(
            regression, WideGaussian.independent(np.zeros(regression.size))
        )
        self.heavy_tailed = sum(part.index.size for part in regression.prior.independent)
        self._move, self._schedules = Coordinatewise(regression), list[Schedule]()

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        regression = self.target.regression
        affordable = _TEMPERED_TERMS / (regression.n_rows * regression.size)
        # The evidence comes from these runs alone, so asking for more draws must enlarge them.
        count = int(np.clip(affordable, LANES, _MOST_PARTICLES) * draws / FEWEST_DRAWS)

        def start(rng: np.random.Generator) -> tuple[Chains, Schedule]:
            points, schedule = self._move.temper(count, rng)
            chains = Chains(self.target, self._move, points[weights.evenly(LANES, count, rng)], rng)
            chains.tune(_TUNING)
            return chains, schedule

        batches, self._schedules = map(list, zip(*workers.share(start, rngs), strict=True))
        return batches

    def evidence(self, *_: object) -> Evidence:
        return pool_evidence(self._schedules)
