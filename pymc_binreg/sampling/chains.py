"""Plain Markov chains, started from different draws of the Gaussian."""

from collections.abc import Callable

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.core.draws import Draws
from pymc_binreg.sampling.evidence.bridge import bridge_to_gaussian
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.target import Target

# With a smaller design the interpreter dominates, and chains are quicker as one matrix.
_ENTRIES_WORTH_A_THREAD = 200_000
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
    regression, gaussian = target.regression, target.gaussian
    entries = regression.size * sum(terms.size for terms in regression.terms)
    groups = chains if entries > _ENTRIES_WORTH_A_THREAD else 1

    def run(own: np.random.Generator) -> History:
        walkers = Walkers(new_move(), gaussian.draw(own, chains // groups), own)
        walkers.tune(target, tune)
        return walkers.record(target, draws)

    workers.begin("Sampling", chains * (tune + draws))
    history = History.join(workers.share(run, rng.spawn(groups)), axis=0)
    thin = min(max(1, chains * draws // _DRAWS_FOR_THE_EVIDENCE), draws)
    evidence = bridge_to_gaussian(target, history.every(thin), rng)
    diagnostics = {"tuning_steps": tune}
    return Draws(method, history.points, gaussian, evidence, history.statistics, diagnostics)
