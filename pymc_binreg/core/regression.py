"""`Regression`: a posterior as arrays, which is all that the algorithms see of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pymc_binreg.core import workers
from pymc_binreg.core.design import DenseDesign
from pymc_binreg.core.gaussian import Expansion
from pymc_binreg.core.jit import Array, Indices
from pymc_binreg.core.prior import Independent, Prior
from pymc_binreg.core.terms import Terms

State = TypeVar("State")


@dataclass(frozen=True)
class Regression:
    """A likelihood, in blocks of terms, and a prior.

    `log_constant` holds the binomial coefficients. With it the log density integrates to the
    evidence.
    """

    likelihood: Sequence[Terms]
    prior: Prior
    log_constant: float = 0.0

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.prior.size

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """Everything that is not Gaussian: the likelihood first, then the prior's terms."""
        return (*self.likelihood, *self.prior.terms)

    def likelihood_of(self, index: Indices) -> list[Terms]:
        """Return the likelihood with all coefficients but these set to zero."""
        units = np.zeros((index.size, self.size))
        units[np.arange(index.size), index] = 1.0
        return [
            replace(t, design=DenseDesign(t.design.predict(units).T.copy()))
            for t in self.likelihood
        ]

    def restricted_to(self, index: Indices) -> "Regression":
        """Return the regression on a sorted `index` of coefficients with independent priors."""
        parts = [
            Independent(part.family, np.searchsorted(index, part.index[mine]), part.tag[mine])
            for part in self.prior.independent
            if (mine := np.isin(part.index, index)).any()
        ]
        prior = Prior(self.prior.centre[index], self.prior.scale[index], parts)
        return Regression(self.likelihood_of(index), prior, self.log_constant)

    def log_density(self, points: Array) -> Array:
        """Return the log of prior times likelihood at each row."""
        totals = self.prior.gaussian_part(points)[0] + self.log_constant
        self._accumulate(points, totals, None)
        return totals

    def gradient(self, points: Array) -> Array:
        """Return the gradient of `log_density` at each row."""
        gradients = self.prior.gaussian_part(points)[1]
        self._accumulate(points, None, gradients)
        return gradients

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        """Return both, for little more than the cost of one."""
        totals, gradients = self.prior.gaussian_part(points)
        totals += self.log_constant
        self._accumulate(points, totals, gradients)
        return totals, gradients

    def _accumulate(self, points: Array, totals: Array | None, gradients: Array | None) -> None:
        for terms in self.terms:
            terms.accumulate(points, totals, gradients)
            workers.advance()

    def fold(
        self, visit: Callable[[Terms, Any], tuple[State, Any]], states: Sequence[Any] | None = None
    ) -> tuple[list[State], Any]:
        """Visit each block with its state. Return the new states, and the sum of the summaries.

        Whatever is as long as the data stays in the states, beside its block.
        """
        new_states, total = [], None
        for terms, state in zip(self.terms, states or [None] * len(self.terms), strict=True):
            new_state, summary = visit(terms, state)
            new_states.append(new_state)
            total = summary if total is None else total + summary
            workers.advance()
        return new_states, total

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
