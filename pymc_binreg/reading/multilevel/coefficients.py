"""Write each variable of coefficients in terms of ones whose prior is free of the hyperparameters.

A location and a scale are taken out: x = centre + scale v. A chain or a map is left as it is, and
its prior becomes sparse rows of standard normal terms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_binreg.compute.jit import Indices
from pymc_binreg.compute.tape.functions import divide, less, log, require
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.reading.prior import (
    DISTRIBUTIONS,
    PriorDistribution,
    declared_shape,
    has_known_prior,
    read_distributions,
    with_size,
)
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.symbolic.affine import Affine, one_hot
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NON_LINEAR, NotReadable, Value, add, is_constant
from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import Graph, distribution, parameters
from pymc_binreg.symbolic.linear_algebra import cholesky
from pymc_binreg.symbolic.operations import sum_over


def can_be_coefficient(variable: Variable, model: pm.Model) -> bool:
    """Say whether a prior is one that coefficients can have."""
    name, transform = distribution(variable), model.rvs_to_transforms.get(variable)
    if has_known_prior(variable):
        return transform is None and name != "Mixture"
    if name == "ZeroSumNormal":
        return type(transform).__name__ == "ZeroSumTransform"
    inputs = variable.owner.inputs
    if name == "RandomWalk":
        return (
            transform is None
            and distribution(inputs[0]) in DISTRIBUTIONS
            and distribution(inputs[1]) == "Normal"
        )
    if name == "AutoRegressive":
        return transform is None and distribution(inputs[2]) in DISTRIBUTIONS
    return transform is None and name == "ICAR"


def other_parameters(variable: Variable) -> Sequence[Variable]:
    """Return what a variable of coefficients depends on, apart from its location."""
    if (name := distribution(variable)) not in DISTRIBUTIONS:
        return variable.owner.inputs
    symbols = variable.owner.op.dist_params(variable.owner)
    return [symbol for k, symbol in enumerate(symbols) if k != (name == "StudentT")]


@dataclass
class CoefficientPriors:
    """What the standardised coefficients' prior is made of, in the order that they were added.

    `rows` are standard normal terms. `log_terms` is what the log prior of θ must add for them.
    `unconstrained` has each variable as PyMC's samplers hold it.
    """

    space: FeatureSpace
    graph: Graph
    dists: list[PriorDistribution] = field(default_factory=list)
    scalings: list[Indices] = field(default_factory=list)
    rows: list[Affine] = field(default_factory=list)
    log_terms: list[Value] = field(default_factory=list)
    unconstrained: dict[str, Affine] = field(default_factory=dict)
    normalised_maps: list[str] = field(default_factory=list)

    def add(self, variable: Variable, model: pm.Model) -> None:
        """Give the variable its value in the graph."""
        name, kind = str(variable.name), distribution(variable)
        if kind == "ZeroSumNormal":
            value = self._zero_sum(variable, model)
        elif kind in ("RandomWalk", "AutoRegressive"):
            value = self._chain(variable, name)
        elif kind == "ICAR":
            value = self._map(variable, name)
        else:
            value = self._located(variable, name)
        self.unconstrained.setdefault(name, value)
        self.graph.values[variable] = value

    def standard(self, shape: tuple[int, ...], dist: PriorDistribution | None = None) -> Affine:
        """Add coefficients with this law's family and tag, or else standard normal ones."""
        dist = dist or PriorDistribution("Normal", np.zeros(()), np.ones(()))
        parameter, count = dist.parameter, math.prod(shape)
        scaling: np.ndarray = np.zeros((), np.intp)
        if isinstance(parameter, Traced):
            parameter, scaling = np.ones(()), self.space.features_for(parameter)
        parameter = np.broadcast_to(parameter, shape).ravel()
        scale = np.full(count, np.inf if dist.name in ("Flat", "rows") else 1.0)
        self.dists.append(
            PriorDistribution(
                dist.name, np.zeros(count), scale, dist.family, parameter.astype(float)
            )
        )
        self.scalings.append(np.broadcast_to(scaling, shape).ravel())
        return self.space.new_coefficients(shape)

    def _require_positive(self, value: Value, name: str) -> None:
        if isinstance(value, Traced):
            require(less(0.0, value))
        elif not np.all(np.isfinite(value) & (value > 0)):
            raise refuse(
                f"The prior of '{name}' has a parameter that is NaN, inf or out of range",
                "give it a positive and finite scale and degrees of freedom",
            )

    def _dist(self, variable: Variable) -> tuple[tuple[int, ...], PriorDistribution]:
        values, name = parameters(variable, self.graph), distribution(variable)
        if isinstance(values[name == "StudentT"] if values else None, Curve):
            location = variable.owner.op.dist_params(variable.owner)[name == "StudentT"]
            raise NotReadable(NON_LINEAR, location)
        values = [np.asarray(x, float) if is_constant(x) else x for x in values]
        if name == "MvNormal":
            dist = PriorDistribution(
                name, values[0], np.empty(values[1].shape[:-1]), covariance=values[1]
            )
        else:
            dist = DISTRIBUTIONS[name](*values)
        return declared_shape(variable, self.graph, dist), dist

    def _located(self, variable: Variable, name: str) -> Affine:
        if (
            distribution(variable) not in DISTRIBUTIONS
        ):  # several laws end to end, with fixed parameters
            shape, dists = read_distributions(variable, self.graph, name)
            starts = np.cumsum([0] + [dist.centre.size for dist in dists])
            pieces = [
                self._with_dist(dist.centre.shape, dist, name).sum_into(np.arange(a, b), shape)
                for dist, a, b in zip(dists, starts, starts[1:], strict=False)
            ]
            return add(*pieces)
        return self._with_dist(*self._dist(variable), name)

    def _with_dist(self, shape: tuple[int, ...], dist: PriorDistribution, name: str) -> Affine:
        standard = self.standard(shape, dist)
        if dist.name == "Flat":
            return standard
        if dist.name == "StudentT":
            self._require_positive(dist.parameter, name)
        if dist.covariance is None:
            self._require_positive(dist.scale, name)
            spread = self.space.times(standard, dist.scale)
        else:
            spread = self._correlated(standard, dist.covariance, name)
        value = add(spread, self.space.lift(dist.centre))
        if value.shape != shape or not value.is_finite():
            raise refuse(
                f"The parameters of '{name}' are NaN or inf, or do not fit its shape {shape}",
                "correct them",
            )
        return value

    def _correlated(self, standard: Affine, covariance: Value, name: str) -> Affine:
        root: Value = cholesky(covariance)
        if is_constant(root) and not (
            np.isfinite(root).all() and np.allclose(covariance, covariance.mT)
        ):
            raise refuse(
                f"The covariance of '{name}' is not symmetric and positive definite", "correct it"
            )
        rows = standard.gather(standard.positions()[..., None, :])
        return sum_over(self.space.times(rows, root), (-1,))

    def _zero_sum(self, variable: Variable, model: pm.Model) -> Affine:
        """PyMC's transform is an isometry, so the unconstrained values are independent normals."""
        name = str(variable.name)
        scale, support = parameters(variable, self.graph)
        core = tuple(int(length) - 1 for length in np.ravel(support))
        batch = with_size(variable, self.graph, scale.shape[: -len(core)])
        self._require_positive(scale, name)
        symbol = model.rvs_to_values[variable]
        self.unconstrained[name] = self.space.times(self.standard(batch + core), scale)
        self.graph.values[symbol] = self.unconstrained[name]
        return self.graph[
            model.rvs_to_transforms[variable].backward(symbol, *variable.owner.inputs)
        ]

    def _held_by_rows(self, shape: tuple[int, ...]) -> Affine:
        return self.standard(shape, PriorDistribution("rows", np.zeros(()), np.ones(())))

    def _chain(self, variable: Variable, name: str) -> Affine:
        """Read an autoregression. A random walk is the one with a drift and a weight of one."""
        op: Any = variable.owner.op
        if distribution(variable) == "RandomWalk":
            first, innovation, steps = variable.owner.inputs[:3]
            # Both distributions have time as their first axis.
            drift, sigma = innovation.owner.op.dist_params(innovation.owner)
            sigma, weights, order = sigma[0], [drift[0][..., None], 1.0], 1
            start = self._located(first, name)
            start = start.gather(np.moveaxis(start.positions(), 0, -1))
        else:
            rho, sigma, first, steps = variable.owner.inputs[:4]
            order, start = op.ar_order, self._located(first, name)
            weights = [0.0] * (not op.constant_term)
            weights += [rho[..., k, None] for k in range(order + op.constant_term)]
        later = self._held_by_rows((*start.shape[:-1], int(self.graph.constant(steps))))
        head, rest = (pt.tensor(dtype="float64", shape=part.shape) for part in (start, later))
        self.graph.values |= {head: start, rest: later}
        chain = pt.concatenate([head, rest], axis=-1)
        past = (weights[lag] * chain[..., order - lag : -lag] for lag in range(1, order + 1))
        residual = rest - weights[0] - sum(past)
        self._add_rows(self.graph[residual], self.graph[sigma[..., None]], name, True)
        return self.graph[chain]

    def _add_rows(self, residual: Affine, scale: Value, name: str, has_normaliser: bool) -> None:
        self._require_positive(scale, name)
        copies = residual.constant.size / max(math.prod(scale.shape), 1)
        scale = self.space.tape.traced(scale)
        self.rows.append(self.space.times(residual, divide(1.0, scale)))
        if has_normaliser:
            self.log_terms.append(-copies * (log(scale) + HALF_LOG_2PI))

    def _map(self, variable: Variable, name: str) -> Affine:
        """Read `pm.ICAR`: differences between neighbours, and a tight prior on the sum."""
        neighbours, sigma, tightness = parameters(variable, self.graph)
        if not is_constant(neighbours) or neighbours.ndim != 2 or variable.ndim != 1:
            raise refuse(
                f"'{name}' is not one ICAR vector on a fixed map", "give it one matrix `W`"
            )
        count = len(neighbours)
        value, (left, right) = self._held_by_rows((count,)), np.nonzero(np.tril(neighbours) == 1)
        differences = one_hot(left, count) - one_hot(right, count)
        self._add_rows(value.transform(differences, left.shape), sigma, name, False)
        mean = value.transform(sparse.csr_array(np.full((1, count), 1.0 / count)), (1,))
        self._add_rows(mean, tightness, name, True)
        self.log_terms.append(np.array(-math.log(count)))
        # PyMC leaves out the differences' constant, which the evidence needs.
        if (
            isinstance(sigma, np.ndarray)
            and sparse.csgraph.connected_components(neighbours)[0] == 1
        ):
            trees = np.linalg.slogdet((differences.T @ differences).toarray()[1:, 1:])[1]
            constant = (
                0.5 * trees
                + math.log(count)
                - (count - 1) * (math.log(sigma.item()) + HALF_LOG_2PI)
            )
            self.log_terms.append(constant)
            self.normalised_maps.append(name)
        return value
