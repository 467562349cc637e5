"""Prove from the tape which variables are local, as a horseshoe's scales or bounded slopes are."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.lane_formulas import Formulas
from pymc_binreg.core.local import NO_SITE, Hyper, Layer, Locals, site_of_features
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.reading.multilevel import hyperprior
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.reading.refusals import listed
from pymc_binreg.symbolic.dependence import MANY, NONE, sole_sources
from pymc_binreg.symbolic.graph import distribution, parameters
from pymc_binreg.symbolic.lane_replay import LaneReplay
from pymc_binreg.symbolic.tape import Traced

Owners = dict[Traced, Indices]  # for each element of some terms of the log prior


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


def _simplex_concentration(parsed: ParsedMultilevel, variable: Variable) -> Array | None:
    transform = type(parsed.model.rvs_to_transforms.get(variable)).__name__
    if (distribution(variable), transform, variable.ndim) != ("Dirichlet", "SimplexTransform", 1):
        return None
    (concentration,) = parameters(variable, parsed.inner.recording.graph)
    return None if isinstance(concentration, Traced) else np.asarray(concentration, float)


def _layer(parsed: ParsedMultilevel, variable: Variable) -> tuple[Layer, Owners] | None:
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
    return Layer(coordinates, sites, concentration), dict(zip(terms, owners, strict=True))


def _locals(
    parsed: ParsedMultilevel, found: Sequence[tuple[Layer, Owners]], shared: Indices
) -> Locals:
    theta, all_terms, multipliers, _ = parsed.inner.recording
    terms = [term for term in all_terms if isinstance(term, Traced)]
    fixed = sum(float(np.sum(term)) for term in all_terms if not isinstance(term, Traced))
    replay = LaneReplay(theta, [*terms, multipliers])
    # One sparse product adds up the whole log prior, and then each element's own terms.
    starts = np.cumsum([1] + [layer.sites.size for layer, _ in found])
    entries = [np.stack([np.zeros_like(rows), rows]) for rows in replay.rows[:-1]]
    for start, (_, owners) in zip(starts, found, strict=False):
        for term, rows in zip(terms, replay.rows, strict=False):
            if (owner := owners.get(term)) is not None:
                entries.append(np.stack([start + owner, rows])[:, owner >= 0])
    row, column = np.hstack(entries)
    adder = sparse.csr_array((np.ones(row.size), (row, column)), (starts[-1], replay.size))
    scales = replay.rows[-1][parsed.multilevel.features.multiplier]

    def evaluate(buffer: Array, points: Array) -> Hyper:
        replay(points, buffer)
        sums = adder @ buffer
        own = [sums[start:stop].T for start, stop in pairwise(starts)]
        return Hyper(points, sums[0] + fixed, buffer.take(scales, axis=0), own)

    def formulas(known: Formulas, sources: Sequence[int]) -> tuple[list[int], list[int]]:
        nodes = replay.as_formulas(known, sources)
        return [nodes[row] for rows in replay.rows[:-1] for row in rows], [nodes[r] for r in scales]

    layers = [layer for layer, _ in found]
    return Locals(layers, shared, lambda: partial(evaluate, replay.new_buffer()), formulas)


def obstacle_to_sweeps(parsed: ParsedMultilevel) -> str | None:
    """Say what keeps the model from being sampled one site at a time, if anything."""
    if demoted := [variable.name for variable in parsed.inner.roles.demoted]:
        return f"the predictor is not linear in {listed(demoted)}, which can hide modes"
    if parsed.multilevel.tag_multiplier.any():
        return "coefficients have free degrees of freedom"
    return None


def find_locals(parsed: ParsedMultilevel) -> Locals:
    """Split the hyperparameters. One that bends the predictor is never local: it may hide modes."""
    roles, theta = parsed.inner.roles, parsed.inner.recording.theta
    candidates = [v for v in roles.hyperparameters if v not in roles.demoted]
    found = [pair for v in candidates if (pair := _layer(parsed, v)) is not None]
    is_shared = np.ones(theta.size, bool)
    for layer, _ in found:
        is_shared[layer.coordinates] = False
    return _locals(parsed, found, np.flatnonzero(is_shared))
