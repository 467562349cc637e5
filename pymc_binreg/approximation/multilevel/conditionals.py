"""A Gaussian for the coefficients at every θ, from the sites that were fitted at one.

Sites live on the predictors' scale, so they stay roughly right as θ moves. Their Gram matrix over
the features is formed once, and each θ then costs one sparse factorisation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.compute import sparse_cholesky
from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.simd_values import add_to, load, store
from pymc_binreg.compute.sparse_pattern import Pattern
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.sparse_design import SparseDesign


@lean_kernel
def copy_lanes(chosen: np.ndarray, source: Array, target: Array) -> None:
    use_widest_vectors()
    for row in range(len(source)):
        for w in range(LANES):
            target[row, w] = source[row, w] if chosen[w] else target[row, w]


@dataclass
class LaneGaussians:
    """In each lane, the law of `R (centre + width z) / stretch`, where R is the factor's root.

    `log_mass` is the log integral of prior times sites, and `log_volume` the map's log Jacobian.
    """

    pattern: Pattern
    multipliers: Array
    factor: Array
    scales: Array
    centre: Array
    log_mass: Array
    log_volume: Array
    width: Array | None = None
    stretch: Array | None = None

    def colour(self, standard: Array, out: Array) -> None:
        np.multiply(standard, 1.0 if self.width is None else self.width, out=out)
        out += self.centre
        sparse_cholesky.times_root(self.pattern, self.factor, self.scales, out)
        if self.stretch is not None:
            out /= self.stretch

    def pull_back(self, gradients: Array) -> None:
        """Map gradients to the standard coordinates, in place."""
        if self.stretch is not None:
            gradients /= self.stretch
        sparse_cholesky.times_root_transposed(self.pattern, self.factor, self.scales, gradients)
        if self.width is not None:
            gradients *= self.width

    def whiten(self, points: Array) -> Array:
        standard = np.multiply(points, 1.0 if self.stretch is None else self.stretch, order="C")
        sparse_cholesky.over_root(self.pattern, self.factor, self.scales, standard)
        standard -= self.centre
        return standard if self.width is None else standard / self.width

    def take_from(self, other: "LaneGaussians", chosen: np.ndarray) -> None:
        """Replace the chosen lanes. What all lanes share is the same object in both."""
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(other, field.name)
            if mine is not theirs:
                copy_lanes(chosen, theirs.reshape(-1, LANES), mine.reshape(-1, LANES))


Conditionals = Callable[[Array], LaneGaussians]  # from one column of multipliers a lane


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


def quadratic_form(model: Multilevel, sites: Sequence[Sites]) -> tuple[Any, Array]:
    """Return G and b, for a log of prior times sites of b'f - f'Gf / 2 in the features f."""
    count, one = model.features.coefficient.size, model.size
    diagonal, pull = np.zeros(count), np.zeros(count)
    diagonal[:one] = model.prior.normal_precision
    gram = None
    for terms, own in zip(model.terms, sites, strict=True):
        assert isinstance(terms.design, SparseDesign)
        matrix, precision = terms.design.matrix, terms.weight * own.precision
        pull += terms.design.pull_back(terms.weight * own.shift - precision * terms.offset)
        data = matrix.data * np.repeat(precision, np.diff(matrix.indptr))
        part = matrix.T @ sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
        gram = part if gram is None else gram + part
    prior = sparse.csc_array((diagonal, np.arange(count), np.arange(count + 1)), (count, count))
    return (prior if gram is None else gram + prior), pull


class ExactConditionals:
    """Factorises the precision afresh in each lane."""

    def __init__(self, model: Multilevel, sites: Sequence[Sites]) -> None:
        self._pattern, size = model.pattern, model.size
        coefficient, multiplier = model.features
        gram, pull = quadratic_form(model, sites)
        gram = gram.tocoo()
        row, column = coefficient[gram.row], coefficient[gram.col]
        lower = row >= column
        row, column, value = row[lower], column[lower], gram.data[lower]
        # After the precision's entries come the linear term, and then the constant.
        first, inside = self._pattern.rows.size, row < size
        target = first + column
        target[inside] = self._pattern.positions(row[inside], column[inside])
        value = value * np.where(inside, 1.0, np.where(column == size, -0.5, -1.0))
        self._entries = Entries(
            np.concatenate([target, first + coefficient]),
            np.concatenate([multiplier[gram.row[lower]], multiplier]),
            np.concatenate([multiplier[gram.col[lower]], np.zeros_like(multiplier)]),
            np.concatenate([value, pull]),
        )

    def __call__(self, multipliers: Array) -> LaneGaussians:
        pattern, first = self._pattern, self._pattern.rows.size
        room = aligned_zeros(first + 2 * pattern.size + 1, LANES)
        built, scales = room[: -pattern.size], room[-pattern.size :]
        assemble(self._entries, multipliers, built)
        factor, centre = built[:first], built[first:-1]
        sparse_cholesky.eliminate(pattern, factor, scales, pattern.size)
        sparse_cholesky.times_root_transposed(pattern, factor, scales, centre)
        log_volume = np.log(scales).sum(axis=0)
        log_mass = built[-1] + 0.5 * np.einsum("jw,jw->w", centre, centre) + log_volume
        return LaneGaussians(pattern, multipliers, factor, scales, centre, log_mass, log_volume)
