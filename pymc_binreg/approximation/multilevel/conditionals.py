"""A Gaussian for the coefficients at every θ, from the sites that were fitted at one.

Sites live on the predictors' scale, so they stay roughly right as θ moves. Their Gram matrix over
the features is formed once, and each θ then costs one sparse factorisation.

If D(θ) maps the coefficients to the features, and G is that Gram matrix, the precision is
D(θ)' G D(θ).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.compute import sparse_cholesky
from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_empty, on_the_stack
from pymc_binreg.compute.simd_values import add_to, load, store
from pymc_binreg.compute.sparse_cholesky import eliminate, times_root, times_root_transposed
from pymc_binreg.compute.sparse_pattern import Pattern
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.sparse_design import SparseDesign

LOG_MASS, LOG_JACOBIAN = 0, 1  # the rows of `LaneGaussians.logs`
_LARGEST_CONSTANT = 1e13  # it all but cancels, so a larger one leaves the log mass to rounding


@lean_kernel
def copy_lanes(chosen: np.ndarray, source: Array, target: Array) -> None:
    use_widest_vectors()
    for row in range(len(source)):
        for w in range(LANES):
            target[row, w] = source[row, w] if chosen[w] else target[row, w]


class LaneGaussians(NamedTuple):
    """In each lane, the distribution of `shrink R (centre + width z)`, for the covariance's root R.

    `logs` has two rows: the log integral of prior times sites, and the map's log Jacobian. Both are
    NaN in a lane whose numbers are lost in rounding. `shrink` is None where it would be one.
    """

    pattern: Pattern
    multipliers: Array
    cholesky: Array
    scales: Array
    centre: Array
    width: Array
    logs: Array
    shrink: Array | None = None

    def unwhiten(self, whitened: Array, out: Array) -> None:
        _unwhiten(self, self.shrink, whitened, out)

    def pull_back(self, gradients: Array, whitened: Array, out: Array) -> None:
        """Map gradients to the whitened coordinates, and take off a standard normal's."""
        _pull_back(self, self.shrink, gradients, whitened, out)

    def whiten(self, points: Array) -> Array:
        whitened = np.divide(points, 1.0 if self.shrink is None else self.shrink, order="C")
        sparse_cholesky.over_root(self.pattern, self.cholesky, self.scales, whitened)
        return (whitened - self.centre) / self.width

    def take_from(self, other: "LaneGaussians", chosen: np.ndarray) -> None:
        """Replace the chosen lanes. What all lanes share is the same object in both."""
        for mine, theirs in zip(self, other, strict=True):
            if mine is not theirs:
                copy_lanes(chosen, theirs, mine)


@lean_kernel
def _unwhiten(gaussians: LaneGaussians, shrink: Array | None, whitened: Array, out: Array) -> None:
    use_widest_vectors()
    for j in range(len(out)):
        store(out, j, load(gaussians.centre, j) + load(gaussians.width, j) * load(whitened, j))
    times_root(gaussians.pattern, gaussians.cholesky, gaussians.scales, out)
    if shrink is not None:
        for j in range(len(out)):
            store(out, j, load(out, j) * load(shrink, j))


@lean_kernel
def _pull_back(
    gaussians: LaneGaussians, shrink: Array | None, gradients: Array, whitened: Array, out: Array
) -> None:
    use_widest_vectors()
    if shrink is not None:
        for j in range(len(out)):
            store(gradients, j, load(gradients, j) * load(shrink, j))
    times_root_transposed(gaussians.pattern, gaussians.cholesky, gaussians.scales, gradients)
    for j in range(len(out)):
        store(out, j, load(whitened, j) + load(gaussians.width, j) * load(gradients, j))


class Conditionals(Protocol):
    """Gives the Gaussians for one column of multipliers a lane, perhaps in a spare one's memory."""

    def __call__(self, multipliers: Array, spare: LaneGaussians | None = None) -> LaneGaussians: ...


class Entries(NamedTuple):
    """Each adds `value` times two multipliers to the row `target` of an array."""

    target: Indices
    left: Indices
    right: Indices
    value: Array


@lean_kernel
def assemble(entries: Entries, multipliers: Array, out: Array) -> None:
    use_widest_vectors()
    target, left, right, value = entries
    for row in range(len(out)):
        store(out, row, 0.0)
    for e in range(target.size):
        add_to(out, target[e], value[e] * load(multipliers, left[e]) * load(multipliers, right[e]))


def quadratic_form(model: Multilevel, sites: Sequence[Sites]) -> tuple[sparse.csc_array, Array]:
    """Return G and b, for a log of prior times sites of b'f - f'Gf / 2 in the features f."""
    count, one = model.features.coefficient.size, model.size
    diagonal, linear = np.zeros(count), np.zeros(count)
    diagonal[:one] = model.prior.normal_precision
    gram = None
    for terms, own in zip(model.terms, sites, strict=True):
        assert isinstance(terms.design, SparseDesign)
        precision = terms.weight * own.precision
        linear += terms.design.pull_back(terms.weight * own.shift - precision * terms.offset)
        part = terms.design.sparse_gram(precision)
        gram = part if gram is None else gram + part
    prior = sparse.csc_array((diagonal, np.arange(count), np.arange(count + 1)), (count, count))
    return (prior if gram is None else gram + prior), linear


class ExactConditionals:
    """Factorises the precision afresh in each lane."""

    def __init__(self, model: Multilevel, sites: Sequence[Sites]) -> None:
        self._pattern, size = model.pattern, model.size
        coefficient, multiplier = model.features
        gram, linear = quadratic_form(model, sites)
        gram = gram.tocoo()
        row, column = coefficient[gram.row], coefficient[gram.col]
        lower = row >= column
        row, column, value = row[lower], column[lower], gram.data[lower]
        # After the precision's entries come the linear term, and then the constant.
        first, inside = self._pattern.rows.size, row < size
        target = first + column
        target[inside] = self._pattern.positions(row[inside], column[inside])
        value = value * np.where(inside, 1.0, np.where(column == size, -0.5, -1.0))
        entries = Entries(
            np.concatenate([target, first + coefficient]),
            np.concatenate([multiplier[gram.row[lower]], multiplier]),
            np.concatenate([multiplier[gram.col[lower]], np.zeros_like(multiplier)]),
            np.concatenate([value, linear]),
        )
        order = np.argsort(entries.target, kind="stable")  # so that each row is written once
        self._entries = Entries._make(part[order] for part in entries)

    def __call__(self, multipliers: Array, spare: LaneGaussians | None = None) -> LaneGaussians:
        pattern, first, size = self._pattern, self._pattern.rows.size, self._pattern.size
        shape = first + 3 * size + 2, LANES
        workspace = aligned_empty(*shape, memory=None if spare is None else spare.cholesky.base)
        built, rest = workspace[: first + size + 1], workspace[first + size + 2 :]
        centre, logs = built[first:-1], workspace[first + size : first + size + 2]
        gaussians = LaneGaussians(
            pattern, multipliers, built[:first], rest[:size], centre, rest[size:], logs
        )
        _factorise(self._entries, built, gaussians)
        return gaussians


@lean_kernel
def _factorise(entries: Entries, built: Array, gaussians: LaneGaussians) -> None:
    """`built` spans the factor, the centre and the first of the logarithms."""
    use_widest_vectors()
    pattern, multipliers, cholesky, scales, centre, width, logs, _ = gaussians
    assemble(entries, multipliers, built)
    eliminate(pattern, cholesky, scales, len(scales))
    times_root_transposed(pattern, cholesky, scales, centre)
    squares, volume = on_the_stack(), on_the_stack()
    for w in range(LANES):
        squares[w] = volume[w] = 0.0
    for j in range(np.uintp(len(scales))):
        for w in range(LANES):
            squares[w] += centre[j, w] * centre[j, w]
            volume[w] += log(scales[j, w])
        store(width, j, 1.0)
    for w in range(LANES):
        logs[LOG_JACOBIAN, w] = volume[w] if abs(logs[LOG_MASS, w]) < _LARGEST_CONSTANT else np.nan
        logs[LOG_MASS, w] += 0.5 * squares[w] + logs[LOG_JACOBIAN, w]
