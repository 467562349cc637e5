"""The route for a few hyperparameters: EP nested inside an integral over θ, and then corrected.

The approximation gives θ a map from standard normals t, and the coefficients a Gaussian at each θ.
In (t, z) the posterior is nearly standard normal, so importance sampling often serves. Otherwise
HMC on everything takes over, unless the coefficients depend on each other in ways that only a
factorisation at each θ undoes. Chains then alternate moves of t and of z.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.approximation.multilevel.joint import is_quick_to_factorise
from pymc_binreg.approximation.multilevel.modes import heaviest_mode
from pymc_binreg.approximation.multilevel.nested import by_ep
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import Doubt
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.links import Robit
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.small_levels import finest_levels
from pymc_binreg.sampling.diagnostics.tails import has_finite_variance, tail_masses
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.importance import proposal_df, try_importance
from pymc_binreg.sampling.moves.alternation import Alternation, tuned_chains
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian
from pymc_binreg.sampling.routes.integrated import IntegratedPlan, is_worth_integrating
from pymc_binreg.sampling.routes.joint import JointPlan
from pymc_binreg.sampling.routes.warping import with_a_warp
from pymc_binreg.sampling.targets.nested import NestedTarget

# Tuning constants were found by trial, unless a reason or a source is given.

# Newton's method on θ takes the square of their number in evaluations, and the map fits ever worse.
# Past the last figure, HMC on everything beats these chains.
MOST_HYPERPARAMETERS, _FEW_HYPERPARAMETERS, _MOST_IN_CHAINS = 40, 10, 6
_MANY_LEVELS, _MANY_LINKS = 1000, 100
_WIDEST_FOR_HMC = 100.0  # an sd of θ, as of a log scale whose vague prior ends in a wall
# Lower than without hyperparameters, since a chain's move costs more here beside a particle.
_LEAST_EFFICIENCY = 0.3
_EXTRA_WIDTH = 0.15  # by which the proposal for θ is widened


def has_few_hyperparameters(model: Multilevel) -> bool:
    """Say whether EP has any rows to fit, and θ is short enough to integrate over."""
    most = MOST_HYPERPARAMETERS if model.is_linked else _FEW_HYPERPARAMETERS
    return bool(model.likelihood) and model.n_hyperparameters <= most


def is_nearly_gaussian(model: Multilevel) -> bool:
    """Say whether a Gaussian given θ is worth trying.

    It is not for heavy-tailed effects, for groups that mostly have one outcome, or for so many
    small ones that their errors add up. Under the robit and the ordered probit the integral costs
    several times as much, so there constant groups do not rule a trial out.
    """
    if not has_few_hyperparameters(model):
        return False
    if model.is_linked:
        return is_quick_to_factorise(model)
    if any(model.is_scaled[part.index].any() for part in model.prior.independent):
        return False
    if (finest := finest_levels(model)) is None:
        return True
    are_many = finest.trials.size >= _MANY_LEVELS and is_worth_integrating(model)
    is_costly = any(isinstance(t.factor, Robit | ProbitInterval) for t in model.likelihood)
    return not (are_many or finest.has_heavy_tails or (finest.are_constant and not is_costly))


def needs_factorising(model: Multilevel) -> bool:
    """Say whether it has a map, a long chain, or enough rows to tie its effects together."""
    links = sum(terms.size for terms in model.likelihood if isinstance(terms.factor, Normal))
    return links > min(np.isinf(model.prior.scale).sum(), _MANY_LINKS) or (
        model.n_hyperparameters <= _MOST_IN_CHAINS
        and not (model.has_cheap_moves or model.hyperprior.has_likelihood)
        and not is_worth_integrating(model)
    )


def _wider(target: NestedTarget) -> NestedTarget:
    """Where proposals are too rare, weights are huge and chains stick. So err on the wide side."""
    transport = target.nested.transport.widened(1.0 + _EXTRA_WIDTH / math.sqrt(target.split))
    return replace(target, nested=replace(target.nested, transport=transport))


class NestedPlan(Plan):
    """Fits the heaviest mode of θ. No Gaussian covers a ridge, so one is left to the successor."""

    tempering_move = staticmethod(lambda: Alternation(Hamiltonian(tuning=FOR_TEMPERING)))

    def __init__(self, model: Multilevel, rng: np.random.Generator) -> None:
        self.model, self.is_brief = model, model.has_cheap_moves
        with workers.alone(self.is_brief):
            self.nested, self.other_mode = heaviest_mode(model, by_ep, rng)
            self.ridges = find_ridges(self.nested.joint.regression, self.nested.joint.fit)

    def importance(self, draws: int, chains: int, rng: np.random.Generator) -> Draws | None:
        if self.ridges:
            return None
        if not has_finite_variance(target := _wider(with_a_warp(self.nested, rng)), rng):
            return None
        df = proposal_df(self.model.prior, target.size)
        if not (result := try_importance(target, df, draws, chains, rng, _LEAST_EFFICIENCY)):
            return None
        points = result.coefficients.reshape(-1, target.size)
        return result if tail_masses(NestedTarget(target.nested), points).are_covered else None

    def successor(self, rng: np.random.Generator) -> Plan:
        is_vague = self.nested.transport.centres_and_scales[1].max() > _WIDEST_FOR_HMC
        if (is_vague or needs_factorising(self.model)) and not self.ridges:
            return self
        plan = IntegratedPlan if is_worth_integrating(self.model) else JointPlan
        return plan(self.model, rng, self.other_mode)

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        return workers.share(partial(tuned_chains, _wider(NestedTarget(self.nested))), rngs)

    def doubts(self, target: NestedTarget | None, points: Array) -> list[Doubt | None]:
        return [self.other_mode, tail_masses(target, points).doubt if target else None]
