"""Random-walk Metropolis, calibrated by the Gaussian's covariance Σ (section 4.3.2 of the paper).

    β' ~ N(β, 2.38² Σ / p).

Increments do not depend on the state, so those of many moves go through the design in one matrix
product, and each move then costs one pass of the link over the rows. This is `sample_rwmh`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, inline, kernel
from pymc_binreg.core.design import DenseDesign
from pymc_binreg.core.factor import Factor, add_log_values
from pymc_binreg.core.prior import standard_normal_terms
from pymc_binreg.core.terms import Terms, stack_terms
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves.chains import Chains, ModelMove
from pymc_binreg.sampling.targets.regression import RegressionTarget

OPTIMAL_SCALE = 2.38  # Roberts, Gelman and Gilks (1997)
_INCREMENTS_IN_CACHE = 1 << 16
_FEWEST_MOVES_AT_ONCE = 8
_PARTICLES_FOR_A_COVARIANCE = 10  # for each coefficient


class Block(NamedTuple):
    """Some `Terms`, with the path's `slots` multiplied by their design."""

    factor: Factor
    slots: Array
    offset: Array
    parameter: Array
    weight: Array


def default_steps(size: int) -> int:
    """Return how many moves make a draw.

    The walk forgets its state in about 3p moves, so this gives about 0.7 effective draws each.
    """
    return 5 * (size + 2) // 2


@inline
def _log_density_after(blocks: tuple[Block, ...], chain: int, move: int, total: Array) -> float:
    total[0] = 0.0
    for block in literal_unroll(blocks):
        slots = block.slots[chain]
        base = slots[0] if move else block.offset
        add_log_values(
            block.factor, slots[move : move + 1], base, block.parameter, block.weight, total, None
        )
    return total[0]


@inline
def _shift(slots: Array, offset: Array, move: int) -> None:
    position, increment = slots[0], slots[move] if move else offset
    for i in range(increment.size):
        position[i] += increment[i]


@inline
def _take(blocks: tuple[Block, ...], chain: int, move: int) -> None:
    for block in literal_unroll(blocks):
        _shift(block.slots[chain], block.offset, move)


@kernel
def _walk(blocks: tuple[Block, ...], log_uniforms: Array, path: Array, taken: Array) -> None:
    """Walk in place. Slot 0 of `path` is the start; the others turn from increments to positions.

    Move 0 adds the offset to the start, and is always taken.
    """
    total, current = np.zeros(1), 0.0
    for chain in range(path.shape[0]):
        for move in range(path.shape[1]):
            proposed = _log_density_after(blocks, chain, move, total)
            is_taken = move == 0 or proposed - current > log_uniforms[chain, move]
            if is_taken:
                current = proposed
                _take(blocks, chain, move)
            if move:
                taken[chain, move - 1] = is_taken
                for j in range(path.shape[2]):
                    path[chain, move, j] = (
                        path[chain, move - 1, j] + is_taken * path[chain, move, j]
                    )


def all_terms(target: RegressionTarget, inverse_temperature: float) -> list[Terms]:
    """Return the tempered density as terms, with the Gaussian part of the prior among them."""
    regression = target.regression
    terms = [*regression.terms, *regression.prior.gaussian_terms]
    if inverse_temperature == 1.0:
        return terms
    mean = target.gaussian.mean
    whitener = DenseDesign(target.gaussian.whiten(mean + np.eye(mean.size)).T.copy())
    tempered = [replace(block, weight=inverse_temperature * block.weight) for block in terms]
    return stack_terms(
        [*tempered, standard_normal_terms(whitener, mean, 1.0 - inverse_temperature)]
    )


class RandomWalk(ModelMove[RegressionTarget]):
    """`n_steps` Metropolis moves. Nothing is tuned.

    With `from_particles`, as in the paper's SMC, the particles' own covariance replaces the
    Gaussian's, provided that there are enough of them to estimate it.
    """

    def __init__(self, n_steps: int | None = None, from_particles: bool = False) -> None:
        self.n_steps, self.from_particles = n_steps, from_particles

    def step(self, chains: Chains[RegressionTarget], points: Array) -> tuple[Array, Statistics]:
        draws, accepted = self.walk(
            chains.target, points, chains.rng, 1, chains.inverse_temperature
        )
        return draws[:, 0], {"accepted": accepted[:, 0]}

    def walk(
        self,
        target: RegressionTarget,
        points: Array,
        rng: np.random.Generator,
        n_draws: int,
        inverse_temperature: float = 1.0,
    ) -> tuple[Array, Array]:
        """Return each chain's next draws, and the share of moves accepted in each."""
        n_chains, size = points.shape
        terms = all_terms(target, inverse_temperature)
        proposal_root: Callable[[Array], Array] = target.gaussian.times_root
        if self.from_particles and n_chains > _PARTICLES_FOR_A_COVARIANCE * size:
            root = np.linalg.qr(points - points.mean(axis=0), mode="r") / math.sqrt(n_chains)
            proposal_root = root.__rmatmul__

        n_steps = self.n_steps or default_steps(size)
        capacity = max(_INCREMENTS_IN_CACHE // sum(t.size for t in terms), _FEWEST_MOVES_AT_ONCE)
        n_moves = n_steps * n_draws
        moves_at_once = math.ceil(n_moves / math.ceil(n_moves / capacity))
        chains_at_once = max(capacity // (moves_at_once + 1), 1)
        draws, taken = np.empty((n_chains, n_draws, size)), np.empty((n_chains, n_moves), bool)
        for first in range(0, n_chains, chains_at_once):
            some = slice(first, first + chains_at_once)
            start = points[some]
            for done in range(0, n_moves, moves_at_once):
                count = min(moves_at_once, n_moves - done)
                path, taken[some, done : done + count] = _stretch(
                    terms, proposal_root, start, count, rng
                )
                ends = path[:, n_steps - done % n_steps :: n_steps]
                draws[some, done // n_steps : done // n_steps + ends.shape[1]] = ends
                start = path[:, -1]
                workers.advance()
        return draws, taken.reshape(n_chains, n_draws, n_steps).mean(axis=-1)


def _stretch(
    terms: list[Terms],
    proposal_root: Callable[[Array], Array],
    start: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, np.ndarray]:
    """Make `count` moves. Return the path from `start`, and which moves were taken."""
    shape, size = (len(start), count + 1), start.shape[1]
    rows = proposal_root(rng.normal(0.0, OPTIMAL_SCALE / math.sqrt(size), (math.prod(shape), size)))
    path, taken = rows.reshape(*shape, size), np.empty((len(start), count), bool)
    path[:, 0] = start
    blocks = tuple(
        Block(t.factor, t.design.predict(rows).reshape(*shape, -1), t.offset, t.parameter, t.weight)
        for t in terms
    )
    _walk(blocks, -rng.standard_exponential(shape), path, taken)
    return path, taken
