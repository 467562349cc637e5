"""A small regression in whitened coordinates z, laid out for kernels that stay in the cache.

With β = mean + root z, every predictor is x = offset + (X root) z, so the rows of the likelihood
and of the prior form one matrix. The Gaussian is a product of sites, so the log importance weight
is, up to a constant,

    Σ weight (log factor(x) - log site(x)).

Each summand is small, so single precision serves. Points are the lanes (columns) of an array with
one row per coordinate. Larger regressions use `Regression` itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute import simd, workers
from pymc_binreg.compute.jit import (
    Array,
    Single,
    inline,
    interleave_loops,
    lean_kernel,
    use_widest_vectors,
)
from pymc_binreg.compute.simd import LANES, multiply, multiply_transposed, on_the_stack
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core.factor import (
    LONGEST_PRODUCT,
    Factor,
    as_ratio,
    derivatives,
    evaluate,
    gradient_float32,
)
from pymc_binreg.core.gaussian import DenseGaussian
from pymc_binreg.core.interpolants import add_interpolant, interpolants
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms

# Past these sizes the arrays leave the cache, and BLAS on blocks of rows does as well.
_MOST_ROWS, _MOST_ENTRIES = 1 << 14, 1 << 20
MOST_TRIALS = 1e7  # a single-precision gradient errs by about 1e-5 times the root of their number
_ENTRIES_AT_ONCE = 1 << 27  # between two chances to be interrupted


_TERM_FLOAT32 = np.dtype(
    [
        (name, Single)
        for name in ("offset", "parameter", "weight", "site_gradient", "site_precision")
    ]
)


class Rows(NamedTuple):
    """Rows up to `link_end` have the link, then up to `family_end` the family; the rest are normal.

    The Gaussian is the normal rows times a site for each other row, so the normal rows cancel from
    the importance weight. The single-precision arrays leave them out.
    """

    link: Factor
    family: Factor
    link_end: int
    family_end: int
    offset: Array
    parameter: Array
    weight: Array
    matrix: Array
    terms_float32: np.ndarray
    matrix_float32: np.ndarray
    log_constant: float

    @staticmethod
    def of(
        blocks: Sequence[Terms],
        n_links: int,
        columns: Array,
        sites: Array,
        matrix: Array,
        log: float,
    ) -> Rows:
        """`blocks` are those that have sites, of which the first `n_links` are the likelihood.

        `columns` stacks the offsets, parameters and weights, and `sites` the sites' gradients and
        precisions.
        """
        count = sites.shape[1]
        return Rows(
            blocks[0].factor,
            blocks[-1].factor if len(blocks) > n_links else Normal(),
            sum(terms.size for terms in blocks[:n_links]),
            count,
            columns[0],
            columns[1],
            columns[2],
            simd.pack(matrix, np.float64),
            np.vstack([columns[:, :count], sites], dtype=Single)
            .T.copy()
            .view(_TERM_FLOAT32)
            .ravel(),
            simd.pack(matrix[:count], Single),
            log,
        )

    def workspace(self) -> Workspace:
        """Return them with the scratch arrays of one thread."""
        rows, size = simd.padded(self.offset.size), self.matrix.shape[1]
        single = simd.aligned_zeros(rows + size, LANES, dtype=Single)
        return Workspace(self, simd.aligned_zeros(rows, LANES), single[:rows], single[rows:])


@dataclass(frozen=True)
class Whitened:
    """The rows, with `sites`: each one's log value, and its site's gradient and precision."""

    rows: Rows
    sites: Array
    interpolants: np.ndarray
    at_the_mean: float

    @staticmethod
    def suits(regression: Regression) -> bool:
        """It must be small and in memory, with one link, and at most one family but the normal."""
        n_rows = regression.n_rows + regression.size
        return bool(
            n_rows <= _MOST_ROWS
            and n_rows * regression.size <= _MOST_ENTRIES
            and len({(type(terms.factor), terms.factor) for terms in regression.likelihood}) == 1
            and len(regression.prior.independent) <= 1
            and sum(terms.weight.sum() for terms in regression.likelihood) <= MOST_TRIALS
        )

    @staticmethod
    def of(
        regression: Regression, gaussian: DenseGaussian, sites: Sequence[tuple[Array, Array]]
    ) -> Whitened:
        """`sites` has each block's precisions and shifts, which the Gaussian was made from."""
        prior, n_links = regression.prior, len(regression.likelihood)
        blocks = [*regression.terms, *prior.gaussian_terms]
        matrix = gaussian.pull_back(np.vstack([terms.design.dense() for terms in blocks]))
        columns = np.hstack([(t.predictor(gaussian.mean), t.parameter, t.weight) for t in blocks])
        precision, shift = np.hstack(sites)
        (offset, parameter, weight), count = columns[:, : shift.size], shift.size
        own = np.array([shift - precision * offset, precision])
        constant = regression.log_constant + prior.log_constant - gaussian.log_peak
        rows = Rows.of(regression.terms, n_links, columns, own, matrix, constant)

        def log_values(x: Array) -> Array:
            link, rest = slice(rows.link_end), slice(rows.link_end, None)
            found = evaluate(rows.link, x[..., link], parameter[link])[0]
            if count == rows.link_end:
                return found
            return np.hstack([found, evaluate(rows.family, x[..., rest], parameter[rest])[0]])

        def remainder(shifts: Array) -> Array:
            site = at_mean + shifts * (own[0] - 0.5 * precision * shifts)
            return weight * (log_values(offset + shifts) - site)

        at_mean, sd = log_values(offset), np.sqrt(np.einsum("ij,ij->i", matrix, matrix)[:count])
        table = interpolants(remainder, sd)
        table[rows.link_end :, -1] = 0.0  # a prior may have a kink or a spike between the nodes
        log_weight = constant + weight @ at_mean - 0.5 * columns[0, count:] @ columns[0, count:]
        return Whitened(rows, np.vstack([at_mean, own]), table, float(log_weight))

    def log_weights(self, whitened: Array) -> Array:
        """Return the log of posterior over Gaussian, at rows that are not far out.

        Only the predictors' shifts and the interpolants have single precision.
        """
        work, values = self.rows.workspace(), np.empty(len(whitened) + LANES)
        stride = LANES * max(_ENTRIES_AT_ONCE // (LANES * self.rows.matrix.size), 1)
        for first in range(0, len(whitened), stride):
            some = np.ascontiguousarray(whitened[first : first + stride])
            _fill_remainders(work, *self.sites, self.interpolants, some, values[first:])
            workers.advance()
        return values[: len(whitened)] + self.at_the_mean


class Workspace(NamedTuple):
    """`Rows`, and scratch arrays to evaluate them on one set of lanes."""

    rows: Rows
    predictors: Array
    predictors_float32: np.ndarray
    vectors_float32: np.ndarray


@inline
def add_term(
    factor: Factor,
    x: Array,
    row: Any,
    offset: float,
    parameter: float,
    weight: float,
    sums: Array,
    above: Array,
    below: Array,
) -> None:
    """Add a term's log value at each lane of `x[row]` to the total `sums + log(above / below)`."""
    if weight == 1.0:
        for w in range(LANES):
            plain, numerator, denominator = as_ratio(factor, x[row, w] + offset, parameter)
            sums[w] += plain
            above[w] *= numerator
            below[w] *= denominator
    else:
        for w in range(LANES):
            sums[w] += weight * derivatives(factor, x[row, w] + offset, parameter)[0]
    interleave_loops(4)


@lean_kernel
def fill_log_density(work: Workspace, whitened: Array, values: Array) -> None:
    """Fill in the log density at each lane."""
    use_widest_vectors()
    rows, link, family, x = work.rows, work.rows.link, work.rows.family, work.predictors
    multiply(rows.matrix, whitened, x)
    sums, above, below = on_the_stack(), on_the_stack(), on_the_stack()
    for w in range(LANES):
        sums[w] = rows.log_constant
    for first in range(0, rows.link_end, LONGEST_PRODUCT):
        for w in range(LANES):
            above[w] = below[w] = 1.0
        for i in range(first, min(first + LONGEST_PRODUCT, rows.link_end)):
            offset, parameter, weight = rows.offset[i], rows.parameter[i], rows.weight[i]
            add_term(link, x, np.uintp(i), offset, parameter, weight, sums, above, below)
        for w in range(LANES):
            sums[w] += log(above[w] / below[w])
    interleave_loops(4)

    for i in range(np.uintp(rows.link_end), np.uintp(rows.offset.size)):
        offset, parameter = rows.offset[i], rows.parameter[i]
        if i < rows.family_end:
            for w in range(LANES):
                sums[w] += derivatives(family, x[i, w] + offset, parameter)[0]
        else:
            for w in range(values.size):
                sums[w] -= 0.5 * (x[i, w] + offset) * (x[i, w] + offset)
    for w in range(values.size):
        values[w] = sums[w]


@lean_kernel
def _fill_remainders(
    work: Workspace,
    log_value: Array,
    site_gradient: Array,
    site_precision: Array,
    table: np.ndarray,
    points: Array,
    values: Array,
) -> None:
    """Sum what the sites leave of the log values. `values` must have room for whole lanes."""
    use_widest_vectors()
    rows, x, vectors = work.rows, work.predictors_float32, work.vectors_float32
    sums, above, below = on_the_stack(), on_the_stack(), on_the_stack()
    for start in range(0, len(points), LANES):
        for w in range(np.uintp(LANES if start + LANES < len(points) else len(points) - start)):
            for j in range(np.uintp(points.shape[1])):
                vectors[j, w] = points[np.uintp(start) + w, j]
        multiply(rows.matrix_float32, vectors[: points.shape[1]], x)
        for w in range(LANES):
            sums[w], above[w], below[w] = 0.0, 1.0, 1.0
        for i in range(np.uintp(rows.family_end)):
            if not add_interpolant(table, x, i, sums):
                offset, parameter, weight = rows.offset[i], rows.parameter[i], rows.weight[i]
                at_mean, linear, quadratic = log_value[i], site_gradient[i], 0.5 * site_precision[i]
                for w in range(LANES):
                    sums[w] -= weight * (at_mean + x[i, w] * (linear - quadratic * x[i, w]))
                if i >= rows.link_end:
                    for w in range(LANES):
                        sums[w] += derivatives(rows.family, x[i, w] + offset, parameter)[0]
                else:
                    add_term(rows.link, x, i, offset, parameter, weight, sums, above, below)
            if (rows.family_end - 1 - np.intp(i)) % LONGEST_PRODUCT == 0:
                for w in range(LANES):
                    sums[w] += log(above[w] / below[w])
                    above[w] = below[w] = 1.0
        for w in range(LANES):
            values[np.uintp(start + w)] = sums[w]


@lean_kernel
def fill_gradient(work: Workspace, whitened: Array, out: Array) -> None:
    """Fill in the gradient of the log of posterior over Gaussian, in single precision."""
    use_widest_vectors()
    rows, x, vectors = work.rows, work.predictors_float32, work.vectors_float32
    terms, flat = rows.terms_float32, vectors.reshape(-1)
    positions, gradients = whitened.reshape(-1), out.reshape(-1)
    for k in range(positions.size):
        flat[k] = positions[k]
    multiply(rows.matrix_float32, vectors[: len(whitened)], x)
    for i in range(terms.size):
        offset, parameter, weight = terms[i]["offset"], terms[i]["parameter"], terms[i]["weight"]
        linear, precision = terms[i]["site_gradient"], terms[i]["site_precision"]
        if i < rows.link_end:
            for w in range(LANES):
                gradient = gradient_float32(rows.link, x[i, w] + offset, parameter)
                x[i, w] = weight * (gradient - linear + precision * x[i, w])
        else:
            for w in range(x.shape[1]):
                gradient = gradient_float32(rows.family, x[i, w] + offset, parameter)
                x[i, w] = gradient - linear + precision * x[i, w]
    multiply_transposed(rows.matrix_float32, x, vectors)
    for k in range(positions.size):
        gradients[k] = flat[k]
