"""Markov chains of the length that the user asks for, started from draws of the Gaussian."""

from collections.abc import Callable

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.core.draws import Draws
from pymc_binreg.sampling.diagnostics import checks
from pymc_binreg.sampling.evidence.bridge import bridge_to_normal
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.chains import Chains, Move
from pymc_binreg.sampling.target import Target

# With a smaller design the interpreter dominates, and chains are quicker as one matrix.
_COST_WORTH_A_THREAD = 200_000
_DRAWS_FOR_THE_EVIDENCE = 2000


def run_chains(
    method: str,
    new_move: Callable[[], Move],
    target: Target,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    tune: int,
) -> Draws:
    """Return the chains, with the evidence bridged from them."""
    groups = chains if target.cost > _COST_WORTH_A_THREAD else 1

    def run(own: np.random.Generator) -> History:
        start = own.standard_normal((chains // groups, target.size))
        batch = Chains(target, new_move(), start, own)
        batch.tune(tune)
        return batch.record(draws)

    workers.begin("Sampling", chains * (tune + draws))
    history = History.join(workers.share(run, rng.spawn(groups)), axis=0)
    thin = min(max(1, chains * draws // _DRAWS_FOR_THE_EVIDENCE), draws)
    evidence = bridge_to_normal(target, history.every(thin), rng)
    points, diagnostics = history.in_model(target), {"tuning_steps": tune}
    result = Draws(method, points, None, evidence, history.statistics, diagnostics)
    return result.doubting(checks.of_divergences(result))
