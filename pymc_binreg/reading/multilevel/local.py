"""Prove from the tape which variables are local, as a horseshoe's scales or bounded slopes are."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.local import NO_SITE, Layer, Locals, site_of_features
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.reading.multilevel import hyperprior
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.symbolic.dependence import MANY, NONE, sole_sources
from pymc_binreg.symbolic.graph import distribution, parameters
from pymc_binreg.symbolic.tape import Replay, Traced


def _sites(model: Multilevel, owners: Indices, count: int) -> Indices | None:
    """Return each element's site given each multiplier's owner, unless they are not one to one."""
    if np.any(owners[model.tag_multiplier] != NONE):
        return None
    owners = owners[model.features.multiplier]
    if np.any(owners == MANY):
        return None
    element, site = np.unique([owners[owners >= 0], site_of_features(model)[owners >= 0]], axis=1)
    if min(np.unique(element).size, np.unique(site).size) < element.size:
        return None
    sites = np.full(count, NO_SITE)
    sites[element] = site
    return sites


def _add_by_owner(spreads: Sequence[Any], count: int, theta: Array, *terms: Array) -> Array:
    total = np.zeros((len(theta), count))
    for spread, term in zip(spreads, terms, strict=True):
        flat = term.reshape(len(term), -1)
        total += flat if spread is None else (spread @ flat.T).T
    return total


def _own_terms(
    theta: Traced, terms: Sequence[Traced], owners: Sequence[Indices], count: int
) -> Any:
    spreads, kept = [], []
    for term, owner in zip(terms, owners, strict=True):
        if (index := np.flatnonzero(owner >= 0)).size:
            entries = np.ones(index.size), (owner[index], index)
            is_in_order = np.array_equal(owner, np.arange(count))
            spreads.append(None if is_in_order else sparse.csr_array(entries, (count, owner.size)))
            kept.append(term)
    return Traced.of(partial(_add_by_owner, spreads, count), theta, *kept)


def _simplex_concentration(parsed: ParsedMultilevel, variable: Variable) -> Array | None:
    transform = type(parsed.model.rvs_to_transforms.get(variable)).__name__
    if (distribution(variable), transform, variable.ndim) != ("Dirichlet", "SimplexTransform", 1):
        return None
    (concentration,) = parameters(variable, parsed.inner.recording.graph)
    return None if isinstance(concentration, Traced) else np.asarray(concentration, float)


def _layer(parsed: ParsedMultilevel, variable: Variable) -> tuple[Layer, Traced] | None:
    theta, terms, multipliers, graph = parsed.inner.recording
    terms = [term for term in terms if isinstance(term, Traced)]
    coordinates = parsed.inner.theta_layout.positions(str(variable.name)).ravel()
    count, labels = coordinates.size, np.full(theta.size, NONE)
    if count < 2:
        return None
    labels[coordinates], sources = np.arange(count), {theta: labels}
    if (concentration := _simplex_concentration(parsed, variable)) is not None:
        count, own = count + 1, hyperprior.log_terms_of(variable, parsed.model, graph)
        labels[coordinates], sources[graph[variable]] = MANY, np.arange(count)
        terms = [term for term in terms if not any(term is known for known in own)]
    *owners, of_multipliers = sole_sources(sources, [*terms, multipliers])
    sites = _sites(parsed.multilevel, of_multipliers, count)
    if sites is None or any(np.any(owner == MANY) for owner in owners):
        return None
    return Layer(coordinates, sites, concentration), _own_terms(theta, terms, owners, count)


def find_locals(parsed: ParsedMultilevel) -> Locals:
    """Split the hyperparameters. One that bends the predictor is never local: it may hide modes."""
    roles, (theta, terms, multipliers, _) = parsed.inner.roles, parsed.inner.recording
    candidates = [v for v in roles.hyperparameters if v not in roles.demoted]
    found = [pair for v in candidates if (pair := _layer(parsed, v)) is not None]
    is_shared = np.ones(theta.size, bool)
    for layer, _ in found:
        is_shared[layer.coordinates] = False
    outputs = [hyperprior.total(terms, theta), multipliers, *(own for _, own in found)]
    return Locals(
        [layer for layer, _ in found], np.flatnonzero(is_shared), Replay([theta], outputs)
    )
