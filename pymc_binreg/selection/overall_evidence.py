"""The evidence over all subsets, from a sample of them."""

import math

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.indicators.proposal import NestedLogistic
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.selection.evidence import estimate, typical_model
from pymc_binreg.selection.fits import Subproblems

_EVIDENCE_SUBSETS, _MOST_ROUNDS, _GOAL = 2000, 3, 0.17
# An error below this takes about 25 effective subsets, enough for it to be believed.
RELIABLE_ERROR = 0.2


def overall_evidence(problem: Subproblems, states: Subsets, rng: np.random.Generator) -> Evidence:
    """Importance sampling over subsets, from a nested logistic law fitted to the chains."""
    law = NestedLogistic.fit(states)
    guide = typical_model(problem, states, problem.linear_model(), rng)

    def weigh(own: np.random.Generator) -> Array:
        subsets = law.draw(_EVIDENCE_SUBSETS // 4, own)
        logs = problem.space.log_prior(subsets) - law.log_mass(subsets)
        allowed = np.isfinite(logs)
        logs[allowed] += estimate(problem, subsets[allowed], guide, own).log_evidence
        return logs

    logs = np.empty(0)
    for _ in range(_MOST_ROUNDS):
        logs = np.concatenate([logs, *workers.share(weigh, rng.spawn(4))])
        if (error := math.sqrt(max(1.0 / weights.efficiency(logs) - 1.0, 0.0) / logs.size)) < _GOAL:
            break
    return Evidence(weights.log_sum(logs) - math.log(logs.size), error)
