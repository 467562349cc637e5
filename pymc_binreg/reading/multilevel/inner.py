"""The maps between a `Multilevel`'s points and the variables of the model that was read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_binreg.compute.jit import Array, Indices, lean_kernel
from pymc_binreg.core.multilevel import Features, Multilevel
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.model import Point
from pymc_binreg.reading.multilevel import hyperprior
from pymc_binreg.reading.multilevel.roles import Roles
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import Value
from pymc_binreg.symbolic.features import as_sparse
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.symbolic.tape import Replay, Traced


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


class Recording(NamedTuple):
    """What was traced from θ: the terms of its log prior, and the multipliers."""

    theta: Traced
    log_terms: Sequence[Value]
    multipliers: Traced
    graph: Graph


@dataclass(frozen=True)
class InnerCoordinates:
    """A point is θ, and then the standardised coefficients in their order of elimination."""

    model: pm.Model
    roles: Roles
    theta_layout: Layout
    multilevel: Multilevel
    features: Features  # as they were read
    natural_hyperparameters: Replay
    unconstrained_hyperparameters: Replay
    natural: Mapping[str, Affine]
    unconstrained: Mapping[str, Affine]
    recording: Recording

    @cached_property
    def _matrices(self) -> dict[Affine, Any]:
        tensors = {*self.natural.values(), *self.unconstrained.values()}
        return {t: as_sparse(t)[:, : self.features.coefficient.size] for t in tensors}

    @cached_property
    def _sources(self) -> tuple[Indices, Indices]:
        """Each feature's column in a point, or -1 for the number one, and its multiplier."""
        columns = np.append(
            np.argsort(self.multilevel.order) + self.multilevel.n_hyperparameters, -1
        )
        return columns[self.features.coefficient], self.features.multiplier

    def _coefficients(self, points: Array, tensors: Mapping[str, Affine]) -> dict[str, Array]:
        model, points, found = self.multilevel, np.ascontiguousarray(points), {}
        multipliers = model.evaluate_hyperprior(points[:, : model.n_hyperparameters])[1].T.copy()
        for name, tensor in tensors.items():
            matrix, found[name] = self._matrices[tensor], np.empty((len(points), *tensor.shape))
            rows = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
            constant = np.array(np.broadcast_to(tensor.constant, tensor.shape), float).ravel()
            out = found[name].reshape(len(points), -1)
            _combine(rows, constant, self._sources, points, multipliers, out)
        return found

    def _hyperparameters(self, points: Array, replay: Replay) -> dict[str, Array]:
        values = replay(points[:, : self.multilevel.n_hyperparameters])
        return dict(zip(self.theta_layout.shapes, values, strict=True))

    def to_variables(self, points: Array) -> dict[str, Array]:
        """Return the free variables at each row."""
        hyperparameters = self._hyperparameters(points, self.natural_hyperparameters)
        return hyperparameters | self._coefficients(points, self.natural)

    def to_unconstrained(self, points: Array) -> dict[str, Array]:
        """Do as `to_variables`, with each variable as PyMC's samplers hold it."""
        hyperparameters = self._hyperparameters(points, self.unconstrained_hyperparameters)
        return hyperparameters | self._coefficients(points, self.unconstrained)

    def from_unconstrained(self, values: Point) -> Array:
        """Undo `to_unconstrained` for one point."""
        model = self.multilevel
        theta = model.hyperprior.start.copy()
        for name, place in self.theta_layout.slices.items():
            theta[place] = hyperprior.as_theta(self.model[name], self.model, values[name]).ravel()
        origin = np.append(theta, np.zeros(model.size))
        if not self.unconstrained:
            return origin
        at_origin = self._coefficients(origin[None], self.unconstrained)
        gaps = np.concatenate([np.ravel(values[name] - at_origin[name]) for name in at_origin])
        coefficient, multiplier = self.features
        scales = model.evaluate_hyperprior(theta[None])[1][multiplier, 0]
        spread = sparse.csr_array((scales, coefficient, np.arange(scales.size + 1)))[:, :-1]
        matrix = sparse.vstack([self._matrices[t] for t in self.unconstrained.values()])
        return np.append(
            theta, np.atleast_1d(spsolve((matrix @ spread).tocsc(), gaps))[model.order]
        )
