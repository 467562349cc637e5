"""The evidence over all subsets, from a sample of them.

Z = Σ p(γ) Z(γ) is estimated by importance sampling over the subsets γ. Each Z(γ) is itself an
unbiased estimate, so the result is unbiased too.
"""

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

# Tuning constants were found by trial, unless a reason or a source is given.
# Per round; rounds; the standard error aimed at.
_EVIDENCE_SUBSETS, _MOST_ROUNDS, _GOAL = 2000, 3, 0.17
# An error below this takes about 25 effective subsets, enough for it to be believed.
RELIABLE_ERROR = 0.2


def overall_evidence(problem: Subproblems, states: Subsets, rng: np.random.Generator) -> Evidence:
    """Importance sampling over subsets, from a nested logistic proposal fitted to the chains."""
    proposal = NestedLogistic.fit(states)
    guide = typical_model(problem, states, problem.linear_model(), rng)

    def weigh(own: np.random.Generator) -> Array:
        subsets = proposal.draw(_EVIDENCE_SUBSETS // 4, own)
        logs = problem.space.log_prior(subsets) - proposal.log_mass(subsets)
        allowed = np.isfinite(logs)
        logs[allowed] += estimate(problem, subsets[allowed], guide, own).log_evidence
        return logs

    logs = np.empty(0)
    for _ in range(_MOST_ROUNDS):
        logs = np.concatenate([logs, *workers.share(weigh, rng.spawn(4))])
        if (error := math.sqrt(max(1.0 / weights.efficiency(logs) - 1.0, 0.0) / logs.size)) < _GOAL:
            break
    return Evidence(weights.log_sum(logs) - math.log(logs.size), error)
