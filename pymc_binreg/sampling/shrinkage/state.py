"""What all walkers know of a model with local hyperparameters, and where 32 of them stand."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_binreg.approximation.multilevel.conditionals import copy_lanes
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.core.local import Hyper, Locals
from pymc_binreg.core.multilevel import Features, Multilevel
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.shrinkage.sites import (
    Plan,
    by_site,
    fill_predictors,
    new_room,
    sweep_sites,
)

_WORK_A_SCALE = 50
_TYPICAL_CURVATURE = 0.15  # of one trial's log likelihood
# Random steps bring a coefficient back from where Newton's method overshoots.
_STEP_SHARE, _SHORTEST_STEP, _LONGEST_STEP = 0.1, 0.02, 4.0


class Problem:
    """A point is θ and then the *effects*: each coefficient times its multiplier, if it has one.

    Those are what the data see, so they are what mixing is judged by.
    """

    def __init__(self, model: Multilevel, local: Locals) -> None:
        self.model, self.local, self.split = model, local, model.n_hyperparameters
        self.sites, self.blocks = by_site(model)
        coefficient, count = model.features.coefficient, model.features.coefficient.size
        self.by_feature = replace(model, features=Features(coefficient, np.arange(count)))
        curvature = np.zeros(count)
        for _, columns in self.blocks[: len(model.likelihood)]:
            feature = np.repeat(np.arange(count), np.diff(columns.starts))
            squares = columns.entries**2 * columns.weight[columns.rows]
            curvature += _TYPICAL_CURVATURE * np.bincount(feature, squares, count)
        used = np.flatnonzero((curvature > 0.0) & (coefficient < model.size))
        # Times the squared multipliers, this is about what the data add to each precision.
        self.information = sparse.csr_array(
            (curvature[used], (coefficient[used], used)), (model.size, count)
        )
        is_sole = np.diff(self.information.indptr)[coefficient[used]] == 1
        self.main_feature = np.arange(model.size)
        self.main_feature[coefficient[used[is_sole]]] = used[is_sole]

    @property
    def work(self) -> int:
        """About what a sweep costs, in entries of the design."""
        return sum(columns.rows.size for _, columns in self.blocks) + _WORK_A_SCALE * self.split

    def shrinkage(self, scales: Array) -> Array:
        """Return about how much of each coefficient's precision is its prior's."""
        return np.asarray(1.0 / (1.0 + self.information @ (scales * scales)))

    def main_scales(self, scales: Array) -> Array:
        return np.where((main := scales[self.main_feature]) == 0.0, 1.0, main)

    def leave_effects(self, points: Array) -> None:
        """Turn rows of θ and effects into θ and coefficients, in place."""
        for first in range(0, len(points), 4 * LANES):
            theta, effects = np.split(points[first : first + 4 * LANES], [self.split], axis=1)
            multipliers = self.model.evaluate_hyperprior(theta)[1]
            effects /= self.main_scales(multipliers[self.model.features.multiplier]).T


class State:
    """One walker a lane."""

    hyper: Hyper

    def __init__(self, problem: Problem) -> None:
        self.problem, self.at = problem, problem.local.evaluate
        self.coefficients = aligned_zeros(problem.model.size + 1, LANES)
        self._density, self._room = LaneDensity(problem.by_feature), new_room()
        self._blocks = tuple(
            (factor, columns, aligned_zeros(columns.tag.size, LANES))
            for factor, columns in problem.blocks
        )
        self._designs = tuple(block[1:] for block in self._blocks)
        self._log_density: Array | None = None
        self._has_predictors = False

    def move_to(self, points: Array) -> None:
        split = self.problem.split
        self.hyper = self.at(points[:, :split].copy())
        self.coefficients[:-1] = points[:, split:].T / self.problem.main_scales(self.hyper.scales)
        self.coefficients[-1], self._log_density, self._has_predictors = 1.0, None, False

    def points(self) -> Array:
        effects = self.coefficients[:-1] * self.problem.main_scales(self.hyper.scales)
        return np.hstack([self.hyper.theta, effects.T])

    def _evaluate(self, scales: Array, coefficients: Array) -> Array:
        self._density.coefficients[:] = coefficients
        return self._density.evaluate(scales, False, True)

    def set_coefficients(self, coefficients: Array) -> None:
        self.coefficients[:-1], self._log_density, self._has_predictors = coefficients, None, False

    def try_all(
        self, hyper: Hyper, coefficients: Array, log_jacobian: Array, rng: np.random.Generator
    ) -> Array:
        """Accept or refuse a whole new point in each lane. Return the log acceptance ratios."""
        if self._log_density is None:
            self._log_density = self._evaluate(self.hyper.scales, self.coefficients[:-1])
        density, old = self._evaluate(hyper.scales, coefficients), self.hyper
        gain = density - self._log_density + hyper.log_prior - old.log_prior + log_jacobian
        gain = np.where(np.isfinite(gain), gain, -np.inf)
        taken = gain > -rng.standard_exponential(LANES)
        rows = [old.theta, old.log_prior, *old.own_terms, self._log_density]
        new_rows = [hyper.theta, hyper.log_prior, *hyper.own_terms, density]
        for mine, new in zip(rows, new_rows, strict=True):
            np.copyto(mine.T, new.T, where=taken)
        copy_lanes(taken, hyper.scales, old.scales)
        copy_lanes(taken, coefficients, self.coefficients[:-1])
        self._has_predictors = False
        return gain

    def try_sites(
        self,
        groups: Indices,
        scales: Array,
        gains: Array,
        rng: np.random.Generator,
        correlation: float = 0.0,
        coefficients: Array | None = None,
    ) -> np.ndarray:
        """Give each group of sites in turn these multipliers, and say which lanes took them.

        `gains` is the rest of each log acceptance ratio. `coefficients` are drawn unless given.
        """
        if not self._has_predictors:
            values = self.coefficients[self.problem.model.features.coefficient] * self.hyper.scales
            fill_predictors(self._designs, values, self._room)
        self._has_predictors, self._log_density = True, None
        margins = rng.standard_exponential((len(groups), LANES))
        margins += gains
        if coefficients is None:
            lots = rng.random((len(groups), 1)) / _STEP_SHARE
            lengths = _SHORTEST_STEP * (_LONGEST_STEP / _SHORTEST_STEP) ** np.minimum(lots, 1.0)
            noise, strides = (
                standard_normal(rng, *groups.shape, LANES),
                np.where(lots < 1.0, lengths, correlation),
            )
        else:
            noise, strides = coefficients, np.full((len(groups), 1), np.nan)
        plan = Plan(groups, margins, noise, strides[:, 0])
        state = self.coefficients, self.hyper.scales, scales
        sweep_sites(self._blocks, self._designs, self.problem.sites, state, plan, self._room)
        return margins > 0.0

    def take_local(self, theta: Array, layer: int, own_terms: Array) -> None:
        """Note the θ that `try_sites` has led to, and this layer's terms there."""
        if (
            len(self.hyper.own_terms) > 1
            or self.problem.local.layers[layer].concentration is not None
        ):
            self.hyper = self.at(theta)
        else:
            gain = (own_terms - self.hyper.own_terms[0]).sum(axis=1)
            self.hyper = Hyper(theta, self.hyper.log_prior + gain, self.hyper.scales, [own_terms])
