"""Where extra moves pay: on the few coefficients that a sparse prior lets out, and their rivals."""

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.local import NO_SITE, Layer
from pymc_binreg.sampling.shrinkage.state import Problem

_MOST_ACTIVE, _RIVALS = 48, 4


def scaled_elements(problem: Problem, layer: Layer) -> Indices:
    """Return the elements that belong to a coefficient, unless the layer is a Dirichlet."""
    is_scale = (layer.sites != NO_SITE) & (layer.sites < problem.model.size)
    return np.flatnonzero(is_scale & (layer.concentration is None))


def centrable_elements(problem: Problem, layer: Layer) -> Indices:
    """Return those whose coefficient is normal, and enters the model in one feature only."""
    sites, elements = problem.sites, scaled_elements(problem, layer)
    index = layer.sites[elements]
    is_sole = (np.diff(sites.starts)[index] == 1) & (problem.main_feature[index] != index)
    return elements[is_sole & np.isfinite(sites.precision[index])]


def most_active(problem: Problem, layer: Layer, activity: Array) -> Indices:
    elements = scaled_elements(problem, layer)
    return elements[np.argsort(-activity[layer.sites[elements]], kind="stable")[:_MOST_ACTIVE]]


def rivals(problem: Problem, layer: Layer, active: Indices) -> tuple[Indices, Array]:
    """Return the elements whose columns are most like each active one's, and with what sign."""
    elements, blocks = scaled_elements(problem, layer), []
    for _, columns in problem.blocks[: len(problem.model.likelihood)]:
        shape = columns.tag.size, columns.starts.size - 1
        blocks.append(sparse.csc_array((columns.entries, columns.rows, columns.starts), shape))
    matrix = sparse.vstack(blocks, "csc")
    own, others = (matrix[:, problem.main_feature[layer.sites[k]]] for k in (active, elements))
    lengths = np.sqrt(others.power(2).sum(axis=0))
    products = (own.T @ others).toarray() / np.where(lengths, lengths, 1.0)
    likeness = np.where(active[:, None] == elements, -1.0, np.abs(products))
    best = np.argsort(-likeness, axis=1, kind="stable")[:, : min(_RIVALS, elements.size - 1)]
    return elements[best], np.where(np.take_along_axis(products, best, 1) < 0.0, -1.0, 1.0)
