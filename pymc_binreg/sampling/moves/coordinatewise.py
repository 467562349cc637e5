"""Wide data under heavy-tailed priors, where nearly every coefficient keeps its prior's tail.

No Gaussian helps there. But any one coefficient matters little, so a fresh value from its prior
is usually accepted, at a cost of O(n). The few large ones that hold the fit cannot move alone, so
they move together, by `polytope.py`. Particles are tempered from the prior, which also gives the
evidence.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, kernel
from pymc_binreg.core.factor import Factor, add_log_values
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves import polytope
from pymc_binreg.sampling.moves.chains import Chains, ModelMove
from pymc_binreg.sampling.schedule import Schedule
from pymc_binreg.sampling.targets.regression import RegressionTarget

# Tuning constants were found by trial, unless a reason or a source is given.
_NORMAL_DF = 1e12  # degrees of freedom that stand for a normal prior
_VECTOR = 32  # rows in one pass of a compiled loop
_TOGETHER_PER_ROW = 2  # coefficients on one path: twice as many as can meet every wall
# A round between walls takes about n(p + 10n²) operations, so many rows get few rounds or none.
_OPERATIONS_PER_MOVE, _MOST_ROUNDS, _ROUNDS_PER_STAGE = 1e8, 16, 3


@kernel
def _sweep(
    link: Factor,
    rows: tuple[Array, Array, Array],
    predictor: Array,
    changes: Array,
    thresholds: Array,
    inverse_temperature: float,
) -> float:
    """Try each coefficient's change in turn, zero those refused, and return the log likelihood."""
    columns, parameter, weight = rows
    shift, total = np.zeros((1, predictor.size)), np.zeros(1)
    add_log_values(link, shift, predictor, parameter, weight, total, None)
    current = total[0]
    for j in range(changes.size):
        for i in range(predictor.size):
            shift[0, i] = changes[j] * columns[j, i]
        total[0] = 0.0
        add_log_values(link, shift, predictor, parameter, weight, total, None)
        if inverse_temperature * (total[0] - current) > thresholds[j]:
            current = total[0]
            for i in range(predictor.size):
                predictor[i] += shift[0, i]
        else:
            changes[j] = 0.0
    return current


def _log_prior_of_angle(standardised: Array, df: Array) -> Array:
    return 0.5 * (np.log1p(standardised**2) - (df + 1.0) * np.log1p(standardised**2 / df))


@dataclass
class Coordinatewise(ModelMove[RegressionTarget]):
    """Sweeps of Metropolis moves, one coefficient at a time, and rounds of moves between walls."""

    regression: Regression

    def __post_init__(self) -> None:
        parts = [
            (t.design.dense().T, t.offset, t.parameter, t.weight)
            for t in self.regression.likelihood
        ]
        n_rows = sum(terms.size for terms in self.regression.likelihood)
        # Rows of no weight fill up the last vector, which is quicker than a loop's scalar tail.
        idle = np.zeros(-n_rows % _VECTOR)
        parts.append((np.zeros((self.regression.size, idle.size)), idle, idle + 1.0, idle))
        columns, self._offset, parameter, weight = map(np.hstack, zip(*parts, strict=True))
        self._rows = np.ascontiguousarray(columns), parameter, weight
        self._df = np.full(self.regression.size, _NORMAL_DF)
        for part in self.regression.prior.independent:
            self._df[part.index] = part.parameter
        self._normals = np.ascontiguousarray(
            columns * parameter * self.regression.prior.scale[:, None]
        )
        self._squares = np.sum(self._normals**2, axis=1)
        self._others = np.flatnonzero(self._df != 1.0)  # than Cauchy, which is quick to draw
        self._together = min(_TOGETHER_PER_ROW * n_rows, self._df.size)
        cost = n_rows * (self._df.size + 10 * n_rows**2)
        self._rounds = min(int(_OPERATIONS_PER_MOVE / cost), _MOST_ROUNDS)

    def _from_prior(self, count: int, rng: np.random.Generator) -> Array:
        standardised = np.tan(np.pi * (rng.random((count, self._df.size)) - 0.5))
        df = self._df[self._others]
        standardised[:, self._others] = rng.standard_t(df, (count, df.size))
        return standardised

    def _mixing_variances(self, standardised: Array, rng: np.random.Generator) -> Array:
        gammas, df = rng.standard_exponential(standardised.shape), self._df[self._others]
        gammas[:, self._others] = rng.standard_gamma(0.5 * (df + 1.0), (len(standardised), df.size))
        return 0.5 * (self._df + standardised**2) / gammas

    def _move_between_walls(
        self, points: Array, inverse_temperature: float, rounds: int, rng: np.random.Generator
    ) -> Array:
        if rounds == 0:
            return points.copy()
        prior, (columns, parameter, weight) = self.regression.prior, self._rows
        link, predictors = self.regression.likelihood[0].factor, points @ columns + self._offset
        slack = polytope.draw_slack(link, predictors, parameter, inverse_temperature * weight, rng)
        standardised = (points - prior.centre) / prior.scale
        for _ in range(rounds):
            polytope.redraw_each(
                self._normals, slack, standardised, self._from_prior(len(points), rng)
            )
            # The choice looks only at the variances, which the path leaves as they are.
            variances = self._mixing_variances(standardised, rng)
            order = np.argpartition(variances * self._squares, -self._together)
            chosen = order[:, -self._together :].copy()
            scales = np.sqrt(np.take_along_axis(variances, chosen, 1))
            momenta = rng.standard_normal(chosen.shape)
            polytope.bounce(self._normals, slack, standardised, chosen, scales, momenta)
            workers.advance(0)
        return prior.centre + prior.scale * standardised

    def _move_each(
        self, points: Array, inverse_temperature: float, rng: np.random.Generator
    ) -> Array:
        """Sweep over each chain's coefficients in place, and return the log likelihoods."""
        prior, link = self.regression.prior, self.regression.likelihood[0].factor
        old, new = (points - prior.centre) / prior.scale, self._from_prior(len(points), rng)
        thresholds = -rng.standard_exponential(points.shape)
        # The few large coefficients that hold the fit cannot be redrawn, so they also walk.
        walk = np.flatnonzero(rng.random(points.shape) < 0.3)
        steps = rng.standard_normal(walk.size) * np.exp(rng.uniform(-2.0, 0.7, walk.size))
        start, df = old.take(walk), self._df[walk % self._df.size]
        new.put(walk, end := np.sinh(np.arcsinh(start) + steps))
        thresholds.reshape(-1)[walk] += _log_prior_of_angle(start, df) - _log_prior_of_angle(
            end, df
        )
        changes, predictors = (new - old) * prior.scale, points @ self._rows[0] + self._offset
        values = np.empty(len(points))
        for k, own in enumerate(zip(predictors, changes, thresholds, strict=True)):
            values[k] = _sweep(link, self._rows, *own, inverse_temperature)
            workers.advance()
        points += changes
        return values

    def step(self, chains: Chains[RegressionTarget], points: Array) -> tuple[Array, Statistics]:
        points = self._move_between_walls(points, 1.0, self._rounds, chains.rng)
        self._move_each(points, 1.0, chains.rng)
        return points, {}

    def temper(self, count: int, rng: np.random.Generator) -> tuple[Array, Schedule]:
        """Carry draws of the prior to the posterior."""
        prior, schedule = self.regression.prior, Schedule(count, 0.7)
        points = prior.centre + prior.scale * self._from_prior(count, rng)
        rounds = min(self._rounds, _ROUNDS_PER_STAGE)
        while True:
            values = self._move_each(points, schedule.temperature, rng)
            if math.isclose(schedule.temperature, 1.0):
                schedule.log_evidence += self.regression.log_constant
                return points, schedule
            points = points[schedule.resample(schedule.climb(values), rng)]
            points = self._move_between_walls(points, schedule.temperature, rounds, rng)
