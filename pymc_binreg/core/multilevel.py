"""`Multilevel`: a regression for each value of a few hyperparameters.

The hyperparameters, θ, are unconstrained. They reach the rows only through *multipliers*, such as
a group's scale. A *feature* is a coefficient, or the number one, times a multiplier, and every
predictor is a fixed sparse combination of features. The coefficients' prior is standardised, so
centred and non-centred spellings of a model come to the same thing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.sparse_pattern import Pattern, elimination_order, factor_pattern
from pymc_binreg.compute.tape.functions import select
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.prior import Independent, Prior
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms


@dataclass(frozen=True)
class Hyperprior:
    """What follows from θ, on a tape: the terms of its log prior, and the multipliers.

    θ has no mass unless the `conditions` hold. The first multiplier is one. `improper` lists the
    coordinates whose prior may not integrate, and `irregular` those that can give several modes.
    """

    theta: Traced
    log_terms: Traced
    conditions: Traced
    multipliers: Traced
    start: Array
    labels: Sequence[str]
    improper: Sequence[int] = ()
    irregular: Sequence[Indices] = ()

    @cached_property
    def checked_terms(self) -> Traced:
        """The terms, followed by one for each condition."""
        return self.theta.tape.joined([self.log_terms, select(self.conditions, 0.0, -np.inf)])

    @cached_property
    def _program(self) -> Program:
        outputs = [self.checked_terms.sum(), self.multipliers]
        return Program(self.theta, self.theta.tape.joined(outputs))

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log prior of each row, and a column of multipliers for each."""
        values = self._program(theta)
        return values[0], values[1:]


class Features(NamedTuple):
    """Each feature's coefficient and multiplier. The coefficient after the last is the number one.

    The list begins with the coefficients themselves, and then that one.
    """

    coefficient: Indices
    multiplier: Indices


@dataclass(frozen=True)
class Multilevel:
    """The likelihood's designs have one column a feature.

    A coefficient's tag in the prior is scaled by multiplier `tag_multiplier`, which lets degrees of
    freedom be learnt. The coefficients are in the order of elimination, and `order` gives each
    one's place in the model that was read.
    """

    likelihood: Sequence[Terms]
    prior: Prior
    tag_multiplier: Indices
    features: Features
    hyperprior: Hyperprior
    log_constant: float
    pattern: Pattern
    order: Indices

    @classmethod
    def arranged(
        cls,
        likelihood: Sequence[Terms],
        prior: Prior,
        tag_multiplier: Indices,
        features: Features,
        hyperprior: Hyperprior,
        log_constant: float,
        variable: Indices,
    ) -> "Multilevel":
        """Reorder the coefficients for sparsity, and drop the features that no row has.

        Here `features` may be in any order, and `variable` says which coefficients go together.
        """
        size, matrices = prior.size, [_matrix_of(terms) for terms in likelihood]
        adjacency = sparse.eye_array(size, format="csr")
        for matrix in matrices:
            touched = _with_columns(matrix, features.coefficient, size + 1, np.ones(matrix.nnz))
            adjacency = adjacency + (touched.T @ touched)[:size, :size]
        order = elimination_order(adjacency, variable)
        place = np.append(np.argsort(order), size)

        is_used = np.zeros(features.coefficient.size, bool)
        for matrix in matrices:
            is_used[matrix.indices] = True
        keys = features.multiplier * (size + 1) + place[features.coefficient]
        kept = np.union1d(np.arange(size + 1), keys[is_used])
        features = Features(kept % (size + 1), kept // (size + 1))
        column, blocks = np.searchsorted(kept, keys), []
        for terms, matrix in zip(likelihood, matrices, strict=True):
            matrix = _with_columns(matrix, column, kept.size, matrix.data)
            blocks.append(
                _by_first_coefficient(replace(terms, design=SparseDesign(matrix)), features)
            )

        parts = [replace(part, index=place[part.index]) for part in prior.independent]
        prior = Prior(prior.centre[order], prior.scale[order], parts)
        pattern = factor_pattern(adjacency[order][:, order])
        return cls(
            blocks, prior, tag_multiplier[order], features, hyperprior, log_constant, pattern, order
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.prior.size

    @property
    def n_hyperparameters(self) -> int:
        return self.hyperprior.start.size

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """As `Regression.terms`, but on the features."""
        own = []
        for part in self.prior.independent:
            count = part.index.size
            entries = np.ones(count), part.index, np.arange(count + 1)
            picker = sparse.csr_array(entries, shape=(count, self.features.coefficient.size))
            own.append(
                Terms(part.family, SparseDesign(picker), np.zeros(count), part.tag, entries[0])
            )
        return (*self.likelihood, *own)

    @cached_property
    def tag_multipliers(self) -> list[Indices | None]:
        """For each block of terms, the multipliers of its tags, unless those are fixed."""
        own = [self.tag_multiplier[part.index] for part in self.prior.independent]
        return [None] * len(self.likelihood) + [index if index.any() else None for index in own]

    def evaluate_hyperprior(self, theta: Array) -> tuple[Array, Array]:
        """Do as `Hyperprior.evaluate`, with -inf and harmless multipliers where θ is invalid."""
        log_prior, multipliers = self.hyperprior.evaluate(theta)
        is_valid = np.isfinite(log_prior) & np.isfinite(multipliers).all(axis=0)
        return np.where(is_valid, log_prior, -np.inf), np.where(is_valid, multipliers, 1.0)

    def log_normaliser(self, multipliers: Array) -> Array | float:
        """Return all that the terms leave out of the log density, for each column."""
        total: Array | float = self.log_constant + self.prior.log_constant
        for part, index in zip(
            self.prior.independent, self.tag_multipliers[len(self.likelihood) :], strict=True
        ):
            if index is not None:  # such tags are one, so all with one multiplier are alike
                which, counts = np.unique(index[index > 0], return_counts=True)
                normaliser = part.family.log_normaliser
                total = total + counts @ (normaliser(multipliers[which]) - normaliser(np.ones(1)))
        return total

    def given(self, theta: Array) -> Regression:
        """Return the regression at θ. Its evidence is the marginal density of θ and the data."""
        (log_prior,), multipliers = self.hyperprior.evaluate(theta[None])
        multipliers, coefficient = multipliers[:, 0], self.features.coefficient
        scale, likelihood = multipliers[self.features.multiplier], []
        is_constant = coefficient == self.size
        for terms in self.likelihood:
            matrix = _matrix_of(terms)
            data = np.where(is_constant, 0.0, scale)[matrix.indices] * matrix.data
            columns = _with_columns(matrix, np.minimum(coefficient, self.size - 1), self.size, data)
            columns.eliminate_zeros()
            offset = terms.offset + matrix @ (scale * is_constant)
            likelihood.append(
                replace(terms, design=SparseDesign(columns, self.pattern), offset=offset)
            )
        parts = [
            Independent(
                part.family, part.index, part.tag * multipliers[self.tag_multiplier[part.index]]
            )
            for part in self.prior.independent
        ]
        prior = replace(self.prior, independent=parts)
        return Regression(likelihood, prior, self.log_constant + float(log_prior))


def _matrix_of(terms: Terms) -> Any:
    assert isinstance(terms.design, SparseDesign)
    return terms.design.matrix


def _with_columns(matrix: Any, column: Indices, width: int, data: Array) -> Any:
    """Return the rows with new values, and each entry moved to the column that its own maps to."""
    entries = data.copy(), column[matrix.indices], matrix.indptr.copy()
    moved = sparse.csr_array(entries, shape=(matrix.shape[0], width))
    moved.sum_duplicates()
    return moved


def _by_first_coefficient(terms: Terms, features: Features) -> Terms:
    """Put the rows of each of the finest groups together, so that its effect stays in the cache."""
    matrix = _matrix_of(terms)
    coefficients = np.append(features.coefficient[matrix.indices], features.coefficient.size)
    return terms.take(
        np.argsort(np.minimum.reduceat(coefficients, matrix.indptr[:-1]), kind="stable")
    )
