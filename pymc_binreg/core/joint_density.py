"""A multilevel model's log density, with its gradient in θ and the coefficients together.

All but the rows is one program on the tape, from a position to the features and the log prior.
The rows' kernels give the gradient in the features, and the program is run backwards from there.

A position is θ, and then the coefficients partly centred (see `centring.py`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Routine, lean_kernel, run, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.simd_values import store
from pymc_binreg.compute.tape.functions import Operand, called
from pymc_binreg.compute.tape.instructions import FIRST_ROW, seed
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.compute.tape.recording import Call, Traced
from pymc_binreg.core.centring import (
    fitted_sites,
    log_attenuation,
    partly_centred,
    usual_sites,
)
from pymc_binreg.core.lane_terms import LaneTerms, quickest_lane_terms
from pymc_binreg.core.level_integrals import LevelTerms
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.priors import EffectFamily
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms


def _merged_columns(blocks: Sequence[Terms], width: int) -> tuple[list[Terms], sparse.csr_array]:
    """Return the terms on *effects*, and the matrix that adds the features up to those.

    Features whose columns are equal make one effect, as those of correlated slopes do.
    """
    matrix = sparse.vstack([sparse.csr_array((0, width)), *(t.matrix for t in blocks)], "csc")
    keys = np.random.default_rng(0).uniform(1.0, 2.0, (2, matrix.shape[0])) @ matrix
    for terms in blocks:
        if terms.scaling is not None:  # such a feature is needed by itself
            keys[0, terms.scaling] = 1.0 + terms.scaling
    used = np.flatnonzero(keys.any(axis=0))
    _, first, group = np.unique(keys[0, used] + 1j * keys[1, used], True, True)
    column, order = np.zeros(width, np.intp), np.argsort(first)
    column[used], kept = np.argsort(order)[group], used[first[order]]
    merged = [
        replace(
            terms,
            design=SparseDesign(terms.matrix[:, kept]),
            scaling=None if terms.scaling is None else column[terms.scaling],
        )
        for terms in blocks
    ]
    return merged, sparse.csr_array((np.ones(used.size), (column[used], used)), (kept.size, width))


@dataclass(frozen=True, eq=False)
class JointDensity:
    """`main` gives the log prior and then the effects. `others` give further sums of terms."""

    model: Multilevel
    main: Program
    others: list[Program]
    terms: list[Terms]
    inputs: Traced
    sites: Array  # by feature
    coefficients: Traced

    @classmethod
    def of(cls, model: Multilevel, sites: Array | None = None) -> "JointDensity":
        """`sites` are by effect. Without them, every row is taken for a typical one."""
        prior, (coefficient, multiplier) = model.hyperprior, model.features
        tape, scales = prior.theta.tape, prior.multipliers[multiplier]
        terms, merging = _merged_columns(model.likelihood, coefficient.size)
        sites = (usual_sites(terms, merging.shape[0]) if sites is None else sites) @ merging
        centred, log_sd = partly_centred(model, positions := tape.inputs((model.size,)), sites)
        values, (first, *others) = tape.joined([centred, 1.0]), prior.partial_sums
        squares = centred * centred * model.prior.normal_precision
        parts: list[Operand] = [first, log_sd, -0.5 * squares, model.prior.log_constant]
        for family, which, counts in model.learnt_shapes():
            normalisers = called(Call(family.log_normaliser), prior.multipliers[which])
            parts.append(counts * (normalisers - family.log_normaliser(np.ones(1))))
        for part in model.prior.independent:
            shapes = scales[model.scaling[part.index]] * part.parameter
            found, logs = cast(EffectFamily, part.family).on_tape(values[part.index], shapes)
            values.operands[part.index] = found.operands
            parts.append(logs)
        effects = (values[coefficient] * scales).transform(merging, merging.shape[:1])
        inputs = tape.joined([prior.theta, positions])
        main = Program(inputs, tape.joined([tape.joined(parts).sum(), effects]))
        programs = [Program(inputs, part) for part in others]
        return cls(model, main, programs, terms, inputs, sites, values[:-1])

    def thinned(self, rows: int) -> "JointDensity":
        """Return a rough density, in which about so many rows stand for all the small levels."""
        if not self.terms or not isinstance(terms := self.terms[-1], LevelTerms):
            return self
        levels = np.arange(0, terms.copies.size, max(terms.size // rows, 1))
        copies = np.full(levels.size, terms.copies.size / levels.size)
        return replace(self, terms=[*self.terms[:-1], terms.of_levels(levels, copies)])

    @cached_property
    def _coefficients(self) -> Program:
        return Program(self.inputs, self.coefficients)

    def to_model(self, positions: Array) -> Array:
        theta = positions[:, : self.model.n_hyperparameters]
        return np.hstack([theta, self._coefficients(positions).T])

    def from_model(self, points: Array) -> Array:
        """Undo `to_model`."""
        split, points = self.model.n_hyperparameters, points.copy()
        for part in self.model.prior.independent:
            own = split + part.index
            points[:, own] = cast(EffectFamily, part.family).undo(points[:, own])
        positions, _ = partly_centred(self.model, self.inputs[split:], self.sites, undo=True)
        return np.hstack([points[:, :split], Program(self.inputs, positions)(points).T])

    def at(self, positions: Array) -> "Evaluation":
        """Evaluate it at any number of rows."""
        work, parts = JointWorkspace(self), []
        lanes, gradient = aligned_zeros(2, positions.shape[1], LANES)
        routine = work.routine(lanes, gradient, True)
        for first in range(0, len(positions), LANES):
            lanes.T[:] = np.resize(positions[first : first + LANES], lanes.T.shape)
            run(routine)
            parts.append([x.T.copy() for x in (work.log_density, gradient, *work.effects)])
        return Evaluation(*(np.concatenate(x)[: len(positions)] for x in zip(*parts, strict=True)))

    def fitted_to(self, positions: Array) -> "JointDensity":
        """Return it with the sites that these draws show."""
        attenuations = Program(self.inputs, log_attenuation(self.model))(positions)[0]
        sites = fitted_sites(*self.at(positions)[2:], attenuations)
        has_site = usual_sites(self.terms, sites.shape[1]).any(axis=0)
        return JointDensity.of(self.model, sites * has_site)


class Evaluation(NamedTuple):
    """By point. The last is the gradient of the rows alone."""

    log_densities: Array
    gradients: Array
    effects: Array
    effect_gradients: Array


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
            self._terms += (
                [terms.integrals] if isinstance(terms, LevelTerms) else quickest_lane_terms(terms)
            )
        longest = max(program.size for program in [density.main, *density.others])
        self._buffer, self._adjoints = aligned_zeros(2, longest, LANES)
        self._outputs, self._seeds = aligned_zeros(2, 1 + density.main.outputs.size, LANES)
        self.log_density, self.effects = self._outputs[0], (self._outputs[1:-1], self._seeds[1:-1])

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
