"""Read the free variables' shapes and priors."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.type_other import NoneTypeT
from scipy import linalg

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.prior import Correlated, Independent, Prior
from pymc_binreg.core.priors import Family, Laplace, Logistic, SpikeAndSlab, Student
from pymc_binreg.reading.refusals import USE_NUTS, a_distribution, refuse
from pymc_binreg.symbolic import named_dims
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import Graph, distribution, parameters


class PriorDistribution(NamedTuple):
    """The prior of consecutive coefficients. Without a family it is normal, or flat."""

    name: str
    centre: Array
    scale: Array
    family: Family | None = None
    parameter: Array = np.zeros(())
    covariance: Array | None = None


@np.errstate(invalid="ignore")
def _multivariate(mean: Array, covariance: Array) -> PriorDistribution:
    scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return PriorDistribution("MvNormal", mean, scale, covariance=covariance)


DISTRIBUTIONS: dict[str, Callable[..., PriorDistribution]] = {
    "Normal": lambda mu, sigma: PriorDistribution("Normal", mu, sigma),
    "MvNormal": _multivariate,
    "Cauchy": lambda alpha, beta: PriorDistribution("Cauchy", alpha, beta, Student(), np.ones(())),
    "StudentT": lambda nu, mu, sigma: PriorDistribution("StudentT", mu, sigma, Student(), nu),
    "Laplace": lambda mu, b: PriorDistribution("Laplace", mu, b, Laplace()),
    "Logistic": lambda mu, s: PriorDistribution("Logistic", mu, s, Logistic()),
    "Flat": lambda: PriorDistribution("Flat", np.zeros(()), np.array(np.inf)),
}


def has_known_prior(variable: Variable) -> bool:
    name = distribution(variable)
    if name == "Mixture":
        return all(distribution(part) == "Normal" for part in variable.owner.inputs[2:])
    return name in DISTRIBUTIONS or name == "JoinedPrior"


def check_family(variable: Variable, model: pm.Model) -> None:
    """Refuse a free variable that is transformed, or whose kind of prior is unknown."""
    if not has_known_prior(variable):
        raise refuse(
            f"'{variable.name}' has {a_distribution(variable)} prior, and a step method's block "
            f"takes only {', '.join(DISTRIBUTIONS)} and two-component NormalMixture"
        )
    if (transform := model.rvs_to_transforms.get(variable)) is not None:
        raise refuse(
            f"'{variable.name}' has the transform {type(transform).__name__}, which changes its "
            "support or its density",
            f"remove the transform, or {USE_NUTS}",
        )


def with_size(
    variable: Variable, graph: Graph, implied: tuple[int, ...], support: tuple[int, ...] = ()
) -> tuple[int, ...]:
    """Return the shape that a variable was given, or else the one that its parameters imply."""
    node = variable.owner
    if named_dims.has_named_dims(node.op):
        extra = tuple(int(graph.constant(length)) for length in node.op.size_params(node))
        return extra + implied[len(extra) :]
    size = node.op.size_param(node)
    if isinstance(size.type, NoneTypeT):
        return implied
    return tuple(graph.constant(size).tolist()) + support


def declared_shape(variable: Variable, graph: Graph, dist: PriorDistribution) -> tuple[int, ...]:
    implied = np.broadcast_shapes(dist.centre.shape, dist.scale.shape, dist.parameter.shape)
    return with_size(variable, graph, implied, implied[-1:] if dist.covariance is not None else ())


def _read_mixture(
    variable: Variable, graph: Graph, name: str | None
) -> tuple[tuple[int, ...], list[PriorDistribution]]:
    """Read `pm.NormalMixture`, or `pm.Mixture` of a list of normals. The wider one is the slab."""
    _, weight_symbol, *components = variable.owner.inputs
    shapes, dists = zip(
        *(read_distributions(part, graph, name) for part in components), strict=True
    )
    shape = shapes[0][:-1] if len(components) == 1 else np.broadcast_shapes(*shapes)
    means, sds = (
        np.stack(
            [
                np.broadcast_to(getattr(dist, field).reshape(own), np.broadcast_shapes(*shapes))
                for own, (dist,) in zip(shapes, dists, strict=True)
            ],
            -1,
        ).reshape(math.prod(shape), -1)
        for field in ("centre", "scale")
    )
    weights = graph.constant(weight_symbol).astype(float)
    if (
        weights.shape[-1] != 2
        or means.shape[1] != 2
        or not (np.all(weights > 0) and np.allclose(weights.sum(-1), 1.0))
    ):
        raise refuse(
            f"The mixture prior of '{name}' needs two components and two valid weights",
            f"give it a spike and a slab, or {USE_NUTS}",
        )
    weights = np.broadcast_to(weights, (*shape, 2)).reshape(-1, 2)
    order = np.argsort(sds, axis=1, kind="stable")
    weights, means, sds = (np.take_along_axis(array, order, 1).T for array in (weights, means, sds))
    families = map(SpikeAndSlab, weights[1], (means[1] - means[0]) / sds[1], sds[0] / sds[1])
    return shape, [
        PriorDistribution("NormalMixture", means[0, [j]], sds[1, [j]], family, np.zeros(1))
        for j, family in enumerate(families)
    ]


def read_distributions(
    variable: Variable, graph: Graph, name: str | None = None
) -> tuple[tuple[int, ...], list[PriorDistribution]]:
    """Return a free variable's shape, and its prior with one entry an element in each array."""
    node, name = variable.owner, name or variable.name
    if distribution(variable) == "JoinedPrior":
        inner = Graph(dict.fromkeys(node.op.inner_inputs))
        pieces = node.op.inner_outputs[variable.index].owner.inputs[-2:]
        dists = [dist for piece in pieces for dist in read_distributions(piece, inner, name)[1]]
        return (sum(dist.centre.size for dist in dists),), dists

    if distribution(variable) == "Mixture":
        return _read_mixture(variable, graph, name)

    values = parameters(variable, graph)
    if not all(isinstance(value, np.ndarray) for value in values):
        raise NotReadable("depends on a free variable", variable)
    dist = DISTRIBUTIONS[distribution(variable)](*(np.asarray(value, float) for value in values))
    shape = declared_shape(variable, graph, dist)
    try:
        centre, scale, parameter = (
            np.broadcast_to(array, shape).ravel()
            for array in (dist.centre, dist.scale, dist.parameter)
        )
    except ValueError:
        raise refuse(
            f"The parameters of '{name}' do not fit its shape {shape}",
            "give them matching shapes",
        ) from None
    valid = np.isfinite(centre) & (scale > 0) & (np.isfinite(scale) | (dist.name == "Flat"))
    if isinstance(dist.family, Student):
        valid &= np.isfinite(parameter) & (parameter > 0)
    if not valid.all():
        raise refuse(
            f"The prior of '{name}' has a parameter that is NaN, inf or out of range",
            "give it a finite centre, and a positive and finite scale and degrees of freedom",
        )
    if dist.covariance is None:
        return shape, [dist._replace(centre=centre, scale=scale, parameter=parameter)]
    matrices = np.broadcast_to(dist.covariance, (*shape, shape[-1])).reshape(-1, *shape[-1:] * 2)
    centres, scales = centre.reshape(len(matrices), -1), scale.reshape(len(matrices), -1)
    return shape, [
        PriorDistribution(f"MvNormal '{name}'", *arrays[:2], covariance=arrays[2])
        for arrays in zip(centres, scales, matrices, strict=True)
    ]


def _whitener(dist: PriorDistribution) -> Array:
    assert dist.covariance is not None
    correlation = dist.covariance / np.outer(dist.scale, dist.scale)
    try:
        if not np.allclose(correlation, correlation.T, atol=1e-6):
            raise ValueError
        root = linalg.cholesky(dist.covariance, lower=True)
    except ValueError:
        raise refuse(
            f"The covariance of the {dist.name} is not symmetric and positive definite",
            "correct it",
        ) from None
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)


def join_distributions(dists: Sequence[PriorDistribution]) -> Prior:
    """Return the joint prior of consecutive blocks of coefficients."""
    correlated, start = [], 0
    by_family: dict[tuple[type, Family], list[Independent]] = {}
    for dist in dists:
        index = np.arange(start, start := start + dist.centre.size)
        if dist.covariance is not None:
            correlated.append(Correlated(index, _whitener(dist)))
        elif dist.family is not None and index.size:
            by_family.setdefault((type(dist.family), dist.family), []).append(
                Independent(dist.family, index, dist.parameter)
            )
    independent = [
        Independent(
            parts[0].family,
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.parameter for part in parts]),
        )
        for parts in by_family.values()
    ]
    centre = np.concatenate([dist.centre for dist in dists])
    return Prior(centre, np.concatenate([dist.scale for dist in dists]), independent, correlated)
