"""The maps between a `Multilevel`'s points and the variables of the model that was read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_binreg.compute.jit import Array, Indices, lean_kernel
from pymc_binreg.compute.tape.program import evaluator
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.multilevel import Features, Multilevel
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.multilevel import hyperprior
from pymc_binreg.reading.multilevel.roles import Roles
from pymc_binreg.reading.points import Point
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.features import as_sparse
from pymc_binreg.symbolic.graph import Graph


@lean_kernel
def _combine(
    rows: Any, constant: Array, sources: Any, points: Array, multipliers: Array, out: Array
) -> None:
    """Fill `out` with sparse combinations of each point's features."""
    (indptr, indices, data), (column, multiplier) = rows, sources
    for k in range(len(points)):
        for i in range(constant.size):
            total = constant[i]
            for entry in range(indptr[i], indptr[i + 1]):
                feature = indices[entry]
                value = points[k, column[feature]] if column[feature] >= 0 else 1.0
                total += data[entry] * value * multipliers[k, multiplier[feature]]
            out[k, i] = total


@dataclass(frozen=True)
class InnerCoordinates:
    """A point is θ, and then the standardised coefficients in their order of elimination."""

    model: pm.Model
    roles: Roles
    theta_layout: Layout
    multilevel: Multilevel
    features: Features  # as they were read
    unconstrained: Mapping[str, Affine | Traced]
    log_prior: hyperprior.LogPrior
    graph: Graph  # in which the free variables are affine in the features, or traced
    flat_coefficients: Indices
    _matrices: dict[Affine, Any] = field(default_factory=dict, init=False)
    _evaluators: dict[Traced, Callable[[Array], Array]] = field(default_factory=dict, init=False)

    @cached_property
    def labels(self) -> list[str]:
        """Name the coordinates of a point, each after the element that it stands for."""
        shapes = {name: tensor.shape for name, tensor in self.coefficient_tensors.items()}
        labels = Layout(shapes).labels(self.model) or ["nothing"]
        return [*self.multilevel.hyperprior.labels, *(labels[j] for j in self.multilevel.order)]

    def _matrix(self, tensor: Affine) -> Any:
        if tensor not in self._matrices:
            self._matrices[tensor] = as_sparse(tensor)[:, : self.features.coefficient.size]
        return self._matrices[tensor]

    @cached_property
    def _sources(self) -> tuple[Indices, Indices]:
        """Each feature's column in a point, or -1 for the number one, and its multiplier."""
        columns = np.append(
            np.argsort(self.multilevel.order) + self.multilevel.n_hyperparameters, -1
        )
        return columns[self.features.coefficient], self.features.multiplier

    def depends_on(self, tensors: Mapping[str, Affine | Traced], coordinates: Indices) -> bool:
        used = [self._matrix(x).indices for x in tensors.values() if isinstance(x, Affine)]
        return any(np.isin(self._sources[0][features], coordinates).any() for features in used)

    def values_of(
        self, points: Array, tensors: Mapping[str, Affine | Traced], kept: Indices | None = None
    ) -> dict[str, Array]:
        """Return each tensor's value at each row. The rows may have only the coordinates `kept`."""
        model, points, found = self.multilevel, np.ascontiguousarray(points), {}
        theta, (columns, which) = points[:, : model.n_hyperparameters], self._sources
        multipliers = model.evaluate_hyperprior(theta)[1].T.copy()
        columns = columns if kept is None else np.where(columns < 0, -1, kept.searchsorted(columns))
        for name, tensor in tensors.items():
            if isinstance(tensor, Traced):
                if tensor not in self._evaluators:
                    self._evaluators[tensor] = evaluator(model.hyperprior.theta, tensor)
                found[name] = self._evaluators[tensor](theta)
                continue
            matrix, found[name] = self._matrix(tensor), np.empty((len(points), *tensor.shape))
            rows = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
            constant = np.array(np.broadcast_to(tensor.constant, tensor.shape), float).ravel()
            out = found[name].reshape(len(points), -1)
            _combine(rows, constant, (columns, which), points, multipliers, out)
        return found

    def to_unconstrained(self, points: Array) -> dict[str, Array]:
        """Return the free variables at each row, as PyMC's samplers hold them."""
        return self.values_of(points, self.unconstrained)

    @property
    def coefficient_tensors(self) -> dict[str, Affine]:
        return {name: x for name, x in self.unconstrained.items() if isinstance(x, Affine)}

    def from_unconstrained(self, values: Point) -> Array:
        """Undo `to_unconstrained` for one point."""
        model, tensors = self.multilevel, self.coefficient_tensors
        point = {self.model.rvs_to_values[self.model[name]].name: x for name, x in values.items()}
        parts = hyperprior.as_theta(self.model, self.roles.hyperparameters, point)
        theta = self.theta_layout.join(parts) if parts else model.hyperprior.start
        origin = np.append(theta, np.zeros(model.size))
        if not tensors:
            return origin
        at_origin = self.values_of(origin[None], tensors)
        gaps = np.concatenate([np.ravel(values[name] - at_origin[name]) for name in at_origin])
        coefficient, multiplier = self.features
        scales = model.evaluate_hyperprior(theta[None])[1][multiplier, 0]
        spread = sparse.csr_array((scales, coefficient, np.arange(scales.size + 1)))[:, :-1]
        matrix = sparse.vstack([self._matrix(tensor) for tensor in tensors.values()])
        return np.append(
            theta, np.atleast_1d(spsolve((matrix @ spread).tocsc(), gaps))[model.order]
        )
