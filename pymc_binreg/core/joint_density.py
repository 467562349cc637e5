"""A multilevel model's log density, with its gradient in θ and the coefficients together.

All but the rows is one program on the tape, from a position to the features and the log prior.
The rows' kernels give the gradient in the features, and the program is run backwards from there.

A position is θ, and then the coefficients *partly centred* (Papaspiliopoulos, Roberts and Sköld,
2003): each is divided by its approximate standard deviation given θ,

    1 / sqrt(1 + Σ information * multiplier²),

summed over its features. That is the non-centred form where the data say little about an effect,
and the centred form where they say much, so neither case is a funnel.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Routine, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.simd_values import store
from pymc_binreg.compute.tape.functions import called, divide, log, sqrt
from pymc_binreg.compute.tape.instructions import FIRST_ROW, seed
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.compute.tape.recording import Call, Traced
from pymc_binreg.core.lane_terms import LaneTerms, quickest_lane_terms
from pymc_binreg.core.level_integrals import LevelIntegrals, LevelTerms
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.small_levels import with_merged_levels
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms

# A typical row's curvature, times the share of a column that the others do not explain.
INFORMATION_PER_ROW = 0.15 * 0.3


def _precisions(model: Multilevel, scales: Traced) -> Traced:
    """Return each coefficient's approximate precision given θ, over that of its prior."""
    coefficient, information = model.features.coefficient, np.zeros(scales.size)
    for terms in model.likelihood:
        if not isinstance(terms.factor, Normal):  # those rows are a prior
            information += INFORMATION_PER_ROW * terms.weight @ terms.matrix.power(2)
    has_prior = np.append(np.isfinite(model.prior.scale), False)[coefficient]
    own = np.flatnonzero(has_prior & (information > 0.0))
    squares = scales[own] * scales[own] * information[own]
    return 1.0 + squares.sum_into(coefficient[own], (model.size,))


def _with_merged_columns(blocks: list[Terms], features: Traced) -> tuple[list[Terms], Traced]:
    """Add up the features whose columns are equal, as those of correlated slopes are."""
    matrix = sparse.vstack([terms.matrix for terms in blocks], "csc")
    keys = np.random.default_rng(0).uniform(1.0, 2.0, (2, matrix.shape[0])) @ matrix
    for terms in blocks:
        if terms.scaling is not None:  # such a feature is needed by itself
            keys[0, terms.scaling] = 1.0 + terms.scaling
    used = np.flatnonzero(keys.any(axis=0))
    _, first, group = np.unique(keys[0, used] + 1j * keys[1, used], True, True)
    column, order = np.zeros(features.size, np.intp), np.argsort(first)
    column[used], kept = np.argsort(order)[group], used[first[order]]
    merged = [
        replace(
            terms,
            design=SparseDesign(terms.matrix[:, kept]),
            scaling=None if terms.scaling is None else column[terms.scaling],
        )
        for terms in blocks
    ]
    return merged, features[used].sum_into(column[used], kept.shape)


@dataclass(frozen=True, eq=False)
class JointDensity:
    """`main` gives the log prior and then the features. `others` give further sums of terms."""

    model: Multilevel
    main: Program
    others: list[Program]
    terms: list[Terms]
    precisions: Program

    @classmethod
    def of(cls, model: Multilevel) -> "JointDensity":
        prior, (coefficient, multiplier) = model.hyperprior, model.features
        tape, scales = prior.theta.tape, prior.multipliers[multiplier]
        centred, precisions = tape.inputs((model.size,)), _precisions(model, scales)
        values = divide(centred, sqrt(precisions))
        first, *others = prior.partial_sums
        squares = values * values * model.prior.normal_precision
        parts: list[Traced | float] = [
            first,
            -0.5 * log(precisions),
            -0.5 * squares,
            model.prior.log_constant,
        ]
        for family, which, counts in model.learnt_shapes():
            normalisers = called(Call(family.log_normaliser), prior.multipliers[which])
            parts.append(counts * (normalisers - family.log_normaliser(np.ones(1))))
        terms, features = list(model.terms), tape.joined([values, 1.0])[coefficient] * scales
        terms, features = _with_merged_columns(terms, features) if terms else ([], features[:0])
        inputs = tape.joined([prior.theta, centred])
        main = Program(inputs, tape.joined([tape.joined(parts).sum(), features]))
        programs = [Program(inputs, part) for part in others]
        return cls(model, main, programs, terms, Program(inputs, precisions))

    def rescaled(self, points: Array, power: float) -> Array:
        """Multiply the coefficients in each row by this power of their precisions."""
        points, split = points.copy(), self.model.n_hyperparameters
        points[:, split:] *= self.precisions(points).T ** power
        return points


@lean_kernel
def _restart(seeds: Array, gradient: Array) -> None:
    """The first output is the log prior, and the seeds of the rest are still to be added up."""
    use_widest_vectors()
    for k in range(len(seeds)):
        store(seeds, k, 0.0 if k else 1.0)
    for j in range(len(gradient)):
        store(gradient, j, 0.0)


class JointWorkspace:
    """What one thread needs to evaluate a `JointDensity`. Lanes are columns."""

    def __init__(self, density: JointDensity) -> None:
        self._density = density
        self._terms: list[LaneTerms] = []
        for terms in density.terms:
            if isinstance(terms, LevelTerms):
                self._terms.append(LevelIntegrals(with_merged_levels(terms)))
            else:
                self._terms += quickest_lane_terms(terms)
        longest = max(program.size for program in [density.main, *density.others])
        self._buffer, self._adjoints = aligned_zeros(2, longest, LANES)
        self._outputs, self._seeds = aligned_zeros(2, 1 + density.main.outputs.size, LANES)
        self.log_density = self._outputs[0]

    def routine(self, position: Array, gradient: Array | None, with_density: bool) -> Routine:
        """Fills in any gradient, and `log_density` if that is wanted. It may be NaN."""
        outputs, seeds, totals, spare = (
            self._outputs,
            self._seeds,
            self._outputs[:1],
            self._outputs[-1:],
        )
        main, buffer, adjoints = self._density.main, self._buffer, self._adjoints
        routine = main.forward(position, buffer, outputs)
        routine += [partial(_restart, seeds, gradient)] * (gradient is not None)
        wanted = totals if with_density else None, None if gradient is None else seeds[1:]
        for terms in self._terms:
            routine += terms.adding(outputs[1:], *wanted)
        for program in [main, *self._density.others]:
            if program is not main:
                routine += program.forward(position, buffer, spare)
                routine += [partial(seed, FIRST_ROW, spare, totals)] if with_density else []
            if gradient is not None:
                routine += program.pull_back(seeds, buffer, adjoints, gradient)
        return routine
