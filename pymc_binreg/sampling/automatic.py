"""Choose and run an exact method, given the EP fit.

Importance sampling is used if a pilot and then the full run show tame weights. Otherwise many
walkers are tempered to the posterior and moved by split HMC, with ridge moves if there are heavy
tails, until the draws and the evidence meet fixed standards or a budget runs out.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.ridges import Ridges, find_ridges
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.convergence import FEWEST_DRAWS, WALKERS, Recipe, run_walkers
from pymc_binreg.sampling.evidence.bridge import bridge_to_gaussian
from pymc_binreg.sampling.evidence.heavy_tailed import heavy_tailed_evidence
from pymc_binreg.sampling.importance import Proposal, importance_sampling
from pymc_binreg.sampling.ladder import Ladder, pool_evidence
from pymc_binreg.sampling.moves.coordinatewise import Coordinatewise, suits_coordinatewise
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian, pace_for_draws
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves
from pymc_binreg.sampling.moves.tempering import temper
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.target import Target
from pymc_binreg.sampling.thinned import thinned

_PILOT = 256
# Below this efficiency HMC is the quicker. Above this k the weights' variance is infinite.
_LEAST_EFFICIENCY = 0.4
_FINITE_VARIANCE_K = 0.5
_HARMLESS_WEIGHT = 12.0  # times the mean weight
_TEMPERED_TERMS = 1e7  # particles times rows times coefficients, in one run from the prior


def sample_automatically(
    regression: Regression, ep: Fit, draws: int, chains: int, rng: np.random.Generator, goal: float
) -> Draws:
    """Return exact draws, and the evidence with a standard error of about `goal` or less."""
    target = Target.around(regression, ep)
    if suits_coordinatewise(regression):
        recipe = _from_the_prior(target, draws * chains)
        return replace(run_walkers(target, recipe, draws, chains, rng, goal), method="smc")
    ridges = find_ridges(regression, ep, probe_all=not regression.is_wide)
    if ridges is not None and regression.is_wide:
        raise UnsupportedModelError(
            "With more coefficients than rows, heavy tails are sampled only for one link and for "
            "Normal, Cauchy and StudentT priors. Use only those, or use `pm.sample()`."
        )
    if ridges is None:
        if result := try_importance(thinned(target), draws, chains, rng, _LEAST_EFFICIENCY):
            return result
    start = partial(_start, target, ridges)
    if ridges is None:
        # The Gaussian's draws are cheap, so they go some way past the goal.
        recipe = Recipe(
            start,
            partial(bridge_to_gaussian, target, goal=0.7 * goal),
            partial(Hamiltonian, pace=FOR_TEMPERING),
        )
    else:
        evidence = partial(heavy_tailed_evidence, target, ridges)
        recipe = Recipe(start, evidence, heavy_tailed=ridges.index.size)
    return run_walkers(target, recipe, draws, chains, rng, goal)


def try_importance(
    target: Target, draws: int, chains: int, rng: np.random.Generator, least: float
) -> Draws | None:
    """Return draws if the weights are tame, and their efficiency is above `least`."""
    proposal, standard = (
        Proposal.for_target(target),
        standard_normal(rng, _PILOT, target.gaussian.size),
    )
    pilot = proposal.reshape(standard, rng) + target.weigh(standard, rng)[0]
    if not (factor := weights.efficiency(pilot)) > least:
        return None
    particles = max(math.ceil(max(draws * chains, FEWEST_DRAWS) / factor), chains)
    result = importance_sampling(target, draws, chains, rng, particles, False, proposal)
    found = result.diagnostics
    # A high k is harmless if even the largest weight is ordinary, as when all are nearly equal.
    is_tame = (
        found["pareto_k"] < _FINITE_VARIANCE_K
        or found["largest_weight"] * particles < _HARMLESS_WEIGHT
    )
    return result if is_tame and found["efficiency_factor"] > least else None


def _start(target: Target, ridges: Ridges | None, rng: np.random.Generator) -> Walkers:
    """Temper, since the Gaussian's own draws can lie where HMC would be stuck."""
    move = Hamiltonian(pace=pace_for_draws(target))
    walkers = temper(target, move, Ladder(WALKERS, 0.5), 1, rng).equalise()
    if ridges is not None:
        move.ridge_moves = RidgeMoves.of(target, ridges)
    walkers.tune(target, 10 if ridges is None else 40)
    return walkers


def _from_the_prior(target: Target, total: int) -> Recipe:
    move = Coordinatewise(target.regression)
    ladders: dict[int, Ladder] = {}
    affordable = _TEMPERED_TERMS / (target.regression.n_rows * target.regression.size)
    # The evidence comes from these runs alone, so asking for more draws must enlarge them.
    count = int(np.clip(affordable, WALKERS, 500) * max(total / FEWEST_DRAWS, 1.0))

    def start(rng: np.random.Generator) -> Walkers:
        key = int(rng.integers(2**62))  # orders the runs, whichever thread finishes first
        points, ladders[key] = move.temper(count, rng)
        walkers = Walkers(move, points[weights.evenly(WALKERS, count, rng)], rng)
        walkers.tune(target, 20)
        return walkers

    def evidence(*_: object) -> Evidence:
        return pool_evidence([ladders[key] for key in sorted(ladders)])

    heavy = sum(part.index.size for part in target.regression.prior.independent)
    return Recipe(start, evidence, heavy_tailed=heavy, evidence_improves=False)
