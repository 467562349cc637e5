"""Prove from the tape which variables are local, as a horseshoe's scales or bounded slopes are."""

from functools import partial
from itertools import pairwise

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.program import Program, sole_sources
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.local import NO_SITE, Hyper, Layer, Locals, site_of_features
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.reading.refusals import listed
from pymc_binreg.symbolic.graph import distribution, parameters


def _sites(model: Multilevel, owners: Indices, count: int) -> Indices | None:
    """Return each element's site given each multiplier's owner, unless they are not one to one."""
    if np.any(owners[model.tag_multiplier] >= 0):
        return None
    owners = owners[model.features.multiplier]
    element, site = np.unique([owners[owners >= 0], site_of_features(model)[owners >= 0]], axis=1)
    if min(np.unique(element).size, np.unique(site).size) < element.size:
        return None
    sites = np.full(count, NO_SITE)
    sites[element] = site
    return sites


def _simplex_concentration(parsed: ParsedMultilevel, variable: Variable) -> Array | None:
    transform = type(parsed.model.rvs_to_transforms.get(variable)).__name__
    if (distribution(variable), transform, variable.ndim) != ("Dirichlet", "SimplexTransform", 1):
        return None
    (concentration,) = parameters(variable, parsed.inner.graph)
    return None if isinstance(concentration, Traced) else np.asarray(concentration, float)


def _layer(parsed: ParsedMultilevel, variable: Variable) -> tuple[Layer, Traced] | None:
    """Return a local variable's layer, and what each of its elements enters of the log prior."""
    hyperprior, name = parsed.multilevel.hyperprior, str(variable.name)
    theta, terms, tape = hyperprior.theta, hyperprior.checked_terms, hyperprior.theta.tape
    coordinates = parsed.inner.theta_layout.positions(name).ravel()
    count, sources, labels = coordinates.size, theta, np.full(theta.size, -1)
    if count < 2:
        return None
    labels[coordinates] = np.arange(count)
    if (concentration := _simplex_concentration(parsed, variable)) is not None:
        # Its elements are the sources. Its own density and checks are left to its move.
        count, own = count + 1, tape.joined(parsed.inner.log_prior.terms[name])
        terms = hyperprior.log_terms[~np.isin(hyperprior.log_terms.rows, own.rows)]
        sources = tape.joined([theta, parsed.inner.graph[variable]])
        labels = np.append(labels, np.arange(count))
    least, owners = sole_sources(tape.joined([terms, hyperprior.multipliers]), sources, labels)
    sites = _sites(parsed.multilevel, owners[terms.size :], count)
    if sites is None or np.any(least != owners):
        return None
    is_owned = owners[: terms.size] >= 0
    own_terms = terms[is_owned].sum_into(owners[: terms.size][is_owned], (count,))
    return Layer(coordinates, sites, concentration), own_terms


def _evaluate(program: Program, edges: Indices, theta: Array) -> Hyper:
    values = program(theta)
    log_prior, scales, *own = (values[start:stop] for start, stop in pairwise(edges))
    return Hyper(theta, log_prior[0], scales, [terms.T for terms in own])


def obstacle_to_sweeps(parsed: ParsedMultilevel) -> str | None:
    """Say what keeps the model from being sampled one site at a time, if anything."""
    if demoted := [variable.name for variable in parsed.inner.roles.demoted]:
        return f"the predictor is not linear in {listed(demoted)}, which can hide modes"
    if parsed.multilevel.tag_multiplier.any():
        return "coefficients have free degrees of freedom"
    return None


def find_locals(parsed: ParsedMultilevel) -> Locals:
    """Split the hyperparameters. One that bends the predictor is never local: it may hide modes."""
    roles, model, hyperprior = parsed.inner.roles, parsed.multilevel, parsed.multilevel.hyperprior
    candidates = [v for v in roles.hyperparameters if v not in roles.demoted]
    found = [pair for v in candidates if (pair := _layer(parsed, v)) is not None]
    is_shared = np.ones(hyperprior.theta.size, bool)
    for layer, _ in found:
        is_shared[layer.coordinates] = False
    outputs = [hyperprior.checked_terms.sum(), hyperprior.multipliers[model.features.multiplier]]
    outputs += [own_terms for _, own_terms in found]
    program = Program(hyperprior.theta, hyperprior.theta.tape.joined(outputs))
    evaluate = partial(_evaluate, program, np.cumsum([0, *(x.size for x in outputs)]))
    return Locals([layer for layer, _ in found], np.flatnonzero(is_shared), evaluate)
