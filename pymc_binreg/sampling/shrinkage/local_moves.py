"""Moves of a layer of local hyperparameters. One evaluation of the tape serves all its elements."""

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.vector_math import exp, log
from pymc_binreg.core.local import Hyper
from pymc_binreg.sampling.shrinkage.state import State

_WANTED_ACCEPTANCE = 0.35
_MEMORY = 0.9  # of the moments, from one tuning move to the next
_WIDTH = 0.65  # a logistic's scale for each standard deviation, which errs on the wide side
_HALF = LANES // 2


@lean_kernel
def _draw(old: Array, centre: Array, width: Array, step: Array, lots: Array, gains: Array) -> None:
    """Turn uniform lots into proposals: steps for the first half of the rows, then fresh draws."""
    use_widest_vectors()
    for w in range(LANES):
        for j in range(old.shape[1]):
            lot = lots[w, j] + 2.0**-54
            standard = log(lot / (1.0 - lots[w, j]))
            gap = abs(old[w, j] - centre[w, j]) / width[j]
            tail = 1.0 + exp(-gap)
            fresh = centre[w, j] + width[j] * standard
            gain = -gap - log(tail * tail * lot * (1.0 - lots[w, j]))
            lots[w, j] = old[w, j] + step[j] * standard if w < _HALF else fresh
            gains[w, j] = 0.0 if w < _HALF else gain


def _prior_gains(state: State, new: Hyper, layer: int) -> Array:
    """A failed check may not show in its element's own terms, so it stops the whole lane."""
    gains = new.own_terms[layer] - state.hyper.own_terms[layer]
    gains[np.isnan(new.log_prior)] = -np.inf
    return np.where(gains < np.inf, gains, -np.inf)


class ElementMove:
    """Half the walkers take a random step in each element, and half a fresh draw from its marginal.

    `follows` is how far the elements' prior moves with each shared hyperparameter.
    """

    def __init__(self, layer: int, count: int, n_shared: int) -> None:
        self.layer, self.follows = layer, np.zeros((n_shared, count))
        self._step, self._mean, self._variance = np.ones(count), np.zeros(count), np.ones(count)
        self._updates = 0

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        local, theta = state.problem.local, state.hyper.theta
        coordinates, sites, _ = local.layers[self.layer]
        span, lanes = slice(coordinates[0], coordinates[-1] + 1), rng.permutation(LANES)
        old, drift = theta[:, span], theta[:, local.shared] @ self.follows
        lots, gains = rng.random(old.shape), np.empty(old.shape)
        width = _WIDTH * np.sqrt(self._variance)
        _draw(old[lanes], drift[lanes] + self._mean, width, self._step, lots, gains)
        proposed, back = theta.copy(), np.argsort(lanes)
        proposed[:, span] = lots[back]
        new = state.at(proposed)
        gains = gains[back] + _prior_gains(state, new, self.layer)
        taken = state.try_sites(sites[:, None], new.scales, gains.T, rng).T
        proposed[:, span] = np.where(taken, proposed[:, span], old)
        own = np.where(taken, new.own_terms[self.layer], state.hyper.own_terms[self.layer])
        state.take_local(proposed, self.layer, own)
        if tuning:
            self._adapt(proposed[:, span] - drift, taken[lanes[:_HALF]].mean(axis=0))

    def _adapt(self, values: Array, acceptance: Array) -> None:
        self._updates += 1
        self._step *= np.exp(
            2.0 * (acceptance - _WANTED_ACCEPTANCE) / (1 + self._updates / 8) ** 0.6
        )
        share = (1.0 - _MEMORY) * min(1.0, 40.0 / self._updates) + 0.5 / self._updates
        self._mean += share * (values.mean(axis=0) - self._mean)
        self._variance += share * (((values - self._mean) ** 2).mean(axis=0) - self._variance)


def _log_gammas(shape: Array, rng: np.random.Generator) -> Array:
    """Draw one a lane, without the underflow that a small shape brings."""
    size = LANES, *shape.shape
    return np.log(rng.standard_gamma(shape + 1.0, size)) - rng.standard_exponential(size) / shape


class SimplexMove:
    """Random pairs of a Dirichlet's elements split their sum anew, which leaves the rest alone."""

    def __init__(self, layer: int) -> None:
        self.layer = layer

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        coordinates, sites, concentration = state.problem.local.layers[self.layer]
        assert concentration is not None
        theta = state.hyper.theta[:, coordinates]
        logs = np.hstack([theta, -theta.sum(axis=1, keepdims=True)])  # as in PyMC's transform
        pairs = rng.permutation(sites.size)[: sites.size // 2 * 2].reshape(-1, 2)
        old, shapes = logs[:, pairs], concentration[pairs]
        # A split is either drawn from its prior or moved by a step of any length.
        is_fresh = rng.random(old.shape[:2]) < 0.5
        steps = np.exp(rng.uniform(-2.5, 1.0, old.shape[:2]))[..., None]
        steps = steps * rng.standard_normal(old.shape)
        new = np.where(is_fresh[..., None], _log_gammas(shapes, rng), old + steps)
        new += (np.logaddexp(*old.T) - np.logaddexp(*new.T)).T[..., None]
        trial = state.at(self._with(state, logs, pairs, new))
        gains = _prior_gains(state, trial, self.layer)[:, pairs].sum(axis=2)
        gains += np.where(is_fresh, 0.0, (shapes * (new - old)).sum(axis=2))
        gains[~np.isfinite(trial.log_prior)] = -np.inf
        taken = state.try_sites(sites[pairs], trial.scales, gains.T, rng).T
        theta = self._with(state, logs, pairs, np.where(taken[..., None], new, old))
        state.take_local(theta, self.layer, trial.own_terms[self.layer])

    def _with(self, state: State, logs: Array, pairs: Indices, values: Array) -> Array:
        logs, theta = logs.copy(), state.hyper.theta.copy()
        logs[:, pairs] = values
        logs -= logs.mean(axis=1, keepdims=True)
        theta[:, state.problem.local.layers[self.layer].coordinates] = logs[:, :-1]
        return theta
