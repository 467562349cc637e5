"""`Terms`: a block of factors of linear forms, such as rows of data or independent priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core import factor as kernels
from pymc_binreg.core.design import DenseDesign, Design
from pymc_binreg.core.factor import Factor

# Predictors are formed this many at a time, so that the kernel finds them in the L2 cache.
_PREDICTORS_IN_CACHE = 1 << 16
_FEWEST_VECTORS = 32
_TERMS_WORTH_A_KERNEL = 4096  # so that a small fit need not compile a second kernel
_ROWS_FOR_MANY_VECTORS = 512
_ROWS_COMPARED_AT_ONCE = 1 << 15
_ENTRIES_IN_A_BLOCK, _SPARSE_BLOCK = 1 << 19, 1 << 17


@dataclass(frozen=True)
class Terms:
    """The log density `sum(weight * log factor(design @ coefficients + offset, parameter))`.

    The parameter is the outcome's sign for a link, and the shape for a prior. In a model with
    hyperparameters, `scaling` may name a feature that multiplies it.
    """

    factor: Factor
    design: Design
    offset: Array
    parameter: Array
    weight: Array
    scaling: Indices | None = None

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def matrix(self) -> sparse.csr_array:
        """The design of terms on features, which is always in compressed rows."""
        return self.design.matrix  # type: ignore[attr-defined]

    @cached_property
    def is_unweighted(self) -> bool:
        return bool(np.all(self.weight == 1.0))

    def take(self, rows: Indices | slice) -> "Terms":
        """Return some of the terms."""
        return Terms(
            self.factor,
            self.design.take(rows),
            self.offset[rows],
            self.parameter[rows],
            self.weight[rows],
            None if self.scaling is None else self.scaling[rows],
        )

    def predictor(self, coefficients: Array) -> Array:
        """Return the factors' arguments."""
        return self.design.predict(coefficients) + self.offset

    def add_log_values(self, x: Array, totals: Array, leave_gradients: bool = False) -> None:
        """Add the log density at each row of `design.predict`. The gradients may overwrite that."""
        arguments = (self.factor, x, self.offset, self.parameter)
        if x.size < _TERMS_WORTH_A_KERNEL:
            values, gradients, _ = kernels.evaluate(self.factor, x + self.offset, self.parameter)
            totals += values @ self.weight
            if leave_gradients:
                np.multiply(gradients, self.weight, out=x)
        elif self.is_unweighted:
            kernels.add_log_products(*arguments, totals, leave_gradients or None)
        else:
            kernels.add_log_values(*arguments, self.weight, totals, leave_gradients or None)

    def accumulate(self, points: Array, totals: Array | None, gradients: Array | None) -> None:
        """Add the log density of each row of `points` to `totals`, its gradient to `gradients`."""
        is_tall = min(len(points), self.size // 8) >= _ROWS_FOR_MANY_VECTORS // 2
        if is_tall and not self.design.is_sparse:
            # Nearly square tiles keep the matrix product at full speed.
            for start in range(0, self.size, _ROWS_FOR_MANY_VECTORS):
                some = self.take(slice(start, start + _ROWS_FOR_MANY_VECTORS))
                replace(some, design=DenseDesign(some.design.dense())).accumulate(
                    points, totals, gradients
                )
            return
        stride = max(_PREDICTORS_IN_CACHE // self.size, _FEWEST_VECTORS)
        for start in range(0, len(points), stride):
            block = slice(start, start + stride)
            x = self.design.predict(points[block])
            if totals is None:
                kernels.add_log_values(
                    self.factor, x, self.offset, self.parameter, self.weight, None, True
                )
            else:
                self.add_log_values(x, totals[block], leave_gradients=gradients is not None)
            if gradients is not None:
                gradients[block] += self.design.pull_back(x)
            workers.advance()


def _merge_repeats(
    design: Design, offset: Array, successes: Array, failures: Array
) -> tuple[Design, Array, Array, Array]:
    """Turn repeated rows into counts, if that leaves clearly fewer terms."""
    n_rows, n_columns = design.shape
    keys = design.predict(np.random.default_rng(0).uniform(1.0, 2.0, n_columns)) + offset
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    merged = np.bincount(group, successes), np.bincount(group, failures)
    if sum(map(np.count_nonzero, merged)) > 0.7 * n_rows:
        return design, offset, successes, failures

    # Equal keys only suggest equal rows.
    for start in range(0, n_rows, _ROWS_COMPARED_AT_ONCE):
        rows = slice(start, start + _ROWS_COMPARED_AT_ONCE)
        twins = first[group[rows]]
        is_same = design.take(rows).has_same_rows(design.take(twins))
        if not (is_same and np.array_equal(offset[rows], offset[twins])):
            return design, offset, successes, failures
    return design.take(first), offset[first], *merged


def likelihood_terms(
    link: Factor,
    design: Design,
    offset: Array,
    successes: Array,
    failures: Array,
    merge: bool = True,
) -> list[Terms]:
    """Return the terms of some rows. A row with both outcomes gives two, one with neither none."""
    if offset.size == 0:
        return []
    if merge:
        design, offset, successes, failures = _merge_repeats(design, offset, successes, failures)
    won, lost = successes > 0, failures > 0
    if np.all(won != lost):
        return [Terms(link, design, offset, np.where(won, 1.0, -1.0), successes + failures)]
    rows = np.concatenate([np.flatnonzero(won), np.flatnonzero(lost)])
    sign = np.repeat([1.0, -1.0], [won.sum(), lost.sum()])
    counts = np.concatenate([successes[won], failures[lost]])
    return [Terms(link, design.take(rows), offset[rows], sign, counts)] if rows.size else []


def stack_terms(blocks: Sequence[Terms]) -> list[Terms]:
    """Join the dense blocks that share a factor, since every block costs a call."""
    groups: dict[object, list[Terms]] = {}
    for terms in blocks:
        is_dense = isinstance(terms.design, DenseDesign)
        groups.setdefault((type(terms.factor), terms.factor) if is_dense else id(terms), []).append(
            terms
        )
    return [group[0] if len(group) == 1 else _stack(group) for group in groups.values()]


def _stack(group: Sequence[Terms]) -> Terms:
    parts = [(t.design.dense(), t.offset, t.parameter, t.weight) for t in group]
    matrix, *columns = map(np.concatenate, zip(*parts, strict=True))
    return Terms(group[0].factor, DenseDesign(matrix), *columns)


def in_blocks(terms: Terms) -> list[Terms]:
    """Cut tall terms into blocks whose temporaries stay small."""
    n_columns = terms.design.shape[1]
    # Each block yields a p × p summary, which must not outweigh its rows.
    most = (
        _SPARSE_BLOCK
        if terms.design.is_sparse
        else max(_ENTRIES_IN_A_BLOCK // max(n_columns, 16), 8 * n_columns)
    )
    if terms.size <= most:
        return [terms]
    stride = math.ceil(terms.size / math.ceil(terms.size / most))
    return [terms.take(slice(start, start + stride)) for start in range(0, terms.size, stride)]
