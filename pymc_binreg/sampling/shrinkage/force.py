"""A rough gradient of the whole posterior, in coordinates that have no funnel.

A coefficient is held over about its conditional deviation. That is the non-centred form where the
data say little about it, and the centred form where they say much. A local hyperparameter is held
less what its prior owes to the shared ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.simd_values import add_to, load, store
from pymc_binreg.compute.tape.functions import divide, log, sqrt
from pymc_binreg.compute.tape.instructions import backward, forward, read
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.core.whitened import Rows, Whitened, Workspace, fill_force
from pymc_binreg.sampling.shrinkage.state import Problem

# Other columns explain much of any one, so its coefficient has only part of its own information.
_OWN_SHARE = 0.3
_MOST_ZEROS, _ALWAYS_DENSE = 8, 1 << 16  # for each entry of the design, and in all


class Evaluator(NamedTuple):
    """One thread's workspace."""

    instructions: np.ndarray
    operands: np.ndarray
    outputs: np.ndarray  # the features, and then the log prior
    buffers: Array
    adjoints: Array
    features: Array
    slopes: Array
    terms: Workspace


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
        if len((program := _program(problem, drags, used)).stages) > 1:
            return None
        columns = np.hstack([(terms.offset, terms.tag, terms.weight) for terms in model.terms])
        no_sites, dense = np.zeros((2, matrix.shape[0])), matrix[:, used].toarray()
        terms = Rows.of(model.terms, len(model.likelihood), columns, no_sites, dense, 0.0)
        return cls(problem, drags, program, terms)

    def evaluator(self) -> Evaluator:
        program = self.program
        features, slopes = aligned_zeros(2, program.outputs.size, LANES)
        slopes[-1], adjoints = 1.0, aligned_zeros(program.instructions.size, LANES)
        arrays = program.new_buffers(), adjoints, features, slopes, self.terms.workspace()
        return Evaluator(program.instructions, program.operands, program.outputs, *arrays)

    def deviations(self, scales: Array) -> Array:
        return np.asarray((1.0 + _OWN_SHARE * (self.problem.information @ scales**2)) ** -0.5)

    def drag(self, theta: Array) -> Array:
        """Return what the shared coordinates add to the others, for one column a lane."""
        return self.drags.T @ theta[self.problem.local.shared]


def _program(problem: Problem, drags: Array, used: Indices) -> Program:
    """Return the program from the position to the features and the log density of the priors."""
    model, prior, split = problem.model, problem.model.hyperprior, problem.split
    position = prior.theta.tape.inputs((split + model.size,))
    dragged = position[problem.local.shared].transform(drags.T, (split,))
    originals = prior.theta.tape.joined([prior.multipliers, prior.log_terms.sum()])
    moved = prior.theta.tape.substituted(originals, prior.theta, position[:split] + dragged)
    scales = moved[model.features.multiplier]
    precisions = 1.0 + (scales * scales).transform(_OWN_SHARE * problem.information, (model.size,))
    values = divide(position[split:], sqrt(precisions))
    log_density = moved[-1] - 0.5 * (
        log(precisions).sum() + (values * values * model.prior.normal_precision).sum()
    )
    features = prior.theta.tape.joined([values, 1.0])[model.features.coefficient] * scales
    return Program(position, prior.theta.tape.joined([features[used], log_density]))


@lean_kernel
def fill_whole_force(work: Evaluator, centre: Array, scale: Array, state: Any) -> None:
    """Fill in the force at the position, which stands for `centre + scale * position`."""
    use_widest_vectors()
    (position, force, _), buffer, adjoints = state, work.buffers[0], work.adjoints
    for j in range(scale.size):
        store(buffer, 1 + j, centre[j] + scale[j] * load(position, j))
        store(adjoints, 1 + j, 0.0)
    forward(work.instructions, work.operands, 1 + scale.size, len(buffer), work.buffers)
    read(work.outputs, work.buffers, work.features, 0)
    fill_force(work.terms, work.features[:-1], work.slopes[:-1])
    for k in range(work.outputs.size):
        add_to(adjoints, work.outputs[k]["row"], work.outputs[k]["scale"] * load(work.slopes, k))
    backward(work.instructions, work.operands, 1 + scale.size, len(buffer), buffer, adjoints)
    for j in range(scale.size):
        store(force, j, load(position, j) + scale[j] * load(adjoints, 1 + j))
