"""Read a multilevel model's predictors in the user's own variables, which are what results hold.

No prior is read. A predictor is affine in features, and `FeatureMap` gives their values.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.program import Program, evaluator
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.reading.likelihoods.table import read_likelihood
from pymc_binreg.reading.multilevel.roles import Found, Roles, with_roles
from pymc_binreg.reading.outcome import Outcome, PointwiseOutcome, Reading
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.symbolic.elementwise import Value
from pymc_binreg.symbolic.features import FeatureSpace, as_sparse
from pymc_binreg.symbolic.graph import Graph


class Drawn(NamedTuple):
    """Draws, along the first axis, for a symbol that has the role of a free variable."""

    symbol: Variable
    variable: Variable
    draws: Array


def drawn_variables(parsed: ParsedModel, points: Array) -> list[Drawn]:
    """Cut draws in the order of the layout into the free variables."""
    values = parsed.layout.split(points.reshape(-1, points.shape[-1]))
    return [Drawn(v, v, values[v.name]) for v in parsed.model.free_RVs]


def pick_columns(blocks: Sequence[Array], wanted: Indices, draws: slice = slice(None)) -> Array:
    """Return, as rows, some columns of blocks that lie side by side. Column -1 is of ones."""
    picked, start = np.ones((wanted.size, len(blocks[0][draws]))), 0
    for block in blocks:
        flat = block[draws].reshape(picked.shape[1], -1)
        own = np.flatnonzero((wanted >= start) & (wanted < start + flat.shape[1]))
        picked[own] = flat[:, wanted[own] - start].T
        start += flat.shape[1]
    return picked


def traced_at(
    inputs: Traced, tensor: Traced, blocks: Sequence[Array], draws: slice = slice(None)
) -> Array:
    """Return a tensor's value in each draw. Of the inputs' `blocks`, only what it needs is read."""
    used = Program(inputs, tensor).used
    return evaluator(inputs[used], tensor)(pick_columns(blocks, used, draws).T)


@dataclass(frozen=True)
class FeatureMap:
    """The values of features in each draw."""

    space: FeatureSpace
    inputs: Traced
    hyperparameters: Sequence[Array]  # the draws of the inputs, in blocks
    coefficients: Sequence[Array]

    def __call__(self, wanted: Indices, draws: slice = slice(None)) -> Array:
        """Return one row a feature and one column a draw."""
        values = pick_columns(self.coefficients, self.space.coefficient[wanted], draws)
        rows, which = np.unique(self.space.multiplier[wanted], return_inverse=True)
        if rows.any():
            multipliers = self.space.tape.at_rows(rows)
            values *= traced_at(self.inputs, multipliers, self.hyperparameters, draws).T[which]
        return values


def in_features(
    parsed: ParsedModel,
    data: Mapping[Variable, Value],
    drawn: Sequence[Drawn],
    read: Callable[[FeatureSpace, Graph], Found],
) -> tuple[Found, FeatureMap]:
    """Call `read` on the graph in which the drawn symbols are symbolic."""

    def attempt(roles: Roles, space: FeatureSpace, graph: Graph) -> tuple[Found, FeatureMap]:
        graph.values |= data
        empty = np.empty((len(drawn[0].draws), 0))
        inputs, hyperparameters, coefficients = [], [empty], [empty]
        for symbol, variable, draws in drawn:
            if variable in roles.coefficients:
                graph.values[symbol] = space.new_coefficients(draws.shape[1:])
                coefficients.append(draws)
            else:
                graph.values[symbol] = space.tape.inputs(draws.shape[1:])
                inputs.append(graph.values[symbol])
                hyperparameters.append(draws)
        features = FeatureMap(space, space.tape.joined(inputs), hyperparameters, coefficients)
        return read(space, graph), features

    return with_roles(parsed.model, attempt, parsed.inner.roles.conditioned_on)


def natural_outcome(
    parsed: ParsedModel, name: str, points: Array
) -> tuple[PointwiseOutcome, FeatureMap]:
    """Read an outcome's fitted rows again, for these draws of the free variables."""

    def read(space: FeatureSpace, graph: Graph) -> PointwiseOutcome:
        outcome = read_likelihood(Reading(parsed.model, space, graph, True), parsed.model[name])
        assert isinstance(outcome, PointwiseOutcome)
        return outcome

    return in_features(parsed, parsed.graph.constants(), drawn_variables(parsed, points), read)


def graph_at(parsed: ParsedModel, point: Array) -> Graph:
    """Return the graph in which the free variables have these values."""
    values = parsed.layout.split(point)
    return Graph(
        parsed.graph.constants() | {v: np.array(values[v.name]) for v in parsed.model.free_RVs}
    )


@np.errstate(all="ignore")
def predictors_at_point(parsed: ParsedModel, point: Array) -> list[Array]:
    """Return each binomial outcome's flat predictor at one value of the free variables."""

    def predictor_of(outcome: Outcome) -> Array:
        natural, features = natural_outcome(parsed, outcome.name, point)
        used = np.unique((matrix := as_sparse(natural.predictor)).indices)
        return matrix[:, used] @ features(used)[:, 0] + natural.predictor.constant.ravel()

    return [predictor_of(outcome) for outcome in parsed.binomials]
