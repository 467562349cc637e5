"""A regression in the coordinates that make a Gaussian standard, for kernels to evaluate.

The rows of the likelihood and of the prior form one matrix, which the Gaussian's root has
already multiplied. Points are the lanes of an array with one row a coordinate.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute import simd, workers
from pymc_binreg.compute.jit import Array, Single, interleave_loops, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, multiply, multiply_transposed, on_the_stack
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core.factor import LONGEST_PRODUCT, Factor, as_ratio, derivatives, rough_slope
from pymc_binreg.core.gaussian import DenseGaussian
from pymc_binreg.core.interpolants import add_interpolant, interpolants
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.priors import Student
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms

# Past these sizes the arrays leave the cache, and BLAS on blocks of rows does as well.
_MOST_ROWS, _MOST_ENTRIES = 1 << 14, 1 << 20
_MOST_TRIALS = 1e7  # the rough force errs by about 1e-5 times the root of their number
_ENTRIES_AT_ONCE = 1 << 27  # between two chances to be interrupted


class Whitened(NamedTuple):
    """Rows up to `link_end` have the link, then up to `family_end` the family; the rest are normal.

    `columns` has each row's offset, tag and weight. The Gaussian is the normal rows times a site
    for each other row, so the normal rows cancel from the gradient of their ratio. The `rough`
    arrays leave them out, and add each site's slope and precision to the columns.
    """

    link: Factor
    family: Factor
    link_end: int
    family_end: int
    columns: Array
    matrix: Array
    interpolants: Array
    rough_columns: np.ndarray
    rough_matrix: np.ndarray
    log_constant: float

    @staticmethod
    def suits(regression: Regression) -> bool:
        """It must be small and in memory, with one link, and at most one family but the normal."""
        n_rows = regression.n_rows + regression.size
        return bool(
            n_rows <= _MOST_ROWS
            and n_rows * regression.size <= _MOST_ENTRIES
            and Whitened.has_two_factors_at_most(regression.likelihood, regression.prior)
        )

    @staticmethod
    def has_two_factors_at_most(likelihood: Sequence[Terms], prior: Prior) -> bool:
        """Say whether kernels for one link and one family, in single precision, will do."""
        return bool(
            len({(type(terms.factor), terms.factor) for terms in likelihood}) == 1
            and len(prior.independent) <= 1
            and sum(terms.weight.sum() for terms in likelihood) <= _MOST_TRIALS
        )

    @staticmethod
    def for_forces(blocks: Sequence[Terms], n_links: int, matrix: Array) -> "Whitened":
        """Return one whose `fill_force` is the plain gradient of these rows. It has no density."""
        columns = np.hstack([(terms.offset, terms.tag, terms.weight) for terms in blocks])
        return Whitened(
            blocks[0].factor,
            blocks[-1].factor if len(blocks) > n_links else Student(),
            sum(terms.size for terms in blocks[:n_links]),
            len(matrix),
            columns,
            simd.pack(matrix[:0], np.float64),
            np.empty((0, 0)),
            np.vstack([columns, np.zeros((2, len(matrix)))], dtype=Single).T.copy(),
            simd.pack(matrix, Single),
            np.nan,
        )

    @staticmethod
    def of(
        regression: Regression, gaussian: DenseGaussian, sites: Sequence[tuple[Array, Array]]
    ) -> "Whitened":
        """`sites` has each block's precisions and shifts, which the Gaussian was made from."""
        prior = regression.prior
        blocks = [*regression.terms, *prior.gaussian_terms]
        matrix = gaussian.pull_back(np.vstack([terms.design.dense() for terms in blocks]))
        columns = np.hstack([(t.predictor(gaussian.mean), t.tag, t.weight) for t in blocks])
        precision, shift = np.hstack(sites)
        count = shift.size
        slope = shift - precision * columns[0, :count]
        link, rows = regression.likelihood[0].factor, slice(regression.n_rows)
        offset, tag, weight = columns[:, rows]
        return Whitened(
            link,
            prior.terms[0].factor if prior.terms else Student(),  # unused, but spares a compilation
            regression.n_rows,
            count,
            columns,
            simd.pack(matrix, np.float64),
            interpolants(link, offset, tag, weight, np.linalg.norm(matrix[rows], axis=1)),
            np.vstack([columns[:, :count], slope, precision], dtype=Single).T.copy(),
            simd.pack(matrix[:count], Single),
            regression.log_constant + prior.log_constant,
        )

    def workspace(self, with_force: bool = True) -> "Workspace":
        """Return it with the scratch arrays of one thread."""
        rows, size = simd.padded(self.columns.shape[1]), self.rough_matrix.shape[1]
        rough = simd.aligned_zeros((rows + size) * with_force, LANES, dtype=Single)
        return Workspace(self, simd.aligned_zeros(rows, LANES), rough[:rows], rough[rows:])

    def log_density(self, standard: Array) -> Array:
        """Return the log density at each row."""
        work, scratch = self.workspace(False), simd.aligned_zeros(standard.shape[1], LANES)
        values = np.empty(len(standard) + LANES)
        stride = LANES * max(_ENTRIES_AT_ONCE // (LANES * self.matrix.size), 1)
        for first in range(0, len(standard), stride):
            rows = np.ascontiguousarray(standard[first : first + stride])
            _fill_rows(work, rows, scratch, values[first:])
            workers.advance()
        return values[: len(standard)]


class Workspace(NamedTuple):
    """A whitened regression, and room to evaluate it on one set of lanes."""

    regression: Any
    predictors: Array
    rough_predictors: np.ndarray
    rough_vectors: np.ndarray


@lean_kernel
def fill_log_density(work: Workspace, standard: Array, values: Array) -> None:
    """Fill in the log density at each lane."""
    use_widest_vectors()
    regression, x = work[0], work[1]
    link, family, columns = regression.link, regression.family, regression.columns
    multiply(regression.matrix, standard, x)
    sums, above, below = on_the_stack(), on_the_stack(), on_the_stack()
    for w in range(LANES):
        sums[w] = regression.log_constant
    for first in range(0, regression.link_end, LONGEST_PRODUCT):
        for w in range(LANES):
            above[w] = below[w] = 1.0
        for i in range(first, min(first + LONGEST_PRODUCT, regression.link_end)):
            row, offset, tag, weight = np.uintp(i), columns[0, i], columns[1, i], columns[2, i]
            if add_interpolant(regression.interpolants, x, row, sums):
                continue
            if weight == 1.0:
                for w in range(LANES):
                    plain, numerator, denominator = as_ratio(link, x[row, w] + offset, tag)
                    sums[w] += plain
                    above[w] *= numerator
                    below[w] *= denominator
            else:
                for w in range(LANES):
                    sums[w] += weight * derivatives(link, x[row, w] + offset, tag)[0]
        for w in range(LANES):
            sums[w] += log(above[w] / below[w])
    interleave_loops(4)

    for i in range(np.uintp(regression.link_end), np.uintp(columns.shape[1])):
        offset, tag = columns[0, i], columns[1, i]
        if i < regression.family_end:
            for w in range(LANES):
                sums[w] += derivatives(family, x[i, w] + offset, tag)[0]
        else:
            for w in range(values.size):
                sums[w] -= 0.5 * (x[i, w] + offset) * (x[i, w] + offset)
    for w in range(values.size):
        values[w] = sums[w]


@lean_kernel
def _fill_rows(work: Workspace, rows: Array, scratch: Array, values: Array) -> None:
    """Do as `fill_log_density` for any number of rows. `values` must have room for whole lanes."""
    for first in range(0, len(rows), LANES):
        for w in range(min(LANES, len(rows) - first)):
            for j in range(rows.shape[1]):
                scratch[j, w] = rows[first + w, j]
        fill_log_density(work, scratch, values[first : first + LANES])


@lean_kernel
def fill_force(work: Workspace, standard: Array, force: Array) -> None:
    """Fill in the gradient of the log of posterior over Gaussian, in single precision."""
    use_widest_vectors()
    regression, x, vectors = work[0], work[2], work[3]
    columns, flat = regression.rough_columns, vectors.reshape(-1)
    positions, forces = standard.reshape(-1), force.reshape(-1)
    for k in range(positions.size):
        flat[k] = positions[k]
    multiply(regression.rough_matrix, vectors[: len(standard)], x)
    for i in range(len(columns)):
        offset, tag, weight = columns[i, 0], columns[i, 1], columns[i, 2]
        pull, precision = columns[i, 3], columns[i, 4]
        if i < regression.link_end:
            for w in range(LANES):
                slope = rough_slope(regression.link, x[i, w] + offset, tag)
                x[i, w] = weight * (slope - pull + precision * x[i, w])
        else:
            for w in range(x.shape[1]):
                slope = rough_slope(regression.family, x[i, w] + offset, tag)
                x[i, w] = slope - pull + precision * x[i, w]
    multiply_transposed(regression.rough_matrix, x, vectors)
    for k in range(positions.size):
        forces[k] = flat[k]
