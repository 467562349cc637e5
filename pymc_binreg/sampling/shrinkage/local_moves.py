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


@lean_kernel
def _draw(
    is_step: np.ndarray,
    old: Array,
    centre: Array,
    width: Array,
    step: Array,
    lots: Array,
    gains: Array,
) -> None:
    """Turn uniform lots into proposals: random steps in some lanes, and fresh draws in the rest."""
    use_widest_vectors()
    for w in range(LANES):
        for j in range(old.shape[1]):
            lot = lots[w, j] + 2.0**-54
            standard = log(lot / (1.0 - lots[w, j]))
            gap = abs(old[w, j] - centre[w, j]) / width[j]
            tail = 1.0 + exp(-gap)
            fresh = centre[w, j] + width[j] * standard
            gain = -gap - log(tail * tail * lot * (1.0 - lots[w, j]))
            lots[w, j] = old[w, j] + step[j] * standard if is_step[w] else fresh
            gains[w, j] = 0.0 if is_step[w] else gain


def _prior_gains(state: State, new: Hyper, layer: int, index: Indices) -> Array:
    """A failed check may not show in its element's own terms, so it stops the whole lane."""
    gains = new.own_terms[layer][:, index] - state.hyper.own_terms[layer][:, index]
    gains[np.isnan(new.log_prior)] = -np.inf
    return np.where(gains < np.inf, gains, -np.inf)


class ElementMove:
    """Half the walkers take a random step in each element, and half a fresh draw from its marginal.

    `follows` is how far the elements' prior moves with each shared hyperparameter.
    """

    def __init__(self, layer: int, elements: Indices, follows: Array) -> None:
        self.layer, self.elements, self.follows = layer, elements, follows
        self._step, self._variance = np.ones((2, elements.size))
        self._mean, self._updates = np.zeros(elements.size), 0

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        local, theta, index = state.problem.local, state.hyper.theta, self.elements
        coordinates, sites, _ = local.layers[self.layer]
        places, is_step = coordinates[index], rng.random(LANES) < 0.5
        old, drift = theta.take(places, axis=1), theta[:, local.shared] @ self.follows
        values, gains = rng.random(old.shape), np.empty(old.shape)
        width = _WIDTH * np.sqrt(self._variance)
        _draw(is_step, old, drift + self._mean, width, self._step, values, gains)
        proposed = theta.copy()
        proposed[:, places] = values
        new, own = state.at(proposed), state.hyper.own_terms[self.layer].copy("F")
        gains += _prior_gains(state, new, self.layer, index)
        taken = self._try(state, sites[index], new.scales, gains.T, rng).T
        proposed[:, places] = values = np.where(taken, values, old)
        own[:, index] = np.where(taken, new.own_terms[self.layer][:, index], own[:, index])
        state.take_local(proposed, self.layer, own)
        if tuning and is_step.any():
            self._adapt(values - drift, taken[is_step].mean(axis=0))

    def _try(
        self, state: State, sites: Indices, scales: Array, gains: Array, rng: np.random.Generator
    ) -> np.ndarray:
        return state.try_sites(sites[:, None], scales, gains, rng)

    def _adapt(self, values: Array, acceptance: Array) -> None:
        self._updates += 1
        self._step *= np.exp(
            2.0 * (acceptance - _WANTED_ACCEPTANCE) / (1 + self._updates / 8) ** 0.6
        )
        share = (1.0 - _MEMORY) * min(1.0, 40.0 / self._updates) + 0.5 / self._updates
        self._mean += share * (values.mean(axis=0) - self._mean)
        self._variance += share * (((values - self._mean) ** 2).mean(axis=0) - self._variance)


class CentredMove(ElementMove):
    """It holds the effects, so it needs no likelihood. Each must be a normal times a multiplier."""

    def _try(
        self, state: State, sites: Indices, scales: Array, gains: Array, rng: np.random.Generator
    ) -> np.ndarray:
        features, coefficients = state.problem.main_feature[sites], state.coefficients[:-1].copy()
        old, old_scales, new_scales = (
            coefficients[sites],
            state.hyper.scales[features],
            scales[features],
        )
        ratio = old_scales / new_scales
        new, precision = old * ratio, state.problem.sites.precision[sites, None]
        gains = gains + np.log(np.abs(ratio)) + 0.5 * precision * (old * old - new * new)
        taken = gains > -rng.standard_exponential(gains.shape)
        state.hyper.scales[features] = np.where(taken, new_scales, old_scales)
        coefficients[sites] = np.where(taken, new, old)
        state.set_coefficients(coefficients)
        return taken


class SwapMove:
    """Two coefficients on similar columns exchange their scales and effects.

    Under a sparse prior they take turns, and single moves must pass through both or neither.
    """

    def __init__(self, layer: int, elements: Indices, partners: Indices, signs: Array) -> None:
        """`partners` and `signs` have a row of candidates for each of the `elements`."""
        self.layer, self._elements, self._partners, self._signs = layer, elements, partners, signs

    def _pairs(self, rng: np.random.Generator) -> tuple[Indices, Array]:
        rows = rng.permutation(self._elements.size)
        columns = rng.integers(self._partners.shape[1], size=rows.size)
        pairs = np.column_stack([self._elements[rows], self._partners[rows, columns]])
        is_first = np.zeros(pairs.size, bool)
        is_first[np.unique(pairs, return_index=True)[1]] = True
        is_free = is_first.reshape(-1, 2).all(axis=1)
        return pairs[is_free], self._signs[rows, columns][is_free]

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        coordinates, sites, _ = state.problem.local.layers[self.layer]
        (pairs, signs), theta = self._pairs(rng), state.hyper.theta
        places, proposed = coordinates[pairs], theta.copy()
        proposed[:, places] = theta[:, places[:, ::-1]]
        new, own = state.at(proposed), state.hyper.own_terms[self.layer].copy()
        gains = _prior_gains(state, new, self.layer, pairs).sum(axis=2)
        swapped = signs[:, None, None] * state.coefficients[sites[pairs[:, ::-1]]]
        taken = state.try_sites(sites[pairs], new.scales, gains.T, rng, coefficients=swapped).T
        proposed[:, places] = np.where(taken[..., None], proposed[:, places], theta[:, places])
        own[:, pairs] = np.where(
            taken[..., None], new.own_terms[self.layer][:, pairs], own[:, pairs]
        )
        state.take_local(proposed, self.layer, own)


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
        gains = _prior_gains(state, trial, self.layer, pairs).sum(axis=2)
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
