"""Turn a PyMC model with hyperparameters into a `Multilevel`, or refuse it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.multilevel import Features, Hyperprior, Multilevel
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms, likelihood_terms
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.model import ParsedModel
from pymc_binreg.reading.multilevel import hyperprior
from pymc_binreg.reading.multilevel.coefficients import CoefficientPriors
from pymc_binreg.reading.multilevel.inner import InnerCoordinates, Recording
from pymc_binreg.reading.multilevel.roles import Roles, with_roles
from pymc_binreg.reading.outcome import Outcome, observed_values, read_outcome
from pymc_binreg.reading.prior import join_laws
from pymc_binreg.reading.refusals import listed, refuse
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import Value
from pymc_binreg.symbolic.features import ONE, FeatureSpace, as_sparse
from pymc_binreg.symbolic.graph import Graph, distribution
from pymc_binreg.symbolic.tape import Replay, Traced

_NUMBERS_AT_ONCE = 1 << 19
# PyMC does not check that these integrate.
_MAY_BE_IMPROPER = ("Flat", "HalfFlat", "")


@dataclass(frozen=True)
class ParsedMultilevel(ParsedModel):
    """`layout` and `graph` are for all free variables. The outcomes' predictors are in features."""

    inner: InnerCoordinates
    is_normalised: bool
    flat_coefficients: Indices

    @property
    def is_proper(self) -> bool:
        return self.is_normalised

    @property
    def multilevel(self) -> Multilevel:
        return self.inner.multilevel

    @cached_property
    def regression(self) -> Regression:
        """The regression at the start of θ."""
        return self.multilevel.given(self.multilevel.hyperprior.start)

    @cached_property
    def coefficient_labels(self) -> list[str]:
        """Name the `Multilevel`'s coefficients, each after the element that it stands for."""
        shapes = {name: tensor.shape for name, tensor in self.inner.unconstrained.items()}
        labels = Layout(shapes).labels(self.model) or ["nothing"]
        return [labels[j] for j in self.multilevel.order]

    def to_variables(self, points: Array) -> Array:
        """Turn rows of θ and coefficients into rows in the order of `layout`."""
        rows = np.empty((len(points), self.layout.size))
        stride = max(_NUMBERS_AT_ONCE // self.inner.features.coefficient.size, 16)

        def convert(start: int) -> None:
            some = points[start : start + stride]
            rows[start : start + stride] = self.layout.join(
                self.inner.to_variables(some), some.shape[:1]
            )

        workers.share(convert, range(0, len(points), stride))
        return rows


def read_outcomes(model: pm.Model, space: FeatureSpace, graph: Graph) -> list[Outcome]:
    """Read the observed variables, with their predictors in features."""
    for variable in observed_variables(model):
        lift_chance(variable, space, graph)
    return [read_outcome(variable, model, graph) for variable in observed_variables(model)]


def lift_chance(variable: Any, space: FeatureSpace, graph: Graph) -> None:
    """Evaluate a probability. One with no coefficient in it must still become a curve."""
    for symbol in variable.owner.op.dist_params(variable.owner):
        try:
            graph.values[symbol] = space.lift(graph[symbol], may_bend=True)
        except (ValueError, IndexError, AssertionError):  # `read_outcome` explains these
            return


def _likelihood(outcomes: Sequence[Outcome], rows: Sequence[Affine]) -> list[Terms]:
    blocks = []
    for outcome in outcomes:
        design, offset = (
            SparseDesign(as_sparse(outcome.predictor)),
            outcome.predictor.constant.ravel(),
        )
        counts = outcome.weights * outcome.successes, outcome.weights * outcome.failures
        blocks += likelihood_terms(outcome.link, design, offset, *counts)
    if rows := [tensor for tensor in rows if tensor.constant.size]:
        design = SparseDesign(sparse.vstack([as_sparse(tensor) for tensor in rows], "csr"))
        offset = np.concatenate([tensor.constant.ravel() for tensor in rows])
        blocks.append(Terms(Normal(), design, offset, np.zeros(offset.size), np.ones(offset.size)))
    return blocks


def _evaluate(replay: Replay, theta: Array) -> tuple[Array, Array]:
    log_prior, multipliers = replay(theta)
    return log_prior, multipliers.T


def _coordinates(layout: Layout, names: Sequence[Any]) -> list[Indices]:
    return [layout.positions(name).ravel() for name in names]


def _valid_start(
    model: pm.Model, roles: Roles, layout: Layout, start: Array, replay: Replay
) -> Array:
    def is_valid(point: Array) -> bool:
        return all(np.isfinite(values).all() for values in replay(point[None]))

    if is_valid(start):
        return start
    start = layout.join(hyperprior.starting_values(model, roles.hyperparameters, by_pymc=True))
    for point in (start, start + 1.0, start + 0.1):
        if is_valid(point):
            return point
    raise refuse(
        f"The prior or the predictor is not finite where {listed(layout.shapes)} start",
        "check their parameters and the data for NaN and inf, or give them an `initval`",
    )


def _read(
    model: pm.Model,
    given: Mapping[Variable, Value],
    roles: Roles,
    space: FeatureSpace,
    graph: Graph,
) -> ParsedMultilevel:
    graph.values |= given
    data = {**given, **{v: observed_values(v, model, graph) for v in observed_variables(model)}}
    graph.values |= data
    values = hyperprior.starting_values(model, roles.hyperparameters, by_pymc=False)
    theta_layout = Layout({name: value.shape for name, value in values.items()})
    # The algorithms need a hyperparameter and a coefficient. An idle standard normal serves.
    start = theta_layout.join(values) if theta_layout.size else np.zeros(1)
    theta = Traced(start[None])
    log_terms = hyperprior.trace_hyperparameters(model, theta_layout, theta, graph)
    if not theta_layout.size:
        log_terms.append(Traced.of(lambda x: -0.5 * (x * x + math.log(2.0 * math.pi)), theta))
    priors = CoefficientPriors(space, graph)
    for variable in roles.coefficients:
        priors.add(variable, model)
    if space.n_coefficients == 0:
        priors.standard((1,))
    natural = [graph[v] for v in roles.hyperparameters]  # before one is lifted as a probability
    outcomes = read_outcomes(model, space, graph)

    recording = Recording(theta, log_terms + priors.log_terms, space.multipliers(theta), graph)
    replay = Replay([theta], [hyperprior.total(recording.log_terms, theta), recording.multipliers])
    kinds = {v.name: distribution(v) for v in roles.hyperparameters}
    improper = _coordinates(theta_layout, [k for k in kinds if kinds[k] in _MAY_BE_IMPROPER])
    prior = join_laws(priors.laws)
    features = Features(
        np.where(space.coefficient == ONE, prior.size, space.coefficient), space.multiplier
    )
    multilevel = Multilevel.arranged(
        _likelihood(outcomes, priors.rows),
        prior,
        np.concatenate(priors.tag_multipliers),
        features,
        Hyperprior(
            partial(_evaluate, replay),
            _valid_start(model, roles, theta_layout, start, replay),
            theta_layout.labels(model) or ["nothing"],
            [int(k) for index in improper for k in index],
            _coordinates(theta_layout, [v.name for v in roles.demoted]),
        ),
        sum(float(o.weights @ o.log_coefficients()) for o in outcomes),
        np.repeat(np.arange(len(priors.laws)), [law.centre.size for law in priors.laws]),
    )
    graph.values |= dict(zip(roles.hyperparameters, natural, strict=True))
    inner = InnerCoordinates(
        model,
        roles,
        theta_layout,
        multilevel,
        features,
        Replay([theta], natural),
        Replay([theta], [graph[model.rvs_to_values[v]] for v in roles.hyperparameters]),
        {str(v.name): graph[v] for v in roles.coefficients},
        priors.unconstrained,
        recording,
    )
    layout = Layout({v.name: graph[v].shape for v in model.free_RVs})
    is_normalised = priors.is_normalised and not {"Flat", "HalfFlat"} & set(kinds.values())
    is_flat = np.concatenate([np.full(law.centre.size, law.name == "Flat") for law in priors.laws])
    traced = _traced_graph(model, layout, inner, data)
    return ParsedMultilevel(
        model,
        layout,
        {},
        outcomes,
        traced,
        inner,
        is_normalised,
        np.flatnonzero(is_flat[multilevel.order]),
    )


def _traced_graph(model: pm.Model, layout: Layout, inner: InnerCoordinates, data: Any) -> Graph:
    """Return the graph in which Deterministics are functions of rows of all the free variables."""
    start = np.append(inner.multilevel.hyperprior.start, np.zeros(inner.multilevel.size))
    rows = Traced(layout.join(inner.to_variables(start[None]), (1,)))
    given = {v: rows.gather(layout.positions(v.name)) for v in model.free_RVs}
    return Graph(data | given, FeatureSpace(1).apply)


def read_multilevel(model: pm.Model, data: Mapping[Variable, Value]) -> ParsedMultilevel:
    """Read a model whose lasting obstacles have been ruled out, with `data` in place of its own."""
    return with_roles(model, partial(_read, model, data))
