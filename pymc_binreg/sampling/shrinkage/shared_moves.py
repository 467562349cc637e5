"""Moves of one shared hyperparameter, such as a global scale, that carry the local ones along.

With everything else held, a global scale is pinned down either by the data or by its many local
terms. So moves that hold different things are interweaved (Yu and Meng, 2011).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.local import NO_SITE, Hyper, Layer, site_of_features
from pymc_binreg.sampling.shrinkage.state import State

# Gives the coefficients that go with a new θ, and the log Jacobian of that map.
Carry = Callable[[State, Hyper], tuple[Array, Array]]

_WANTED_ACCEPTANCE = 0.4
_TRIAL, _LEAST_SHARE = 20, 0.25
_NUDGE = 1e-5
_LEAST_SHIFT, _LARGEST_SHIFT = 0.2, 10.0
_OFFSET = 0.95  # of a step's two humps, which spare it the short moves that achieve little


@dataclass
class SharedMove:
    """A random step of θ along `direction`. It holds the coefficients, or may `carry` them."""

    direction: Array
    carry: Carry | None = None
    step: float = 0.3
    updates: int = 0

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        humps = _OFFSET * np.sign(rng.random(LANES) - 0.5)
        steps = self.step * (humps + math.sqrt(1.0 - _OFFSET**2) * rng.standard_normal(LANES))
        new = state.at(state.hyper.theta + steps[:, None] * self.direction)
        moved = self.carry(state, new) if self.carry else (state.coefficients[:-1], np.zeros(LANES))
        gains = state.try_all(new, moved[0], moved[1], rng)
        if tuning:
            acceptance = float(np.exp(np.minimum(gains, 0.0)).mean())
            self.updates += 1
            gain = 2.0 / (1.0 + self.updates / 8) ** 0.6
            self.step *= math.exp(gain * (acceptance - _WANTED_ACCEPTANCE))


@dataclass
class Interweaving:
    """One coordinate's moves. Those whose steps turn out far shorter than the best are dropped."""

    moves: list[SharedMove]

    def __call__(self, state: State, rng: np.random.Generator, tuning: bool) -> None:
        for move in self.moves:
            move(state, rng, tuning)
        if tuning and self.moves[0].updates >= _TRIAL:
            longest = max(move.step for move in self.moves)
            self.moves = [move for move in self.moves if move.step > _LEAST_SHARE * longest]


def _changes(state: State, coordinates: Indices | np.intp) -> tuple[list[Array], Array]:
    """Return how the layers' terms and the sites' log multipliers change with these."""
    old, theta = state.hyper, state.hyper.theta.copy()
    theta[:, coordinates] += _NUDGE
    new: Hyper = state.at(theta)
    by_site = np.zeros((len(old.scales) + 1, LANES))  # the last is for no site
    changes = np.nan_to_num(new.scales / old.scales - 1.0, posinf=0.0, neginf=0.0)
    np.add.at(by_site, site_of_features(state.problem.model), changes)
    return [b - a for a, b in zip(old.own_terms, new.own_terms, strict=True)], by_site.T


def _cancelling(shared: Array, local: Array) -> Array:
    """Return the shift of each element that best cancels a unit change of a shared coordinate."""
    shift = -(shared * local).sum(axis=0) / (local * local).sum(axis=0)
    return np.where(np.abs(shift) < _LARGEST_SHIFT, shift, 0.0)


def shared_moves(state: State, carry: Carry | None) -> tuple[list[Interweaving], Array]:
    """Return the moves, and for each coordinate the direction that holds the local priors.

    The directions are measured where the walkers stand. Any would leave the posterior as it is.
    """
    local, moves = state.problem.local, []
    layers = [(k, layer) for k, layer in enumerate(local.layers) if layer.concentration is None]
    own = [_changes(state, layer.coordinates) for _, layer in layers]
    follows = np.zeros((local.shared.size, state.problem.split))
    for coordinate, direction in zip(local.shared, follows, strict=True):
        terms, multipliers = _changes(state, coordinate)
        direction[coordinate], others = 1.0, []
        for (k, layer), (own_terms, own_multipliers) in zip(layers, own, strict=True):
            direction[layer.coordinates] = _cancelling(terms[k], own_terms[k])
            if np.any(layer.sites != NO_SITE):
                others.append(other := np.zeros(direction.size))
                other[coordinate] = 1.0
                other[layer.coordinates] = _cancelling(
                    multipliers[:, layer.sites], own_multipliers[:, layer.sites]
                )
        directions = [d for d in others if np.abs(d - direction).max() > _LEAST_SHIFT]
        moves.append(Interweaving([SharedMove(direction, carry), *map(SharedMove, directions)]))
    return moves, follows


def rescaling_move(state: State, layer: Layer) -> SharedMove | None:
    """Return a move that scales all of a layer's bounded slopes, whose size drifts only slowly."""
    is_slope = layer.sites >= state.problem.model.size
    if not is_slope.any():
        return None
    changes = _changes(state, layer.coordinates)[1][:, layer.sites[is_slope]]
    direction = np.zeros(state.problem.split)
    direction[layer.coordinates[is_slope]] = _cancelling(np.full(changes.shape, -_NUDGE), changes)
    return SharedMove(direction, step=0.1) if direction.any() else None
