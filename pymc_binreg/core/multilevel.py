"""`Multilevel`: a regression for each value of a few hyperparameters.

The hyperparameters, θ, are unconstrained. They reach the rows only through *multipliers*, such as
a group's scale. A *feature* is a coefficient, or the number one, times a multiplier, and every
predictor is a fixed sparse combination of features. The coefficients' prior is standardised, so
centred and non-centred parameterisations of a model come to the same thing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.sparse_pattern import Pattern, elimination_order, factor_pattern
from pymc_binreg.compute.tape.functions import select
from pymc_binreg.compute.tape.program import Program, sums_in_blocks
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.priors import Family, Normal
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms

# Measured costs, in entries of a sparse design.
_ENTRIES_PER_TERM, _ENTRIES_PER_INSTRUCTION, _CHEAP = 8, 3, 12_000
_MOST_EFFECTS_JUDGED = 32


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
    spread: Array  # roughly the prior's scale, where it is known
    labels: Sequence[str]
    improper: Sequence[int] = ()
    irregular: Sequence[Indices] = ()
    has_likelihood: bool = False  # among its terms, which may then have walls that EP cannot see

    @cached_property
    def checked_terms(self) -> Traced:
        """The terms, with those of repeated rows made one, and then one for each condition."""
        checks = select(self.conditions.distinct(), 0.0, -np.inf)
        return self.theta.tape.joined([self.log_terms.collected(), checks])

    @cached_property
    def partial_sums(self) -> list[Traced]:
        return sums_in_blocks(self.checked_terms, self.theta)

    @cached_property
    def _programs(self) -> list[Program]:
        first, *others = self.partial_sums
        outputs = [self.theta.tape.joined([first, self.multipliers]), *others]
        return [Program(self.theta, output) for output in outputs]

    @property
    def size(self) -> int:
        """The number of instructions."""
        return sum(program.size for program in self._programs)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log prior of each row, and a column of multipliers for each."""
        values = self._programs[0](theta)
        for program in self._programs[1:]:
            values[:1] += program(theta)
        return values[0], values[1:]


class Features(NamedTuple):
    """Each feature's coefficient and multiplier. The coefficient after the last is the number one.

    The list begins with the coefficients themselves, and then that one.
    """

    coefficient: Indices
    multiplier: Indices


@dataclass(frozen=True)
class Multilevel:
    """The likelihood's designs have one column per feature.

    A coefficient's shape parameter in the prior is multiplied by the feature `scaling`, which lets
    degrees of freedom be learnt. The coefficients are in the order of elimination, and `order`
    gives each one's place in the model that was read.
    """

    likelihood: Sequence[Terms]
    prior: Prior
    scaling: Indices
    features: Features
    hyperprior: Hyperprior
    pattern: Pattern
    order: Indices

    @classmethod
    def arranged(
        cls,
        likelihood: Sequence[Terms],
        prior: Prior,
        scaling: Indices,
        features: Features,
        hyperprior: Hyperprior,
        variable: Indices,
    ) -> "Multilevel":
        """Reorder the coefficients for sparsity, and drop the features that no row has.

        Here `features` may be in any order, and `variable` says which coefficients go together.
        """
        size, matrices = prior.size, [terms.matrix for terms in likelihood]
        adjacency = sparse.eye_array(size, format="csr")
        for matrix in matrices:
            touched = _with_columns(matrix, features.coefficient, size + 1, np.ones(matrix.nnz))
            adjacency = adjacency + (touched.T @ touched)[:size, :size]
        order = elimination_order(adjacency, variable)
        place = np.append(np.argsort(order), size)

        is_used = np.zeros(features.coefficient.size, bool)
        for used in [scaling, *(m.indices for m in matrices), *(t.scaling for t in likelihood)]:
            is_used[[] if used is None else used] = True
        keys = features.multiplier * (size + 1) + place[features.coefficient]
        kept = np.union1d(np.arange(size + 1), keys[is_used])
        features = Features(kept % (size + 1), kept // (size + 1))
        column, blocks = np.searchsorted(kept, keys), []
        for terms, matrix in zip(likelihood, matrices, strict=True):
            matrix = _with_columns(matrix, column, kept.size, matrix.data)
            own = None if terms.scaling is None else column[terms.scaling]
            terms = replace(terms, design=SparseDesign(matrix), scaling=own)
            blocks.append(_by_first_coefficient(terms, features))

        parts = [replace(part, index=place[part.index]) for part in prior.independent]
        prior = Prior(prior.centre[order], prior.scale[order], parts)
        pattern = factor_pattern(adjacency[order][:, order])
        scaling = column[scaling[order]]
        return cls(blocks, prior, scaling, features, hyperprior, pattern, order)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.prior.size

    @property
    def n_hyperparameters(self) -> int:
        return self.hyperprior.start.size

    @cached_property
    def cost(self) -> int:
        """About how many multiplications the log density takes."""
        entries = sum(terms.matrix.nnz for terms in self.terms)
        links = sum(terms.size for terms in self.terms) + self.size
        return entries + _ENTRIES_PER_TERM * links + _ENTRIES_PER_INSTRUCTION * self.hyperprior.size

    @property
    def is_linked(self) -> bool:
        """Whether a prior links coefficients, as a random walk does. Only EP undoes its funnel."""
        return any(isinstance(terms.factor, Normal) for terms in self.likelihood)

    @cached_property
    def is_scaled(self) -> np.ndarray:
        """Flag the coefficients that θ multiplies, as it does group effects."""
        return np.isin(
            np.arange(self.size), self.features.coefficient[self.features.multiplier > 0]
        )

    @property
    def has_cheap_moves(self) -> bool:
        """Whether a move's kernels take less time than the Python around them."""
        return self.cost < _CHEAP

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """As `Regression.terms`, but on the features."""
        own = []
        for part in self.prior.independent:
            count = part.index.size
            entries = np.ones(count), part.index, np.arange(count + 1)
            picker = sparse.csr_array(entries, shape=(count, self.features.coefficient.size))
            scaling = self.scaling[part.index]
            vectors = np.zeros(count), part.parameter, entries[0]
            is_learnt = np.any(scaling != self.size)
            own.append(
                Terms(part.family, SparseDesign(picker), *vectors, scaling if is_learnt else None)
            )
        return (*self.likelihood, *own)

    def evaluate_hyperprior(self, theta: Array) -> tuple[Array, Array]:
        """Do as `Hyperprior.evaluate`, with -inf and harmless multipliers where θ is invalid."""
        log_prior, multipliers = self.hyperprior.evaluate(theta)
        is_valid = np.isfinite(log_prior) & np.isfinite(multipliers).all(axis=0)
        return np.where(is_valid, log_prior, -np.inf), np.where(is_valid, multipliers, 1.0)

    def learnt_shapes(self) -> Iterator[tuple[Family, Indices, Indices]]:
        """Yield each family with the multipliers that are its shapes, and their counts."""
        for part in self.prior.independent:
            multipliers = self.features.multiplier[self.scaling[part.index]]
            if multipliers.any():
                yield part.family, *np.unique(multipliers[multipliers > 0], return_counts=True)

    def log_normaliser(self, multipliers: Array) -> Array | float:
        """Return all that the terms leave out of the log density, for each column."""
        total: Array | float = self.prior.log_constant
        for family, which, counts in self.learnt_shapes():  # such shapes are one until scaled
            normaliser = family.log_normaliser
            total = total + counts @ (normaliser(multipliers[which]) - normaliser(np.ones(1)))
        return total

    def judged(self, points: Array) -> Array:
        """Return rows of θ and coefficients, with a sample of the effects that those make.

        A product can mix worse than its factors, and it is the effects that users see.
        """
        split, (coefficient, multiplier) = self.n_hyperparameters, self.features
        scaled = np.flatnonzero((multiplier > 0) & (coefficient < self.size))
        scaled = scaled[:: max(scaled.size // _MOST_EFFECTS_JUDGED, 1)]
        rows, which = np.unique(multiplier[scaled], return_inverse=True)
        prior = self.hyperprior
        scales = Program(prior.theta, prior.multipliers[rows])(points[:, :split])[which].T
        return np.hstack([points, scales * points[:, split + coefficient[scaled]]])

    def given(self, theta: Array) -> Regression:
        """Return the regression at θ. Its evidence is the marginal density of θ and the data."""
        (log_prior,), multipliers = self.hyperprior.evaluate(theta[None])
        multipliers, coefficient = multipliers[:, 0], self.features.coefficient
        scale, likelihood = multipliers[self.features.multiplier], []
        is_constant = coefficient == self.size
        for terms in self.likelihood:
            matrix = terms.matrix
            data = np.where(is_constant, 0.0, scale)[matrix.indices] * matrix.data
            columns = _with_columns(matrix, np.minimum(coefficient, self.size - 1), self.size, data)
            columns.eliminate_zeros()
            offset = terms.offset + matrix @ (scale * is_constant)
            parameter = (
                terms.parameter if terms.scaling is None else terms.parameter * scale[terms.scaling]
            )
            design = SparseDesign(columns, self.pattern)
            likelihood.append(Terms(terms.factor, design, offset, parameter, terms.weight))
        parts = [
            replace(part, parameter=part.parameter * scale[self.scaling[part.index]])
            for part in self.prior.independent
        ]
        prior = replace(self.prior, independent=parts)
        return Regression(likelihood, prior, float(log_prior))


def _with_columns(
    matrix: sparse.csr_array, column: Indices, width: int, data: Array
) -> sparse.csr_array:
    """Return the rows with new values, and each entry moved to the column that its own maps to."""
    entries = data.copy(), column[matrix.indices], matrix.indptr.copy()
    moved = sparse.csr_array(entries, shape=(matrix.shape[0], width))
    moved.sum_duplicates()
    return moved


def _by_first_coefficient(terms: Terms, features: Features) -> Terms:
    """Put the rows of each of the finest groups together, so that its effect stays in the cache."""
    matrix = terms.matrix
    coefficients = np.append(features.coefficient[matrix.indices], features.coefficient.size)
    return terms.take(
        np.argsort(np.minimum.reduceat(coefficients, matrix.indptr[:-1]), kind="stable")
    )
