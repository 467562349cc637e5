"""`Regression`: a posterior as arrays, which is all that the algorithms see of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from pymc_binreg.compute import memory, workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.design import DenseDesign, Selection, WideDesign
from pymc_binreg.core.expansion import Expansion
from pymc_binreg.core.prior import Independent, Prior
from pymc_binreg.core.terms import Terms, in_blocks, stack_terms

State = TypeVar("State")

# With no more coefficients than this, a full matrix is cheap and rounds better.
_NEVER_WIDE = 100
# Blocks are summed in this many fixed parts, which threads share; few blocks need only one.
_PARTS, _BLOCKS_IN_ONE_PART = 4, 3
_SKETCH_ROWS_PER_COEFFICIENT = 200
_LEAST_STRIDE = 12  # a sketch is held three times over, in double precision


@dataclass(frozen=True)
class Regression:
    """A likelihood, in blocks of terms, and a prior.

    `log_constant` holds the binomial coefficients. With it the log density integrates to the
    evidence.
    """

    likelihood: Sequence[Terms]
    prior: Prior
    log_constant: float = 0.0
    is_in_memory = True  # whether this process holds the rows

    @classmethod
    def arranged(
        cls, likelihood: Sequence[Terms], prior: Prior, log_constant: float
    ) -> "Regression":
        """Lay the terms out for their shape: whole if wide, and otherwise in blocks of rows."""
        n_rows, size = sum(terms.size for terms in likelihood), prior.size
        purpose = f"Fitting {size:,} coefficients to {n_rows:,} rows"
        remedy = "Use fewer columns, or fewer rows than columns; the smaller count sets the size."
        if size > max(n_rows, _NEVER_WIDE) and not prior.correlated:
            memory.require(7 * n_rows * size, purpose, remedy)
            wide = [
                replace(t, design=WideDesign(np.asarray(t.design.dense(), float)))
                for t in likelihood
            ]
            return cls(wide, prior, log_constant)
        memory.require(14 * size**2 + 12 * n_rows, purpose, remedy)
        return cls(
            [block for t in stack_terms(likelihood) for block in in_blocks(t)], prior, log_constant
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.prior.size

    @property
    def n_rows(self) -> int:
        """The number of terms in the likelihood."""
        return sum(terms.size for terms in self.likelihood)

    @property
    def is_wide(self) -> bool:
        return any(isinstance(terms.design, WideDesign) for terms in self.likelihood)

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """Everything that is not Gaussian: the likelihood first, then the prior's terms."""
        return (*self.likelihood, *self.prior.terms)

    def likelihood_of(self, index: Indices) -> list[Terms]:
        """Return the likelihood with all coefficients but these set to zero."""
        units = Selection(index, np.ones(index.size), self.size).dense()
        return [
            replace(t, design=DenseDesign(t.design.predict(units).T.copy()))
            for t in self.likelihood
        ]

    def restricted_to(self, index: Indices) -> "Regression":
        """Return the regression on a sorted `index` of coefficients with independent priors."""
        parts = [
            Independent(part.family, np.searchsorted(index, part.index[mine]), part.parameter[mine])
            for part in self.prior.independent
            if (mine := np.isin(part.index, index)).any()
        ]
        prior = Prior(self.prior.centre[index], self.prior.scale[index], parts)
        return Regression(self.likelihood_of(index), prior, self.log_constant)

    def sketch(self) -> "Regression | None":
        """Return a regression on a small share of the rows, if there are very many."""
        stride = self.n_rows // (_SKETCH_ROWS_PER_COEFFICIENT * max(self.size, 50))
        is_dense = not any(terms.design.is_sparse for terms in self.likelihood)
        if stride < _LEAST_STRIDE or not (self.likelihood and is_dense and self.prior.is_proper):
            return None
        subsampled = [terms.take(slice(None, None, stride)) for terms in self.likelihood]
        dense = [replace(t, design=DenseDesign(t.design.dense())) for t in subsampled]
        return Regression(stack_terms(dense), self.prior)

    def log_density(self, points: Array) -> Array:
        """Return the log of prior times likelihood at each row."""
        totals = self.prior.gaussian_part(points)[0] + self.log_constant
        self._accumulate(points, totals, None)
        return totals

    def gradient(self, points: Array) -> Array:
        """Return the gradient of `log_density` at each row."""
        gradients = self.prior.gaussian_gradient(points)
        self._accumulate(points, None, gradients)
        return gradients

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        """Return both, for little more than the cost of one."""
        totals, gradients = self.prior.gaussian_part(points)
        totals += self.log_constant
        self._accumulate(points, totals, gradients)
        return totals, gradients

    @property
    def _is_one_part(self) -> bool:
        return len(self.likelihood) <= _BLOCKS_IN_ONE_PART

    def _accumulate(self, points: Array, totals: Array | None, gradients: Array | None) -> None:
        if self._is_one_part:
            for terms in self.terms:
                terms.accumulate(points, totals, gradients)
            return
        summed = self.fold(partial(_block_sums, points, gradients is not None))[1]
        if totals is not None:
            totals += summed[:, 0]
        if gradients is not None:
            gradients += summed[:, 1:]

    def fold(
        self, visit: Callable[[Terms, Any], tuple[State, Any]], states: Sequence[Any] | None = None
    ) -> tuple[list[State], Any]:
        """Visit each block with its state. Return the new states, and the sum of the summaries.

        Whatever is as long as the data stays in the states, beside its block.
        """
        if self._is_one_part:
            return fold_blocks(visit, self.terms, states)
        count = len(self.terms)

        def run_part(part: int) -> tuple[list[State], Any]:
            some = slice(part * count // _PARTS, (part + 1) * count // _PARTS)
            return fold_blocks(visit, self.terms[some], states and states[some])

        by_part, totals = zip(*workers.share(run_part, range(_PARTS)), strict=True)
        return [state for part in by_part for state in part], add_summaries(*totals)

    def expand(
        self,
        point: Array,
        visit: Callable[[Terms, Any], tuple[State, Expansion]],
        states: Sequence[Any] | None = None,
    ) -> tuple[list[State], Expansion]:
        """Fold the blocks' expansions at `point`, and add that of the prior's Gaussian part."""
        value, gradient = self.prior.gaussian_part(point)
        total = Expansion(
            float(value) + self.log_constant, gradient, self.prior.gaussian_precision()
        )
        new_states, summed = self.fold(visit, states)
        return new_states, total if summed is None else total + summed


def fold_blocks(
    visit: Callable[[Terms, Any], tuple[State, Any]],
    blocks: Sequence[Terms],
    states: Sequence[Any] | None,
) -> tuple[list[State], Any]:
    """Do as `Regression.fold` for some blocks, one after the other."""
    new_states, total = [], None
    for terms, state in zip(blocks, states or [None] * len(blocks), strict=True):
        new_state, summary = visit(terms, state)
        new_states.append(new_state)
        total = add_summaries(total, summary)
        workers.advance()
    return new_states, total


def add_summaries(*summaries: Any) -> Any:
    """Add those that are not None, which is the sum of no blocks."""
    present = [summary for summary in summaries if summary is not None]
    return sum(present[1:], present[0]) if present else None


def _block_sums(points: Array, with_gradient: bool, terms: Terms, _: None) -> tuple[None, Array]:
    """Return a block's log density at each point, followed by its gradient if wanted."""
    totals, gradients = np.zeros(len(points)), np.zeros(points.shape) if with_gradient else None
    terms.accumulate(points, totals, gradients)
    return None, totals[:, None] if gradients is None else np.column_stack([totals, gradients])
