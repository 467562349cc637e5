"""A rough gradient of the whole posterior, in coordinates that have no funnel.

A coefficient is held over about its conditional deviation. That is the non-centred form where the
data say little about it, and the centred form where they say much. A local hyperparameter is held
less what its prior owes to the shared ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute import lane_program as code
from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.lane_formulas import Formulas, Program, UnknownFormulaError
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.simd_values import load, store
from pymc_binreg.core.whitened import Rows, Whitened, fill_force
from pymc_binreg.sampling.shrinkage.state import Problem

# Other columns explain much of any one, so its coefficient has only part of its own information.
_OWN_SHARE = 0.3
_MOST_ZEROS, _ALWAYS_DENSE = 8, 1 << 16  # for each entry of the design, and in all


class Evaluator(NamedTuple):
    """One thread's room. The buffer begins with the position, and then the features' slopes."""

    forward: Indices
    backward: Indices
    feature_rows: Indices
    gradient_rows: Indices
    buffer: Array
    features: Array
    terms: Any


class Force(NamedTuple):
    """What all walkers share. `drags` has a row for each shared coordinate of θ."""

    problem: Problem
    drags: Array
    program: Program
    terms: Rows

    @classmethod
    def of(cls, problem: Problem, follows: Array) -> "Force | None":
        """Return None if the design is too sparse, or the prior has a step with no derivative."""
        model, drags = problem.model, np.round(follows, 2)
        drags[:, problem.local.shared] = 0.0
        if not Whitened.has_two_factors_at_most(model.likelihood, model.prior):
            return None
        matrix = sparse.vstack([terms.design.matrix for terms in model.terms], "csc")  # type: ignore[attr-defined]
        used = np.flatnonzero(np.diff(matrix.indptr))
        if matrix.shape[0] * used.size > _MOST_ZEROS * matrix.nnz + _ALWAYS_DENSE:
            return None
        try:
            program = _program(problem, drags, used)
        except UnknownFormulaError:
            return None
        columns = np.hstack([(terms.offset, terms.tag, terms.weight) for terms in model.terms])
        no_sites, dense = np.zeros((2, matrix.shape[0])), matrix[:, used].toarray()
        terms = Rows.of(model.terms, len(model.likelihood), columns, no_sites, dense, 0.0)
        return cls(problem, drags, program, terms)

    def evaluator(self) -> Evaluator:
        features = aligned_zeros(self.program.outputs[0].size, LANES)
        (forward, backward), (feature_rows, gradient_rows) = self.program[:2]
        room = self.program.new_buffer(), features, self.terms.workspace()
        return Evaluator(forward, backward, feature_rows, gradient_rows, *room)

    def deviations(self, scales: Array) -> Array:
        return np.asarray((1.0 + _OWN_SHARE * (self.problem.information @ scales**2)) ** -0.5)

    def drag(self, theta: Array) -> Array:
        """Return what the shared coordinates add to the others, for one column a lane."""
        return self.drags.T @ theta[self.problem.local.shared]


def _program(problem: Problem, drags: Array, used: Indices) -> Program:
    model, split, shared = problem.model, problem.split, problem.local.shared.tolist()
    size = split + model.size
    f = Formulas(size + used.size)

    def times(number: float, node: int) -> int:
        return f(code.MULTIPLY, f.constant(number), node)

    theta = [f.total([k, *map(times, drags[:, k], shared)]) for k in range(split)]
    log_terms, scales = problem.local.formulas(f, theta)
    weighted, coefficients = [(term, f.one) for term in log_terms], []
    information, minus_half = problem.information, f.constant(-0.5)
    for j, precision in enumerate(model.prior.normal_precision):
        own = slice(information.indptr[j], information.indptr[j + 1])
        squares = [f(code.MULTIPLY, scales[s], scales[s]) for s in information.indices[own]]
        total = f.total([f.one, *map(times, _OWN_SHARE * information.data[own], squares)])
        coefficients.append(value := f(code.DIVIDE, split + j, f(code.ROOT, total)))
        weighted += [(f(code.LOG, total), minus_half), (value, times(-precision, value))]
    coefficients.append(f.one)
    features = [
        f(code.MULTIPLY, scales[s], coefficients[model.features.coefficient[s]]) for s in used
    ]
    weighted += [(node, size + k) for k, node in enumerate(features)]
    slopes = f.slopes(weighted, range(size))
    # The shared coordinates' long sums come last, so that each element's own work stays together.
    order = np.argsort(np.isin(np.arange(size), shared), kind="stable")
    program = f.program(features, [slopes[k] for k in order])
    return program._replace(outputs=[program.outputs[0], program.outputs[1][np.argsort(order)]])


@lean_kernel
def fill_whole_force(work: Evaluator, centre: Array, scale: Array, state: Any) -> None:
    """Fill in the force at the position, which stands for `centre + scale * position`."""
    use_widest_vectors()
    (position, force, _), buffer, features = state, work.buffer, work.features
    for j in range(scale.size):
        store(buffer, j, centre[j] + scale[j] * load(position, j))
    code.run(work.forward, buffer)
    for k in range(len(features)):
        store(features, k, load(buffer, work.feature_rows[k]))
    fill_force(work.terms, features, buffer[scale.size : scale.size + len(features)])
    code.run(work.backward, buffer)
    for j in range(scale.size):
        store(force, j, load(position, j) + scale[j] * load(buffer, work.gradient_rows[j]))
