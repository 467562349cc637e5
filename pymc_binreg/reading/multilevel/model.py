"""Turn a PyMC model with hyperparameters into a `Multilevel`, or refuse it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.errors import listed
from pymc_binreg.core.multilevel import Features, Hyperprior, Multilevel
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.likelihoods.binomial import BinomialOutcome
from pymc_binreg.reading.likelihoods.general import GeneralOutcome, without_coefficients
from pymc_binreg.reading.likelihoods.table import read_likelihood
from pymc_binreg.reading.multilevel import hyperprior, normalising
from pymc_binreg.reading.multilevel.coefficients import CoefficientPriors
from pymc_binreg.reading.multilevel.inner import InnerCoordinates
from pymc_binreg.reading.multilevel.roles import Roles, with_roles
from pymc_binreg.reading.outcome import Outcome, Reading, observed_values
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.prior import join_distributions
from pymc_binreg.reading.refusals import locate_non_finite, refuse
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import Value
from pymc_binreg.symbolic.features import ONE, FeatureSpace, as_sparse
from pymc_binreg.symbolic.graph import Graph

_STARTS_TRIED = 32  # at random, as where a Potential rules out the usual start


def _likelihood(outcomes: Sequence[Outcome], rows: Sequence[Affine]) -> list[Terms]:
    blocks = [terms for outcome in outcomes for terms in outcome.feature_terms()]
    if rows := [tensor for tensor in rows if tensor.constant.size]:
        design = SparseDesign(sparse.vstack([as_sparse(tensor) for tensor in rows], "csr"))
        offset = np.concatenate([tensor.constant.ravel() for tensor in rows])
        blocks.append(Terms(Normal(), design, offset, np.zeros(offset.size), np.ones(offset.size)))
    return blocks


def _coordinates(layout: Layout, names: Sequence[Any]) -> list[Indices]:
    return [layout.positions(name).ravel() for name in names]


def _with_a_valid_start(
    model: pm.Model,
    roles: Roles,
    layout: Layout,
    prior: Hyperprior,
    graph: Graph,
    outcomes: Sequence[Outcome],
) -> Hyperprior:
    def is_valid(point: Array) -> bool:
        return all(np.isfinite(values).all() for values in prior.evaluate(point[None]))

    if is_valid(prior.start):
        return prior
    start = layout.join(hyperprior.starting_values(model, roles.hyperparameters))
    moves = np.random.default_rng(0).standard_normal((_STARTS_TRIED, start.size))
    for point in (start, start + 1.0, start + 0.1, *(start + 2.0 * moves)):
        if is_valid(point):
            return replace(prior, start=point)
    inputs = [symbol for variable in model.basic_RVs for symbol in variable.owner.inputs]
    if where := locate_non_finite([*inputs, *model.potentials], model, graph):
        raise refuse(f"The data have values that are NaN or inf{where}", "remove or impute them")
    for outcome in (o for o in outcomes if isinstance(o, GeneralOutcome)):
        logs = Program(prior.theta, outcome.logs)(start[None])[:, 0]
        if (rows := np.flatnonzero(~np.isfinite(logs))).size:
            raise refuse(
                f"'{outcome.name}' has {rows.size} observations outside its support, at least "
                f"where {listed(layout.shapes)} start (in the rows {listed(rows)})",
                "remove or recode those rows, or give the variables an `initval` that allows them",
            )
    raise refuse(
        f"The log density is not finite where {listed(layout.shapes)} start",
        "check their parameters and the data for NaN and inf, or give them an `initval`",
    )


def _multipliers_in_use(
    space: FeatureSpace, likelihood: Sequence[Terms], tensors: Sequence[Affine], scaling: Indices
) -> tuple[Traced, Features]:
    """Return the multipliers, and number the features' among them.

    One that nothing uses, as in a branch that `switch` discards, may be NaN without harm.
    """
    rows, scalings = np.zeros_like(space.multiplier), [t.scaling for t in likelihood]
    matrices = [*(terms.matrix for terms in likelihood), *map(as_sparse, tensors)]
    for used in [scaling, *scalings, *(matrix.indices for matrix in matrices)]:
        if used is not None:
            rows[used] = space.multiplier[used]
    distinct, numbers = np.unique(rows, return_inverse=True)
    coefficient = np.where(space.coefficient == ONE, space.n_coefficients, space.coefficient)
    return space.tape.at_rows(distinct), Features(coefficient, numbers)


def _read(
    model: pm.Model,
    given: Mapping[Variable, Value],
    roles: Roles,
    space: FeatureSpace,
    graph: Graph,
) -> ParsedModel:
    graph.values |= given
    data = {**given, **{v: observed_values(v, model, graph) for v in observed_variables(model)}}
    graph.values |= data
    values = hyperprior.starting_values(model, roles.hyperparameters, graph)
    theta_layout, tape = Layout({name: value.shape for name, value in values.items()}), space.tape
    # The algorithms need a hyperparameter and a coefficient. An idle standard normal serves.
    start = theta_layout.join(values) if theta_layout.size else np.zeros(1)
    theta = tape.inputs(start.shape)
    log_prior = hyperprior.trace_hyperparameters(model, theta_layout, theta, graph)
    if not theta_layout.size:
        log_prior.extra.append(-0.5 * theta * theta - HALF_LOG_2PI)
    unconstrained = {str(v.name): graph[model.rvs_to_values[v]] for v in roles.hyperparameters}
    priors = CoefficientPriors(space, graph)
    for variable in roles.coefficients:
        priors.add(variable, model)
    if space.n_coefficients == 0:
        priors.standard((1,))
    without_coefficients(model.potentials, model, graph)
    reading = Reading(model, space, graph, is_fitted=False)
    outcomes = [read_likelihood(reading, variable) for variable in observed_variables(model)]
    on_tape = [term for outcome in outcomes for term in outcome.log_terms()]
    on_tape += [graph[potential] for potential in model.potentials]
    likelihood, prior = _likelihood(outcomes, priors.rows), join_distributions(priors.dists)
    scaling = np.concatenate(priors.scalings)
    tensors = [o.predictor for o in outcomes if isinstance(o, BinomialOutcome)]
    tensors += priors.unconstrained.values()
    multipliers, features = _multipliers_in_use(space, likelihood, tensors, scaling)
    unnormalised = [
        str(v.name)
        for v in model.free_RVs
        if not (normalising.is_normalised(v, model, graph) or v.name in priors.normalised_maps)
    ]
    own_terms = [term for terms in log_prior.terms.values() for term in terms]
    improper = [
        name
        for name in theta_layout.shapes
        if name in unnormalised and not normalising.is_only_ordered(model[name], model)
    ]
    traced = Hyperprior(
        theta,
        tape.joined([*own_terms, *log_prior.extra, *priors.log_terms, *on_tape]),
        tape.joined(tape.conditions),
        multipliers,
        start,
        hyperprior.spread(model, theta_layout, graph) if theta_layout.size else np.ones(1),
        theta_layout.labels(model) or ["nothing"],
        [int(k) for index in _coordinates(theta_layout, improper) for k in index],
        _coordinates(theta_layout, [v.name for v in roles.conditioned_on]),
        any(isinstance(term, Traced) for term in on_tape),
    )
    multilevel = Multilevel.arranged(
        likelihood,
        prior,
        scaling,
        features,
        _with_a_valid_start(model, roles, theta_layout, traced, graph, outcomes),
        np.repeat(np.arange(len(priors.dists)), [dist.centre.size for dist in priors.dists]),
    )
    unconstrained |= priors.unconstrained
    is_flat = np.concatenate(
        [np.full(dist.centre.size, dist.name == "Flat") for dist in priors.dists]
    )
    flat = np.flatnonzero(is_flat[multilevel.order])
    inner = InnerCoordinates(
        model,
        roles,
        theta_layout,
        multilevel,
        features,
        unconstrained,
        log_prior,
        graph,
        flat,
    )
    layout = Layout({v.name: graph[v].shape for v in model.free_RVs})
    # The graph in which Deterministics are functions of rows of all the free variables.
    inputs = (free := FeatureSpace(1)).tape.inputs((layout.size,))
    data |= {v: inputs.gather(layout.positions(v.name)) for v in model.free_RVs}
    unnormalised = unnormalised or normalising.with_holes(
        log_prior.terms, multilevel.hyperprior, theta_layout
    )
    # A Potential may be a likelihood, or may leave a prior some other mass than one.
    unnormalised += [str(potential.name) for potential in model.potentials]
    return ParsedModel(
        model, layout, outcomes, Graph(data, free.apply), {}, unnormalised, inner, inputs
    )


def read_multilevel(model: pm.Model, data: Mapping[Variable, Value]) -> ParsedModel:
    """Read a model whose lasting obstacles have been ruled out, with `data` in place of its own."""
    return with_roles(model, partial(_read, model, data))
