"""The route for a few hyperparameters: EP nested inside an integral over θ, and then corrected.

The approximation gives θ a map from standard normals t, and the coefficients a Gaussian at each θ.
In (t, z) the posterior is nearly standard normal, so importance sampling often serves. Otherwise
chains alternate moves of t and of z, and the map is fitted again to where they go.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.approximation.multilevel.modes import heaviest_mode
from pymc_binreg.approximation.multilevel.nested import NestedFit, by_ep, probed
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import Doubt
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.gaussian import StandardNormal
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.small_levels import small_levels
from pymc_binreg.sampling.diagnostics.tails import has_finite_variance, tail_masses
from pymc_binreg.sampling.driver import Plan
from pymc_binreg.sampling.importance import proposal_df, try_importance
from pymc_binreg.sampling.moves.alternation import Alternation
from pymc_binreg.sampling.moves.chains import Chains, carry_over
from pymc_binreg.sampling.moves.hamiltonian import FOR_TEMPERING, Hamiltonian, tuning_for_draws
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves
from pymc_binreg.sampling.moves.tempering import temper
from pymc_binreg.sampling.routes.integrated import IntegratedPlan
from pymc_binreg.sampling.routes.joint import JointPlan
from pymc_binreg.sampling.routes.warping import with_a_warp
from pymc_binreg.sampling.schedule import Schedule
from pymc_binreg.sampling.targets.nested import NestedTarget

# Tuning constants were found by trial, unless a reason or a source is given.

# Newton's method on θ takes the square of their number in evaluations, and the map fits ever worse.
MOST_HYPERPARAMETERS, _FEW_HYPERPARAMETERS = 40, 10
# Past this many, where importance sampling fails, HMC on everything beat these chains.
_MOST_IN_CHAINS = 4
# Lower than without hyperparameters, since a chain's move costs more here beside a particle.
_LEAST_EFFICIENCY = 0.3
# How far t's mean and sd may be from a standard normal's: a little past their noise.
_LARGEST_SHIFT, _LARGEST_LOG_RATIO, _MOST_REFITS = 0.25, 0.18, 4
_EXTRA_WIDTH, _EXTRA_WIDTH_IF_WARPED = 0.15, 0.35  # by which the proposal for θ is widened
_TUNING, _TUNING_WITH_RIDGES, _TUNING_FOR_TAILS = 8, 38, 30  # iterations


def has_few_hyperparameters(model: Multilevel) -> bool:
    """Say whether EP has any rows to fit, and θ is short enough to integrate over."""
    most = MOST_HYPERPARAMETERS if model.is_linked else _FEW_HYPERPARAMETERS
    return bool(model.likelihood) and model.n_hyperparameters <= most


def _wider(nested: NestedFit, extra: float = _EXTRA_WIDTH) -> NestedTarget:
    """Where proposals are too rare, weights are huge and chains stick. So err on the wide side."""
    transport = nested.transport.widened(1.0 + extra / math.sqrt(nested.transport.size))
    return NestedTarget(replace(nested, transport=transport))


def _tune(iterations: int, chains: Chains) -> Array:
    """Return the points of the later iterations."""
    visited = [chains.tuning_step().points[:, 0] for _ in range(iterations)]
    return np.vstack(visited[iterations // 3 :])


class NestedPlan(Plan):
    """Fits the heaviest mode of θ, and then adds either ridge moves or a warp."""

    def __init__(self, model: Multilevel, rng: np.random.Generator) -> None:
        self.is_brief, self.seeks_tails = model.has_cheap_moves, False
        with workers.alone(self.is_brief):
            self.nested, self.other_mode = heaviest_mode(model, by_ep, rng)
            regression, self.ridge_moves = self.nested.joint.regression, None
            if (ridges := find_ridges(regression, self.nested.joint.fit)) is None:
                self.nested = with_a_warp(self.nested, rng)
                self.tempering_move = lambda: Alternation(Hamiltonian(tuning=FOR_TEMPERING))
            else:
                identity, centre = StandardNormal.of_size(model.size), regression.prior.centre
                self.ridge_moves = RidgeMoves.of(ridges, identity, centre)
                self.heavy_tailed = ridges.index.size

    def importance(self, draws: int, chains: int, rng: np.random.Generator) -> Draws | None:
        target = _wider(self.nested, _EXTRA_WIDTH_IF_WARPED if self.nested.warp else _EXTRA_WIDTH)
        if self.ridge_moves is not None or not has_finite_variance(target, rng):
            return None
        df = proposal_df(self.nested.joint.model.prior, target.size)
        if result := try_importance(target, df, draws, chains, rng, _LEAST_EFFICIENCY):
            points = result.coefficients.reshape(-1, target.size)
            self.seeks_tails = not tail_masses(target, points).are_covered
        return None if self.seeks_tails else result

    def successor(self, rng: np.random.Generator) -> Plan:
        model = self.nested.joint.model
        if model.is_linked or self.heavy_tailed:
            return self
        if small_levels(model):
            return IntegratedPlan(model, rng, self.other_mode)
        if model.n_hyperparameters <= _MOST_IN_CHAINS and not model.hyperprior.has_likelihood:
            return self
        return JointPlan(model, rng, self.other_mode)

    def tempered(self, target: NestedTarget, rng: np.random.Generator) -> Chains:
        move = Alternation(Hamiltonian(tuning=tuning_for_draws(self.nested.joint.model.prior)))
        chains = temper(target, move, Schedule(LANES, 0.5), 1, rng).resampled()
        move.ridge_moves = self.ridge_moves
        return chains

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains]:
        nested = self.nested
        batches = workers.share(partial(self.tempered, NestedTarget(nested)), rngs)
        split = nested.transport.size
        iterations = split + (_TUNING if self.ridge_moves is None else _TUNING_WITH_RIDGES)
        for _ in range(_MOST_REFITS):
            target = batches[0].target
            visited = np.vstack(workers.share(partial(_tune, iterations), batches))
            t = visited[:, :split]
            shift = np.abs(t.mean(axis=0)).max()
            if shift < _LARGEST_SHIFT and np.abs(np.log(t.std(axis=0))).max() < _LARGEST_LOG_RATIO:
                break
            transport = nested.transport.rematched(t, np.full(len(t), 1.0 / len(t)))
            is_far = shift > 2 * _LARGEST_SHIFT
            joint = probed(by_ep, nested.joint, transport) if is_far else nested.joint
            nested = replace(nested, joint=joint, transport=transport)
            carry_over(batches, NestedTarget(nested))
        self.seeks_tails |= not tail_masses(target, target.to_model(visited)).are_covered
        carry_over(batches, _wider(nested))
        if self.seeks_tails:
            for chains in batches:
                chains.move.seeks_tails = True  # type: ignore[attr-defined]
            workers.share(partial(_tune, _TUNING_FOR_TAILS), batches)
        return batches

    def doubts(self, target: NestedTarget | None, points: Array) -> list[Doubt | None]:
        return [self.other_mode, tail_masses(target, points).doubt if target else None]
